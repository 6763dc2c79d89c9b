"""A trained model, ready to answer."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from featurestore.errors import FeatureStoreWarning, listed
from featurestore.models.decision import Probabilities, decide, vote
from featurestore.models.learners.base import Classifier
from featurestore.models.learners.registry import get_learner
from featurestore.models.metrics import NO_ANSWER, Codes
from featurestore.models.options import Vote
from featurestore.models.registry import load_blobs
from featurestore.models.rows import Rows
from featurestore.models.version import ModelVersion

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# Picking rows copies them: this many of a few hundred columns are some tens of megabytes.
ROWS_AT_ONCE = 32_768


@dataclass(frozen=True)
class Answers:
    """Each case's class, as a code, and every class's probability: NaN where there is no answer."""

    codes: Codes
    probabilities: Probabilities

    @staticmethod
    def joined(parts: Sequence[Answers]) -> Answers:
        """Return the answers of one part after the other."""
        return Answers(
            np.concatenate([part.codes for part in parts]),
            np.concatenate([part.probabilities for part in parts]),
        )


@dataclass(frozen=True)
class Predictor:
    """A classifier with the rule that turns its probabilities into answers."""

    classifier: Classifier
    vote: Vote
    factors: tuple[float, ...]
    noise: int

    @staticmethod
    def load(version: ModelVersion, blobs: Mapping[str, bytes]) -> Predictor:
        """Return the predictor of a stored version, from its files."""
        return Predictor(
            get_learner(version.learner).load(blobs),
            version.lineage.options.vote,
            version.class_factors,
            noise_code(version.classes, version.noise_label),
        )

    def answer(self, rows: Rows) -> Answers:
        """Return the answer for each case."""
        return Answers(*decide(self.votes(rows), self.factors, self.noise))

    def votes(self, rows: Rows) -> Probabilities:
        """Return each case's probabilities before the class factors; NaN where it has no row."""
        by_row = np.empty((len(rows.case_of_row), len(self.factors)), np.float32)
        for start in range(0, len(by_row), ROWS_AT_ONCE):
            some = slice(start, start + ROWS_AT_ONCE)
            by_row[some] = self.classifier.probabilities(rows.inputs(some))
        return vote(by_row, rows.case_of_row, rows.n_cases, self.vote)


def noise_code(classes: Sequence[str], noise_label: str | None) -> int:
    """Return the code of the answer for an unusable segment."""
    return NO_ANSWER if noise_label is None else classes.index(noise_label)


def load_predictor(snapshot: Snapshot, version: ModelVersion) -> Predictor:
    """Return the predictor of a version in the store."""
    return Predictor.load(version, load_blobs(snapshot, version))


def warn_of_other_revisions(version: ModelVersion, revisions: Mapping[str, Iterable[str]]) -> None:
    """Warn of each set whose rows come from other revisions than the version learned from."""
    for part in version.lineage.inputs:
        if others := sorted(set(revisions[part.table]) - {part.revision}):
            warnings.warn(
                f"{version.reference} learned from version {part.revision} of {part.table}, and is "
                f"given version {listed(others)}, so its answers may be worse; train it again.",
                FeatureStoreWarning,
                stacklevel=2,
            )
