import collections
import itertools
import threading

import boto3
import pytest
from moto.moto_server.werkzeug_app import DomainDispatcherApplication as Server

import featurestore


@pytest.fixture
def upload(site, bucket, s3_endpoint):
    client = boto3.client("s3", endpoint_url=s3_endpoint)

    def run(pattern="*"):
        for path in site.folder.glob(pattern):
            client.upload_file(path, bucket.removeprefix("s3://"), f"ward/{path.name}")

    return run


def test_source_and_store_in_a_bucket_give_the_rows_of_local_ones(site, bucket, upload, contents):
    site.records("a", "b")
    labels = site.file("ward/labels.csv", "a,N\nb,A\n")
    upload()
    store = featurestore.Store(f"{bucket}/store")
    options = {"features": "hrv", "labels": f"{bucket}/ward/labels.csv"}
    assert featurestore.extract(f"{bucket}/ward", store, workers=1, **options).extracted == 2
    assert featurestore.extract(f"{bucket}/ward", store, **options).version == 1

    site.record("b", heart_rate_bpm=90)
    upload("b.*")
    assert featurestore.extract(f"{bucket}/ward", store, workers=0, **options).extracted == 1
    site.extract(labels=labels)
    assert contents(store) == contents(site.store)


def test_a_recording_costs_one_request_for_each_of_its_files(site, bucket, upload, monkeypatch):
    site.records("a", "b", "c")
    upload()
    requests, serve = collections.Counter(), Server.__call__

    def counting(server, request, respond):
        requests[request["PATH_INFO"].rpartition("/")[2]] += 1
        return serve(server, request, respond)

    monkeypatch.setattr(Server, "__call__", counting)
    site.extract(f"{bucket}/ward")
    of_files = {name: count for name, count in requests.items() if "." in name}
    assert of_files == {f"{name}.{suffix}": 1 for name in "abc" for suffix in ("hea", "dat")}
    requests.clear()
    site.extract(f"{bucket}/ward")
    assert not [name for name in requests if "." in name]


def test_the_next_recordings_are_asked_for_before_the_first_has_come(
    site, bucket, upload, monkeypatch
):
    site.records("a", "b")
    upload()
    later_asked, waits, serve = threading.Event(), [], Server.__call__

    def slow_with_the_first(server, request, respond):
        if request["PATH_INFO"].endswith("b.dat"):
            later_asked.set()
        if request["PATH_INFO"].endswith("a.hea"):
            waits.append(later_asked.wait(50))
        return serve(server, request, respond)

    monkeypatch.setattr(Server, "__call__", slow_with_the_first)
    assert site.extract(f"{bucket}/ward").extracted == 2
    assert waits == [True]


def test_a_server_that_falters_costs_nothing_and_no_key_is_stored(
    site, bucket, upload, s3_endpoint, monkeypatch
):
    site.records("a", "b")
    upload()
    numbers, serve = itertools.count(1), Server.__call__

    def faltering(server, request, respond):
        if next(numbers) % 11:
            return serve(server, request, respond)
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond("503 Slow Down", [("Content-Type", "application/xml")])
        return [b"<Error><Code>SlowDown</Code></Error>"]

    store = featurestore.Store(f"{bucket}/store")
    with monkeypatch.context() as patch:
        patch.setattr(Server, "__call__", faltering)
        result = featurestore.extract(f"{bucket}/ward", store, features="hrv", workers=0)
    assert (result.version, result.extracted, store.verify().ok) == (1, 2, True)
    objects = boto3.resource("s3", endpoint_url=s3_endpoint).Bucket(bucket[5:]).objects
    stored = b"".join(each.get()["Body"].read() for each in objects.filter(Prefix="store/"))
    assert b"dummy-" not in stored + str(store.read("records").to_pylist()).encode()
