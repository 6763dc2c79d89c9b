"""What a run is asked to do, in the light of what the store holds."""

from __future__ import annotations

import contextlib
import warnings
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.datasets.schema import RECORDS, RECORDS_SCHEMA
from featurestore.datasets.settings import (
    DatasetSettings,
    definitions_document,
    load_datasets,
    load_definitions,
    resolve_settings,
    same_root,
)
from featurestore.errors import FeatureStoreWarning, UsageError
from featurestore.extraction.options import ExtractOptions
from featurestore.extraction.plan import (
    STORED_COLUMNS,
    stored_revisions,
)
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.segment_table import SEGMENTS
from featurestore.features.framework.status import Status
from featurestore.features.registry import resolve
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.io.storage import check_utf8
from featurestore.store.snapshot import Snapshot


@dataclass(frozen=True)
class ExtractionRequest:
    """What was asked, read in the light of what the store holds.

    Attributes:
        source: The files that are meant.
        dataset: Its settings, as they will be stored.
        stored: The planner's columns of the dataset's records.
        sets: Every set that is wanted, or that the dataset has and we can compute.
        wanted: The tables in which every recording must have current rows.
        starts_afresh: Whether its records are only the failures of runs on another root.
    """

    source: RecordingSource
    dataset: DatasetSettings
    stored: pa.Table
    sets: list[FeatureSet]
    wanted: list[str]
    starts_afresh: bool

    @property
    def revisions(self) -> dict[str, str]:
        """The current revision of each table that can be computed."""
        return {declared.name: declared.revision for declared in (SEGMENTS, *self.sets)}


def resolve_request(
    location: str, snapshot: Snapshot | None, options: ExtractOptions
) -> ExtractionRequest:
    """Return the request, or refuse one that doesn't fit the store."""
    source = RecordingSource.at(location)
    check_utf8(source.root, "rename the folder")
    name = source.name if options.dataset is None else options.dataset
    if not name.strip() or not name.isprintable():
        raise UsageError(f"{name!r} can't name a dataset; give a --dataset of printable text.")
    stored = _stored_records(snapshot, name)
    known = load_datasets(snapshot).get(name) if snapshot else None
    starts_afresh = False
    if known and not has_read_any(stored):
        starts_afresh = not options.moved and not same_root(known.root, source.root)
        known = None
    dataset = resolve_settings(
        name,
        source.root,
        known,
        options.read,
        moved=options.moved,
        segment_s=options.segment_s,
        annotations=options.annotations,
    )

    remembered = list(load_definitions(snapshot).values()) if snapshot else []
    named = resolve(options.features, options.define, options.modules, remembered)
    if snapshot:
        definitions_document(snapshot, named)  # Refuses a name that is being redefined.
    had = stored_revisions(stored)
    _warn_of_changed_code(named, had)
    others = _loadable(had.keys() - {each.name for each in (SEGMENTS, *named)}, remembered, options)
    wanted = [SEGMENTS, *named, *(others if options.features is None else [])]
    names = [declared.name for declared in wanted]
    return ExtractionRequest(source, dataset, stored, [*named, *others], names, starts_afresh)


def has_read_any(stored: pa.Table) -> bool:
    """Return whether any of these records was read, which fixes its dataset's settings."""
    return any(status != Status.FAILED for status in pc.unique(stored["status"]).to_pylist())


def _stored_records(snapshot: Snapshot | None, dataset: str) -> pa.Table:
    schema = pa.schema(map(RECORDS_SCHEMA.field, STORED_COLUMNS))
    if snapshot is None or RECORDS not in snapshot.tables:
        return pa.Table.from_batches([], schema)
    query = f"SELECT {', '.join(STORED_COLUMNS)} FROM records WHERE dataset = ?"
    return snapshot.sql(query, [dataset])


def _loadable(names: set[str], remembered: list[str], options: ExtractOptions) -> list[FeatureSet]:
    """Return those of the sets that can be found. A store never makes us load a user's module."""
    sets = []
    for name in sorted(names):
        with contextlib.suppress(UsageError):
            sets += resolve([name], (), options.modules, remembered)
    return sets


def _warn_of_changed_code(sets: list[FeatureSet], had: dict[str, set[str]]) -> None:
    for declared in sets:
        others = had.get(declared.name, set()) - {declared.revision}
        if declared.code_hash and any(old.startswith(f"{declared.version}+") for old in others):
            warnings.warn(
                f"The code of the feature set {declared.name!r} has changed, though its version is "
                f"still {declared.version}, so its rows are out of date; raise the version "
                "whenever its values change.",
                FeatureStoreWarning,
                stacklevel=2,
            )
