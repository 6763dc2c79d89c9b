"""Finding all that belongs to a subject or a recording, in any version or in none."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.errors import NotFoundError, UsageError, listed
from featurestore.store.format import layout
from featurestore.store.format.manifest import Artifact, DataFile
from featurestore.store.format.objects import FileError
from featurestore.store.format.parquet import read_columns
from featurestore.store.format.tombstones import ID_COLUMNS, Tombstones
from featurestore.store.io.storage import check_utf8
from featurestore.store.maintenance.vacuum import referenced_files
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.scrub import recordings_in


@dataclass(frozen=True)
class ErasureRequest:
    """Whom to erase: a subject or a recording, of the one dataset that has it or of a named one."""

    subject: str | None
    record: str | None
    dataset: str | None

    def __post_init__(self) -> None:
        if (self.subject is None) == (self.record is None):
            raise UsageError("Say whom to erase, with either --subject ID or --record ID.")
        check_utf8(self.subject or self.record or "", "check the id")

    @property
    def kind(self) -> str:
        """The word for what is erased."""
        return "recording" if self.subject is None else "subject"


@dataclass(frozen=True)
class ErasurePlan:
    """What an erasure will do.

    Attributes:
        dataset: The dataset that the id belongs to.
        records: The ids of the recordings that go.
        reassigned: Those of recordings that once had the subject and now have another. They stay.
        erased: All that is erased afterwards.
        files: Every Parquet file there is: its description, or its key if no version names it.
        trained: For each artifact that was trained on these recordings, on how many.
    """

    dataset: str
    records: list[str]
    reassigned: list[str]
    erased: Tombstones
    files: list[DataFile | str]
    trained: dict[str, int]


def make_plan(snapshot: Snapshot, request: ErasureRequest) -> ErasurePlan:
    """Return what erasing would do to a store."""
    files = _all_files(snapshot)
    column, wanted = (
        ("record_id", request.record)
        if request.subject is None
        else ("subject_id", request.subject)
    )
    found: set[tuple[str, str]] = set()
    for ids in _ids(snapshot, files, (layout.RECORDS, layout.SPLITS)):
        if column in ids.column_names:
            found |= recordings_in(ids.filter(pc.equal(ids[column], wanted)))
    dataset = _choose_dataset(snapshot, request, {dataset for dataset, _ in found})
    records = {record for of_dataset, record in found if of_dataset == dataset}
    reassigned = _reassigned(snapshot, dataset, records, request.subject)
    doomed = [(dataset, record) for record in records - reassigned]
    subjects = [] if request.subject is None else [(dataset, request.subject)]
    erased = snapshot.erased.including(doomed, subjects)
    return ErasurePlan(
        dataset=dataset,
        records=sorted(records - reassigned),
        reassigned=sorted(reassigned),
        erased=erased,
        files=files,
        trained=_trained_on(snapshot, erased),
    )


def _all_files(snapshot: Snapshot) -> list[DataFile | str]:
    named = referenced_files(snapshot).data
    unnamed = [
        key
        for key in snapshot.storage.list(layout.TABLES)
        if key.endswith(".parquet") and layout.lease_of(key)
        if key not in named and key not in snapshot.replacements
    ]
    return [*named.values(), *unnamed]


def _ids(
    snapshot: Snapshot, files: Sequence[DataFile | str], tables: Collection[str]
) -> Iterator[pa.Table]:
    for file in files:
        key = file if isinstance(file, str) else file.key
        if layout.table_of(key) in tables:
            try:
                yield read_columns(snapshot.storage, key, ID_COLUMNS)
            except FileError:
                # A file that no version names is deleted if it can't be read.
                if isinstance(file, DataFile):
                    raise


def _choose_dataset(snapshot: Snapshot, request: ErasureRequest, holders: set[str]) -> str:
    wanted = request.subject or request.record or ""
    was_erased = snapshot.erased.has_record if request.record else snapshot.erased.has_subject
    if request.dataset is not None:
        if request.dataset in holders or was_erased(request.dataset, wanted):
            return request.dataset
        elsewhere = f"it is in {listed(sorted(holders))}" if holders else "check the id"
        raise NotFoundError(
            f"The dataset {request.dataset!r} has no {request.kind} {wanted!r}; {elsewhere}."
        )
    # Where the id was erased before counts too: this may be a second run, after an interruption.
    earlier = [name for name in snapshot.newest.erasures.datasets if was_erased(name, wanted)]
    candidates = holders.union(earlier) if holders else set(earlier[:1])
    if len(candidates) > 1:
        raise UsageError(
            f"The {request.kind} id {wanted!r} is used in {listed(sorted(candidates))}, where it "
            "may mean different people; choose one with --dataset."
        )
    if not candidates:
        raise NotFoundError(
            f"No version holds the {request.kind} {wanted!r}; check the id in the table records."
        )
    return candidates.pop()


def _reassigned(
    snapshot: Snapshot, dataset: str, records: set[str], subject: str | None
) -> set[str]:
    if subject is None or not records:
        return set()
    rows = snapshot.sql(
        """SELECT record_id FROM records
        WHERE dataset = ? AND subject_id <> ? AND record_id IN (SELECT record_id FROM _found)""",
        [dataset, subject],
        {"_found": pa.table({"record_id": list(records)})},
    )
    return set(rows["record_id"].to_pylist())


def _trained_on(snapshot: Snapshot, erased: Tombstones) -> dict[str, int]:
    lost = []
    for file in snapshot.files(layout.SPLITS):
        rows = snapshot.read_file(file)
        lost.extend(rows.filter(erased.of_records(rows)).to_pylist())

    def count(artifact: Artifact) -> int:
        return sum(artifact.trained_on.items() <= row.items() for row in lost)

    counts = {name: count(found) for name, found in snapshot.artifacts.items() if found.trained_on}
    return {name: recordings for name, recordings in counts.items() if recordings}
