"""A store on S3, or on any service that speaks its protocol and honours conditional writes."""
# ruff: noqa: D102  (the methods are described on Storage)

import contextlib
import time
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

from featurestore import s3
from featurestore.errors import StoreError, import_extra
from featurestore.store.io.storage import MARKER, Storage

CONFLICT_ATTEMPTS = 5
CONFLICT_PAUSE_S = 0.2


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
        if self.list("") and not self.exists(MARKER):
            raise self._occupied()
        self.create(MARKER, marker)

    def prepare(self, folder: str) -> None:
        """Do nothing: a bucket has no folders."""

    def adopt(self, keys: Iterable[str]) -> None:
        """Do nothing: an object is durable once written, and has no mode."""

    def delta_options(self) -> dict[str, str]:
        """Return the settings as botocore resolves them, so that both libraries agree."""
        from fsspec.asyn import sync

        filesystem = self.filesystem()
        client, loop = filesystem.s3.meta, filesystem.loop
        with self._explained():
            renewable = sync(loop, filesystem.session.get_credentials)
            credentials = sync(loop, renewable.get_frozen_credentials)
        region = "us-east-1" if client.region_name in (None, "aws-global") else client.region_name
        options = {
            "AWS_REGION": region,
            "AWS_ACCESS_KEY_ID": credentials.access_key,
            "AWS_SECRET_ACCESS_KEY": credentials.secret_key,
        }
        if credentials.token:
            options["AWS_SESSION_TOKEN"] = credentials.token
        endpoint = client.endpoint_url
        if not endpoint.endswith(".amazonaws.com"):
            options["AWS_ENDPOINT_URL"] = endpoint
            options["AWS_ALLOW_HTTP"] = str(endpoint.startswith("http://")).lower()
        return options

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
