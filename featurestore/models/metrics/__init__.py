"""How good predictions are: each metric, with its confidence interval."""

from featurestore.models.metrics.bootstrap import CHALLENGE_CLASSES, CHALLENGE_NOISE
from featurestore.models.metrics.cases import ScoredCases
from featurestore.models.metrics.scores import Difference, Metrics, measure, paired_differences

__all__ = [
    "CHALLENGE_CLASSES",
    "CHALLENGE_NOISE",
    "Difference",
    "Metrics",
    "ScoredCases",
    "measure",
    "paired_differences",
]
