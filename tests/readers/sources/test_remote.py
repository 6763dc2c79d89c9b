import os

import boto3
import fsspec
import numpy as np
import pytest
from botocore.exceptions import ConnectionClosedError

from featurestore.errors import ReadError
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.labels.read import read_labels
from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import open_recording
from featurestore.readers.sources import remote
from featurestore.readers.sources.source import RecordingSource
from featurestore.readers.writing import write_wfdb
from tests.readers.forms import FS_HZ, ecg, read_one

SIGNAL = ecg(duration_s=1)


@pytest.fixture
def put(bucket):
    client = boto3.client("s3")
    return lambda key, data=b"x": client.put_object(Bucket=bucket[5:], Key=key, Body=data)


@pytest.fixture
def source(bucket, put, tmp_path):
    write_wfdb(tmp_path / "a", SIGNAL, FS_HZ)
    for file in tmp_path.iterdir():
        put(f"ward [2]/{file.name}", file.read_bytes())
    return RecordingSource.at(f"{bucket}/ward [2]")


@pytest.fixture
def requests(source, monkeypatch):
    """Record each request, and fail as many as there are errors waiting."""

    class Requests(list):
        def __init__(self):
            self.errors = []

    made, client = Requests(), source.file_system._client
    call = client._call_s3

    async def recorded(method, *arguments, **keywords):
        made.append(method)
        if made.errors:
            raise made.errors.pop()
        return await call(method, *arguments, **keywords)

    monkeypatch.setattr(client, "_call_s3", recorded)
    monkeypatch.setattr(
        client, "call_s3", lambda *a, **k: remote.fsspec.asyn.sync(client.loop, recorded, *a, **k)
    )
    monkeypatch.setattr(remote, "RETRY_DELAYS_S", (0, 0))
    return made


def test_a_record_costs_one_request_a_file(source, requests):
    [entry] = Listing(source)
    recording = open_recording(source, entry, ReadOptions())
    np.testing.assert_allclose(recording.read(), SIGNAL)
    recording.content_hash()
    assert requests == ["list_objects_v2", "get_object", "get_object"]


def test_a_listing_goes_past_a_page_and_over_stores_and_hidden_folders(source, put, requests):
    from moto.s3.models import s3_backends

    backend, name = s3_backends["123456789012"]["aws"], source.root.split("/")[2]
    records = [f"{folder}{n}" for folder in ("", "p/", "p.1/q/") for n in range(200)]
    keys = [record + suffix for record in records for suffix in (".hea", ".dat")]
    keys += [f"store/tables/{n}.parquet" for n in range(2100)]
    keys += [
        "store/featurestore.json",
        "store/blobs/0.npz",
        ".trash/0.hea",
        "z/",
        "z/0.hea",
        "z/0.dat",
    ]
    for key in keys:
        backend.put_object(name, f"ward [2]/{key}", b"x")
    listing = Listing(source)
    assert sorted(entry.record_id for entry in listing) == sorted([*records, "a", "z/0"])
    assert not listing.passed_over
    assert len(requests) == 3


def test_a_file_a_glob_and_labels_may_be_addresses(source, put):
    put("ward [2]/REFERENCE.csv", b"a,N")
    for below in ("a.hea", "a", "*.hea"):
        assert read_one(f"{source.root}/{below}").record_id == "a"
    assert read_labels(f"{source.root}/REFERENCE.csv")["label"].to_pylist() == ["N"]
    for absent in (f"{source.root}/b", "s3://no-such-bucket", "s3://no-such-bucket/a"):
        with pytest.raises(ReadError, match="no folder or file"):
            RecordingSource.at(absent)


def test_a_range_is_fetched_alone(source):
    assert source.file_system.read("a.hea", 2, 7) == b"1 250"
    assert source.file_system.read("a.hea", 0, 3) == b"a 1"


def test_a_change_within_one_second_shows(source, put):
    put("ward [2]/b", b"1")
    before = source.info("b")
    put("ward [2]/b", b"2")
    assert source.info("b").mtime_ns % 10**9 != before.mtime_ns % 10**9


def test_a_passing_failure_is_retried_and_a_lasting_one_quotes_no_credential(source, requests):
    failure = OSError("dummy-secret-key")
    requests.errors = [failure] * 2
    [entry] = Listing(source)
    requests.errors = [failure] * 2
    assert open_recording(source, entry, ReadOptions()).n_samples == len(SIGNAL)
    for errors in ([failure] * 3, [PermissionError("dummy-secret-key")]):
        requests.errors = errors
        with pytest.raises(RecordingError, match=r"a\.hea can't be read") as raised:
            open_recording(source, entry, ReadOptions())
        assert raised.value.kind is FailureCause.UNREACHABLE
        assert "dummy" not in str(raised.value)


def test_a_key_in_the_address_is_refused_unquoted():
    with pytest.raises(ReadError, match="environment") as raised:
        RecordingSource.at("s3://id:secret@bucket/folder")
    assert "secret" not in str(raised.value)


def test_a_page_may_be_empty_though_keys_follow(source, monkeypatch):
    client = source.file_system._client
    call = client.call_s3

    def empty_at_first(method, **request):
        if request.pop("ContinuationToken", None) is None:
            return {"IsTruncated": True, "NextContinuationToken": "next"}
        return call(method, **request)

    monkeypatch.setattr(client, "call_s3", empty_at_first)
    assert read_one(source.root).record_id == "a"
    assert read_one(f"{source.root}/a.hea").record_id == "a"


def test_the_retries_of_s3fs_do_not_multiply_ours(source, monkeypatch):
    attempts = []

    async def hang_up(client, operation, request):
        attempts.append(operation)
        raise ConnectionClosedError(endpoint_url="127.0.0.1")

    monkeypatch.setattr("aiobotocore.client.AioBaseClient._make_api_call", hang_up)
    monkeypatch.setattr(remote, "RETRY_DELAYS_S", (0, 0))
    with pytest.raises(OSError, match="ConnectionClosedError"):
        source.file_system.read("a.hea")
    assert len(attempts) == 3


def test_an_archived_object_is_not_blamed_on_the_credentials_alone(source):
    bucket = source.root.split("/")[2]
    boto3.client("s3").put_object(
        Bucket=bucket, Key="ward [2]/a.dat", Body=b"x", StorageClass="GLACIER"
    )
    with pytest.raises(RecordingError, match="InvalidObjectState"):
        read_one(source.root)


@pytest.fixture
def server(tmp_path):
    """Give a file system that takes its host from the address and caches listings, as FTP does."""

    class Server(fsspec.AbstractFileSystem):
        protocol = "ward"
        time_field, lists_sizes, lists_itself = "mtime", True, False

        def __init__(self, host):
            super().__init__()

        @staticmethod
        def _get_kwargs_from_urls(address):
            return {"host": address.split("/")[2]}

        @classmethod
        def _strip_protocol(cls, path):
            return path.removeprefix("ward://host").rstrip("/")

        def info(self, path):
            path = self._strip_protocol(path)
            status = os.stat(path)
            kind = "directory" if os.path.isdir(path) else "file"
            time = {self.time_field: status.st_mtime}
            return {"name": path, "type": kind, "size": status.st_size, **time}

        def ls(self, path, *, detail):
            if path not in self.dircache:
                names = os.listdir(path) + [""] * self.lists_itself
                sizes = {} if self.lists_sizes else {"size": None}
                self.dircache[path] = [self.info(path + name) | sizes for name in names]
            return self.dircache[path]

        def invalidate_cache(self, path=None):
            self.dircache.clear()

        def _open(self, path, mode, **options):
            return open(path, mode)

    fsspec.register_implementation("ward", Server, clobber=True)
    write_wfdb(tmp_path / "a", SIGNAL, FS_HZ)
    Server.address = f"ward://host{tmp_path}"
    return Server


@pytest.mark.parametrize(("lists_sizes", "lists_itself"), [(False, False), (True, True)])
def test_a_listing_may_lack_sizes_or_hold_the_folder_itself(server, lists_sizes, lists_itself):
    server.lists_sizes, server.lists_itself = lists_sizes, lists_itself
    np.testing.assert_allclose(read_one(server.address).read(), SIGNAL)


@pytest.mark.parametrize("field", ["mtime", "modify", "modificationTime", "Last-Modified"])
def test_a_later_listing_shows_new_and_changed_files(server, tmp_path, field):
    server.time_field = field
    [before] = Listing(RecordingSource.at(server.address))
    os.utime(tmp_path / "a.dat", (0, 1_700_000_000))
    write_wfdb(tmp_path / "b", SIGNAL, FS_HZ)
    after, new = Listing(RecordingSource.at(server.address))
    assert new.record_id == "b"
    assert (after.files[0], after.files[1].size) == (before.files[0], before.files[1].size)
    assert after.files[1].mtime_ns != before.files[1].mtime_ns
