"""A row of `records`, and what a new attempt at its recording, or a failure, makes of it."""

from __future__ import annotations

import datetime
import functools
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from featurestore.datasets.schema import ANNOTATIONS, RECORDS_SCHEMA
from featurestore.errors import ReadError
from featurestore.execution.heartbeat import Crash, CrashCause
from featurestore.features.framework.status import Status
from featurestore.features.user.code import explain
from featurestore.readers.annotations import Span
from featurestore.readers.errors import FailureCause
from featurestore.store.format.layout import PREDICTIONS
from featurestore.store.format.schemas import conformed

UNEXPECTED = "unexpected error"

REMEDIES = {
    CrashCause.CRASH: (
        "check the file and any feature set of your own, then run with --retry-failed"
    ),
    CrashCause.MEMORY: "check the file, or run with --retry-failed and a higher --memory-limit",
    CrashCause.TIMEOUT: "check the file, or run with --retry-failed and a higher --timeout-s",
}


class RecordRow(NamedTuple):
    """One row; `RECORDS_SCHEMA` describes the fields."""

    dataset: str
    record_id: str
    subject_id: str | None = None
    recorded_at: datetime.datetime | None = None
    fs_hz: float | None = None
    lead: str | None = None
    duration_s: float | None = None
    status: str | None = None
    error: str | None = None
    error_kind: str | None = None
    calibrated: bool | None = None
    source: str | None = None
    source_format: str | None = None
    source_member: str | None = None
    source_recorded_at: datetime.datetime | None = None
    given_fs_hz: float | None = None
    given_unit: str | None = None
    fingerprint: str | None = None
    content_hash: str | None = None
    annotations_hash: str | None = None
    distant_files: str | None = None
    set_versions: str | None = None
    set_errors: str | None = None
    held_fingerprint: str | None = None
    signal_hash: str | None = None
    spans: str | None = None
    header_hash: str | None = None

    @property
    def signal_identity(self) -> tuple[object, ...]:
        """All that decides the samples and their segments. While it stays, so do the rows."""
        return self.content_hash, self.given_fs_hz, self.given_unit, self.spans

    def differs_in_substance(self, other: RecordRow) -> bool:
        """Return whether more has changed than the sizes and times of its files."""
        ignored = {"fingerprint": None, "distant_files": None}
        return self._replace(**ignored) != other._replace(**ignored)  # type: ignore[arg-type]


class HeaderLabels(NamedTuple):
    """A recording's labels and other columns, from its own file."""

    labels: Sequence[str]
    columns: Mapping[str, float | str]


class Attempt(NamedTuple):
    """What a worker made of one recording.

    Attributes:
        record: Its row as if it were new: `set_versions` names only what was computed this time,
            and `status` is None if nothing had to be.
        spans: If its annotations were imported anew, their rhythms, else None.
        header: With --header-labels, what its header says, if anything.
    """

    record: RecordRow
    spans: Sequence[Span] | None = None
    header: HeaderLabels | None = None

    @property
    def has_labels(self) -> bool:
        """Whether it brings anything for the table `labels`."""
        return bool(self.spans) or self.header is not None

    @property
    def gave_rows(self) -> bool:
        """Whether the worker's files hold anything of it."""
        return self.record.set_versions is not None or self.spans is not None


class Update(NamedTuple):
    """A recording's new row, and the tables whose earlier rows of it must go."""

    record: RecordRow
    stale_tables: frozenset[str] = frozenset()


def to_json(by_set: Mapping[str, str]) -> str | None:
    """Return a mapping as `set_versions` and `set_errors` hold it; None if it is empty."""
    return json.dumps(by_set, sort_keys=True, separators=(",", ":")) if by_set else None


@functools.lru_cache(maxsize=256)
def by_set(text: str | None) -> Mapping[str, str]:
    """Return the mapping that a value of `set_versions` or `set_errors` stands for."""
    return json.loads(text) if text else {}


def update(old: RecordRow | None, attempt: Attempt) -> Update | None:
    """Return what the attempt does to the row that the store has now; None for nothing."""
    new = attempt.record
    if old is None:
        return Update(new) if new.status or attempt.gave_rows else None
    if new.status == Status.FAILED and old.status != Status.FAILED:
        # The rows that we have may be all that is left of it.
        return Update(old._replace(held_fingerprint=new.held_fingerprint))
    was_dated_by_label = old.recorded_at != old.source_recorded_at
    new = new._replace(
        subject_id=old.subject_id or new.subject_id,
        recorded_at=old.recorded_at if was_dated_by_label else new.recorded_at,
    )
    if new.status == Status.FAILED:
        return Update(new)
    if old.signal_identity == new.signal_identity:
        return _extended(old, new, reannotated=attempt.spans is not None)
    if new.status is None and not attempt.gave_rows:
        return None  # Found unchanged, but another run has stored a newer file since.
    return Update(new, frozenset({*by_set(old.set_versions), ANNOTATIONS, PREDICTIONS}))


def _extended(old: RecordRow, new: RecordRow, reannotated: bool) -> Update:
    """Return the update for the same signal, whose other tables keep their rows."""
    had, computed = by_set(old.set_versions), by_set(new.set_versions)
    errors = {name: text for name, text in by_set(old.set_errors).items() if name not in computed}
    stale = had.keys() & computed.keys()
    if stale:
        stale.add(PREDICTIONS)
    if reannotated:
        stale.add(ANNOTATIONS)
    record = new._replace(
        status=new.status or old.status,
        signal_hash=new.signal_hash or old.signal_hash,
        annotations_hash=new.annotations_hash if reannotated else old.annotations_hash,
        set_versions=to_json({**had, **computed}),
        set_errors=to_json({**errors, **by_set(new.set_errors)}),
    )
    return Update(record, frozenset(stale))


def to_table(records: Sequence[RecordRow]) -> pa.Table:
    """Return the rows as a table of `RECORDS_SCHEMA`."""
    if not records:
        return RECORDS_SCHEMA.empty_table()
    columns = dict(zip(RecordRow._fields, zip(*records, strict=True), strict=True))
    return pa.Table.from_pydict(columns, RECORDS_SCHEMA)


def from_table(table: pa.Table) -> Iterator[RecordRow]:
    """Yield the rows of a table with columns of `records`; those that it lacks are None."""
    for batch in conformed(table, RECORDS_SCHEMA).to_batches():
        yield from map(RecordRow._make, zip(*batch.to_pydict().values(), strict=True))


def failed(record: RecordRow, problem: Crash | Exception) -> RecordRow:
    """Return the record as failed. One that can bring down a process is held from later runs."""
    if isinstance(problem, MemoryError):
        problem = Crash(CrashCause.MEMORY, "needed more memory than there is")
    held_fingerprint = None
    if isinstance(problem, Crash):
        kind, error = problem.kind.value, _describe_crash(str(record.source), problem)
        held_fingerprint = record.fingerprint
    elif isinstance(problem, ReadError):
        kind, error = str(getattr(problem, "kind", FailureCause.MALFORMED)), str(problem)
    else:
        kind = UNEXPECTED
        error = f"{record.source} raised {explain(problem)}; check the file, or report this."
    return record._replace(
        status=Status.FAILED, error=error, error_kind=kind, held_fingerprint=held_fingerprint
    )


def _describe_crash(path: str, crash: Crash) -> str:
    """Return a sentence that names the file, what it did and the remedy."""
    return f"{path} {crash.detail}; {REMEDIES[crash.kind]}."
