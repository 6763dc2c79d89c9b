"""One extraction: discover the source, map the work over a cluster, publish the results."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from featurestore.datasets.catalog import create_catalog, open_catalog
from featurestore.datasets.ids import of
from featurestore.execution import partitions
from featurestore.execution.cluster import Executor, apply_numbered, do_nothing, open_cluster
from featurestore.execution.publishing import publish_on_a_timer
from featurestore.extraction.commit import Publisher
from featurestore.extraction.counts import RunCounts
from featurestore.extraction.discover import Discovery, discover
from featurestore.extraction.inventory import decode_entry
from featurestore.extraction.options import ExtractOptions
from featurestore.extraction.request import ExtractionRequest, resolve_request
from featurestore.extraction.results import ExtractResult, Progress
from featurestore.extraction.task import ExtractionTask, PartitionResult
from featurestore.extraction.visibility import check_of_future_store, check_visible
from featurestore.extraction.warmup import compile_kernels, prepare_process
from featurestore.features.framework.rows import text_array
from featurestore.store.catalog import Catalog
from featurestore.store.format.parquet import ParquetWriter


def run_extraction(
    source: str, store: str, options: ExtractOptions, progress: Progress | None = None
) -> ExtractResult:
    """Bring a dataset up to date with its source; see `featurestore.extract`."""
    snapshot = open_catalog(store).snapshot() if Catalog.exists(store) else None
    request = resolve_request(source, snapshot, options)
    if options.dry_run:
        found = discover(request, snapshot, options, do_nothing)
        version = snapshot.version if snapshot else 0
        planned = _result(version, request, found, RunCounts(extracted=len(found.plan.work)))
        return dataclasses.replace(planned, dry_run=True)

    prepare = functools.partial(prepare_process, request.sets)
    with open_cluster(options.cluster, prepare) as cluster:
        expect = _Starter(cluster, request, options).expect
        found = discover(request, snapshot, options, expect)
        expect(found.plan.work["size_bytes"])
        if snapshot is None and options.cluster.is_remote:
            with check_of_future_store(store) as check_store:
                _check_workers(cluster, request.dataset.root, found.plan.work, check_store)
        catalog = create_catalog(store, options.group)
        with catalog.lease() as lease:
            run = _Run(cluster, request, options, lease.writer, progress or do_nothing)
            publisher = Publisher(catalog, lease.writer, request, found.given, options)
            version = run.execute(found, publisher)
    run.counts.notes.warn()
    return _result(version, request, found, run.counts, publisher.labelled)


class _Starter:
    """Starts processes once there is work for them, and not before their kernels are compiled."""

    def __init__(
        self, cluster: Executor, request: ExtractionRequest, options: ExtractOptions
    ) -> None:
        self._cluster = cluster
        is_local = not options.cluster.is_remote and options.cluster.workers != 0
        self._uncompiled = request.sets if is_local else []

    def expect(self, sizes_bytes: pa.ChunkedArray) -> None:
        if not len(sizes_bytes):
            return
        if self._uncompiled:
            compile_kernels(self._uncompiled)
            self._uncompiled = []
        total_bytes = pc.sum(sizes_bytes).as_py()
        self._cluster.expect(partitions.processes_worth_starting(total_bytes, len(sizes_bytes)))


class _Run:
    def __init__(
        self,
        cluster: Executor,
        request: ExtractionRequest,
        options: ExtractOptions,
        writer: ParquetWriter,
        progress: Progress,
    ) -> None:
        self.counts = RunCounts()
        self._cluster = cluster
        self._progress = progress
        self._publish_every_s = options.publish_every_s
        self._task = ExtractionTask(
            request.dataset,
            request.dataset.read_options(options.read),
            request.sets,
            request.revisions,
            request.wanted,
            writer,
        )

    def execute(self, found: Discovery, publisher: Publisher) -> int:
        """Do the planned work, and return the version that holds the last of it."""
        if not len(found.plan.work):
            return publisher.finish([], found.pruned, map)
        left = publish_on_a_timer(
            self._results(found.plan.work),
            functools.partial(publisher.publish, map_=self._map_in_order),
            self._publish_every_s,
            on_stop=functools.partial(publisher.publish, map_=map),
        )
        return publisher.finish(left, found.pruned, self._map_in_order)

    def _results(self, work: pa.Table) -> Iterator[PartitionResult]:
        total = len(work)

        def show(unreported: int) -> None:
            self._progress(min(self.counts.attempted + unreported, total), total)

        _check_workers(self._cluster, self._task.dataset.root, work, self._task.writer.check)
        show(0)
        while len(work):
            left_over = []
            for result in self._cluster.map(self._task, self._partitions(work), show):
                self.counts.update(result.counts)
                left_over.append(text_array(result.left_over))
                yield result
                show(0)
            work = of(work, pa.chunked_array(left_over))

    def _partitions(self, work: pa.Table) -> Iterator[dict[str, list[Any]]]:
        sizes_bytes = np.from_dlpack(work["size_bytes"].combine_chunks())
        for some in partitions.cut(sizes_bytes, lambda: self._cluster.slots):
            yield work[some].to_pydict()

    def _map_in_order(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Act as `map` does, on the workers, so that the rows of files don't pass the driver."""
        numbered = self._cluster.map(functools.partial(apply_numbered, function), enumerate(items))
        return [result for _, result in sorted(numbered, key=operator.itemgetter(0))]


def _check_workers(
    cluster: Executor, root: str, work: pa.Table, check_store: Callable[[], object]
) -> None:
    """Refuse workers that don't see the store, or any of a few files from all over the work."""
    sample = (work.slice(place, 1).to_pylist()[0] for place in {0, len(work) // 2, len(work) - 1})
    files = [decode_entry(row["record_id"], row["entry"]).files[0] for row in sample]
    # A broken link is listed with no size, and is missing on every machine.
    paths = [file.path for file in files if file.size]
    cluster.require(functools.partial(check_visible, root, paths, check_store))


def _result(
    version: int, request: ExtractionRequest, found: Discovery, counts: RunCounts, labelled: int = 0
) -> ExtractResult:
    return ExtractResult(
        version=version,
        dataset=request.dataset.name,
        extracted=counts.extracted,
        skipped=found.found - counts.extracted - counts.failed,
        failed=counts.failed,
        unusable=counts.unusable,
        held=found.plan.held,
        gone=len(found.gone),
        pruned=len(found.pruned),
        passed_over=found.passed_over,
        labelled=labelled,
        unmatched=len(found.given.unmatched),
        reasons=found.plan.reasons,
        failed_sets=dict(counts.failed_sets),
        failures=counts.failures,
    )
