"""Why a model gave a prediction: the features that most moved its log-odds, or its value."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from featurestore.errors import UsageError
from featurestore.models.data.matrix import FeatureMatrix
from featurestore.models.learners.base import Estimator
from featurestore.models.learners.inputs import as_features
from featurestore.models.tasks import Codes
from featurestore.models.version import ModelVersion

FEATURES_SHOWN = 5
EXPLAINING_LEARNERS = ("lightgbm", "logistic")
# The contributions of this many cases to dozens of classes, from all leads, are tens of megabytes.
CASES_AT_ONCE = 32
# What the end of a column's name stands for. A count or a ratio has no unit.
UNITS = {
    "ms": "ms",
    "ms2": "ms²",
    "s": "s",
    "mv": "mV",
    "mv2": "mV²",
    "uv": "µV",
    "mv_per_s": "mV/s",
    "hz": "Hz",
    "bpm": "/min",
    "percent": "%",
    "db": "dB",
    "nats": "nats",
}
EXPLANATION = pa.list_(
    pa.struct(
        [
            ("feature", pa.string()),
            ("value", pa.float32()),
            ("unit", pa.string()),
            ("contribution", pa.float32()),
        ]
    )
)


def check_explainable(version: ModelVersion) -> None:
    """Raise unless the version's learner can tell what each feature contributed."""
    if version.learner not in EXPLAINING_LEARNERS:
        raise UsageError(
            f"{version.reference} is a {version.learner} model, which can't say what moved a "
            f"prediction; --explain needs {' or '.join(EXPLAINING_LEARNERS)}."
        )


def explanations(
    estimator: Estimator, rows: FeatureMatrix, codes: Codes, columns: Sequence[str]
) -> pa.Array:
    """Return each case's strongest features; null for one that the estimator never saw.

    Where windows vote, values and contributions are their means. A regression has no class, and
    one output.
    """
    first_rows = np.searchsorted(rows.case_of_row, np.arange(rows.n_cases + 1))
    explained: list[list[dict[str, Any]] | None] = []
    for start in range(0, rows.n_cases, CASES_AT_ONCE):
        bounds = first_rows[start : start + CASES_AT_ONCE + 1]
        some = slice(bounds[0], bounds[-1])
        x = as_features(rows.inputs(some))
        contributions = estimator.contributions(x)
        assert contributions is not None, "check_explainable lets no other learner through"
        moves = contributions[np.arange(len(x)), np.maximum(codes, 0)[rows.case_of_row[some]]]
        cuts = bounds[1:-1] - bounds[0]
        explained += [
            _strongest(values, its_moves, columns) if len(values) else None
            for values, its_moves in zip(np.split(x, cuts), np.split(moves, cuts), strict=True)
        ]
    return pa.array(explained, EXPLANATION)


def unit_of(column: str) -> str:
    """Return the unit that a column's name ends in; empty if it has none."""
    name = re.split(r"[\[ ]", column)[0]
    endings = [ending for ending in UNITS if name.endswith(f"_{ending}")]
    return UNITS[max(endings, key=len)] if endings else ""


def _strongest(
    values: np.ndarray, contributions: np.ndarray, columns: Sequence[str]
) -> list[dict[str, Any]]:
    moves = contributions.mean(axis=0)
    return [
        {
            "feature": columns[index],
            "value": _mean_of_known(values[:, index]),
            "unit": unit_of(columns[index]),
            "contribution": float(moves[index]),
        }
        for index in np.argsort(-np.abs(moves), kind="stable")[:FEATURES_SHOWN]
        if moves[index]
    ]


def _mean_of_known(values: np.ndarray) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else None
