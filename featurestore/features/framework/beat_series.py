"""The beats of a stretch of recording, with all that is known of each, apart from any signal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore._jit.arrays import ABSENT, Flags, Floats, Indices
from featurestore.signal.usability.spans import QUIET

PER_BEAT = ("samples", "positions", "preceding_rr_s", "types", "findings", "in_af", "is_visible")


@dataclass(frozen=True, kw_only=True)
class BeatSeries:
    """An entry for each beat, and the spans in which beats can't be known. All count samples.

    Attributes:
        samples: Each R peak.
        positions: Where each R peak lies between samples.
        preceding_rr_s: The interval that ends at each beat; NaN for the first, and after lost time.
        types: Each beat's place in `BEAT_TYPES`.
        findings: What `inspect_intervals` saw in the interval that ends at each beat.
        in_af: Whether each beat lies in atrial fibrillation.
        is_visible: Whether `--lead` shows each beat, which other leads or a file may have given.
        gaps: A row of (start, stop) for each run of invalid samples and each flat line.
        spans: A row of (start, stop, code) for each span of `find_unusable`.
        preceding_type: The type of the beat before the first; -1 if there is none.
    """

    samples: Indices
    positions: Floats
    preceding_rr_s: Floats
    types: Indices
    findings: NDArray[np.int8]
    in_af: Flags
    is_visible: Flags
    gaps: Indices
    spans: Indices
    preceding_type: int = ABSENT

    @property
    def lost(self) -> Indices:
        """A row of (start, stop), in order, for each gap and span that may hide a beat."""
        lost = np.concatenate([self.gaps, self.spans[self.spans[:, 2] != QUIET, :2]])
        return lost[np.argsort(lost[:, 0])]

    def between(self, start: int, stop: int) -> BeatSeries:
        """Return the part from one sample up to another."""
        first, last = np.searchsorted(self.samples, (start, stop)).tolist()
        return replace(
            self,
            **self._of_beats(slice(first, last)),
            gaps=clipped(self.gaps, start, stop),
            spans=clipped(self.spans, start, stop),
            preceding_type=int(self.types[first - 1]) if first else self.preceding_type,
        )

    def shifted(self, by: int) -> BeatSeries:
        """Return the same series, counted from `by` samples earlier."""
        return replace(
            self,
            samples=self.samples + by,
            positions=self.positions + by,
            gaps=self.gaps + by,
            spans=self.spans + np.array([by, by, 0]),
        )

    def only(self, is_kept: Flags) -> BeatSeries:
        """Return some of the beats. An interval that began at another is unknown."""
        preceding_rr_s = self.preceding_rr_s.copy()
        preceding_rr_s[1:][~is_kept[:-1]] = np.nan
        whole = replace(self, preceding_rr_s=preceding_rr_s)
        return replace(self, **whole._of_beats(is_kept))

    def followed_by(self, later: BeatSeries) -> BeatSeries:
        """Return both series as one."""
        names = (*PER_BEAT, "gaps", "spans")
        both: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(later, name)]) for name in names
        }
        return replace(self, **both)

    def _of_beats(self, chosen: slice | Flags) -> dict[str, Any]:
        return {name: getattr(self, name)[chosen] for name in PER_BEAT}


def clipped(spans: Indices, start: int, stop: int) -> Indices:
    """Return what lies between two samples of rows that begin with a start and a stop."""
    if len(spans) == 0:
        return spans
    spans = spans.copy()
    spans[:, :2] = spans[:, :2].clip(start, stop)
    return spans[spans[:, 1] > spans[:, 0]]


def complement(spans: Indices, n_samples: int) -> Indices:
    """Return a row of (start, stop) for each run of samples outside some rising, disjoint spans."""
    others = np.array([0, *spans.ravel().tolist(), n_samples], np.int64).reshape(-1, 2)
    return others[others[:, 1] > others[:, 0]]


def length(spans: Indices) -> int:
    """Return how many samples some rows of (start, stop) hold."""
    return sum(stop - start for start, stop in spans.tolist())
