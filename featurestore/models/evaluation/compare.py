"""Models side by side, on cases that none of them has learned from."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from featurestore.errors import UsageError
from featurestore.models import registry
from featurestore.models.evaluation.display import (
    METRIC_TITLES,
    Displayable,
    Grid,
    Leakage,
    extent,
    interval,
    number,
)
from featurestore.models.evaluation.evaluate import (
    Leaked,
    outcomes_of,
    scored_labels,
    unseen_cohort,
)
from featurestore.models.inference.predictor import load_predictor
from featurestore.models.metrics import Difference, Metrics, measure, paired_differences

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot


@dataclass(frozen=True)
class Contender:
    """One model version in a comparison.

    Attributes:
        model: The version, as `name@number`.
        learner: Its learning algorithm.
        scores: Its scores on the cases that all share.
        differences: Each metric minus that of the first model; empty for the first itself.
        training_s: The time that fitting it took.
        predicting_ms: The time that it took for one case here, reading its stored rows included.
        size_bytes: The size of its files.
        leakage: The cases that any of the models has seen the like of, and its scores without them.
    """

    model: str
    learner: str
    scores: Metrics
    differences: Mapping[str, Difference]
    training_s: float
    predicting_ms: float
    size_bytes: int
    leakage: Leakage


@dataclass(frozen=True, repr=False)
class Comparison(Displayable):
    """Several versions' scores on the same `unit`s, segments or frames, of some datasets."""

    dataset: str
    store_version: int
    unit: str
    models: tuple[Contender, ...]

    def _title(self) -> str:
        cases = extent(self.models[0].scores, self.unit)
        return (
            f"{cases} of {self.dataset} that no model learned from, with 95 % confidence intervals"
        )

    def _parts(self) -> list[Grid | str]:
        metrics = [
            name
            for name in METRIC_TITLES
            if all(name in each.scores.intervals for each in self.models)
        ]
        costs = [
            [
                each.model,
                each.learner,
                f"{each.training_s:,.1f}",
                f"{each.predicting_ms:,.3f}",
                f"{each.size_bytes / 1e3:,.0f}",
            ]
            for each in self.models
        ]
        header = ["Cost", "learner", "training, s", f"a {self.unit}, ms", "size, kB"]
        leakage = self.models[0].leakage.sentence(self.models[0].scores.count, self.unit)
        return [leakage, *map(self._metric_grid, metrics), [header, *costs]]

    def _metric_grid(self, metric: str) -> Grid:
        grid = [[METRIC_TITLES[metric], "score", "interval"]]
        if self.models[0].leakage.scores_without:
            grid[0].append("without leakage")
        if len(self.models) > 1:
            grid[0] += [f"minus {self.models[0].model}", "interval"]
        for each in self.models:
            scores = each.scores
            row = [each.model, number(getattr(scores, metric)), interval(*scores.intervals[metric])]
            if without := each.leakage.scores_without:
                row.append(number(getattr(without, metric)))
            if gap := each.differences.get(metric):
                row += [f"{gap.value:+.3f}", interval(gap.low, gap.high)]
            grid.append(row + [""] * (len(grid[0]) - len(row)))
        return grid


def compare(
    snapshot: Snapshot, references: Sequence[str], dataset: str | None, where: str | None
) -> Comparison:
    """Return the versions' scores on the same cases, and how each differs from the first."""
    if not references:
        raise UsageError("Name the models to compare; `featurestore models` lists them.")
    versions = [registry.resolve(snapshot, reference) for reference in references]
    cohort, _ = unseen_cohort(snapshot, versions, dataset, where)
    labels, leaked = scored_labels(versions, cohort), Leaked.among(cohort, versions)
    one_case = cohort.take(np.arange(len(cohort)) == 0)
    contenders, baseline = [], None
    for version in versions:
        predictor, inputs = load_predictor(snapshot, version), version.lineage.inputs
        # The first prediction loads code, which is no part of the model's own time.
        outcomes_of(predictor, version.classes, inputs, one_case, labels)
        started = time.perf_counter()
        found = outcomes_of(predictor, version.classes, inputs, cohort, labels)
        elapsed_ms = 1e3 * (time.perf_counter() - started)
        contenders.append(
            Contender(
                model=version.reference,
                learner=version.learner,
                scores=measure(found),
                differences=paired_differences(found, baseline) if baseline else {},
                training_s=version.training_s,
                predicting_ms=round(elapsed_ms / len(cohort), 4),
                size_bytes=version.size_bytes,
                leakage=leaked.counted(found),
            )
        )
        baseline = baseline or found
    return Comparison(cohort.name, snapshot.version, versions[0].unit, tuple(contenders))
