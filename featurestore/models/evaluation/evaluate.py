"""Scoring stored versions on labelled rows that they have not learned from, and comparing them."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from featurestore.datasets.settings import choose_dataset
from featurestore.errors import FeatureStoreError, FeatureStoreWarning, UsageError, listed
from featurestore.models import registry
from featurestore.models.data.cohort import Cohort, labelled_cohort, note_unused_labels
from featurestore.models.data.features import require_inputs
from featurestore.models.data.matrix import integers, names_of
from featurestore.models.data.revisions import with_features
from featurestore.models.evaluation.display import (
    METRIC_TITLES,
    Displayable,
    Evaluation,
    Grid,
    Mistake,
    extent,
    interval,
)
from featurestore.models.inference.predictor import Predictor, load_predictor, predict_stored
from featurestore.models.metrics import (
    NO_PREDICTION,
    Difference,
    Metrics,
    ScoredCases,
    measure,
    paired_differences,
)
from featurestore.models.version import Input, ModelVersion

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot


def evaluate_version(
    snapshot: Snapshot,
    version: ModelVersion,
    dataset: str | None = None,
    where: str | None = None,
    rename: Mapping[str, str] | None = None,
    mistakes: int = 0,
) -> Evaluation:
    """Return a version's scores on its hold-out, or on every labelled row of another dataset."""
    if mistakes < 0:
        raise UsageError(f"--mistakes is how many to list, so it can't be {mistakes}.")
    cohort = _renamed(unseen_cohort(snapshot, [version], dataset, where), rename or {})
    note_unused_labels(cohort, version.lineage.options)
    _warn_of_unknown_labels(cohort, version)
    found = version_outcomes(version, cohort)
    return Evaluation(
        **vars(measure(found)),
        model=version.reference,
        dataset=cohort.dataset.name,
        store_version=snapshot.version,
        held_out=cohort.dataset.name == version.dataset,
        unit=version.unit,
        mistakes=_confident_mistakes(cohort, found, mistakes),
    )


def outcomes(
    snapshot: Snapshot,
    versions: Sequence[ModelVersion],
    dataset: str | None = None,
    where: str | None = None,
) -> list[ScoredCases]:
    """Return each version's predictions for the same cases, which none of them has learned from."""
    cohort = unseen_cohort(snapshot, versions, dataset, where)
    return [version_outcomes(version, cohort) for version in versions]


def unseen_cohort(
    snapshot: Snapshot, versions: Sequence[ModelVersion], dataset: str | None, where: str | None
) -> Cohort:
    """Return the labelled cases of a dataset, by default the first version's, that test them all.

    A version that was trained on that dataset narrows them to its own cohort and hold-out.
    """
    first = versions[0]
    if len({version.lineage.options.target for version in versions}) > 1:
        raise UsageError("These models predict different targets; compare those of one --target.")
    chosen = choose_dataset(snapshot, dataset or first.dataset)
    at_home = [version for version in versions if version.dataset == chosen.name]
    for version in versions:
        require_inputs(snapshot, chosen, version)
    for version in at_home:
        _require_holdout(version)
    conditions = [where, *(registry.cohort_condition(version) for version in at_home)]
    skips = any(version.lineage.options.several_labels == "skip" for version in at_home)
    options = replace(
        first.lineage.options,
        where=" AND ".join(f"({text}\n)" for text in dict.fromkeys(conditions) if text) or None,
        several_labels="skip" if skips else "first",
    )
    cohort = labelled_cohort(snapshot, chosen, options, first.lineage.inputs)
    for version in at_home:
        cohort = cohort.take(cohort.held_out(version.name, version.lineage.options.holdout or 0))
        if not len(cohort):
            raise FeatureStoreError(
                f"No labelled subject of {chosen.name!r} is in the hold-out of "
                f"{version.reference}; add recordings, or test it on another --dataset."
            )
    for version in versions:
        cohort = with_features(cohort, version)
    return cohort


def version_outcomes(version: ModelVersion, cohort: Cohort) -> ScoredCases:
    """Return a stored version's predictions for the cases, beside their truth."""
    predictor = load_predictor(cohort.snapshot, version)
    return outcomes_of(predictor, version.classes, version.lineage.inputs, cohort)


def outcomes_of(
    predictor: Predictor, classes: Sequence[str], inputs: Sequence[Input], cohort: Cohort
) -> ScoredCases:
    """Return the predictions for the cases. Labels that the model doesn't know follow its own."""
    found = predict_stored(predictor, cohort.snapshot, cohort.dataset.name, cohort.cases, inputs)
    unknown = sorted(set(cohort.truth.names) - set(classes))
    probabilities = np.pad(found.probabilities, [(0, 0), (0, len(unknown))])
    names = (*classes, *unknown)
    truth = cohort.truth.coded_as(names)
    return ScoredCases(names, truth, found.codes, probabilities, cohort.subjects.codes)


def _require_holdout(version: ModelVersion) -> None:
    if not version.lineage.options.holdout:
        raise FeatureStoreError(
            f"{version.reference} was trained on all of {version.dataset!r} (--holdout 0), so it "
            "has no hold-out to be tested on; give another --dataset, or train with --cv."
        )


def _renamed(cohort: Cohort, rename: Mapping[str, str]) -> Cohort:
    if not rename:
        return cohort
    truth = cohort.truth
    if absent := rename.keys() - set(truth.names):
        warnings.warn(
            f"--rename names {listed(map(repr, sorted(absent)))}, which no scored row has as its "
            f"label; they have {listed(sorted(truth.names))}.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    renamed = names_of(truth.codes, [rename.get(name, name) for name in truth.names])
    return replace(cohort, cases=cohort.cases.drop_columns("truth").append_column("truth", renamed))


def _warn_of_unknown_labels(cohort: Cohort, version: ModelVersion) -> None:
    if unknown := sorted(set(cohort.truth.names) - set(version.classes)):
        warnings.warn(
            f"{version.reference} has no class for {listed(map(repr, unknown))}, so those rows "
            f"count as wrong; its classes are {listed(version.classes)}, and --rename LABEL=CLASS "
            "matches a label to one.",
            FeatureStoreWarning,
            stacklevel=2,
        )


def _confident_mistakes(cohort: Cohort, found: ScoredCases, count: int) -> tuple[Mistake, ...]:
    """Return the classifier's most confident errors. Noise by rule is not its own."""
    has_rows = integers(cohort.cases["n_rows"]) > 0
    wrong = np.flatnonzero(
        (found.predicted != found.truth) & (found.predicted != NO_PREDICTION) & has_rows
    )
    confidence = found.probabilities[wrong, found.predicted[wrong]]
    surest = wrong[np.argsort(-confidence, kind="stable")[:count]]
    return tuple(
        Mistake(
            record_id=case["record_id"],
            segment=case["segment"],
            start_s=case["start_s"],
            label=case["truth"],
            predicted=found.classes[found.predicted[index]],
            probability=float(found.probabilities[index, found.predicted[index]]),
        )
        for index in surest
        for case in cohort.cases.slice(index, 1).to_pylist()
    )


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
    """

    model: str
    learner: str
    scores: Metrics
    differences: Mapping[str, Difference]
    training_s: float
    predicting_ms: float
    size_bytes: int


@dataclass(frozen=True, repr=False)
class Comparison(Displayable):
    """Several versions' scores on the same `unit`s, segments or frames, of one dataset."""

    dataset: str
    store_version: int
    unit: str
    models: tuple[Contender, ...]

    def _title(self) -> str:
        cases = extent(self.models[0].scores, self.unit)
        return (
            f"{cases} of {self.dataset} that no model learned from, with 95 % confidence intervals"
        )

    def _grids(self) -> list[Grid]:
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
        return [*map(self._metric_grid, metrics), [header, *costs]]

    def _metric_grid(self, metric: str) -> Grid:
        grid = [[METRIC_TITLES[metric], "score", "interval"]]
        if len(self.models) > 1:
            grid[0] += [f"minus {self.models[0].model}", "interval"]
        for each in self.models:
            scores = each.scores
            row = [
                each.model,
                f"{getattr(scores, metric):.3f}",
                interval(*scores.intervals[metric]),
            ]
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
    cohort = unseen_cohort(snapshot, versions, dataset, where)
    contenders, baseline = [], None
    for version in versions:
        predictor = load_predictor(snapshot, version)
        inputs = version.lineage.inputs
        # The first prediction loads code, which is no part of the model's own time.
        outcomes_of(predictor, version.classes, inputs, cohort.take(np.arange(len(cohort)) == 0))
        started = time.perf_counter()
        found = outcomes_of(predictor, version.classes, inputs, cohort)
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
            )
        )
        baseline = baseline or found
    return Comparison(cohort.dataset.name, snapshot.version, versions[0].unit, tuple(contenders))
