"""All that a run finds out before it changes anything. A user's mistakes surface here.

A source's listing as an Arrow table, in which millions of recordings take little memory. Asking a
file what it holds, in a process that can be spared.

A MATLAB or HDF5 file that is damaged inside can crash SciPy or hang the HDF5 library, and a listing
must outlive that.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import json
import logging
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from featurestore.datasets.labels import GivenLabels, match_statements
from featurestore.datasets.records import FAILED
from featurestore.datasets.schema import RECORDS, RECORDS_SCHEMA, all_ids, not_of
from featurestore.datasets.settings import (
    DatasetSettings,
    definitions_document,
    load_datasets,
    load_definitions,
    same_root,
)
from featurestore.errors import FeatureStoreWarning, UsageError, counted, listed
from featurestore.execution.cluster import do_nothing
from featurestore.execution.heartbeat import Heartbeat
from featurestore.execution.options import ClusterOptions
from featurestore.execution.supervisor import ProcessLimits, ProcessPool
from featurestore.execution.worker import MEMORY_SHARE
from featurestore.extraction.options import ExtractOptions
from featurestore.extraction.plan import (
    STORED_COLUMNS,
    ExtractionPlan,
    find_gone,
    make_plan,
    stored_revisions,
)
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.rows import number_array, text_array
from featurestore.features.framework.segmenting import DEFAULT_SEGMENT_S, SEGMENTS, check_segment_s
from featurestore.features.registry import resolve
from featurestore.readers.labels.match import PathPattern
from featurestore.readers.labels.read import LabelOptions, read_labels
from featurestore.readers.recording import ReadOptions
from featurestore.readers.sources.content import Entry
from featurestore.readers.sources.filesystem import FileInfo
from featurestore.readers.sources.listing import Listing, Members, Peek, peek
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.erasure.tombstones import Tombstones
from featurestore.store.query.quoting import check_utf8
from featurestore.store.snapshot import Snapshot

# Small enough that the first processes start within a blink of the listing.
CHUNK_ENTRIES = 2048

# No path holds it. Joining with it is faster than JSON, which counts for every file of every run.
SEPARATOR = "\0"


def take_inventory(entries: Iterable[Entry]) -> Iterator[pa.RecordBatch]:
    """Yield batches of `record_id`, `entry` (see `decode_entry`), `fingerprint`, `size_bytes`."""
    remaining = iter(entries)
    while chunk := list(itertools.islice(remaining, CHUNK_ENTRIES)):
        encoded = list(map(_encode, chunk))
        digests = [xxhash.xxh3_64_hexdigest(text.encode()) for text in encoded]
        yield pa.RecordBatch.from_pydict(
            {
                "record_id": text_array([entry.record_id for entry in chunk]),
                "entry": text_array(encoded),
                "fingerprint": text_array(digests),
                "size_bytes": number_array(shares_bytes(chunk), pa.int64()),
            }
        )


def decode_entry(record_id: str, encoded: str) -> Entry:
    """Return the entry that a row of the inventory stands for."""
    head, *fields = encoded.split(SEPARATOR)
    format_name, member, problem = json.loads(head)
    files = map(FileInfo, fields[0::3], map(int, fields[1::3]), map(int, fields[2::3]))
    return Entry(record_id, format_name, tuple(files), member, problem)


def shares_bytes(entries: list[Entry]) -> np.ndarray:
    """Return each entry's bytes, those of a file of many recordings being shared among them."""
    sizes = np.array([entry.size for entry in entries], np.int64)
    if any(entry.member is not None for entry in entries):
        paths = [entry.files[0].path for entry in entries]
        _, file_numbers, counts = np.unique(paths, return_inverse=True, return_counts=True)
        sizes //= counts[file_numbers]
    return sizes


def _encode(entry: Entry) -> str:
    text = _head(entry.format, entry.member, entry.problem)
    for path, size, mtime_ns in entry.files:
        text = f"{text}{SEPARATOR}{path}{SEPARATOR}{size}{SEPARATOR}{mtime_ns}"
    return text


@functools.lru_cache(maxsize=16)
def _head(format_name: str, member: str | None, problem: str | None) -> str:
    return json.dumps([format_name, member, problem])


FRAGILE_FORMATS = ("matlab", "hdf5")


@contextlib.contextmanager
def guarded_peek(options: ClusterOptions) -> Iterator[Peek]:
    """Give a `peek` for a listing. Its process starts with the first file that needs one."""
    if options.workers == 0:
        yield peek
        return
    limits = ProcessLimits(options.timeout_s, int(MEMORY_SHARE * psutil.virtual_memory().total))
    with contextlib.closing(ProcessPool(pickle.dumps(do_nothing))) as pool:
        yield functools.partial(_ask, pool, limits)


def _ask(
    pool: ProcessPool, limits: ProcessLimits, source: RecordingSource, entry: Entry
) -> Members:
    if entry.format not in FRAGILE_FORMATS:
        return peek(source, entry)
    return pool.run(pickle.dumps(_answer), pickle.dumps((source.root, entry)), limits).unpack()


def _answer(question: tuple[str, Entry], watch: Heartbeat) -> Members:
    root, entry = question
    if watch.begin(0, entry.size):
        return None
    return peek(RecordingSource(root), entry)


logger = logging.getLogger("featurestore")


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


@dataclass(frozen=True)
class Discovery:
    """What is to be done, and what was seen on the way."""

    plan: ExtractionPlan
    statements: GivenLabels
    found: int
    passed_over: int
    gone: list[str]
    pruned: list[str]


def understand(
    location: str, snapshot: Snapshot | None, options: ExtractOptions
) -> ExtractionRequest:
    """Return the request, or refuse one that doesn't fit the store."""
    ReadOptions(options.lead, options.fs, options.unit)  # Refuses what no file could be read with.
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
    dataset = _settings(name, source, known, options)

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


def survey(
    request: ExtractionRequest,
    snapshot: Snapshot | None,
    options: ExtractOptions,
    expect: Callable[[pa.ChunkedArray], None],
) -> Discovery:
    """List the source and plan the work. `expect` hears early the sizes of new recordings."""
    patterns = [
        PathPattern(text, option=option) if text is not None else None
        for text, option in [
            (options.subject_from, "--subject-from"),
            (options.label_from, "--label-from"),
        ]
    ]
    label_rows = None
    if options.labels is not None:
        label_rows = read_labels(options.labels, options.label_options or LabelOptions())
    with guarded_peek(options.cluster) as peek:
        excluded = filter(None, [options.labels])
        listing = Listing(request.source, request.dataset.annotations, excluded, peek)
        inventory = _list(listing, len(request.stored), expect)
    if options.annotations:
        _warn_if_unannotated(inventory, str(request.dataset.annotations))
    gone = find_gone(inventory, request.stored, request.source, listing.unreadable)
    pruned = gone if options.prune or request.starts_afresh else []

    statements = GivenLabels()
    erased = snapshot.erased if snapshot else Tombstones(key=b"")
    if label_rows is not None:
        stored_only = not_of(request.stored, inventory["record_id"])["record_id"]
        ids = all_ids(inventory["record_id"], stored_only)
        dataset = dataclasses.replace(request.dataset, root=request.source.root)
        statements = match_statements(label_rows, str(options.labels), ids, dataset, erased)
    statements = statements.with_paths(inventory["record_id"], *patterns)
    if pruned:
        statements = statements.apart_from(pa.array(pruned))
    if erased:
        name = request.dataset.name
        statements.warn_of_erased_subjects(request.stored["record_id"], name, erased)
        skipped = _erased_ids(inventory, statements, name, erased)
        inventory, statements = not_of(inventory, skipped), statements.apart_from(skipped)

    revisions = {name: request.revisions[name] for name in request.wanted}
    plan = make_plan(inventory, request.stored, revisions, request.source, options)
    return Discovery(plan, statements, listing.found, listing.passed_over.total(), gone, pruned)


def has_read_any(stored: pa.Table) -> bool:
    """Return whether any of these records was read, which fixes its dataset's settings."""
    return any(status != FAILED for status in pc.unique(stored["status"]).to_pylist())


def _stored_records(snapshot: Snapshot | None, dataset: str) -> pa.Table:
    schema = pa.schema(map(RECORDS_SCHEMA.field, STORED_COLUMNS))
    if snapshot is None or RECORDS not in snapshot.tables:
        return pa.Table.from_batches([], schema)
    query = f"SELECT {', '.join(STORED_COLUMNS)} FROM records WHERE dataset = ?"
    return snapshot.sql(query, [dataset])


def _settings(
    name: str, source: RecordingSource, known: DatasetSettings | None, options: ExtractOptions
) -> DatasetSettings:
    """Return the dataset's settings: those given, else those that it has, else the defaults."""
    usual = known or DatasetSettings(name, source.root, lead=None, segment_s=DEFAULT_SEGMENT_S)
    asked = DatasetSettings(
        name,
        source.root,
        lead=options.lead or usual.lead,
        segment_s=usual.segment_s if options.segment_s is None else float(options.segment_s),
        annotations=(options.annotations or "").lstrip(".") or usual.annotations,
    )
    check_segment_s(asked.segment_s)
    if known is None:
        return asked
    known.check_same_reading(asked, options.moved)
    root = asked.root if options.moved else known.root
    return dataclasses.replace(asked, root=root, lead=known.lead)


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


def _list(listing: Listing, known: int, expect: Callable[[pa.ChunkedArray], None]) -> pa.Table:
    batches = []
    for batch in take_inventory(listing):
        batches.append(batch)
        # A shorter listing is over before a process could have started.
        if len(batch) == CHUNK_ENTRIES and listing.found > known:
            expect(pa.chunked_array([batch["size_bytes"]])[: listing.found - known])
    if listing.unreadable:
        warnings.warn(
            f"{counted(len(listing.unreadable), 'folder')} can't be opened "
            f"({listed(listing.unreadable, 5)}); check the permissions.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    if not batches:
        raise listing.nothing_found()
    if listing.passed_over:
        logger.info("Passed over %s.", listing.describe_passed_over())
    return pa.Table.from_batches(batches)


def _warn_if_unannotated(inventory: pa.Table, suffix: str) -> None:
    has_file = pc.match_substring(inventory["entry"], f".{suffix}{SEPARATOR}", ignore_case=True)
    if not pc.any(has_file).as_py():
        warnings.warn(
            f"No recording has a .{suffix} file beside its WFDB header; check --annotations.",
            FeatureStoreWarning,
            stacklevel=2,
        )


def _erased_ids(
    inventory: pa.Table, statements: GivenLabels, dataset: str, erased: Tombstones
) -> pa.Array:
    """Return the ids of the recordings that were erased, or are said to be an erased subject's."""
    found = statements.of_erased_subjects(dataset, erased).to_pylist()
    for chunk in inventory["record_id"].chunks:
        found += [each for each in chunk.to_pylist() if erased.has_record(dataset, each)]
    return pa.array(found, pa.string())
