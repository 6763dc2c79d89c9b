"""Small stores written by hand, and ways to look into any store."""

from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable

from featurestore.datasets.view import CORE_SCHEMAS
from featurestore.store.catalog import Catalog
from featurestore.store.format.manifest import Artifact
from featurestore.store.transaction.change import Change, Delete

GRAINS = {
    "records": "recording",
    "segments": "segment",
    "hrv": "segment",
    "labels": "label",
    "splits": "recording and model",
}
HRV = pa.schema(
    [
        *list(CORE_SCHEMAS["segments"])[:3],
        pa.field("rmssd_ms", pa.float32(), metadata={"description": "Variation of RR."}),
    ]
)
NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)


def rows(table, *entries, dataset="ward"):
    schema = HRV if table == "hrv" else CORE_SCHEMAS[table]
    return pa.Table.from_pylist([{"dataset": dataset, **entry} for entry in entries], schema)


def recordings(values, subjects=None, dataset="ward"):
    """Return the tables of one-segment recordings, from {record_id: rmssd_ms}."""
    subjects = subjects or {}
    entries = [
        {"record_id": record, "subject_id": subjects.get(record), "recorded_at": NOON}
        | {"segment": 0, "start_s": 0.0, "duration_s": 30.0, "status": "ok", "rmssd_ms": value}
        for record, value in values.items()
    ]
    return {name: rows(name, *entries, dataset=dataset) for name in ("records", "segments", "hrv")}


def upsert(writer, tables):
    keys = {name: table.select(["dataset", "record_id"]) for name, table in tables.items()}
    return Change(
        add=[writer.write(name, table) for name, table in tables.items()],
        delete=[Delete([name], keys[name]) for name in tables],
        grains=dict.fromkeys(tables, "segment") | GRAINS,
    )


def put_tables(catalog, tables):
    with catalog.lease() as lease:
        change = upsert(lease.writer, tables)
        return catalog.commit("put", lambda _: change)


def put(catalog, values, subjects=None, dataset="ward"):
    return put_tables(catalog, recordings(values, subjects, dataset))


def model_change(writer, name, sides, pins, holds_samples=False, blobs=None):
    splits = [
        {"dataset": "ward", "record_id": record, "model": name, "model_version": 1, "side": side}
        for record, side in sides.items()
    ]
    artifact = Artifact(
        {"name": name},
        blobs or {"model.txt": f"weights of {name}".encode()},
        pins,
        holds_samples,
        {"model": name, "model_version": 1, "side": "train"},
    )
    return Change(
        add=[writer.write("splits", pa.Table.from_pylist(splits))],
        artifacts={f"models/{name}/1": artifact},
        grains=GRAINS,
    )


def put_model(catalog, name, sides, holds_samples=False, blobs=None):
    with catalog.lease() as lease:
        change = model_change(lease.writer, name, sides, catalog.version(), holds_samples, blobs)
        return catalog.commit("train", lambda _: change)


def values(catalog, at=None):
    """Return {record_id: rmssd_ms} of a version, after checking that no row is doubled."""
    found = catalog.snapshot(at).read("hrv").to_pylist()
    assert len({(row["dataset"], row["record_id"]) for row in found}) == len(found)
    return {row["record_id"]: row["rmssd_ms"] for row in found}


def in_order(table):
    return sorted(table.to_pylist(), key=repr)


def content(path, at=None):
    """Return every row of every table, read without SQL."""
    snapshot = Catalog.open(path).snapshot(at)
    return {
        table: sorted(
            (row for file in snapshot.files(table) for row in snapshot.read_file(file).to_pylist()),
            key=repr,
        )
        for table in snapshot.tables
    }


def delta_rows(path, version=None):
    """Return a table's rows as the deltalake package alone reads them."""
    return in_order(pa.table(DeltaTable(path, version).scan().read_all()))


def traces(path, text):
    """Return the files below a folder whose name, bytes or decompressed rows hold the text."""
    found = []
    for file in (file for file in Path(path).rglob("*") if file.is_file()):
        raw = file.read_bytes()
        rows_text = repr(pq.read_table(file).to_pylist()) if raw.endswith(b"PAR1") else ""
        if text in str(file.relative_to(path)) or text.encode() in raw or text in rows_text:
            found.append(file)
    return found
