"""A store on S3, as moto serves it on the loopback interface."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import boto3
import pytest
from moto.moto_server.werkzeug_app import DomainDispatcherApplication

from featurestore import FeatureStoreError, Store
from featurestore.datasets.catalog import create_catalog
from featurestore.errors import NotFoundError, StoreError, UsageError
from featurestore.store.catalog import Catalog
from featurestore.store.io import s3
from tests.store import toy

ERROR = "<Error><Code>{}</Code><Message>Key dummy-key-id says no</Message></Error>"


@pytest.fixture
def catalog(bucket):
    return create_catalog(f"{bucket}/team/store")


@pytest.fixture
def disturb(monkeypatch):
    """Let `answer(method, path, serve)` fail a request, by giving (status, code)."""
    dispatch = DomainDispatcherApplication.__call__

    def install(answer):
        def disturbed(application, request, respond):
            def serve():
                list(dispatch(application, request, lambda *_: None))

            if fault := answer(request["REQUEST_METHOD"], request["PATH_INFO"], serve):
                respond(fault[0], [("Content-Type", "application/xml"), ("Connection", "close")])
                return [ERROR.format(fault[1]).encode()]
            return dispatch(application, request, respond)

        monkeypatch.setattr(DomainDispatcherApplication, "__call__", disturbed)

    return install


def download(bucket, folder):
    client, name = boto3.client("s3"), bucket.removeprefix("s3://")
    for entry in client.list_objects_v2(Bucket=name)["Contents"]:
        (path := folder / entry["Key"]).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(client.get_object(Bucket=name, Key=entry["Key"])["Body"].read())
    return folder / "team/store"


def test_a_whole_life_leaves_no_credential_and_can_be_downloaded(catalog, store, bucket, tmp_path):
    toy.put(catalog, {"rec-alice": 1, "rec-bob": 1}, {"rec-alice": "alice"})
    store.tag("first")
    toy.put(catalog, {"rec-bob": 2})
    assert store.diff("first").changed == 1
    store.compact(["hrv"])
    store.erase("alice")
    assert store.vacuum(0).files_removed > 0
    assert store.verify().ok
    assert store.sql("select rmssd_ms from features", at="first")[0].to_pylist() == [1]

    copy = download(bucket, tmp_path)
    assert toy.values(Catalog.open(copy)) == {"rec-bob": 2}
    assert len(toy.delta_rows(copy / "tables/hrv")) == 1
    assert toy.traces(copy, "alice") == toy.traces(copy, "dummy-") == []
    with catalog.lease() as lease:
        assert b"dummy-" not in pickle.dumps((lease.writer, catalog.snapshot()))


def test_two_writers_both_commit(catalog):
    def write(name):
        toy.put_tables(catalog, {"hrv": toy.recordings({name: 1})["hrv"]})

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, "ab"))
    assert toy.values(catalog) == {"a": 1, "b": 1}


def test_passing_errors_are_tried_again(catalog, disturb):
    requests, faults = itertools.count(1), [("503 x", "SlowDown"), ("500 x", "InternalError")]
    disturb(lambda *_: None if (number := next(requests)) % 9 else faults[number % 2])
    toy.put_tables(catalog, {"hrv": toy.recordings({"a": 1})["hrv"]})
    assert toy.values(catalog) == {"a": 1}
    assert next(requests) > 18


@pytest.mark.parametrize("file", ["versions/0000000002.json", f"_delta_log/{1:020}.json"])
def test_a_commit_whose_reply_is_lost_counts_once(catalog, disturb, file):
    toy.put_tables(catalog, {"hrv": toy.recordings({"a": 1})["hrv"]})
    lost = []

    def lose_reply(method, path, serve):
        if method == "PUT" and path.endswith(file) and not lost:
            lost.append(serve())
            return "500 x", "InternalError"
        return None

    disturb(lose_reply)
    assert toy.put_tables(catalog, {"hrv": toy.recordings({"b": 2})["hrv"]}) == 2
    assert lost
    assert toy.values(catalog) == {"a": 1, "b": 2}
    assert Store(catalog.path).verify().ok


@pytest.mark.parametrize("part", ["featurestore.json", "_delta_log", ".parquet"])
def test_a_refusal_is_explained_without_the_servers_words(catalog, disturb, part):
    disturb(lambda _method, path, _serve: ("403 x", "AccessDenied") if part in path else None)
    with pytest.raises(StoreError, match="AWS") as refusal:
        toy.put(Catalog.open(catalog.path), {"a": 1})
    assert "dummy-" not in str(refusal.value)


def test_a_refusal_in_the_middle_of_a_file_is_explained_too(catalog, store, disturb):
    toy.put_tables(catalog, {"hrv": toy.recordings({"a": 1})["hrv"]})
    for method in ("GET", "HEAD"):
        refused = (method, "parquet")
        disturb(lambda m, path, _, r=refused: (m, path[-7:]) == r and ("403 x", "AccessDenied"))
        snapshot = catalog.snapshot()
        for read, what in ((store.read, "hrv"), (snapshot.read_file, *snapshot.files("hrv"))):
            with pytest.raises(FeatureStoreError) as refusal:
                read(what)
            assert "dummy-" not in str(refusal.value)


def test_wrong_addresses_are_explained(bucket):
    with pytest.raises(NotFoundError, match="no store at"):
        Catalog.open(f"{bucket}/none")
    with pytest.raises(StoreError, match="NoSuchBucket"):
        Catalog.create(f"{bucket}-missing/store")
    with pytest.raises(UsageError, match="can't hold credentials") as refusal:
        Catalog.open("s3://key:se/cret@bucket/store")
    assert "cret" not in str(refusal.value)


def test_a_listing_goes_past_a_thousand_keys(catalog, bucket):
    from moto.core import DEFAULT_ACCOUNT_ID
    from moto.s3.models import s3_backends

    backend = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
    for number in range(1005):
        backend.put_object(bucket.removeprefix("s3://"), f"team/store/objects/{number}", b"x")
    assert len(catalog.storage.list("objects")) == 1005


def test_a_server_that_ignores_the_condition_is_refused_before_the_first_write(bucket, monkeypatch):
    made_elsewhere = Catalog.create(f"{bucket}/old")
    dispatch = DomainDispatcherApplication.__call__

    def unconditional(application, request, respond):
        request.pop("HTTP_IF_NONE_MATCH", None)
        return dispatch(application, request, respond)

    monkeypatch.setattr(DomainDispatcherApplication, "__call__", unconditional)
    monkeypatch.setattr(s3, "_proven", set())
    for write in (lambda: Catalog.create(f"{bucket}/new"), made_elsewhere.lease().__enter__):
        with pytest.raises(StoreError, match="ignores conditional writes"):
            write()
    left = boto3.client("s3").list_objects_v2(Bucket=bucket.removeprefix("s3://"))["Contents"]
    assert [entry["Key"] for entry in left] == ["old/featurestore.json"]


def test_deltalake_signs_for_the_buckets_own_region(s3_endpoint, monkeypatch):
    region = {"LocationConstraint": "eu-north-1"}
    boto3.client("s3").create_bucket(Bucket="northern", CreateBucketConfiguration=region)
    dispatch, signatures = DomainDispatcherApplication.__call__, []

    def noting(application, request, respond):
        if "_delta_log" in request["PATH_INFO"] and "botocore" not in request["HTTP_USER_AGENT"]:
            signatures.append(request["HTTP_AUTHORIZATION"])
        return dispatch(application, request, respond)

    monkeypatch.setattr(DomainDispatcherApplication, "__call__", noting)
    toy.put(Catalog.create("s3://northern/store"), {"a": 1})
    assert {signature.split("/")[2] for signature in signatures} == {"eu-north-1"}


@pytest.mark.parametrize(
    "url",
    [
        "https://ecg.s3-fips.us-east-2.amazonaws.com",
        "https://bucket.vpce-1a2b.s3.us-east-2.vpce.amazonaws.com/ecg",
    ],
)
def test_deltalake_is_given_amazons_special_endpoints_too(url):
    assert s3.route_options("ecg", f"{url}/", "us-east-2")["AWS_ENDPOINT_URL"] == url


def test_what_deltalake_alone_cannot_reach_is_found_before_the_work(catalog, disturb):
    disturb(lambda _method, path, _serve: "_delta_log" in path and ("403 x", "AccessDenied"))
    with pytest.raises(StoreError, match=r"Delta log .*\(AccessDenied\); check your AWS"):
        catalog.lease()


@pytest.mark.parametrize("prefix", ["a#b", "a?b", "a%20b", "a//b", "a/../b"])
def test_a_prefix_that_delta_misreads_is_refused(bucket, prefix):
    with pytest.raises(StoreError, match="would misread"):
        Catalog.create(f"{bucket}/{prefix}")
