"""Publishing finished partitions as versions. The driver commits files, and reads no row.

Partitions of new recordings are appended. Others are upserted: workers merge their rows with those
of the newest version, and rewrite the files that lose rows. If another writer comes first, that is
done again. And once another has written to the dataset, new recordings are upserted too.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from featurestore.datasets.labels import GivenLabels
from featurestore.datasets.records import Attempt, from_table
from featurestore.datasets.schema import ANNOTATIONS, GRAINS, LABELS, RECORDS, SCHEMAS
from featurestore.datasets.settings import (
    DEFINITIONS,
    datasets_document,
    definitions_document,
    load_datasets,
)
from featurestore.datasets.upsert import Upsert, merge
from featurestore.execution.executor import Executor, map_in_order
from featurestore.execution.partitions import batched
from featurestore.extraction.plan import Pending
from featurestore.extraction.request import ExtractionRequest, has_read_any
from featurestore.extraction.task import PartitionResult
from featurestore.features.framework.segment_table import SEGMENTS
from featurestore.store.catalog import Catalog
from featurestore.store.format.layout import DATASETS
from featurestore.store.format.manifest import DataFile
from featurestore.store.format.parquet import ParquetWriter, read_checked
from featurestore.store.maintenance.compact import merge_files, small_groups
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.change import Change
from featurestore.store.transaction.rewrite import without_rows
from featurestore.store.transaction.spill import SpillArea, Spilled

# About a second of a worker's time, and a hundred megabytes.
RECORDINGS_AN_UPSERT = 50_000
FILES_A_DELETE = 64
# A version may add this many files to a table. Merging doubles a worker's memory, so it is kept for
# partitions that are small as well as many, as those of slow work on a large cluster are.
MOST_FILES_UNMERGED = 64
FEW_RECORDINGS = 1000


class _Deletion(NamedTuple):
    """The keys of the rows that some tables lose."""

    tables: Sequence[str]
    keys: Spilled[pa.Table]


@dataclass
class _Outcome:
    """What some upserts do to one version, in files."""

    add: list[DataFile] = field(default_factory=list)
    remove: list[DataFile] = field(default_factory=list)
    delete: list[_Deletion] = field(default_factory=list)
    labelled: int = 0
    matters: bool = False

    def update(self, other: _Outcome) -> None:
        self.add += other.add
        self.remove += other.remove
        self.delete += other.delete
        self.labelled += other.labelled
        self.matters |= other.matters


class Publisher:
    """Commits what workers have finished.

    Attributes:
        labelled: How many recordings its commits have labelled.
    """

    def __init__(
        self,
        catalog: Catalog,
        writer: ParquetWriter,
        request: ExtractionRequest,
        planned_on: Snapshot | None,
    ) -> None:
        self.labelled = 0
        self._catalog = catalog
        self._writer = writer
        self._request = request
        # While `records` has no other files, a recording that the plan found new still is.
        self._known = {file.name for file in planned_on.files(RECORDS)} if planned_on else set()
        self._is_alone = True

    def publish(
        self,
        executor: Executor,
        results: Sequence[PartitionResult],
        last: Sequence[Pending] = (),
        pruned: int = 0,
    ) -> int:
        """Commit finished partitions and, at the end, what the plan left; return the version."""
        files = self._with_few_small(executor, results)
        pending = [*(result.pending for result in results if result.pending), *last]
        outcome, added = _Outcome(), list[DataFile]()

        def build(snapshot: Snapshot) -> Change | None:
            nonlocal outcome, added
            documents = self._documents(snapshot)
            self._writer.discard(outcome.add)  # Those of an attempt that another writer overtook.
            new = [] if self._may_append(snapshot) else [f for f in files if f.table == RECORDS]
            outcome = self._upsert(executor, snapshot, [*pending, *snapshot.after_erasures(new)])
            if not (
                files or outcome.matters or documents[DATASETS] != snapshot.documents.get(DATASETS)
            ):
                self._writer.discard(outcome.add)
                return None
            outcome.update(self._delete(executor, snapshot, outcome))
            added = [*(file for file in files if file not in new), *outcome.add]
            return Change(
                add=[*added, *self._empty_tables(snapshot, added)],
                remove=outcome.remove,
                grains=GRAINS | {each.name: each.grain for each in (SEGMENTS, *self._request.sets)},
                documents=documents,
                needs_format=self._request.dataset.needs_format,
                summary=self._summary(results, labelled=outcome.labelled, pruned=pruned),
            )

        map_ = functools.partial(map_in_order, executor, "scrub")
        version = self._catalog.commit("extract", build, map_)
        self._writer.discard(set(files) - set(added) if added else ())
        self._known.update(file.name for file in added if file.table == RECORDS)
        self.labelled += outcome.labelled
        return version

    def _may_append(self, snapshot: Snapshot) -> bool:
        dataset, files = self._request.dataset.name, snapshot.files(RECORDS)
        self._is_alone &= all(
            file.name in self._known for file in files if dataset in file.datasets
        )
        return self._is_alone

    def _upsert(
        self, executor: Executor, snapshot: Snapshot, waiting: Sequence[Pending | DataFile]
    ) -> _Outcome:
        """Merge upserts, and files of new records, into a version; their ids are all different."""
        task = functools.partial(_merge, snapshot, self._writer, self._request.dataset.name)
        batches = list(batched(waiting, _size, RECORDINGS_AN_UPSERT))
        total = _Outcome()
        for outcome in map_in_order(executor, "upsert", task, batches):
            total.update(outcome)
        if total.remove and len(batches) > 1:
            # A column of `labels` gets a wider type. That rewrites the table, and takes one writer.
            self._writer.discard(total.add)
            [total] = map_in_order(executor, "upsert", task, [waiting])
        return total

    def _delete(self, executor: Executor, snapshot: Snapshot, outcome: _Outcome) -> _Outcome:
        """Return the files that lose rows to the upserts, and those written in their place."""
        keys_by_table = collections.defaultdict(list)
        for tables, keys in outcome.delete:
            for table in tables:
                keys_by_table[table].append(keys)
        dataset, removed, partitions = self._request.dataset.name, set(outcome.remove), []
        for table, every in keys_by_table.items():
            own = (f for f in snapshot.files(table) if dataset in f.datasets and f not in removed)
            partitions += [(files, every) for files in batched(own, lambda _: 1, FILES_A_DELETE)]
        total, task = _Outcome(), functools.partial(_delete_rows, self._writer)
        for each in map_in_order(executor, "delete-rows", task, partitions):
            total.update(each)
        return total

    def _with_few_small(
        self, executor: Executor, results: Sequence[PartitionResult]
    ) -> list[DataFile]:
        """Return the results' files, merged so that their number doesn't grow with the cluster."""
        files = [file for result in results for file in result.files]
        if (
            sum(result.counts.attempted < FEW_RECORDINGS for result in results)
            <= MOST_FILES_UNMERGED
        ):
            return files
        # An erasure during the run has replaced the files that held its rows.
        files = self._catalog.snapshot().after_erasures(files)
        by_table = collections.defaultdict(list)
        for file in files:
            by_table[file.table].append(file)
        groups = [group for of_table in by_table.values() for group in small_groups(of_table)]
        task = functools.partial(merge_files, self._writer)
        merged = map_in_order(executor, "merge-files", task, groups)
        replaced = {file for group in groups for file in group}
        self._writer.discard(replaced)
        return [file for file in files if file not in replaced] + merged

    def _documents(self, snapshot: Snapshot) -> dict[str, object]:
        """Return the documents to store; refuse if another run has given a name other settings."""
        dataset = self._request.dataset
        known = load_datasets(snapshot).get(dataset.name)
        if known is not None and known != dataset and has_read_any(snapshot, dataset.name):
            known.check_same_reading(dataset, self._request.options.moved)
        return {
            DATASETS: datasets_document(snapshot, dataset),
            DEFINITIONS: definitions_document(snapshot, self._request.sets) or None,
        }

    def _empty_tables(self, snapshot: Snapshot, added: Sequence[DataFile]) -> list[DataFile]:
        """Create the tables that got no rows, so that queries and other engines still find them."""
        schemas = {each.name: each.schema for each in (SEGMENTS, *self._request.sets)}
        schemas[LABELS] = SCHEMAS[LABELS]
        if self._request.dataset.annotations:
            schemas[ANNOTATIONS] = SCHEMAS[ANNOTATIONS]
        missing = schemas.keys() - snapshot.tables.keys() - {file.table for file in added}
        return [self._writer.write(name, schemas[name].empty_table()) for name in sorted(missing)]

    def _summary(self, results: Sequence[PartitionResult], **others: int) -> dict[str, object]:
        return {
            "dataset": self._request.dataset.name,
            "extracted": sum(result.counts.extracted for result in results),
            "failed": sum(result.counts.failed for result in results),
            **{name: count for name, count in others.items() if count},
        }


def _size(waiting: Pending | DataFile) -> int:
    return waiting.size if isinstance(waiting, Pending) else waiting.rows


def _merge(
    snapshot: Snapshot, writer: ParquetWriter, dataset: str, batch: Sequence[Pending | DataFile]
) -> _Outcome:
    """On a worker: write the rows of `records` and `labels` that a batch makes of a version's."""
    upserts = [
        each.upsert.load()
        if isinstance(each, Pending)
        else Upsert(dataset, list(map(Attempt, from_table(read_checked(writer.storage, each)))))
        for each in batch
    ]
    together = Upsert(
        dataset,
        [attempt for each in upserts for attempt in each.attempts],
        given=GivenLabels.concat(each.given for each in upserts),
        pruned=[record_id for each in upserts for record_id in each.pruned],
    )
    edit, spill = merge(snapshot, together), SpillArea(writer)
    deletions = [_Deletion(each.tables, spill.put(each.keys)) for each in edit.delete]
    return _Outcome(edit.write(writer), edit.remove, deletions, edit.labelled, edit.matters)


def _delete_rows(
    writer: ParquetWriter, partition: tuple[Sequence[DataFile], Sequence[Spilled[pa.Table]]]
) -> _Outcome:
    """On a worker: write some files of a table again, without the rows that have these keys."""
    files, keys = partition
    left = without_rows(writer, files, pa.concat_tables(each.load() for each in keys), map)
    return _Outcome([f for f in left if f not in files], [f for f in files if f not in left])
