"""A store on S3, or on any service that speaks its protocol and honours conditional writes."""
# ruff: noqa: D102  (the methods are described on Storage)

import contextlib
import functools
import os
import re
import time
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

from featurestore import s3
from featurestore.errors import StoreError, import_extra
from featurestore.store.io.storage import MARKER, Storage, random_name

CONFLICT_ATTEMPTS = 5
CONFLICT_PAUSE_S = 0.2
PROBE_PREFIX = "leases/.probe-"
DIRECTORY_BUCKET_SUFFIX = "--x-s3"
# Delta Lake takes an address for a URL.
MISREAD_BY_DELTA = re.compile(r"%[0-9a-fA-F]{2}|[#?\x00-\x1f\x7f]|//|/\.\.?(?=/|$)")

_proven: set[tuple[Any, str]] = set()


class BucketStorage(Storage):
    """A store at an `s3://` address. Who may read it is the bucket's policy."""

    def filesystem(self) -> Any:
        return s3.filesystem()

    def size(self, key: str) -> int | None:
        with contextlib.suppress(FileNotFoundError), self._explained():
            return self._call("head_object", key)["ContentLength"]
        return None

    def read(self, key: str) -> bytes:
        with self._explained():
            return self.filesystem().cat_file(self.address(key))

    @contextlib.contextmanager
    def open(self, key: str) -> Iterator[BinaryIO]:
        with self._explained(), self.filesystem().open(self.address(key), "rb") as file:
            yield file

    def write(self, key: str, content: bytes) -> None:
        with self._explained(missing_is_fault=True):
            self.filesystem().pipe_file(self.address(key), content)

    def create(self, key: str, content: bytes) -> bool:
        self.check_writable()
        return self._create(key, content)

    def list(self, folder: str) -> dict[str, int]:
        with contextlib.suppress(FileNotFoundError), self._explained():
            found = self.filesystem().find(self.address(folder).rstrip("/"), detail=True)
            prefix = self.address("").removeprefix("s3://")
            files = {path: entry for path, entry in found.items() if not path.endswith("/")}
            return {path.removeprefix(prefix): entry["size"] for path, entry in files.items()}
        return {}

    def delete(self, keys: Iterable[str]) -> None:
        # One by one: a bulk request reports a refusal in its body, which s3fs doesn't raise.
        with self._explained():
            for key in keys:
                self._call("delete_object", key)

    def found(self, marker: bytes, group: bool) -> None:
        others = [key for key in self.list("") if not key.startswith(PROBE_PREFIX)]
        if others and not self.exists(MARKER):
            raise self._occupied()
        self.create(MARKER, marker)

    def check_writable(self) -> None:
        """Prove, once a process, that the server refuses to create an object that exists."""
        if (store := (self.filesystem(), self.root)) in _proven:
            return
        if misread := MISREAD_BY_DELTA.search(self.root.removeprefix("s3://")):
            raise StoreError(
                f"Delta Lake would misread the {misread[0]!r} in {self.root}; "
                "keep the store at an address that lacks it."
            )
        probe = PROBE_PREFIX + random_name()
        self._create(probe, b"first")
        try:
            overwritten = self._create(probe, b"second")
        finally:
            with contextlib.suppress(StoreError):
                self.delete([probe])
        if overwritten:
            raise StoreError(
                f"The server of {self.root} ignores conditional writes (If-None-Match), so writers "
                "would overwrite each other's commits; upgrade it, or keep the store elsewhere."
            )
        _proven.add(store)

    def prepare(self, folder: str) -> None:
        """Do nothing: a bucket has no folders."""

    def adopt(self, keys: Iterable[str]) -> None:
        """Do nothing: an object is durable once written, and has no mode."""

    def delta_options(self) -> dict[str, str]:
        """Return the settings as botocore resolves them, so that both libraries agree."""
        from fsspec.asyn import sync

        filesystem = self.filesystem()
        with self._explained(missing_is_fault=True):
            route = _route(filesystem, self._bucket)
            renewable = sync(filesystem.loop, filesystem.session.get_credentials)
            credentials = sync(filesystem.loop, renewable.get_frozen_credentials)
        bundle = filesystem.session.get_config_variable("ca_bundle")
        options = {
            "AWS_ACCESS_KEY_ID": credentials.access_key,
            "AWS_SECRET_ACCESS_KEY": credentials.secret_key,
            "AWS_SESSION_TOKEN": credentials.token,
            "certificate_path": bundle or os.environ.get("REQUESTS_CA_BUNDLE"),
        }
        return route | {name: value for name, value in options.items() if value}

    @property
    def _bucket(self) -> str:
        return self.root.removeprefix("s3://").partition("/")[0]

    def _create(self, key: str, content: bytes) -> bool:
        with self._explained(missing_is_fault=True):
            for _ in range(CONFLICT_ATTEMPTS):
                try:
                    self.filesystem().pipe_file(self.address(key), content, mode="create")
                    return True
                except OSError as error:
                    if s3.error_code(error) not in (
                        "PreconditionFailed",
                        "ConditionalRequestConflict",
                    ):
                        raise
                # Our own write is in the way when its reply was lost and it was sent again.
                with contextlib.suppress(FileNotFoundError):
                    return self.read(key) == content
                time.sleep(CONFLICT_PAUSE_S)
        raise StoreError(f"Writes to {self.root} keep colliding; run the command again.")

    def _call(self, operation: str, key: str) -> Any:
        bucket, _, path = self.address(key).removeprefix("s3://").partition("/")
        return self.filesystem().call_s3(operation, Bucket=bucket, Key=path)

    @contextlib.contextmanager
    def _explained(self, missing_is_fault: bool = False) -> Iterator[None]:
        errors = import_extra("botocore.exceptions", "s3")
        try:
            yield
        except (OSError, errors.BotoCoreError, errors.ClientError) as error:
            if isinstance(error, FileNotFoundError) and not missing_is_fault:
                raise
            # A server's own message may repeat the access key, so only its code is shown.
            raise StoreError(
                f"The store {self.root} can't be reached ({s3.error_code(error)}); "
                "check the bucket, AWS_ENDPOINT_URL and your AWS credentials, "
                "and run the command again."
            ) from None


def route_options(bucket: str, url: str, region: str) -> dict[str, str]:
    """Return the options that send deltalake's requests to the URL of a bucket."""
    url = url.partition("?")[0].rstrip("/")
    return {
        "AWS_REGION": region,
        # Both, since the environment's would fill in the other.
        "AWS_ENDPOINT_URL": url,
        "AWS_ENDPOINT_URL_S3": url,
        # This says only that the URL holds the bucket's name, be it in the host or in the path.
        "AWS_VIRTUAL_HOSTED_STYLE_REQUEST": "true",
        "AWS_ALLOW_HTTP": str(url.startswith("http://")).lower(),
        "AWS_S3_EXPRESS": str(bucket.endswith(DIRECTORY_BUCKET_SUFFIX)).lower(),
    }


@functools.lru_cache(maxsize=16)
def _route(filesystem: Any, bucket: str) -> dict[str, str]:
    """Return where botocore's requests for a bucket end up, by watching one.

    It follows redirects to the bucket's own region, and knows VPC, FIPS and dual-stack endpoints
    from variables and profiles. deltalake does neither.
    """
    from fsspec.asyn import sync

    client, urls = filesystem.s3, []

    def note(request: Any, **_: Any) -> None:
        if bucket in request.url:
            urls.append(request.url)

    client.meta.events.register("before-send.s3.HeadBucket", note)
    try:
        reply = sync(filesystem.loop, client.head_bucket, Bucket=bucket)
    except client.exceptions.ClientError as refusal:
        # A policy may allow one prefix alone. The refusal names the region all the same.
        reply = refusal.response
    finally:
        client.meta.events.unregister("before-send.s3.HeadBucket", note)
    stated = reply["ResponseMetadata"]["HTTPHeaders"].get("x-amz-bucket-region")
    configured = client.meta.region_name
    region = stated or ("us-east-1" if configured in (None, "aws-global") else configured)
    return route_options(bucket, urls[-1], region)
