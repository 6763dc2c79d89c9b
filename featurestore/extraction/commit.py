"""Publishing a run's finished partitions as versions: every few minutes, and at its end."""

from __future__ import annotations

import collections
import functools
from collections.abc import Sequence

import pyarrow as pa

from featurestore.datasets.labels import GivenLabels
from featurestore.datasets.schema import ANNOTATIONS, GRAINS, LABELS, SCHEMAS
from featurestore.datasets.settings import (
    DEFINITIONS,
    datasets_document,
    definitions_document,
    load_datasets,
)
from featurestore.datasets.upsert import Upsert, merge
from featurestore.extraction.counts import RunCounts
from featurestore.extraction.options import ExtractOptions
from featurestore.extraction.request import ExtractionRequest, has_read_any
from featurestore.extraction.task import PartitionResult
from featurestore.features.framework.segment_table import SEGMENTS
from featurestore.store.catalog import Catalog
from featurestore.store.format.layout import DATASETS
from featurestore.store.format.manifest import DataFile
from featurestore.store.format.parquet import ParquetWriter
from featurestore.store.maintenance.compact import merge_files, small_groups
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.change import Change, Map

# A version may add this many files to a table. Merging doubles a worker's memory, so it is kept for
# the many small partitions of a large cluster: a version's worth of full ones is about 45.
MOST_FILES_UNMERGED = 64


class Publisher:
    """Commits what workers have finished.

    Attributes:
        labelled: How many recordings' labels, subjects or times its commits have changed.
    """

    def __init__(
        self,
        catalog: Catalog,
        writer: ParquetWriter,
        request: ExtractionRequest,
        given: GivenLabels,
        options: ExtractOptions,
    ) -> None:
        self.labelled = 0
        self._catalog = catalog
        self._writer = writer
        self._request = request
        self._given = given
        self._options = options

    def publish(self, results: Sequence[PartitionResult], map_: Map) -> None:
        """Commit finished partitions, with their recordings' labels."""
        ids = pa.array([each.record.record_id for result in results for each in result.attempts])
        stated = self._given.about(ids)
        self._given = self._given.apart_from(ids)
        self._publish(results, stated, (), map_)

    def finish(self, results: Sequence[PartitionResult], pruned: Sequence[str], map_: Map) -> int:
        """Commit all that is left, and return the store's version."""
        return self._publish(results, self._given, pruned, map_)

    def _publish(
        self,
        results: Sequence[PartitionResult],
        given: GivenLabels,
        pruned: Sequence[str],
        map_: Map,
    ) -> int:
        attempts = [attempt for result in results for attempt in result.attempts]
        files = self._with_few_small([file for result in results for file in result.files], map_)
        upsert = Upsert(self._request.dataset.name, attempts, files, given, pruned)
        labelled = 0

        def build(snapshot: Snapshot) -> Change | None:
            nonlocal labelled
            documents = self._documents(snapshot)
            edit = merge(snapshot, upsert)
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
                summary=_summary(upsert, labelled),
            )

        version = self._catalog.commit("extract", build, map_)
        self.labelled += labelled
        return version

    def _with_few_small(self, files: list[DataFile], map_: Map) -> list[DataFile]:
        """Merge small files, so that their number doesn't grow with the size of the cluster."""
        if len(files) <= MOST_FILES_UNMERGED:
            return files
        # An erasure during the run has replaced the files that held its rows.
        files = self._catalog.snapshot().after_erasures(files)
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


def _summary(upsert: Upsert, labelled: int) -> dict[str, object]:
    counts = RunCounts()
    counts.add(upsert.attempts)
    summary = {"dataset": upsert.dataset, "extracted": counts.extracted, "failed": counts.failed}
    others = {"labelled": labelled, "pruned": len(upsert.pruned)}
    return summary | {name: count for name, count in others.items() if count}
