"""Scoring stored versions on labelled rows that they have not learned from."""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from featurestore.errors import FeatureStoreError, FeatureStoreWarning, UsageError, listed
from featurestore.models import registry
from featurestore.models.data.cohort import Cohort, labelled_cohort, note_unused_labels
from featurestore.models.data.features import require_inputs
from featurestore.models.data.holdout import hold_out, shared_with
from featurestore.models.data.leakage import count_unhashed
from featurestore.models.data.matrix import EncodedLabels, integers
from featurestore.models.data.revisions import with_features
from featurestore.models.data.splits import TRAIN, assigned
from featurestore.models.data.stored import choose_datasets
from featurestore.models.evaluation.display import Evaluation, Leakage, Mistake
from featurestore.models.inference.predictor import Predictor, load_predictor, predict_stored
from featurestore.models.metrics import Metrics, ScoredCases, measure
from featurestore.models.tasks import MULTICLASS, MULTILABEL, REGRESSION, Mask, Targets
from featurestore.models.version import Input, ModelVersion

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# A column with more values than this is an id or a measurement, and its table unreadable.
MOST_SUBGROUPS = 100


@dataclass(frozen=True)
class Leaked:
    """Which cases share a signal or a subject id with some versions' training rows."""

    signal: Mask
    subject: Mask
    unchecked: int

    @staticmethod
    def among(cohort: Cohort, versions: Sequence[ModelVersion]) -> Leaked:
        """Return those of a cohort, by what the training recordings were then and are now."""
        snapshot, shared, unchecked = cohort.snapshot, [], 0
        for version in versions:
            trained = assigned(snapshot, version.name, TRAIN, version=version.version)
            shared.append(shared_with(cohort, trained, version.lineage.store_version))
            unchecked = max(unchecked, count_unhashed(snapshot, trained))
        return Leaked(
            np.logical_or.reduce([each.signal | each.recording for each in shared]),
            np.logical_or.reduce([each.subject for each in shared]),
            unchecked + count_unhashed(snapshot, cohort.cases),
        )

    @property
    def clean(self) -> Mask:
        """The cases that share neither."""
        return ~(self.signal | self.subject)

    def counted(self, found: ScoredCases | None = None) -> Leakage:
        """Return the counts and, given the predictions, the scores without those cases."""
        clean = self.clean
        has_rest = clean.any() and not clean.all()
        return Leakage(
            count=int((~clean).sum()),
            same_signal=int(self.signal.sum()),
            same_subject=int(self.subject.sum()),
            unchecked_recordings=self.unchecked,
            scores_without=measure(found.take(clean)) if found and has_rest else None,
        )


def evaluate_version(
    snapshot: Snapshot,
    version: ModelVersion,
    dataset: str | None = None,
    where: str | None = None,
    rename: Mapping[str, str] | None = None,
    mistakes: int = 0,
    by: str | None = None,
) -> Evaluation:
    """Return a version's scores on its hold-out, or on labelled rows outside its cohort."""
    if mistakes < 0:
        raise UsageError(f"--mistakes is how many to list, so it can't be {mistakes}.")
    cohort, held_out = unseen_cohort(snapshot, [version], dataset, where)
    if rename:
        cohort = _renamed(cohort, rename)
    subgroups = None if by is None else _subgroups(cohort, by)
    note_unused_labels(cohort, version.lineage.options)
    _warn_of_unknown_labels(cohort, version)
    (found,) = versions_outcomes([version], cohort)
    return Evaluation(
        **vars(measure(found)),
        model=version.reference,
        dataset=cohort.name,
        store_version=snapshot.version,
        held_out=held_out,
        unit=version.unit,
        mistakes=_worst_mistakes(cohort, found, mistakes),
        leakage=Leaked.among(cohort, [version]).counted(found),
        by=by,
        subgroups=_subgroup_scores(found, subgroups) if subgroups else {},
    )


def outcomes(
    snapshot: Snapshot,
    versions: Sequence[ModelVersion],
    dataset: str | None = None,
    where: str | None = None,
) -> list[ScoredCases]:
    """Return each version's predictions for the same cases, which none of them has learned from."""
    return versions_outcomes(versions, unseen_cohort(snapshot, versions, dataset, where)[0])


def unseen_cohort(
    snapshot: Snapshot, versions: Sequence[ModelVersion], dataset: str | None, where: str | None
) -> tuple[Cohort, bool]:
    """Return the labelled cases that test all the versions, and whether those are a hold-out.

    They are of the first version's datasets, unless others are named.
    """
    first = versions[0]
    if len({(version.lineage.options.target, version.task) for version in versions}) > 1:
        raise UsageError(
            "These models predict different targets; compare those that have the same --target, "
            "--several-labels all and --regression."
        )
    chosen = choose_datasets(snapshot, dataset or first.dataset)
    names = {each.name for each in chosen}
    at_home = [version for version in versions if names.intersection(version.datasets)]
    for version in versions:
        for each in chosen:
            require_inputs(snapshot, each, version)
    options = replace(first.lineage.options, where=where or None)
    if first.task != MULTILABEL:
        skips = any(version.lineage.options.several_labels == "skip" for version in at_home)
        options = replace(options, several_labels="skip" if skips else "first")
    cohort, held_out = labelled_cohort(snapshot, chosen, options, first.lineage.inputs), False
    for version in at_home:
        cohort, is_its_holdout = _unseen_by(version, cohort)
        held_out |= is_its_holdout
    return functools.reduce(with_features, versions, cohort), held_out


def versions_outcomes(versions: Sequence[ModelVersion], cohort: Cohort) -> list[ScoredCases]:
    """Return each stored version's predictions for the cases, beside their truth."""
    return [
        outcomes_of(
            load_predictor(cohort.snapshot, version),
            version.classes,
            version.lineage.inputs,
            cohort,
            scored_labels(versions, cohort),
        )
        for version in versions
    ]


def scored_labels(versions: Sequence[ModelVersion], cohort: Cohort) -> set[str]:
    """Return the labels that count: all or, where cases have several, those that a model knows."""
    if cohort.task == MULTICLASS:
        return set(cohort.labels.names)
    return {name for version in versions for name in version.classes}


def outcomes_of(
    predictor: Predictor,
    classes: Sequence[str],
    inputs: Sequence[Input],
    cohort: Cohort,
    labels: Iterable[str] = (),
) -> ScoredCases:
    """Return the predictions for the cases. Any other `labels` follow the model's own classes."""
    found = predict_stored(predictor, cohort.snapshot, cohort.cases, inputs)
    others = sorted(set(labels) - set(classes))
    names, never = (*classes, *others), [(0, 0), (0, len(others))]
    predicted = np.pad(found.targets, never) if cohort.task == MULTILABEL else found.targets
    probabilities = np.pad(found.probabilities, never)
    return ScoredCases(
        names, cohort.targets(names), predicted, probabilities, cohort.groups.codes, cohort.task
    )


def _unseen_by(version: ModelVersion, cohort: Cohort) -> tuple[Cohort, bool]:
    """Return the cases that test a version on its own datasets, and whether they are its hold-out.

    Where it has none, or no case is within its `--where`, they are those outside that condition.
    """
    options = registry.usable_options(version)
    datasets = EncodedLabels.of(cohort.cases["dataset"])
    at_home = datasets.among(set(version.datasets))[datasets.codes]
    inside = at_home & cohort.meets(options.where, "--where") if options.where else at_home
    if is_holdout := options.has_holdout and bool(inside.any()):
        kept = ~at_home
        kept[inside] = hold_out(cohort.take(inside), version.name, options)
        problem = (
            f"No labelled subject of {cohort.name!r} is in the hold-out of {version.reference}"
        )
        remedy = "add recordings, or test it on another --dataset"
    else:
        trained = shared_with(cohort, assigned(cohort.snapshot, version.name, TRAIN))
        kept = ~inside & ~trained.recording
        rows = "every one of these labelled rows" if options.where else "all"
        problem = (
            f"{version.reference} was trained on {rows} of {version.dataset!r}, so it has no "
            "hold-out to be tested on"
        )
        remedy = "give another --dataset, or train with --holdout, --test-where or --cv"
    if not kept.any():
        raise FeatureStoreError(f"{problem}; {remedy}.")
    return cohort.take(kept), is_holdout


def _renamed(cohort: Cohort, rename: Mapping[str, str]) -> Cohort:
    if cohort.task == REGRESSION:
        raise UsageError("--rename is for classes, and a regression has none; leave it out.")
    labels = cohort.labels.names
    if absent := rename.keys() - set(labels):
        _warn(
            f"--rename names {listed(map(repr, sorted(absent)))}, which no scored row has as its "
            f"label; they have {listed(sorted(labels))}."
        )
    return cohort.renamed(rename)


def _warn_of_unknown_labels(cohort: Cohort, version: ModelVersion) -> None:
    unknown = sorted(set(cohort.labels.names) - set(version.classes))
    if not unknown or cohort.task == REGRESSION:
        return
    advice = f"its classes are {listed(version.classes)}, and --rename LABEL=CLASS matches one"
    lacks = f"{version.reference} has no class for {listed(map(repr, unknown))}"
    if cohort.task == MULTICLASS:
        _warn(f"{lacks}, so those rows count as wrong; {advice}.")
    elif len(unknown) < len(cohort.labels.names):
        _warn(f"{lacks}, so those labels aren't scored; {advice}.")
    else:
        raise FeatureStoreError(f"{lacks}, which leaves nothing to score; {advice}.")


def _subgroups(cohort: Cohort, column: str) -> EncodedLabels:
    subgroups = EncodedLabels.of(cohort.column(column).fill_null(""))
    if len(subgroups.names) > MOST_SUBGROUPS:
        raise UsageError(
            f"--by {column} makes {len(subgroups.names):,} subgroups, and {MOST_SUBGROUPS} is the "
            "most; choose a column such as a site or a sex, or score ranges with --where."
        )
    return subgroups


def _subgroup_scores(found: ScoredCases, subgroups: EncodedLabels) -> dict[str, Metrics]:
    by_name = sorted((name, code) for code, name in enumerate(subgroups.names))
    return {name: measure(found.take(subgroups.codes == code)) for name, code in by_name}


def _worst_mistakes(cohort: Cohort, found: ScoredCases, count: int) -> tuple[Mistake, ...]:
    """Return the estimator's most confident or largest errors. Noise by rule is not its own."""
    if found.task == REGRESSION:
        size = np.abs(found.predicted - found.truth)
    else:
        is_true, is_predicted = found.indicators()
        belief = np.where(is_predicted, found.probabilities, 1 - found.probabilities)
        is_wrong = is_true != is_predicted if found.task == MULTILABEL else is_predicted & ~is_true
        size = np.where(is_wrong, belief, 0).max(axis=1)
    wrong = np.flatnonzero((size > 0) & (integers(cohort.cases["n_rows"]) > 0))

    def text(target: Targets) -> str:
        if found.task == MULTILABEL:
            return ", ".join(itertools.compress(found.classes, target))
        return found.classes[target] if found.classes else f"{target:.6g}"

    return tuple(
        Mistake(
            record_id=case["record_id"],
            segment=case["segment"],
            start_s=case["start_s"],
            label=text(found.truth[index]),
            predicted=text(found.predicted[index]),
            probability=float(size[index]) if found.classes else None,
            dataset=case["dataset"],
        )
        for index in wrong[np.argsort(-size[wrong], kind="stable")[:count]]
        for case in cohort.cases.slice(index, 1).to_pylist()
    )


def _warn(message: str) -> None:
    warnings.warn(message, FeatureStoreWarning, stacklevel=3)
