"""Deciding, without opening a file, which recordings need work and why. All of it is columnar."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from featurestore._jit.arrays import Flags
from featurestore.datasets.ids import not_of
from featurestore.datasets.records import by_set
from featurestore.extraction.options import ExtractOptions
from featurestore.features.framework.rows import number_array
from featurestore.features.framework.status import Status
from featurestore.readers.sources.source import RecordingSource

# What a worker must know of the stored row, to tell what is out of date.
EARLIER_COLUMNS = ("content_hash", "given_fs_hz", "given_unit", "annotations_hash", "set_versions")
STORED_COLUMNS = (
    *EARLIER_COLUMNS,
    "record_id",
    "status",
    "calibrated",
    "source",
    "source_member",
    "fingerprint",
    "held_fingerprint",
    "distant_files",
)


@dataclass(frozen=True)
class ExtractionPlan:
    """The work of one run.

    Attributes:
        work: The inventory's rows that need work, with the `EARLIER_COLUMNS` of each.
        reasons: How many there are for each reason. Each counts under the first that applies.
        held: How many are left alone because they once crashed or hung.
    """

    work: pa.Table
    reasons: dict[str, int]
    held: int


def make_plan(
    inventory: pa.Table,
    stored: pa.Table,
    revisions: Mapping[str, str],
    source: RecordingSource,
    options: ExtractOptions,
) -> ExtractionPlan:
    """Return what it takes to bring the stored records up to the inventory and the revisions."""
    places = pc.index_in(inventory["record_id"], stored["record_id"])
    earlier = stored.take(places)
    held = _flags(pc.equal(earlier["held_fingerprint"], inventory["fingerprint"]))
    held &= not options.retry_failed
    undecided = ~held
    reasons = {}
    for reason, applies in _reasons(inventory, earlier, revisions, source, options):
        if count := int(np.count_nonzero(applies & undecided)):
            reasons[reason] = count
        undecided &= ~applies
    work = inventory
    for name in EARLIER_COLUMNS:
        work = work.append_column(name, earlier[name])
    return ExtractionPlan(_keep_rows(work, ~held & ~undecided), reasons, int(held.sum()))


def find_gone(
    inventory: pa.Table, stored: pa.Table, source: RecordingSource, unreadable: Sequence[str]
) -> list[str]:
    """Return the ids of the stored recordings that the listing should have found, and did not."""
    missing = not_of(stored, inventory["record_id"])
    columns = missing.select(["record_id", "source", "source_member"]).to_pydict().values()
    whole_file_ids = {
        record_id: record_id.removesuffix(f"/{member}") if member else record_id
        for record_id, path, member in zip(*columns, strict=True)
        if source.covers(path) and not path.startswith(tuple(unreadable))
    }
    if not whole_file_ids:
        return []
    # A file of many recordings that is damaged gets one entry; its members are not gone for that.
    is_listed = pc.is_in(pa.array(whole_file_ids.values(), pa.string()), inventory["record_id"])
    return [
        each for each, listed in zip(whole_file_ids, _flags(is_listed), strict=True) if not listed
    ]


def stored_revisions(stored: pa.Table) -> dict[str, set[str]]:
    """Return the revisions that the stored rows have of each feature set."""
    revisions: dict[str, set[str]] = {}
    for text in pc.unique(stored["set_versions"]).to_pylist():
        for name, revision in by_set(text).items():
            revisions.setdefault(name, set()).add(revision)
    return revisions


def _flags(condition: Any) -> Flags:
    """Return an Arrow condition as a NumPy mask, in which null is false."""
    mask = np.zeros(len(condition), np.bool_)
    mask[np.from_dlpack(pc.indices_nonzero(condition)).astype(np.intp)] = True
    return mask


def _keep_rows(table: pa.Table, mask: Flags) -> pa.Table:
    """Return the rows that the mask selects; the table itself, uncopied, if that is all of them."""
    return table if mask.all() else table.filter(number_array(mask, pa.bool_()))


def _reasons(
    inventory: pa.Table,
    earlier: pa.Table,
    revisions: Mapping[str, str],
    source: RecordingSource,
    options: ExtractOptions,
) -> Iterator[tuple[str, Flags]]:
    yield "new", _flags(pc.is_null(earlier["record_id"]))
    yield "failed before", _where(earlier["status"], lambda status: status == Status.FAILED)
    if options.read.fs is not None:
        yield "--fs changed", _where(earlier["given_fs_hz"], lambda fs_hz: fs_hz != options.read.fs)
    if options.read.unit is not None:
        corrected = _where(earlier["given_unit"], lambda unit: unit != options.read.unit)
        yield "--unit changed", corrected | _flags(pc.invert(earlier["calibrated"]))
    touched = _flags(pc.not_equal(earlier["fingerprint"], inventory["fingerprint"]))
    touched |= _where(earlier["distant_files"], lambda files: _have_changed(files, source))
    yield "size or time of a file changed", touched

    texts, text_numbers = _distinct(earlier["set_versions"])
    shortfalls = [_shortfall(by_set(text), revisions) for text in texts]
    for reason in sorted(set(filter(None, shortfalls))):
        yield reason, np.array([each == reason for each in shortfalls])[text_numbers]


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
