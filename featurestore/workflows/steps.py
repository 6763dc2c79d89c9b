"""The steps of a job. Each asks the store what is left to do, and is skipped if nothing is."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from featurestore.datasets.settings import load_datasets
from featurestore.errors import NotFoundError, counted
from featurestore.extraction.options import ExtractOptions
from featurestore.extraction.results import ExtractResult, Failure, Progress
from featurestore.extraction.run import run_extraction
from featurestore.features.registry import DEFAULT_NAMES, FIRST_RELEASED
from featurestore.models import registry
from featurestore.models.data.features import feature_tables
from featurestore.models.evaluation.drift import watch_drift
from featurestore.models.evaluation.gate import awaits_gate, pass_through_gate
from featurestore.models.inference.stored import score
from featurestore.models.options import TrainOptions
from featurestore.models.training.plan import trainable_datasets
from featurestore.models.training.train import train, training_digest
from featurestore.models.version import ModelVersion
from featurestore.reports.report import write_report
from featurestore.store.catalog import Catalog
from featurestore.store.snapshot import Snapshot
from featurestore.workflows.job import Job, Model, Source
from featurestore.workflows.runs import Run, Step, StepName, StepStatus

logger = logging.getLogger("featurestore")

FAILURES_NAMED = 5


@dataclass
class Steps:
    """Iterating takes the steps, and yields each when it is over.

    `current` names the one under way and its subject, for the history of a run that fails.
    """

    job: Job
    catalog: Catalog
    previous: Run | None
    progress: Progress | None
    current: tuple[StepName, str] = ("extract", "")
    failed_recordings: int = 0
    failures: list[Failure] = field(default_factory=list)
    datasets: list[str] = field(default_factory=list)

    def __iter__(self) -> Iterator[Step]:
        for source in self.job.sources:
            yield from self._extract(source)
        for model in self.job.models:
            yield from self._maintain(model)
        if "report" not in self.job.skip:
            yield self._report()

    def _extract(self, source: Source) -> Iterator[Step]:
        self.current = ("extract", source.dataset or "")
        before = self.catalog.version()
        result = run_extraction(
            source.path, self.catalog.path, self._options(source), self.progress
        )
        self.failed_recordings += result.failed
        self.failures += result.failures
        self.datasets.append(result.dataset)
        self.current = ("extract", result.dataset)
        counts = (
            f"{result.extracted:,} extracted, {result.skipped:,} skipped, {result.failed:,} failed"
        )
        yield self._did(result.extracted + result.pruned, f"{counts}.")
        _name_failures(result)
        if source.gives_labels:
            self.current = ("label", result.dataset)
            explained = result.labelled + result.extracted + result.pruned + result.failed
            if result.version != before and not explained:
                yield self._step("done", "Subjects, times or other columns changed.")
            else:
                changed = counted(result.labelled, "recording")
                yield self._did(result.labelled, f"{changed} changed.")

    def _newer_sets_in_use(self) -> list[str]:
        """Return the built-in sets that the job's models need, but that a job file may predate.

        Another job may have trained them, on default sets that have grown since.
        """
        if not self.catalog.version():
            return []
        snapshot, needed = self.catalog.snapshot(), set[str]()
        for model in self.job.models:
            with contextlib.suppress(NotFoundError):
                inputs = registry.resolve(snapshot, model.name).lineage.inputs
                needed.update(part.table for part in inputs if part.definition is None)
        return [name for name in DEFAULT_NAMES if name in needed and name not in FIRST_RELEASED]

    def _options(self, source: Source) -> ExtractOptions:
        features = self.job.features
        named = source.features or features.sets
        of_job = {
            "features": [*named, *self._newer_sets_in_use()] if named else None,
            "define": features.define,
            "modules": features.modules,
            "group": self.job.group,
        }
        return ExtractOptions.from_keywords(
            source.keywords | self.job.cluster.model_dump() | of_job
        )

    def _maintain(self, model: Model) -> Iterator[Step]:
        skip = self.job.skip
        served_before = registry.in_use(self.catalog.snapshot(), model.name)
        if "train" not in skip:
            step, challenger = self._train(model)
            yield step
            if "gate" not in skip:
                yield self._gate(challenger)
        if (serving := self._serving(model)) is None:
            return
        for dataset in self._datasets_for(serving):
            # A model that was promoted just now has learned from the new recordings.
            if "drift" not in skip:
                yield self._drift(served_before or serving, dataset)
            if "score" not in skip and not serving.counts_beats:
                yield self._score(serving, dataset)

    def _train(self, model: Model) -> tuple[Step, ModelVersion]:
        self.current = ("train", model.name)
        snapshot = self.catalog.snapshot()
        options = self._on_own_dataset(snapshot, model.options)
        if earlier := registry.versions(snapshot, model.name):
            digest = training_digest(snapshot, model.name, options)
            for version in reversed(earlier):
                if version.lineage.digest == digest:
                    return self._step("skipped", f"Nothing is new to {version.reference}."), version
        version = train(self.catalog, model.name, options)
        recordings = counted(version.trained_on["recordings"], "recording")
        return self._step("done", f"{version.reference} learned from {recordings}."), version

    def _on_own_dataset(self, snapshot: Snapshot, options: TrainOptions) -> TrainOptions:
        """Name the job's one labelled dataset, so that others in the store don't concern it."""
        own = trainable_datasets(snapshot, options.target).intersection(self.datasets)
        if options.dataset is None and len(own) == 1:
            return replace(options, dataset=own.pop())
        return options

    def _gate(self, challenger: ModelVersion) -> Step:
        self.current = ("gate", challenger.name)
        if not awaits_gate(self.catalog.snapshot(), challenger, self.job.gate):
            return self._step("skipped", f"{challenger.reference} was decided on before.")
        verdict = pass_through_gate(self.catalog, challenger, self.job.gate)
        reasons = " ".join(verdict.reasons)
        if verdict.passed:
            return self._step("done", f"{challenger.reference} is the champion. {reasons}")
        return self._step("refused", f"{challenger.reference} is not promoted. {reasons}")

    def _serving(self, model: Model) -> ModelVersion | None:
        """Return the version in use; None if all were refused, or erasure has deleted it."""
        self.current = ("score", model.name)
        try:
            version = registry.resolve(self.catalog.snapshot(), model.name)
        except NotFoundError:
            if "train" in self.job.skip:
                raise
            return None
        return None if registry.is_deleted(version) and "train" not in self.job.skip else version

    def _datasets_for(self, version: ModelVersion) -> list[str]:
        """Return those of the job's datasets that have the model's features, or else its own."""
        snapshot = self.catalog.snapshot()
        tables = set(version.feature_tables)
        fitting = [
            name
            for name, dataset in load_datasets(snapshot).items()
            if name in self.datasets and tables <= feature_tables(snapshot, dataset).keys()
        ]
        return fitting or list(version.datasets)

    def _drift(self, version: ModelVersion, dataset: str) -> Step:
        self.current = ("drift", dataset)
        drift = watch_drift(self.catalog, version, dataset)
        if drift.alarm:
            return self._step("alarm", str(drift))
        return self._did(drift.conclusive, str(drift))

    def _score(self, version: ModelVersion, dataset: str) -> Step:
        self.current = ("score", dataset)
        scored = score(self.catalog, version, dataset, self.job.cluster.options).scored
        return self._did(scored, f"{counted(scored, 'segment')} scored by {version.reference}.")

    def _report(self) -> Step:
        self.current = ("report", self.job.name)
        report, snapshot = self.job.report, self.catalog.snapshot()
        output = Path(report.output or self.job.file.with_name(f"{self.job.name}.html"))
        if self._is_current(output, snapshot.version):
            return self._step("skipped", f"{output.name} is up to date.")
        output.parent.mkdir(parents=True, exist_ok=True)
        models = [model.name for model in self.job.models]
        datasets = [name for name in load_datasets(snapshot) if name in self.datasets]
        write_report(snapshot, output, datasets=datasets, models=models, show_ids=report.show_ids)
        return self._step("done", f"Wrote {output.name}.")

    def _is_current(self, report: Path, version: int) -> bool:
        return (
            self.previous is not None
            and self.previous.version == version
            and report.exists()
            and report.stat().st_mtime >= self.job.file.stat().st_mtime
        )

    def _did(self, amount: int, detail: str) -> Step:
        return self._step("done" if amount else "skipped", detail)

    def _step(self, status: StepStatus, detail: str) -> Step:
        return Step(*self.current, status, detail)


def _name_failures(result: ExtractResult) -> None:
    """Log files and causes, which the history must not hold."""
    named = result.failures[:FAILURES_NAMED]
    for failure in named:
        what = f"{failure.feature_set} on " if failure.feature_set else ""
        logger.warning(
            "extract %s: %s%s failed: %s", result.dataset, what, failure.record_id, failure.error
        )
    if (more := result.failed + sum(result.failed_sets.values()) - len(named)) > 0:
        logger.warning(
            "extract %s: %s; the table records has them all.",
            result.dataset,
            counted(more, "more failure"),
        )
