"""One extraction: list the source, plan, map the work over a cluster, and publish as it goes.

Each step is a map over partitions, and the driver sees nothing smaller. A small source is listed,
planned and committed by the same tasks in this process, where that is over before a cluster is up.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence

from featurestore.datasets.catalog import create_catalog, open_catalog
from featurestore.datasets.upsert import count_duplicates
from featurestore.datasets.view import note_renamed
from featurestore.errors import FeatureStoreWarning, counted
from featurestore.execution.cluster import open_cluster
from featurestore.execution.executor import Executor, InProcessExecutor, do_nothing, map_in_order
from featurestore.execution.options import ClusterOptions
from featurestore.execution.publishing import publish_on_a_timer
from featurestore.extraction.commit import Publisher
from featurestore.extraction.counts import RunCounts
from featurestore.extraction.discover import MOST_FILES_IN_DRIVER, Inventory, ListTask, discover
from featurestore.extraction.mapping import map_work
from featurestore.extraction.options import ExtractOptions
from featurestore.extraction.plan import ExtractionPlan, check_label_options, make_plan
from featurestore.extraction.request import ExtractionRequest, resolve_request
from featurestore.extraction.results import ExtractResult, PassedOverFile, Progress
from featurestore.extraction.task import ExtractionTask, PartitionResult
from featurestore.extraction.visibility import check_of_future_store, check_visible
from featurestore.extraction.warmup import compile_kernels, prepare_process
from featurestore.readers.sources.source import absolute
from featurestore.store.catalog import Catalog
from featurestore.store.format.parquet import ParquetWriter
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.spill import SpillArea

# Files that are stored already probably need no cluster, so the driver lists more of those itself:
# so many for each stored recording, up to a bound.
FILES_A_STORED_RECORDING, MOST_STORED_FILES_IN_DRIVER = 3, 200_000
# A shorter listing is over before a process could have started.
FILES_WORTH_A_HEAD_START = 4000
MOST_RECORDINGS_UPSERTED_IN_DRIVER = 10_000

logger = logging.getLogger("featurestore")


def run_extraction(
    source: str, store: str, options: ExtractOptions, progress: Progress | None = None
) -> ExtractResult:
    """Bring a dataset up to date with its source; see `featurestore.extract`."""
    snapshot = open_catalog(store).snapshot() if Catalog.exists(store) else None
    request = resolve_request(source, snapshot, options)
    check_label_options(request)
    prepare = do_nothing if options.dry_run else functools.partial(prepare_process, request.sets)
    # In this order: no worker may still be writing when the lease ends.
    with contextlib.ExitStack() as cleanup, open_cluster(options.cluster, prepare) as cluster:
        run = _Run(request, store, snapshot, options.cluster, cluster, cleanup)
        inventory, plan = run.plan()
        if options.dry_run:
            version = snapshot.version if snapshot else 0
            planned = RunCounts(extracted=plan.reasons.total())
            return dataclasses.replace(
                _result(version, request, inventory, plan, planned), dry_run=True
            )
        return run.execute(inventory, plan, progress or do_nothing)


class _Run:
    """The steps of a run. The first that needs them makes the store and starts the cluster."""

    def __init__(
        self,
        request: ExtractionRequest,
        store: str,
        snapshot: Snapshot | None,
        options: ClusterOptions,
        cluster: Executor,
        cleanup: contextlib.ExitStack,
    ) -> None:
        self._request = request
        self._store = store
        self._snapshot = snapshot
        self._options = options
        self._cluster = cluster
        self._cleanup = cleanup
        self._planner: Executor = InProcessExecutor()
        self._spill = SpillArea()
        self._has_workers = False

    def plan(self) -> tuple[Inventory, ExtractionPlan]:
        """List the source, and compare it with the store. A user's mistakes surface here."""
        request, options = self._request, self._request.options
        named = (options.labels, options.spans, options.label_options.label_map)
        label_files = [absolute(path) for path in named if path is not None]
        timeout_s = None if self._options.workers == 0 else self._options.timeout_s
        task = ListTask(
            request.source, request.read, request.dataset.annotations, label_files, timeout_s
        )
        most = MOST_FILES_IN_DRIVER + FILES_A_STORED_RECORDING * request.n_stored
        inventory = discover(
            task, self._plan_on_workers, min(most, MOST_STORED_FILES_IN_DRIVER), self._expect
        )
        if inventory.counts.passed_over:
            logger.info("Passed over %s.", inventory.counts.describe_passed_over())
        if options.annotations and not inventory.has_annotations:
            warnings.warn(
                f"No recording has a .{request.dataset.annotations} file beside its WFDB header; "
                "check --annotations.",
                FeatureStoreWarning,
                stacklevel=2,
            )
        if self._snapshot is not None and self._planner is self._cluster:
            # An erasure during a long listing has replaced files of that version.
            self._snapshot = open_catalog(self._store).snapshot(self._snapshot.version)
        # Other machines must see the source, but a label file may be the driver's alone.
        sees_label_files = not self._options.is_remote or all(
            "://" in path or path.startswith(f"{request.source.root}/") for path in label_files
        )
        return inventory, make_plan(
            request, self._snapshot, inventory, self._planner, self._spill, sees_label_files
        )

    def execute(
        self, inventory: Inventory, plan: ExtractionPlan, progress: Progress
    ) -> ExtractResult:
        """Do the work, and publish it."""
        request, counts, left = self._request, RunCounts(), []
        if plan.work:
            self._start_workers(inventory.some_paths)
        catalog, writer = self._opened
        publisher = Publisher(catalog, writer, request, self._snapshot)
        is_large = plan.reasons.total() > MOST_RECORDINGS_UPSERTED_IN_DRIVER
        upserter = self._cluster if is_large else self._planner
        if plan.work:
            task = ExtractionTask(
                request.dataset,
                request.read,
                request.sets,
                request.revisions,
                request.wanted,
                writer,
            )
            work = [each.shared(SpillArea(writer)) for each in plan.work]
            results = map_work(self._cluster, "extract", task, work, request.sets, progress)
            left = publish_on_a_timer(
                _counting(results, counts),
                functools.partial(publisher.publish, upserter),
                request.options.publish_every_s,
                on_stop=functools.partial(publisher.publish, InProcessExecutor()),
            )
        version = publisher.publish(upserter, left, plan.last, plan.pruned)
        duplicates = 0
        if version != (self._snapshot.version if self._snapshot else 0):
            note_renamed(catalog.snapshot())
        if counts.extracted:
            count = functools.partial(count_duplicates, catalog.snapshot())
            [duplicates] = map_in_order(upserter, "count-duplicates", count, [request.dataset.name])
        counts.notes.warn()
        _remark(request, counts)
        result = _result(version, request, inventory, plan, counts)
        return dataclasses.replace(result, labelled=publisher.labelled, duplicates=duplicates)

    @functools.cached_property
    def _opened(self) -> tuple[Catalog, ParquetWriter]:
        """The store, made if need be, and a writer under a lease that lasts as long as the run."""
        catalog = create_catalog(self._store, self._request.options.group)
        writer = self._cleanup.enter_context(catalog.lease()).writer
        self._cleanup.callback(SpillArea(writer).clear)
        return catalog, writer

    def _plan_on_workers(self, some_paths: Sequence[str]) -> tuple[Executor, SpillArea]:
        self._start_workers(some_paths)
        self._planner = self._cluster
        if not self._request.options.dry_run:
            self._spill = SpillArea(self._opened[1])
        return self._planner, self._spill

    def _expect(self, n_files: int) -> None:
        """Let local processes start while a new source is listed."""
        request = self._request
        is_worth_it = n_files >= FILES_WORTH_A_HEAD_START and not request.n_stored
        if is_worth_it and self._options.is_local and not request.options.dry_run:
            compile_kernels(request.sets)
            self._cluster.expect(n_files // FILES_WORTH_A_HEAD_START + 1)

    def _start_workers(self, some_paths: Sequence[str]) -> None:
        """Compile for local processes; refuse other machines that don't see source and store."""
        if self._has_workers:
            return
        self._has_workers, request = True, self._request
        if self._options.is_local and not request.options.dry_run:
            compile_kernels(request.sets)
        if not self._options.is_remote:
            return
        check = functools.partial(check_visible, request.dataset.root, some_paths)
        if request.options.dry_run:
            self._cluster.require(check)
            return
        if self._snapshot is None:
            with check_of_future_store(self._store) as check_store:
                self._cluster.require(functools.partial(check, check_store))
        self._cluster.require(functools.partial(check, self._opened[1].check))


def _remark(request: ExtractionRequest, counts: RunCounts) -> None:
    """Tell of what was read and left unused."""
    if counts.with_unused_leads:
        logger.info(
            "Measured one lead of %s with more; --leads all, in another --dataset, uses them all.",
            counted(counts.with_unused_leads, "recording"),
        )
    if request.options.segment_s is not None and counts.uncut:
        logger.info(
            "--segment-s had no effect on %s: it cuts only those that are longer than %g s "
            "(--split-above-s) and have no --spans.",
            counted(counts.uncut, "recording"),
            request.dataset.longest_uncut_s,
        )


def _counting(results: Iterable[PartitionResult], counts: RunCounts) -> Iterator[PartitionResult]:
    for result in results:
        counts.update(result.counts)
        yield result


def _result(
    version: int,
    request: ExtractionRequest,
    inventory: Inventory,
    plan: ExtractionPlan,
    counts: RunCounts,
) -> ExtractResult:
    return ExtractResult(
        version=version,
        dataset=request.dataset.name,
        extracted=counts.extracted,
        skipped=inventory.counts.found - counts.extracted - counts.failed,
        failed=counts.failed,
        unusable=counts.unusable,
        unusable_reasons=dict(counts.unusable_reasons.most_common()),
        held=plan.held,
        gone=plan.gone,
        pruned=plan.pruned,
        passed_over=inventory.counts.passed_over.total(),
        passed_over_causes=dict(inventory.counts.passed_over_causes.most_common()),
        passed_over_files=[
            PassedOverFile(file.path, file.cause) for file in inventory.counts.passed_over_files
        ],
        unmatched=plan.unmatched,
        reasons=dict(plan.reasons),
        failed_sets=dict(counts.failed_sets),
        failures=counts.failures,
    )
