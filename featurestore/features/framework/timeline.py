"""A whole recording as its beats alone: what the sets of episodes and of recordings measure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore._jit.arrays import Flags, Floats, Indices
from featurestore.features.framework.beat_series import BeatSeries
from featurestore.features.framework.recording import Readable
from featurestore.signal.usability.spans import FIBRILLATION


@dataclass(eq=False, kw_only=True)
class Timeline:
    """The same however the recording is cut into segments, and 26 bytes a beat.

    Attributes:
        duration_s: The recording's length.
        time_s: Each R peak.
        interval_s: The interval that ends at each beat; NaN for the first, and after lost time.
        beat_types: Each beat's place in `BEAT_TYPES`.
        in_af: Whether each beat lies in atrial fibrillation.
        findings: What `inspect_intervals` saw in each interval.
        has_signal: False for a recording of beats alone.
        fibrillation_s: A row of (start, stop) for each span of VF, in order. Rows may touch.
    """

    duration_s: float
    time_s: Floats
    interval_s: Floats
    beat_types: Indices
    in_af: Flags
    findings: NDArray[np.int8]
    has_signal: bool
    fibrillation_s: Floats

    @staticmethod
    def of(series: BeatSeries, recording: Readable) -> "Timeline":
        """Return the timeline of a series, which counts from the start of its recording."""
        spans, fs_hz = series.spans, recording.fs_hz
        return Timeline(
            duration_s=recording.n_samples / fs_hz,
            time_s=series.positions / fs_hz,
            interval_s=series.preceding_rr_s,
            beat_types=series.types,
            in_af=series.in_af,
            findings=series.findings,
            has_signal=recording.has_signal,
            fibrillation_s=np.ascontiguousarray(spans[spans[:, 2] == FIBRILLATION, :2] / fs_hz),
        )

    @staticmethod
    def joined(parts: Sequence["Timeline"]) -> "Timeline":
        """Return the timeline of one recording's consecutive parts."""
        if len(parts) == 1:
            return parts[0]
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name, value in vars(parts[0]).items()
            if isinstance(value, np.ndarray)
        }
        return replace(parts[-1], **arrays)
