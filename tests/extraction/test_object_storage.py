import collections

import boto3
import pytest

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
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication as Server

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
