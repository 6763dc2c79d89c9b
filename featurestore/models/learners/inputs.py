"""What learners learn from: a matrix of features or a list of waveforms, with a class a row."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Features = NDArray[np.float32]
"""Rows by columns. NaN stands for null."""

Indices = NDArray[np.integer[Any]]


@dataclass(frozen=True)
class Waveforms:
    """Signals of any lengths, laid end to end. NaN marks an invalid sample.

    Indexing picks rows, as it does of a matrix, and copies no samples.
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

    def __getitem__(self, rows: Indices | NDArray[np.bool_] | slice) -> Self:
        return type(self)(self.samples, self.starts[rows], self.lengths[rows])

    def __iter__(self) -> Iterator[NDArray[np.float32]]:
        for start, length in zip(self.starts, self.lengths, strict=True):
            yield self.samples[start : start + length]


Inputs = Features | Waveforms


@dataclass(frozen=True)
class TrainingData:
    """Labelled rows.

    Attributes:
        x: The inputs. With `rows`, there may be more of them than are learned from.
        y: Each row's class, from 0 to `n_classes - 1`. A class may have no rows.
        n_classes: How many probabilities the classifier is to give for a row.
        groups: Each row's subject, as a number. A learner that sets rows aside keeps these whole.
        weights: How much each row counts; all the same if None.
        rows: Where in `x` each row is, so that a fold needs no copy of it; all of `x` if None.
    """

    x: Inputs
    y: Indices
    n_classes: int
    groups: Indices
    weights: NDArray[np.float64] | None = None
    rows: Indices | None = None

    def __len__(self) -> int:
        return len(self.y)

    def take(self, chosen: Indices | NDArray[np.bool_] | slice) -> "TrainingData":
        """Return some of the rows, without copying their inputs."""
        rows = np.arange(len(self)) if self.rows is None else self.rows
        weights = None if self.weights is None else self.weights[chosen]
        return TrainingData(
            self.x, self.y[chosen], self.n_classes, self.groups[chosen], weights, rows[chosen]
        )

    def inputs(self) -> Inputs:
        """Return the inputs of these rows alone."""
        return self.x if self.rows is None else self.x[self.rows]

    def row_weights(self) -> NDArray[np.float64]:
        """Return the rows' weights, scaled to a mean of one."""
        return np.ones(len(self)) if self.weights is None else self.weights / self.weights.mean()


def as_features(x: Inputs) -> Features:
    """Return the inputs as a contiguous float32 matrix."""
    if isinstance(x, Waveforms):
        raise TypeError("This learner takes features, not waveforms.")
    return np.ascontiguousarray(x, dtype=np.float32)


def as_waveforms(x: Inputs) -> Waveforms:
    """Return the inputs as waveforms. The rows of a matrix are signals of one length."""
    return x if isinstance(x, Waveforms) else Waveforms.of(x)
