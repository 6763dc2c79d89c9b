import boto3
import numpy as np
import pytest

from featurestore.errors import ReadError
from featurestore.readers import remote
from featurestore.readers.failures import Cause, RecordingError
from featurestore.readers.labels import read_labels
from featurestore.readers.listing import Listing
from featurestore.readers.recording import ReadOptions, open_recording
from featurestore.readers.source import Source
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
    return Source.at(f"{bucket}/ward [2]")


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
    assert len(requests) == 4


def test_a_file_a_glob_and_labels_may_be_addresses(source, put):
    put("ward [2]/REFERENCE.csv", b"a,N")
    for below in ("a.hea", "a", "*.hea"):
        assert read_one(f"{source.root}/{below}").record_id == "a"
    assert read_labels(f"{source.root}/REFERENCE.csv")["label"].to_pylist() == ["N"]
    for absent in (f"{source.root}/b", "s3://no-such-bucket", "s3://no-such-bucket/a"):
        with pytest.raises(ReadError, match="no folder or file"):
            Source.at(absent)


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
        assert raised.value.kind is Cause.UNREACHABLE
        assert "dummy" not in str(raised.value)


def test_a_key_in_the_address_is_refused_unquoted():
    with pytest.raises(ReadError, match="environment") as raised:
        Source.at("s3://id:secret@bucket/folder")
    assert "secret" not in str(raised.value)
