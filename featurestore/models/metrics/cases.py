"""What a model predicted beside what is true: the input of every metric and curve."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from featurestore.models.tasks import MULTICLASS, MULTILABEL, Codes, Floats, Mask, Targets, Task


@dataclass(frozen=True)
class ScoredCases:
    """An entry for each case: a segment, or a frame.

    Attributes:
        classes: The classes; none for a regression.
        truth: The true targets.
        predicted: The predicted ones: `NO_PREDICTION`, no class or NaN where there is none.
        probabilities: Cases by classes; NaN where there is no prediction.
        subjects: Cases with one code here are resampled together.
        task: What the targets are.
    """

    classes: tuple[str, ...]
    truth: Targets
    predicted: Targets
    probabilities: NDArray[np.float32]
    subjects: Codes
    task: Task = MULTICLASS

    def __len__(self) -> int:
        return len(self.truth)

    def take(self, chosen: Mask) -> "ScoredCases":
        """Return some of the cases."""
        return replace(
            self,
            truth=self.truth[chosen],
            predicted=self.predicted[chosen],
            probabilities=self.probabilities[chosen],
            subjects=self.subjects[chosen],
        )

    @property
    def has_prediction(self) -> Mask:
        """Which cases the model predicted anything for."""
        return ~np.isnan(self.probabilities[:, 0] if self.classes else self.predicted)

    def indicators(self) -> tuple[Mask, Mask]:
        """Return which classes are true and which were predicted, each as cases by classes."""
        if self.task == MULTILABEL:
            return self.truth, self.predicted
        codes = np.arange(len(self.classes))
        return self.truth[:, None] == codes, self.predicted[:, None] == codes

    def one_vs_rest(self) -> dict[str, tuple[Mask, Floats]]:
        """Return, for each class that occurs, which cases have it and the probability of each.

        A case with no prediction has a probability of 0: no threshold would find it.
        """
        probabilities = np.nan_to_num(self.probabilities).astype(np.float64)
        by_class = zip(self.classes, self.indicators()[0].T, probabilities.T, strict=True)
        return {name: (is_true, given) for name, is_true, given in by_class if is_true.any()}
