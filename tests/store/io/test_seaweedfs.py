"""Recordings and a store on a real S3 server, SeaweedFS, behind TLS with a private authority."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import boto3
import botocore.config
import botocore.exceptions
import pytest
from deltalake import DeltaTable

import featurestore
from featurestore.errors import StoreError
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate
from featurestore.store.catalog import Catalog
from featurestore.store.format import delta_log
from tests import certificates
from tests.store import toy

STARTING_S = 120
SERVICES = ("master", "volume", "filer", "s3")
KEY = {"accessKey": "test-key-id", "secretKey": "test-secret-key"}
FS_HZ = 150.0


def free_ports(count):
    with contextlib.ExitStack() as held:
        listeners = [
            held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [listener.getsockname()[1] for listener in listeners]


@pytest.fixture(scope="module")
def seaweedfs(tmp_path_factory):
    """Start the server on the loopback interface, and point this process and its children at it."""
    if (weed := shutil.which("weed")) is None:
        assert not os.environ.get("CI"), "CI must have SeaweedFS"
        pytest.skip("SeaweedFS is not installed")
    folder = tmp_path_factory.mktemp("seaweedfs")
    tls = certificates.write(folder)
    identity = {"name": "test", "credentials": [KEY], "actions": ["Admin"]}
    (folder / "keys.json").write_text(json.dumps({"identities": [identity]}))
    names = [f"{service}.port{kind}" for service in SERVICES for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    command = [
        *[weed, "server", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"],
        *["-master.telemetry=false", "-master.volumeSizeLimitMB=64", "-volume.max=100"],
        *["-volume.minFreeSpace=0", "-s3", "-s3.port.iceberg=0", "-s3.config=keys.json"],
        *[f"-s3.cert.file={tls.certificate}", f"-s3.key.file={tls.key}"],
        *["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"],
        *[f"-{name}={port}" for name, port in ports.items()],
    ]
    with (
        open(folder / "log", "w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        try:
            patch.setenv("AWS_ENDPOINT_URL", f"https://127.0.0.1:{ports['s3.port']}")
            patch.setenv("AWS_CA_BUNDLE", str(tls.bundle))
            patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
            patch.setenv("AWS_ACCESS_KEY_ID", KEY["accessKey"])
            patch.setenv("AWS_SECRET_ACCESS_KEY", KEY["secretKey"])
            yield wait_for(server, folder / "log")
        finally:
            server.kill()


def wait_for(server, log):
    once = botocore.config.Config(retries={"total_max_attempts": 1})
    client, deadline = boto3.Session().client("s3", config=once), time.monotonic() + STARTING_S
    while server.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(
            botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError
        ):
            client.list_buckets()
            return client
        time.sleep(0.2)
    pytest.fail(f"SeaweedFS didn't start:\n{log.read_text()}")


@pytest.fixture
def bucket(seaweedfs):
    name = f"test-{uuid.uuid4().hex}"
    seaweedfs.create_bucket(Bucket=name)
    return f"s3://{name}"


def upload(client, bucket, site, folder, count=20):
    """Put simulated recordings in a bucket; return their label file."""
    (folder := folder / site).mkdir()
    rows = ["record_id,label,subject_id"]
    for number in range(count):
        ecg = simulate(("normal", "af")[number % 2], fs_hz=FS_HZ, duration_s=20, seed=number)
        write_wfdb(folder / f"{site}-visit{number:02}", ecg.signal, FS_HZ)
        rows.append(f"{site}-visit{number:02},{ecg.label},{site}-patient{number:02}")
    for file in folder.iterdir():
        key = f"{site}/{file.name}"
        client.put_object(Bucket=bucket.removeprefix("s3://"), Key=key, Body=file.read_bytes())
    (folder / "labels.csv").write_text("\n".join(rows))
    return folder / "labels.csv"


def download(client, bucket, folder):
    name = bucket.removeprefix("s3://")
    for entry in client.list_objects_v2(Bucket=name, Prefix="store/")["Contents"]:
        (path := folder / entry["Key"]).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(client.get_object(Bucket=name, Key=entry["Key"])["Body"].read())
    return folder / "store"


def test_two_extractions_at_once_then_training_erasure_and_vacuum(seaweedfs, bucket, tmp_path):
    store = featurestore.Store(f"{bucket}/store")
    labels = {site: upload(seaweedfs, bucket, site, tmp_path) for site in ("north", "south")}
    extract = [sys.executable, "-m", "featurestore", "extract", "--store", store.path]
    writers = [
        subprocess.Popen(
            [
                *extract,
                f"{bucket}/{site}",
                "--labels",
                file,
                "--features",
                "hrv",
                "--workers",
                count,
            ]
        )
        for (site, file), count in zip(labels.items(), "01", strict=True)
    ]
    assert [writer.wait() for writer in writers] == [0, 0]
    counts = store.sql("select dataset, count(rmssd_ms) as n from features group by 1 order by 1")
    assert counts.to_pydict() == {"dataset": ["north", "south"], "n": [20, 20]}
    again = featurestore.extract(f"{bucket}/north", store, features="hrv", workers=0)
    assert (again.extracted, again.skipped) == (0, 20)

    featurestore.train("rhythm", store, dataset="north", learner="tree")
    predicted = featurestore.predict("rhythm", f"{bucket}/south", store, workers=0)
    assert sum(map(str.__eq__, predicted["label"].to_pylist(), "NA" * 10)) >= 18

    assert store.erase("north-patient03").recordings == 1
    store.drop("dataset", "south")
    assert store.vacuum(0).files_removed > 0
    assert store.verify().ok
    copy = download(seaweedfs, bucket, tmp_path / "copy")
    assert toy.traces(copy, "north-patient03") == toy.traces(copy, "north-visit03") == []
    assert toy.traces(copy, "north-visit04")
    options = Catalog.open(store.path).storage.delta_options()
    assert (
        len(DeltaTable(f"{store.path}/tables/hrv", storage_options=options).scan().read_all()) == 19
    )


def test_writers_that_race_for_each_version_all_commit(bucket):
    catalog = Catalog.create(f"{bucket}/store")

    def write(name):
        return toy.put_tables(catalog, {"hrv": toy.recordings({name: 1})["hrv"]})

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(write, "abcdefgh")) == list(range(1, 9))
    assert toy.values(catalog) == dict.fromkeys("abcdefgh", 1)
    assert featurestore.Store(catalog.path).verify().ok


def test_a_certificate_that_deltalake_does_not_trust_is_named(bucket, monkeypatch):
    storage = Catalog.create(f"{bucket}/store").storage
    options = storage.delta_options()
    del options["certificate_path"]
    monkeypatch.setattr(storage, "delta_options", lambda: options)
    with pytest.raises(StoreError, match="AWS_CA_BUNDLE"):
        delta_log.check_reachable(storage)
