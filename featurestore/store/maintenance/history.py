"""The log of versions, and the changes that name, bring back or drop what it holds."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import pyarrow as pa

from featurestore.errors import NotFoundError, StoreError, UsageError, unknown
from featurestore.store.catalog import Catalog
from featurestore.store.format import layout
from featurestore.store.format.manifest import At, read_manifest
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.change import Change, Delete

# It starts with a letter, so that `--at` can tell it from a version or a time.
TAG_NAME = re.compile(r"[^\W\d_][\w.-]*")


@dataclass(frozen=True)
class LogEntry:
    """One version. `readable` is false once vacuum has removed it."""

    version: int
    time: datetime
    operation: str
    summary: Mapping[str, Any]
    tags: list[str]
    readable: bool
    product_version: str


@dataclass(frozen=True)
class Tag:
    """A name for a version."""

    name: str
    version: int


@dataclass(frozen=True)
class RestoreResult:
    """The version that now holds the tables of an older one."""

    version: int
    restored_version: int


@dataclass(frozen=True)
class DropResult:
    """The version from which a dataset or a model is gone."""

    version: int
    kind: str
    name: str


def log(catalog: Catalog, limit: int | None = None) -> list[LogEntry]:
    """Return the versions, newest first."""
    if limit is not None and limit < 1:
        raise UsageError(f"--limit must be 1 or more, not {limit}.")
    newest = catalog.snapshot().newest
    numbers = range(newest.version, 0, -1)[:limit]
    return [
        LogEntry(
            version=manifest.version,
            time=manifest.time,
            operation=manifest.operation,
            summary=manifest.summary,
            tags=sorted(name for name, tagged in newest.tags.items() if tagged == manifest.version),
            readable=newest.retention.keeps(manifest.version),
            product_version=manifest.product_version,
        )
        for manifest in (read_manifest(catalog.storage, number) for number in numbers)
    ]


def tag(catalog: Catalog, name: str, at: At = None, move: bool = False) -> Tag:
    """Name a version, which vacuum then keeps."""
    if not TAG_NAME.fullmatch(name):
        raise UsageError(
            f"{name!r} can't name a tag; start with a letter, "
            "and go on with letters, digits, dots, dashes and underscores."
        )
    start = catalog.snapshot()
    target = start.at(at)
    if at is None and name in start.newest.tags and _same_content(start.at(name), target):
        return Tag(name, start.newest.tags[name])

    def build(snapshot: Snapshot) -> Change:
        version = snapshot.at(target.version).version
        if snapshot.newest.tags.get(name, version) != version and not move:
            raise StoreError(
                f"The tag {name!r} already names version {snapshot.newest.tags[name]}; "
                "choose another name, or add --move."
            )
        return Change(tags={name: version}, summary={"tag": name, "of_version": version})

    catalog.commit("tag", build)
    return Tag(name, target.version)


def delete_tag(catalog: Catalog, name: str) -> Tag:
    """Remove a tag, and return what it was."""
    tags = catalog.snapshot().newest.tags
    if name not in tags:
        raise NotFoundError(unknown("tag", name, tags))
    catalog.commit("tag", lambda _: Change(tags={name: None}, summary={"deleted": name}))
    return Tag(name, tags[name])


def restore(catalog: Catalog, at: At) -> RestoreResult:
    """Publish an older version's tables and documents again, less what was erased since.

    Models stay as they are, and so does `splits`: to forget what a model was trained on would let
    those recordings test a later one. The predictions of a dropped model stay away.
    """
    restored = catalog.snapshot(at).version

    def build(snapshot: Snapshot) -> Change:
        old = snapshot.at(restored).manifest
        tables = {name: state for name, state in old.tables.items() if name != layout.SPLITS}
        if layout.SPLITS in snapshot.tables:
            tables[layout.SPLITS] = snapshot.tables[layout.SPLITS]
        return Change(
            reset_to=dataclasses.replace(old, tables=tables),
            delete=[Delete([layout.PREDICTIONS], _models_dropped(snapshot, since=restored))],
            summary={"restored_version": restored},
        )

    return RestoreResult(catalog.commit("restore", build), restored)


def drop_dataset(catalog: Catalog, name: str) -> DropResult:
    """Publish a version without a dataset. Older versions still hold it."""

    def build(snapshot: Snapshot) -> Change:
        settings = dict(snapshot.documents.get(layout.DATASETS, {}))
        stored = {dataset for file in snapshot.files(layout.RECORDS) for dataset in file.datasets}
        if name not in stored | settings.keys():
            raise NotFoundError(unknown("dataset", name, stored | settings.keys()))
        settings.pop(name, None)
        return Change(
            delete=[Delete.but_for_splits(snapshot.tables, pa.table({"dataset": [name]}))],
            documents={layout.DATASETS: settings or None},
            summary={"dataset": name},
        )

    return DropResult(catalog.commit("drop", build), "dataset", name)


def drop_model(catalog: Catalog, name: str) -> DropResult:
    """Remove every version of a model, with its splits and predictions. This can't be undone."""

    def build(snapshot: Snapshot) -> Change:
        models = {artifact: layout.model_of(artifact) for artifact in snapshot.artifacts}
        if name not in models.values():
            raise NotFoundError(unknown("model", name, set(filter(None, models.values()))))
        return Change(
            delete=[Delete([layout.SPLITS, layout.PREDICTIONS], pa.table({"model": [name]}))],
            artifacts={artifact: None for artifact, model in models.items() if model == name},
            summary={"model": name},
        )

    return DropResult(catalog.commit("drop", build), "model", name)


def _models_dropped(snapshot: Snapshot, since: int) -> pa.Table:
    """Return the models dropped after a version. A new model may since have taken such a name."""
    later = range(since + 1, snapshot.version + 1)
    manifests = (read_manifest(snapshot.storage, version) for version in later)
    drops = (manifest.summary for manifest in manifests if manifest.operation == "drop")
    return pa.table({"model": [summary["model"] for summary in drops if "model" in summary]})


def _same_content(first: Snapshot, second: Snapshot) -> bool:
    return (first.tables, first.documents) == (second.tables, second.documents)
