"""The gate: whether a newly trained version may replace the one in use."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace

from featurestore.errors import FeatureStoreError, UsageError, counted, unknown
from featurestore.models import registry
from featurestore.models.evaluation.display import METRIC_TITLES
from featurestore.models.evaluation.evaluate import Leaked, unseen_cohort, versions_outcomes
from featurestore.models.metrics import (
    Difference,
    Metrics,
    ScoredCases,
    measure,
    paired_differences,
)
from featurestore.models.metrics.scores import LOWER_IS_BETTER, Metric
from featurestore.models.version import ModelVersion, Verdict
from featurestore.store.catalog import Catalog
from featurestore.store.snapshot import Snapshot

# About what 1,000 held-out subjects can rule out between two equally good models.
DEFAULT_MARGIN = 0.02
# The lower end of a two-sided 90 % interval is a one-sided bound at 95 %.
INTERVAL = 0.90
# Of fewer subjects, all may side with the worse model more than 5 % of the time. No resample of
# them would then show a loss.
FEWEST_SUBJECTS = 5
# Equal scores can differ by this much where two models sum their classes in another order.
ROUNDING = 1e-12
THE_CHAMPION = "the champion"


@dataclass(frozen=True)
class GateRules:
    """What a challenger must show.

    Attributes:
        metric: The score to go by; by default the model's headline metric.
        margin: The largest loss against the champion that the bootstrap need not rule out. For
            MAE and RMSE, it is a share of the champion's.
        floor: The lowest F1 of any class.
        floors: The lowest F1 of single classes, in place of `floor`.
    """

    metric: Metric | None = None
    margin: float = DEFAULT_MARGIN
    floor: float = 0.0
    floors: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, value in [("margin", self.margin), ("floor", self.floor), *self.floors.items()]:
            if not 0 <= value <= 1:
                raise UsageError(f"{name} is {value:g}; give a share between 0 and 1.")


def awaits_gate(snapshot: Snapshot, version: ModelVersion, rules: GateRules) -> bool:
    """Return whether the version was neither refused under these rules, nor ever promoted.

    So the gate doesn't undo a rollback.
    """
    if any(move.version == version.version for move in registry.promotions(snapshot, version.name)):
        return False
    return version.verdict is None or version.verdict.figures["rules"] != asdict(rules)


def pass_through_gate(catalog: Catalog, challenger: ModelVersion, rules: GateRules) -> Verdict:
    """Judge the challenger on subjects that neither model has seen, and promote or refuse it.

    Where none was ever promoted, the version that a bare name meant stands in for the champion.
    Cases that share a signal or a subject id with either's training rows play no part.
    """
    snapshot = catalog.snapshot()
    for name in rules.floors:
        if challenger.classes and name not in challenger.classes:
            raise FeatureStoreError(f"[gate] floors: {unknown('class', name, challenger.classes)}")
    rival = registry.in_use(snapshot, challenger.name, apart_from=challenger.version)
    versions = [challenger] if rival is None else [challenger, rival]
    cohort, _ = unseen_cohort(snapshot, versions, None, None)
    leaked = Leaked.among(cohort, versions)
    leakage, figures = leaked.counted(), {"against": rival.version} if rival else {}
    if leakage.count == len(cohort):
        verdict = Verdict(False, (), {"rules": asdict(rules)})
    else:
        ours, *theirs = versions_outcomes(versions, cohort.take(leaked.clean))
        called = rival.reference if rival and not rival.aliases else THE_CHAMPION
        verdict = judge(rules, ours, theirs[0] if theirs else None, called)
    if leakage.count:
        said = leakage.sentence(len(cohort), challenger.unit)
        verdict = replace(verdict, reasons=(*verdict.reasons, said, "The scores leave those out."))
    counts = {key: value for key, value in asdict(leakage).items() if key != "scores_without"}
    verdict = replace(verdict, figures={**verdict.figures, **figures, "leakage": counts})
    if verdict.passed:
        registry.promote(catalog, challenger, reason="passed the gate", verdict=verdict)
    else:
        registry.refuse(catalog, challenger, verdict)
    return verdict


def judge(
    rules: GateRules,
    challenger: ScoredCases,
    champion: ScoredCases | None = None,
    called: str = THE_CHAMPION,
) -> Verdict:
    """Return the verdict on two models' predictions for the same cases. The first has only floors.

    `called` is how the reasons name the second.
    """
    metrics = measure(challenger)
    metric = rules.metric or metrics.headline
    score = getattr(metrics, metric)
    if score is None:
        needs = "the classes N, A and O" if metric == "challenge_score" else "another kind of model"
        raise FeatureStoreError(f"[gate] metric: {metric} needs {needs}; use {metrics.headline}.")
    title = METRIC_TITLES[metric]
    title = title if title.isupper() else title[0].lower() + title[1:]
    figures = {"metric": metric, "score": score, "subjects": metrics.subjects}
    objections = list(_classes_below_floor(metrics, rules)) if challenger.classes else []
    finding = f"Its {title} is {score:.3f}, and there was no champion."
    if champion is not None:
        gain = paired_differences(challenger, champion, INTERVAL)[metric]
        theirs, margin = score - gain.value, rules.margin
        if metric in LOWER_IS_BETTER:
            gain, margin = Difference(-gain.value, -gain.high, -gain.low), margin * theirs
        figures |= {"champion_score": theirs, "lowest_gain": gain.low}
        if gain.value < -ROUNDING:
            digits = max(3, math.ceil(-math.log10(-gain.value)))  # So that the two scores differ.
            objections.append(
                f"Its {title} of {score:.{digits}f} is {'below' if score < theirs else 'above'} "
                f"{called}'s {theirs:.{digits}f}."
            )
        else:
            objections += _doubts(title, gain, margin, metrics.subjects)
        finding = f"Its {title} is {score:.3f}, {called}'s {theirs:.3f}."
    reasons = tuple(objections or [finding])
    return Verdict(not objections, reasons, {**figures, "rules": asdict(rules)})


def _doubts(title: str, gain: Difference, margin: float, subjects: int) -> Iterator[str]:
    if subjects < FEWEST_SUBJECTS:
        yield (
            f"A loss can't be ruled out with {counted(subjects, 'held-out subject')}; "
            f"it takes {FEWEST_SUBJECTS} or more."
        )
    elif gain.low < -margin - ROUNDING:
        yield (
            f"A loss of {-gain.low:.3f} in {title} can't be ruled out, and the margin is "
            f"{margin:.3g}; more held-out subjects would narrow it."
        )


def _classes_below_floor(metrics: Metrics, rules: GateRules) -> Iterator[str]:
    for name, scores in metrics.per_class.items():
        floor = rules.floors.get(name, rules.floor)
        if scores.f1 < floor:
            yield f"The F1 of class {name!r} is {scores.f1:.3f}, below its floor of {floor:g}."
    for name, floor in rules.floors.items():
        if floor and name not in metrics.per_class:
            yield f"No held-out subject has class {name!r}, so its floor can't be checked."
