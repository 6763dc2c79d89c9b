"""What a run is asked to do, in the light of what the store holds."""

from __future__ import annotations

import collections
import contextlib
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

from featurestore.datasets.records import by_set
from featurestore.datasets.schema import RECORDS
from featurestore.datasets.settings import (
    DatasetSettings,
    definitions_document,
    load_datasets,
    load_definitions,
    resolve_settings,
    same_root,
)
from featurestore.datasets.view import is_newer
from featurestore.errors import FeatureStoreWarning, UsageError
from featurestore.execution.options import ClusterOptions
from featurestore.extraction.options import ExtractOptions
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.segment_table import SEGMENTS
from featurestore.features.framework.status import Status
from featurestore.features.registry import BUILT_IN, FIRST_RELEASED, resolve
from featurestore.readers.options import ReadOptions
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.io.storage import check_utf8
from featurestore.store.snapshot import Snapshot


@dataclass(frozen=True)
class ExtractionRequest:
    """What was asked, read in the light of what the store holds.

    Attributes:
        source: The files that are meant.
        dataset: Its settings, as they will be stored.
        options: As given, but for the cluster's: a request is sent to workers.
        n_stored: How many recordings the dataset has.
        sets: Every set that is wanted, or that the dataset has and we can compute.
        wanted: The tables in which every recording must have current rows.
        starts_afresh: Whether its records are only the failures of runs on another root.
    """

    source: RecordingSource
    dataset: DatasetSettings
    options: ExtractOptions
    n_stored: int
    sets: list[FeatureSet]
    wanted: list[str]
    starts_afresh: bool

    @property
    def read(self) -> ReadOptions:
        """How to read the files: as was asked, and as the dataset remembers."""
        return self.dataset.read_options(self.options.read)

    @functools.cached_property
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
    stored = _stored_kinds(snapshot, name)
    known = load_datasets(snapshot).get(name) if snapshot else None
    starts_afresh = False
    # Kept even where no recording is left: by it, an erased subject's next file is kept out.
    subject_from_header = options.subject_from_header or bool(known and known.subject_from_header)
    if known and not has_read_any(snapshot, name):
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
        split_above_s=options.split_above_s,
        spans=options.spans is not None,
        header_labels=options.header_labels,
        subject_from_header=subject_from_header,
        label_options=options.label_options,
    )

    remembered = list(load_definitions(snapshot).values()) if snapshot else []
    find = functools.partial(
        resolve,
        modules=options.modules,
        remembered=remembered,
        several_leads=dataset.read_options(options.read).leads is not None,
        taken=_users_tables(snapshot),
    )
    named = find(options.features, options.define)
    if snapshot:
        definitions_document(snapshot, named)  # Refuses a name that is being redefined.
    had = collections.defaultdict(set)
    for set_versions in stored:
        for table, revision in by_set(set_versions).items():
            had[table].add(revision)
    _warn_of_changed_code(named, had)
    others = _loadable(had.keys() - {each.name for each in (SEGMENTS, *named)}, find)
    wanted = [SEGMENTS, *named, *(others if options.features is None else [])]
    names = [declared.name for declared in wanted]
    sendable = replace(options, cluster=ClusterOptions())
    return ExtractionRequest(
        source, dataset, sendable, sum(stored.values()), [*named, *others], names, starts_afresh
    )


def has_read_any(snapshot: Snapshot | None, dataset: str) -> bool:
    """Return whether any of a dataset's recordings was read, which fixes its settings."""
    query = "SELECT 1 FROM records WHERE dataset = ? AND status <> ? LIMIT 1"
    return snapshot is not None and len(snapshot.sql(query, [dataset, Status.FAILED.value])) > 0


def _stored_kinds(snapshot: Snapshot | None, dataset: str) -> dict[str | None, int]:
    """Return how many of a dataset's recordings have each value of `set_versions`."""
    if snapshot is None or RECORDS not in snapshot.tables:
        return {}
    query = "SELECT set_versions, count(*) FROM records WHERE dataset = ? GROUP BY ALL"
    return dict(zip(*snapshot.sql(query, [dataset]).to_pydict().values(), strict=True))


def _users_tables(snapshot: Snapshot | None) -> list[str]:
    """Return the tables that a user named so before a built-in set had the name."""
    if snapshot is None:
        return []
    later = snapshot.tables.keys() & (BUILT_IN.keys() - set(FIRST_RELEASED))
    return [name for name in later if not any(map(is_newer, snapshot.schema(name)))]


def _loadable(names: set[str], find: Callable[[list[str]], list[FeatureSet]]) -> list[FeatureSet]:
    """Return those of the sets that can be found. A store never makes us load a user's module."""
    sets = []
    for name in sorted(names):
        with contextlib.suppress(UsageError):
            sets += find([name])
    return sets


def _warn_of_changed_code(sets: list[FeatureSet], had: dict[str, set[str]]) -> None:
    for declared in sets:
        # What follows the dot is the version of our own `Segment`, which is no change of theirs.
        own = declared.revision.partition(".")[0]
        others = {old.partition(".")[0] for old in had.get(declared.name, ())} - {own}
        if declared.code_hash and any(old.startswith(f"{declared.version}+") for old in others):
            warnings.warn(
                f"The code of the feature set {declared.name!r} has changed, though its version is "
                f"still {declared.version}, so its rows are out of date; raise the version "
                "whenever its values change.",
                FeatureStoreWarning,
                stacklevel=2,
            )
