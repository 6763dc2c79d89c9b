"""Deciding, without opening a file, which recordings need work and why.

Each range of ids is compared with the same range of `records`, column by column, wherever the
source was listed. Label files are matched once, to all ids, and then cut by the same ranges.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from featurestore._jit.arrays import Flags
from featurestore.datasets.headers import HeaderImport
from featurestore.datasets.ids import all_ids, not_of, of
from featurestore.datasets.label_files import LabelFile, match_label_files, read_label_files
from featurestore.datasets.labels import GivenLabels
from featurestore.datasets.records import by_set
from featurestore.datasets.schema import RECORDS, RECORDS_SCHEMA
from featurestore.datasets.upsert import Upsert
from featurestore.execution.executor import Executor, InProcessExecutor, map_in_order
from featurestore.extraction.discover import IdRange, Inventory
from featurestore.extraction.mapping import WorkList
from featurestore.extraction.options import ExtractOptions
from featurestore.extraction.request import ExtractionRequest
from featurestore.features.framework.rows import number_array, text_array
from featurestore.features.framework.status import Status
from featurestore.readers.labels.match import PathPattern
from featurestore.readers.sources.source import RecordingSource, absolute, split
from featurestore.store.format.schemas import conformed
from featurestore.store.format.tombstones import Tombstones
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.spill import SpillArea, Spilled

# What a worker must know of the stored row, to tell what is out of date.
EARLIER_COLUMNS = (
    "status",
    "spans",
    "content_hash",
    "given_fs_hz",
    "given_unit",
    "annotations_hash",
    "set_versions",
)
STORED_COLUMNS = (
    *EARLIER_COLUMNS,
    "record_id",
    "calibrated",
    "header_hash",
    "source",
    "source_member",
    "fingerprint",
    "held_fingerprint",
    "distant_files",
)


class Pending(NamedTuple):
    """An upsert that waits for a commit, and the number of recordings that it concerns."""

    upsert: Spilled[Upsert]
    size: int


@dataclass
class ExtractionPlan:
    """The work of one run, or of one range of its ids.

    Attributes:
        work: The inventory's rows that need work, with the `EARLIER_COLUMNS` of each.
        last: What the last commit does to other recordings: their labels, and pruning.
        reasons: How many need work for each reason. Each counts under the first that applies.
        held: How many are left alone because they once crashed or hung.
        gone: How many are stored, and no longer in the source.
        pruned: How many of those are to be removed.
        unmatched: How many ids in label files name no recording.
    """

    work: list[WorkList] = field(default_factory=list)
    last: list[Pending] = field(default_factory=list)
    reasons: Counter[str] = field(default_factory=Counter)
    held: int = 0
    gone: int = 0
    pruned: int = 0
    unmatched: int = 0

    def update(self, other: ExtractionPlan) -> None:
        """Add the plan of the next range."""
        self.work += other.work
        self.last += other.last
        self.reasons.update(other.reasons)
        self.held += other.held
        self.gone += other.gone
        self.pruned += other.pruned


def make_plan(
    request: ExtractionRequest,
    snapshot: Snapshot | None,
    inventory: Inventory,
    executor: Executor,
    spill: SpillArea,
    sees_label_files: bool,
) -> ExtractionPlan:
    """Return what it takes to bring the stored records up to the inventory and the request."""
    planner = _Planner(request, snapshot, tuple(inventory.counts.unreadable), spill)
    ranges, plan, options = inventory.ranges(), ExtractionPlan(), request.options
    given: Sequence[Spilled[GivenLabels] | None] = [None] * len(ranges)
    if any(
        each is not None
        for each in (options.labels, options.spans, options.subject_from, options.label_from)
    ):
        matcher = executor if sees_label_files else InProcessExecutor()
        [(given, plan.unmatched)] = map_in_order(matcher, "match-labels", planner.match, [ranges])
    for of_range in map_in_order(executor, "plan", planner.plan, zip(ranges, given, strict=True)):
        plan.update(of_range)
    return plan


def check_label_options(request: ExtractionRequest) -> None:
    """Refuse a senseless pattern, a stray option or a missing file, before a long listing."""
    options = request.options
    _path_patterns(options)
    paths = [split(absolute(path)) for path in (options.labels, options.spans) if path is not None]
    if not paths or not all(RecordingSource(folder).info(name) for folder, name in paths):
        _label_files(request)


def _label_files(request: ExtractionRequest) -> list[LabelFile]:
    options, from_headers = request.options, request.dataset.header_labels
    return read_label_files(options.labels, options.spans, options.label_options, from_headers)


def _path_patterns(options: ExtractOptions) -> list[PathPattern | None]:
    """Return the patterns that find subjects and labels in paths; refuse a senseless one."""
    texts = {"--subject-from": options.subject_from, "--label-from": options.label_from}
    return [
        None if text is None else PathPattern(text, option=name) for name, text in texts.items()
    ]


@dataclass(frozen=True)
class _Planner:
    request: ExtractionRequest
    snapshot: Snapshot | None
    unreadable: tuple[str, ...]
    spill: SpillArea

    @property
    def _erased(self) -> Tombstones:
        return self.snapshot.erased if self.snapshot else Tombstones(key=b"")

    def match(self, ranges: Sequence[IdRange]) -> tuple[list[Spilled[GivenLabels] | None], int]:
        """Return what is said of each range's recordings, and how many ids name none."""
        request, options = self.request, self.request.options
        listed = all_ids(*(each.load()[0]["record_id"] for each in ranges))
        stored = pa.concat_tables(self._stored(IdRange(None, None, ()), ["record_id"]))
        ids = all_ids(listed, not_of(stored, listed)["record_id"])
        dataset = replace(request.dataset, root=request.source.root)
        given = match_label_files(_label_files(request), ids, dataset, self.snapshot)
        given = given.with_paths(listed, *_path_patterns(options))
        given.warn_of_erased_subjects(stored["record_id"], request.dataset.name, self._erased)
        n_unmatched, given = len(given.unmatched), replace(given, unmatched=())
        parts = (given.between(each.first, each.stop) for each in ranges)
        return [self.spill.put(part) if part else None for part in parts], n_unmatched

    def plan(self, partition: tuple[IdRange, Spilled[GivenLabels] | None]) -> ExtractionPlan:
        """Return the plan of one range."""
        ids, given = partition[0], partition[1].load() if partition[1] else GivenLabels()
        request, (inventory, nearby_ids) = self.request, ids.load()
        kept, gone = [], []
        # Where a glob means few of a dataset's files, a range may hold millions of other rows.
        for rows in self._stored(ids, STORED_COLUMNS):
            kept.append(of(rows, inventory["record_id"]))
            gone += self._gone(not_of(rows, inventory["record_id"]), nearby_ids)
        pruned = gone if request.options.prune or request.starts_afresh else []
        erased = self._erased_ids(inventory, given)
        if erased or pruned:
            given = given.apart_from(text_array([*erased, *pruned]))
            inventory = not_of(inventory, text_array(erased))

        plan = ExtractionPlan(gone=len(gone), pruned=len(pruned))
        work = _needing_work(inventory, pa.concat_tables(kept), given.spans, request, plan)
        if len(work):
            plan.work.append(WorkList.of(work, self.spill, given.about(work["record_id"])))
            given = given.apart_from(work["record_id"])
        if given or pruned:
            last = Upsert(request.dataset.name, given=given, pruned=pruned)
            size = max(len(getattr(given, name)) for name in given.TABLES) + len(pruned)
            plan.last.append(Pending(self.spill.put(last), size))
        return plan

    def _stored(self, ids: IdRange, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Yield some columns of a range of the dataset's records, in one table or more."""
        schema = pa.schema(map(RECORDS_SCHEMA.field, columns))
        yield pa.Table.from_batches([], schema)
        if self.snapshot is None or not self.request.n_stored:
            return
        bounds = {
            "dataset =": self.request.dataset.name,
            "record_id >=": ids.first,
            "record_id <": ids.stop,
        }
        bounds = {test: value for test, value in bounds.items() if value is not None}
        # A store of an earlier release lacks the later columns.
        present = [name for name in columns if name in self.snapshot.schema(RECORDS).names]
        query = f"SELECT {', '.join(present)} FROM records WHERE {' ? AND '.join(bounds)} ?"
        for batch in self.snapshot.batches(query, list(bounds.values())):
            yield conformed(pa.Table.from_batches([batch]), schema)

    def _gone(self, missing: pa.Table, listed_ids: pa.ChunkedArray) -> list[str]:
        """Return the ids of those missing recordings that the listing should have found."""
        columns = missing.select(["record_id", "source", "source_member"]).to_pydict().values()
        file_ids = {
            record_id: record_id.removesuffix(f"/{member}") if member else record_id
            for record_id, path, member in zip(*columns, strict=True)
            if self.request.source.covers(path) and not path.startswith(self.unreadable)
        }
        if not file_ids:
            return []
        # A damaged file of many recordings gets one entry; its members are not gone for that.
        is_listed = _flags(pc.is_in(text_array(list(file_ids.values())), listed_ids))
        return [each for each, listed in zip(file_ids, is_listed, strict=True) if not listed]

    def _erased_ids(self, inventory: pa.Table, given: GivenLabels) -> list[str]:
        """Return the ids of the recordings that were erased, or are an erased subject's."""
        erased, dataset = self._erased, self.request.dataset.name
        if not erased:
            return []
        listed = inventory["record_id"].to_pylist()
        by_subject = given.of_erased_subjects(dataset, erased).to_pylist()
        return [*by_subject, *(each for each in listed if erased.has_record(dataset, each))]


def _needing_work(
    inventory: pa.Table,
    stored: pa.Table,
    spans: pa.Table,
    request: ExtractionRequest,
    plan: ExtractionPlan,
) -> pa.Table:
    """Return the rows that need work, and count in the plan why."""
    earlier = stored.take(pc.index_in(inventory["record_id"], stored["record_id"]))
    given_spans = spans["spans"].take(pc.index_in(inventory["record_id"], spans["record_id"]))
    inventory = inventory.append_column("given_spans", given_spans)
    held = _flags(pc.equal(earlier["held_fingerprint"], inventory["fingerprint"]))
    held &= not request.options.retry_failed
    plan.held, undecided = int(held.sum()), ~held
    for reason, applies in _reasons(inventory, earlier, request):
        if count := int(np.count_nonzero(applies & undecided)):
            plan.reasons[reason] = count
        undecided &= ~applies
    work = inventory
    for name in EARLIER_COLUMNS:
        work = work.append_column(name, earlier[name])
    return work.filter(number_array(~held & ~undecided, pa.bool_()))


def _flags(condition: Any) -> Flags:
    """Return an Arrow condition as a NumPy mask, in which null is false."""
    mask = np.zeros(len(condition), np.bool_)
    mask[np.from_dlpack(pc.indices_nonzero(condition)).astype(np.intp)] = True
    return mask


def _reasons(
    inventory: pa.Table, earlier: pa.Table, request: ExtractionRequest
) -> Iterator[tuple[str, Flags]]:
    source, read = request.source, request.options.read
    revisions = {name: request.revisions[name] for name in request.wanted}
    yield "new", _flags(pc.is_null(earlier["record_id"]))
    yield "failed before", _where(earlier["status"], lambda status: status == Status.FAILED)
    if read.fs is not None:
        yield "--fs changed", _where(earlier["given_fs_hz"], lambda fs_hz: fs_hz != read.fs)
    if read.unit is not None:
        corrected = _where(earlier["given_unit"], lambda unit: unit != read.unit)
        yield "--unit changed", corrected | _flags(pc.invert(earlier["calibrated"]))
    is_same = _flags(pc.equal(inventory["given_spans"], earlier["spans"]))
    yield "spans changed", _flags(pc.is_valid(inventory["given_spans"])) & ~is_same
    touched = _flags(pc.not_equal(earlier["fingerprint"], inventory["fingerprint"]))
    touched |= _where(earlier["distant_files"], lambda files: _have_changed(files, source))
    yield "size or time of a file changed", touched

    texts, text_numbers = _distinct(earlier["set_versions"])
    shortfalls = [_shortfall(by_set(text), revisions) for text in texts]
    for reason in sorted(set(filter(None, shortfalls))):
        yield reason, np.array([each == reason for each in shortfalls])[text_numbers]

    headers = HeaderImport(request.dataset)
    if headers.is_due(None):
        hashes, hash_numbers = _distinct(earlier["header_hash"])
        yield "header not yet read", np.array(list(map(headers.is_due, hashes)), bool)[hash_numbers]


def _shortfall(had: Mapping[str, str], revisions: Mapping[str, str]) -> str:
    """Return what a recording lacks, such as "lacks hrv; has an old version of af", or nothing."""
    lacking = [name for name in revisions if name not in had]
    outdated = [name for name in revisions if had.get(name, revisions[name]) != revisions[name]]
    parts = (("lacks", lacking), ("has another version of", outdated))
    return "; ".join(f"{verb} {', '.join(names)}" for verb, names in parts if names)


def _have_changed(files: str, source: RecordingSource) -> bool:
    return any(source.info(path) != (path, *rest) for path, *rest in json.loads(files))


def _where(column: pa.ChunkedArray, applies: Callable[[Any], bool]) -> Flags:
    """Return where a test holds, asking it once for each value that isn't null."""
    values, value_numbers = _distinct(column)
    return np.array([value is not None and applies(value) for value in values], bool)[value_numbers]


def _distinct(column: pa.ChunkedArray) -> tuple[list[Any], np.ndarray]:
    """Return a column's distinct values, and each row's place among them."""
    values = pc.unique(column)
    return values.to_pylist(), np.from_dlpack(pc.index_in(column, values).combine_chunks())
