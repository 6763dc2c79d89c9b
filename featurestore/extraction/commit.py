"""Publishing a run's finished partitions as versions: every few minutes, and at its end."""

from __future__ import annotations

import collections
import functools
import time
from collections.abc import Sequence

import pyarrow as pa

from featurestore.datasets.labels import GivenLabels
from featurestore.datasets.records import Attempt
from featurestore.datasets.schema import ANNOTATIONS, GRAINS, LABELS, SCHEMAS
from featurestore.datasets.settings import (
    DEFINITIONS,
    datasets_document,
    definitions_document,
    load_datasets,
)
from featurestore.datasets.upsert import Upsert, merge
from featurestore.extraction.discover import ExtractionRequest, has_read_any
from featurestore.extraction.options import ExtractOptions
from featurestore.extraction.results import RunCounts
from featurestore.features.framework.segmenting import SEGMENTS
from featurestore.store.catalog import Catalog
from featurestore.store.format.layout import DATASETS
from featurestore.store.format.manifest import DataFile
from featurestore.store.format.parquet import ParquetWriter
from featurestore.store.maintenance.compact import merge_files, small_groups
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.change import Change, Map

# Their rows of `records` wait in the driver, at about a kilobyte each.
MOST_WAITING_RECORDINGS = 100_000
# A version may add this many files to a table. Merging doubles a worker's memory, so it is kept for
# the many small partitions of a large cluster: a version's worth of full ones is about 45.
MOST_FILES_UNMERGED = 64


class Publisher:
    """Holds what workers have finished until it is committed.

    Attributes:
        labelled: How many recordings' labels, subjects or times its commits have changed.
    """

    def __init__(
        self,
        catalog: Catalog,
        writer: ParquetWriter,
        request: ExtractionRequest,
        statements: GivenLabels,
        options: ExtractOptions,
    ) -> None:
        self.labelled = 0
        self._catalog = catalog
        self._writer = writer
        self._request = request
        self._statements = statements
        self._options = options
        self._attempts: list[Attempt] = []
        self._files: list[DataFile] = []
        self._published_at = time.monotonic()

    @property
    def is_due(self) -> bool:
        """Whether enough time has passed, or enough is waiting, for a version."""
        waited_s = time.monotonic() - self._published_at
        is_many = len(self._attempts) >= MOST_WAITING_RECORDINGS
        return is_many or waited_s >= self._options.publish_every_s

    def add(self, attempts: Sequence[Attempt], files: Sequence[DataFile]) -> None:
        """Take a finished partition."""
        # One assignment, so that Ctrl-C can't leave records without their files.
        self._attempts, self._files = [*self._attempts, *attempts], [*self._files, *files]

    def publish_so_far(self, map_: Map) -> None:
        """Commit the finished recordings, with their labels."""
        if self._attempts:
            ids = pa.array([attempt.record.record_id for attempt in self._attempts])
            stated = self._statements.about(ids)
            self._statements = self._statements.apart_from(ids)
            self._publish(stated, (), map_)

    def finish(self, pruned: Sequence[str], map_: Map) -> int:
        """Commit all that is left, and return the store's version."""
        return self._publish(self._statements, pruned, map_)

    def _publish(self, statements: GivenLabels, pruned: Sequence[str], map_: Map) -> int:
        # Let go first: what a failed commit may have published must not be offered again.
        attempts, files, self._attempts, self._files = self._attempts, self._files, [], []
        files = self._with_few_small(files, map_)
        delivery = Upsert(self._request.dataset.name, attempts, files, statements, pruned)
        labelled = 0

        def build(snapshot: Snapshot) -> Change | None:
            nonlocal labelled
            documents = self._documents(snapshot)
            edit = merge(snapshot, delivery)
            labelled = edit.labelled
            if not edit.matters and documents[DATASETS] == snapshot.documents.get(DATASETS):
                return None
            added = [*files, *edit.write(self._writer)]
            return Change(
                add=[*added, *self._empty_tables(snapshot, added)],
                delete=edit.delete,
                remove=edit.remove,
                grains=GRAINS | {each.name: each.grain for each in (SEGMENTS, *self._request.sets)},
                documents=documents,
                summary=_summary(delivery, labelled),
            )

        version = self._catalog.commit("extract", build, map_)
        self.labelled += labelled
        self._published_at = time.monotonic()
        return version

    def _with_few_small(self, files: list[DataFile], map_: Map) -> list[DataFile]:
        """Merge small files, so that their number doesn't grow with the size of the cluster."""
        if len(files) <= MOST_FILES_UNMERGED:
            return files
        # An erasure during the run has replaced the files that held its rows.
        files = self._catalog.snapshot().standing_in(files)
        by_table = collections.defaultdict(list)
        for file in files:
            by_table[file.table].append(file)
        crowded = [each for each in by_table.values() if len(each) > MOST_FILES_UNMERGED]
        groups = [group for of_table in crowded for group in small_groups(of_table)]
        merged = list(map_(functools.partial(merge_files, self._writer), groups))
        replaced = {file for group in groups for file in group}
        self._writer.discard(replaced)
        return [file for file in files if file not in replaced] + merged

    def _documents(self, snapshot: Snapshot) -> dict[str, object]:
        """Return the documents to store; refuse if another run has given a name other settings."""
        dataset = self._request.dataset
        known = load_datasets(snapshot).get(dataset.name)
        if known is not None and known != dataset:
            query = "SELECT DISTINCT status FROM records WHERE dataset = ?"
            if has_read_any(snapshot.sql(query, [dataset.name])):
                known.check_same_reading(dataset, self._options.moved)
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


def _summary(delivery: Upsert, labelled: int) -> dict[str, object]:
    tally = RunCounts()
    tally.add(delivery.attempts)
    summary = {"dataset": delivery.dataset, "extracted": tally.extracted, "failed": tally.failed}
    others = {"labelled": labelled, "pruned": len(delivery.pruned)}
    return summary | {name: count for name, count in others.items() if count}
