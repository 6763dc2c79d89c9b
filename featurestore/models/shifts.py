"""Whether two samples differ by more than chance, and by enough to matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy  # It loads scipy.stats, which takes half a second, on first use.
from numpy.typing import NDArray

from featurestore.models.metrics import Codes

# The chance of any false alarm in one check: one in three years of nightly runs.
FALSE_ALARM = 0.001
# In a large sample everything is significant, so a shift must also be this large.
SMALLEST_DISTANCE = 0.15
SMALLEST_SHARE_CHANGE = 0.05


@dataclass(frozen=True)
class Shift:
    """Something that differs between a model's training set and new recordings.

    Attributes:
        kind: What was compared: a feature's values or its share of nulls, the share of unusable
            segments, or the share of segments predicted as one class.
        name: The feature or the class.
        trained: The median or the share in the training set.
        new: The same in the new recordings.
        distance: From 0 to 1: the Kolmogorov-Smirnov statistic, or the change of the share.
    """

    kind: Literal["values", "nulls", "unusable", "prediction"]
    name: str
    trained: float
    new: float
    distance: float

    def __str__(self) -> str:
        if self.kind == "values":
            return f"the median of {self.name} went from {self.trained:.3g} to {self.new:.3g}"
        share = {
            "nulls": f"of nulls in {self.name}",
            "unusable": "of unusable segments",
            "prediction": f"predicted as {self.name!r}",
        }[self.kind]
        return f"the share {share} went from {self.trained:.0%} to {self.new:.0%}"


@dataclass(frozen=True)
class Sample:
    """Segments with a model's answers, and the rows of features that it saw of the usable ones."""

    subjects: Codes
    unusable: NDArray[np.bool_]
    answers: Codes
    x: NDArray[np.float32]
    segment_of_row: Codes


def find_shifts(
    trained: Sample, new: Sample, columns: Sequence[str], classes: Sequence[str]
) -> list[Shift]:
    """Return what has shifted, the largest first."""
    level = FALSE_ALARM / (2 * len(columns) + len(classes) + 1)
    by_segment = _Test(trained.subjects, new.subjects, level)
    shifts = list(by_segment.shares("unusable", "", trained.unusable, new.unusable))
    for code, name in enumerate(classes):
        shifts += by_segment.shares(
            "prediction", name, trained.answers == code, new.answers == code
        )
    by_row = _Test(
        trained.subjects[trained.segment_of_row], new.subjects[new.segment_of_row], level
    )
    for name, before, after in zip(columns, trained.x.T, new.x.T, strict=True):
        shifts += by_row.shares("nulls", name, np.isnan(before), np.isnan(after))
        shifts += by_row.values(name, before, after)
    return sorted(shifts, key=lambda shift: -shift.distance)


@dataclass(frozen=True)
class _Test:
    """Two-sample tests at one level, in which a subject's rows together count as one."""

    subjects_before: Codes
    subjects_after: Codes
    level: float

    def shares(
        self,
        kind: Literal["nulls", "unusable", "prediction"],
        name: str,
        before: NDArray[np.bool_],
        after: NDArray[np.bool_],
    ) -> Iterator[Shift]:
        if not len(before) or not len(after):
            return
        shares = np.array([before.mean(), after.mean()])
        change = float(abs(shares[1] - shares[0]))
        if change < SMALLEST_SHARE_CHANGE:
            return
        sizes = np.array([_effective(self.subjects_before), _effective(self.subjects_after)])
        if (
            scipy.stats.fisher_exact(np.rint([shares * sizes, (1 - shares) * sizes])).pvalue
            < self.level
        ):
            yield Shift(kind, name, float(shares[0]), float(shares[1]), change)

    def values(
        self, name: str, before: NDArray[np.float32], after: NDArray[np.float32]
    ) -> Iterator[Shift]:
        known_before, known_after = ~np.isnan(before), ~np.isnan(after)
        if not known_before.any() or not known_after.any():
            return
        before, after = before[known_before], after[known_after]
        distance = float(scipy.stats.ks_2samp(before, after, method="asymp").statistic)
        n = _effective(self.subjects_before[known_before])
        m = _effective(self.subjects_after[known_after])
        significant = scipy.stats.kstwobign.sf(distance * np.sqrt(n * m / (n + m))) < self.level
        if significant and distance >= SMALLEST_DISTANCE:
            yield Shift("values", name, float(np.median(before)), float(np.median(after)), distance)


def _effective(subjects: Codes) -> float:
    """Return how many independent rows these are worth, if those of one subject are all alike."""
    rows = np.bincount(subjects).astype(np.float64)
    return float(rows.sum() ** 2 / (rows**2).sum())
