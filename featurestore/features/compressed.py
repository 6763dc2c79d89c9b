"""`compressed`: what Laudato's wearable would send for each 2 s frame."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from featurestore.features import sensing
from featurestore.features.declaration import FLOAT32, FLOAT64, INT32, Column, FeatureSet, Parameter
from featurestore.features.segment import Segment
from featurestore.features.sensing import FRAME_SAMPLES
from featurestore.signal.arrays import Flags, Floats
from featurestore.signal.pan_tompkins import pan_tompkins
from featurestore.signal.resampling import resample

FS_HZ = 128.0
FRAME_S = FRAME_SAMPLES / FS_HZ
RATIOS = (2, 4, 6, 8)


def compress_frames(
    segment: Segment, *, threshold_mv: float, reconstruct: bool
) -> dict[str, NDArray[Any]]:
    """Return a row for each whole frame that holds no gap; none if the unit is unknown."""
    signal = resample(segment.bridged, segment.fs_hz, FS_HZ)
    numbers = np.flatnonzero(_measurable_frames(segment))
    frames = signal[numbers[:, None] * FRAME_SAMPLES + np.arange(FRAME_SAMPLES)]
    pivs = sensing.power_information(frames, threshold_mv)
    beats = pan_tompkins(-signal if segment.inverted else signal, FS_HZ, "bandpass")
    beats_by_frame = np.bincount(beats // FRAME_SAMPLES, minlength=len(signal) // FRAME_SAMPLES)
    columns = {
        "start_s": segment.start_s + numbers * FRAME_S,
        "end_s": segment.start_s + (numbers + 1) * FRAME_S,
        "piv": pivs,
        "pan_tompkins_count": beats_by_frame[numbers],
    }
    for ratio in RATIOS:
        measurements = np.empty((len(frames), FRAME_SAMPLES // ratio))
        errors = np.full(len(frames), np.nan)
        for i, (frame, piv) in enumerate(zip(frames, pivs, strict=True)):
            measurements[i] = sensing.compress(frame, piv, ratio)
            if reconstruct:
                errors[i] = _reconstruction_error(frame, piv, ratio)
        columns |= {f"y_cr{ratio}_mv": measurements, f"prd_cr{ratio}_percent": errors}
    return columns


def _measurable_frames(segment: Segment) -> Flags:
    starts_s = FRAME_S * np.arange(int(segment.duration_s / FRAME_S))[:, None]
    firsts, stops = segment.stretches.T
    inside = (firsts <= starts_s * segment.fs_hz) & ((starts_s + FRAME_S) * segment.fs_hz <= stops)
    return inside.any(axis=1) & segment.calibrated


def _reconstruction_error(frame: Floats, piv: Flags, ratio: int) -> float:
    reconstructed = sensing.reconstruct(sensing.compress(frame, piv, ratio), piv, ratio)
    return sensing.prd_percent(frame, reconstructed)


COMPRESSED = FeatureSet(
    name="compressed",
    version=1,
    description=(
        "The compressed sensing of Laudato and others: frames of 256 samples at 128 Hz, unfiltered "
        "and in the recorded polarity. A frame that holds a gap has no row, nor has a recording "
        "whose unit is unknown, as the threshold is in mV."
    ),
    grain="frame",
    function=compress_frames,
    needs_rhythm=False,
    columns=(
        Column("start_s", "Time of the frame's start.", FLOAT64, is_feature=False),
        Column("end_s", "Time of the frame's end.", FLOAT64, is_feature=False),
        Column(
            "piv",
            "Power information vector: 1 for each sample beyond the threshold from the mean.",
            pa.list_(pa.int8()),
        ),
        *(
            Column(
                f"y_cr{ratio}_mv",
                f"The {FRAME_SAMPLES // ratio} measurements at a compression ratio of {ratio}.",
                pa.list_(FLOAT32),
            )
            for ratio in RATIOS
        ),
        Column(
            "pan_tompkins_count",
            "Beats that Pan-Tompkins finds in the uncompressed frame: the paper's baseline.",
            INT32,
            is_feature=False,
        ),
        *(
            Column(
                f"prd_cr{ratio}_percent",
                f"Percentage root-mean-square difference of the frame rebuilt at ratio {ratio}. "
                "Null unless `reconstruct` is set.",
                is_feature=False,
            )
            for ratio in RATIOS
        ),
    ),
    parameters=(
        Parameter("threshold_mv", 0.3, "The threshold of the vector.", minimum=0, maximum=10),
        Parameter(
            "reconstruct",
            False,
            "Whether to rebuild each frame by orthogonal matching pursuit, which is slow.",
        ),
    ),
    subsets={"piv": ["piv"], **{f"cr{ratio}": [f"y_cr{ratio}_mv"] for ratio in RATIOS}},
)
