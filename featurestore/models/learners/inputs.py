"""What learners learn from: a matrix of features or a list of waveforms, with their targets."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from featurestore.models.tasks import (
    MULTICLASS,
    Floats,
    Targets,
    Task,
)

Features = NDArray[np.float32]
"""Rows by columns. NaN stands for null."""

Indices = NDArray[np.integer[Any]]


@dataclass(frozen=True)
class Waveforms:
    """Signals of any lengths, laid end to end. NaN marks an invalid sample.

    Indexing picks rows, as it does of a matrix, and copies no samples. With several leads,
    `starts` and `lengths` are rows by leads.
    """

    samples: NDArray[np.float32]
    starts: Indices
    lengths: Indices

    @classmethod
    def of(cls, signals: Iterable[NDArray[Any]]) -> Self:
        """Return the signals, held in memory."""
        arrays = [np.asarray(signal, dtype=np.float32) for signal in signals]
        samples = np.concatenate([np.empty(0, np.float32), *arrays])
        return cls._end_to_end(samples, [len(array) for array in arrays])

    @classmethod
    def spooled(cls, signals: Iterable[NDArray[Any]]) -> Self:
        """Return a stream of signals, held on disk so that it may be larger than memory.

        The file has no name: nobody else can open it, and it goes when the process does.
        """
        lengths = []
        with tempfile.TemporaryFile() as file:
            for signal in signals:
                file.write(np.asarray(signal, dtype=np.float32).tobytes())
                lengths.append(len(signal))
            file.flush()
            if not any(lengths):  # An empty file can't be mapped.
                return cls._end_to_end(np.empty(0, np.float32), lengths)
            return cls._end_to_end(np.memmap(file, dtype=np.float32, mode="r"), lengths)

    @classmethod
    def _end_to_end(cls, samples: NDArray[np.float32], counts: list[int]) -> Self:
        lengths = np.array(counts, dtype=np.int64)
        return cls(samples, np.cumsum(lengths) - lengths, lengths)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: Indices | NDArray[np.bool_] | slice | int) -> Self:
        return type(self)(self.samples, self.starts[rows], self.lengths[rows])

    def __iter__(self) -> Iterator[NDArray[np.float32]]:
        """Yield each row's samples: leads by samples if it has several, padded with NaN."""
        for row, (start, length) in enumerate(zip(self.starts, self.lengths, strict=True)):
            if self.starts.ndim == 1:
                yield self.samples[start : start + length]
                continue
            leads = np.full((len(start), length.max()), np.nan, np.float32)
            for padded, signal in zip(leads, self[row], strict=True):
                padded[: len(signal)] = signal
            yield leads

    @property
    def row_lengths(self) -> Indices:
        """The length of each row's longest lead."""
        return self.lengths if self.lengths.ndim == 1 else self.lengths.max(axis=1)

    def without_first(self, counts: Indices) -> Self:
        """Return the signals, less so many samples at the start of each row."""
        skipped = np.minimum(self.lengths.T, counts).T
        return type(self)(self.samples, self.starts + skipped, self.lengths - skipped)


Inputs = Features | Waveforms


@dataclass(frozen=True)
class TrainingData:
    """Labelled rows.

    Attributes:
        x: The inputs. With `rows`, there may be more of them than are learned from.
        y: Each row's target, in the form that the task has. A class may have no rows.
        n_classes: How many outputs the estimator is to give for a row: one for a regression.
        groups: Each row's subject, as a number. A learner that sets rows aside keeps these whole.
        weights: How much each row counts; all the same if None.
        rows: Where in `x` each row is, so that a fold needs no copy of it; all of `x` if None.
        task: What the targets are.
    """

    x: Inputs
    y: Targets
    n_classes: int
    groups: Indices
    weights: NDArray[np.float64] | None = None
    rows: Indices | None = None
    task: Task = MULTICLASS

    def __len__(self) -> int:
        return len(self.y)

    def take(self, chosen: Indices | NDArray[np.bool_] | slice) -> "TrainingData":
        """Return some of the rows, without copying their inputs."""
        rows = np.arange(len(self)) if self.rows is None else self.rows
        weights = None if self.weights is None else self.weights[chosen]
        return replace(
            self, y=self.y[chosen], groups=self.groups[chosen], weights=weights, rows=rows[chosen]
        )

    def inputs(self) -> Inputs:
        """Return the inputs of these rows alone."""
        return self.x if self.rows is None else self.x[self.rows]

    def row_weights(self) -> NDArray[np.float64]:
        """Return the rows' weights, scaled to a mean of one."""
        return np.ones(len(self)) if self.weights is None else self.weights / self.weights.mean()

    def target_matrix(self) -> Floats:
        """Return the outputs of a perfect estimator, as rows by outputs."""
        if self.task == MULTICLASS:
            return np.eye(self.n_classes)[self.y]
        return self.y.reshape(len(self), self.n_classes).astype(np.float64)

    def standardised(self) -> tuple[Floats, float, float]:
        """Return a regression's targets as z-scores, with their mean and standard deviation."""
        mean, deviation = float(self.y.mean()), float(self.y.std()) or 1.0
        return (self.y - mean) / deviation, mean, deviation

    def prior_log_odds(self) -> Floats:
        """Return how common each of several labels is. Half a row each way keeps that finite."""
        positives = self.row_weights() @ self.y
        return np.log((positives + 1 / 2) / (len(self) - positives + 1 / 2))


def as_features(x: Inputs) -> Features:
    """Return the inputs as a contiguous float32 matrix."""
    if isinstance(x, Waveforms):
        raise TypeError("This learner takes features, not waveforms.")
    return np.ascontiguousarray(x, dtype=np.float32)


def as_waveforms(x: Inputs) -> Waveforms:
    """Return the inputs as waveforms. An array has signals of one length along its last axis."""
    if isinstance(x, Waveforms):
        return x
    places = np.arange(np.prod(x.shape[:-1])).reshape(x.shape[:-1])
    return Waveforms.of(x.reshape(-1, x.shape[-1]))[places]
