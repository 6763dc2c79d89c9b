"""What the report says of each model: how the version in use does, and how it came to be."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from markupsafe import Markup

from featurestore.errors import FeatureStoreError, NotFoundError, counted
from featurestore.models import registry
from featurestore.models.data.cohort import SUBJECT_KEY
from featurestore.models.evaluation.drift import Drift, checks
from featurestore.models.evaluation.evaluate import outcomes
from featurestore.models.learners.registry import get_learner
from featurestore.models.metrics import Metrics
from featurestore.models.version import ModelVersion, Promotion
from featurestore.reports import charts
from featurestore.reports.datasets import description_of

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# More cases wouldn't move a curve by the width of its line.
MOST_CASES = 3000
MOST_VERSIONS = 30
MOST_IMPORTANCES = 12
MOST_CHECKS = 10


class Curve(NamedTuple):
    """A chart of held-out cases, with its caption."""

    title: str
    caption: str
    svg: Markup


@dataclass(frozen=True)
class ModelSection:
    """A model. Lists hold the newest first, and `curves` is a sentence where there are none.

    `importances` holds each feature's name, description and share. `drifting` is whether the
    last check of any dataset raised the alarm.
    """

    shown: ModelVersion
    metrics: Metrics | None
    curves: list[Curve] | str
    importances: list[tuple[str, str, float]]
    versions: list[ModelVersion]
    history: Markup | None
    promotions: list[Promotion]
    drift: list[Drift]
    drifting: bool


def model_section(snapshot: Snapshot, name: str) -> ModelSection:
    """Return the section of a model."""
    versions = registry.versions(snapshot, name)[-MOST_VERSIONS:]
    try:
        shown = registry.resolve(snapshot, name)
    except NotFoundError:  # Every version was refused, which is worth seeing.
        shown = versions[-1]
    promotions = registry.promotions(snapshot, name)
    history = None
    if shown.holdout and len(versions) > 1:
        promoted = {move.version for move in promotions}
        history = charts.history(versions, promoted, shown.holdout.headline)
    ranked = sorted(shown.importances.items(), key=lambda item: -item[1])[:MOST_IMPORTANCES]
    drift = checks(snapshot, name)
    return ModelSection(
        shown=shown,
        metrics=shown.holdout or shown.cv,
        curves=_curves(snapshot, shown),
        importances=[
            (feature, description_of(snapshot, feature), share)
            for feature, share in ranked
            if share
        ],
        versions=versions[::-1],
        history=history,
        promotions=promotions[::-1][:MOST_VERSIONS],
        drift=drift[::-1][:MOST_CHECKS],
        drifting=any({check.dataset: check.alarm for check in drift}.values()),
    )


def _curves(snapshot: Snapshot, version: ModelVersion) -> list[Curve] | str:
    if version.holdout is None:
        return "it has no hold-out"
    if get_learner(version.learner).holds_samples:
        return "this learner is too slow to score again for a report"
    one_in = min(math.ceil(version.holdout.count / MOST_CASES), version.holdout.subjects // 10 or 1)
    try:
        then = snapshot.at(version.lineage.store_version)
        (found,) = outcomes(then, [version], where=f"hash({SUBJECT_KEY}) % {one_in} = 0")
    except FeatureStoreError:  # Its text may name a recording, and the command repeats it.
        return f"it can't be scored now; “featurestore evaluate {version.reference}” says why"
    cases = f"On {counted(len(found), 'held-out case')}."
    if not found.classes:
        caption = f"{cases} On the dashed line, a prediction is right."
        return [Curve("Predicted against true", caption, charts.predicted_against_true(found))]
    if len(found.one_vs_rest()) > charts.MOST_CURVES:
        cases += f" The {charts.MOST_CURVES} commonest classes are drawn."
    return [
        Curve("ROC", f"{cases} The dots are where the model decides.", charts.roc(found)),
        Curve(
            "Precision and recall", "The same cases and decisions.", charts.precision_recall(found)
        ),
        Curve(
            "Calibration",
            "On the dashed line, a probability means what it says.",
            charts.calibration(found),
        ),
    ]
