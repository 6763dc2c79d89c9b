"""`compressed`: what Laudato's wearable would send for each 2 s frame, and its reconstruction."""

import functools
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from featurestore._jit.arrays import Flags, Floats, Indices
from featurestore.features.framework.declaration import (
    FLOAT32,
    FLOAT64,
    INT32,
    Column,
    FeatureSet,
    Parameter,
)
from featurestore.features.framework.segment import Segment
from featurestore.signal.filters import resample
from featurestore.signal.qrs.pan_tompkins import pan_tompkins

FRAME_SAMPLES = 256
FS_HZ = 128.0
FRAME_S = FRAME_SAMPLES / FS_HZ
RATIOS = (2, 4, 6, 8)
# The paper gives no rule for stopping. No more atoms than this can be told apart from others.
ATOMS_PER_MEASUREMENT = 0.5
# What is left of the measurements once they are explained as well as single precision holds them.
NEGLIGIBLE_RESIDUAL = 1e-6


def power_information(frames_mv: Floats, threshold_mv: float) -> Flags:
    """Return which samples lie further than the threshold from their frame's mean (equation 1)."""
    return np.abs(frames_mv - frames_mv.mean(axis=-1, keepdims=True)) > threshold_mv


def sensing_matrix(piv: Flags, ratio: int) -> Floats:
    """Return Φ: the vector, and below each row the same rotated by the ratio (equation 2).

    Where the ratio doesn't divide the frame, the number of rows is rounded down.
    """
    return piv[_rotations(ratio)].astype(np.float64)


def compress(frame_mv: Floats, piv: Flags, ratio: int) -> Floats:
    """Return y = Φx."""
    return sensing_matrix(piv, ratio) @ frame_mv


def reconstruct(measurements_mv: Floats, piv: Flags, ratio: int) -> Floats:
    """Return the frame that orthogonal matching pursuit finds in the dictionary (equation 6).

    A vector with no bit set measures nothing, and gives a frame of zeros.
    """
    dictionary = mexican_hat_dictionary()
    atoms = int(ATOMS_PER_MEASUREMENT * len(measurements_mv))
    return dictionary @ pursue(sensing_matrix(piv, ratio) @ dictionary, measurements_mv, atoms)


def pursue(atoms: Floats, target: Floats, most_atoms: int) -> Floats:
    """Return the weights of the few columns of `atoms` that best add up to the target.

    scikit-learn's pursuit needs columns of length 1. Scaling them so favours the atoms that the
    sensing hardly sees, and at high ratios the result is then further off than a flat line.
    """
    weights, residual = np.zeros(atoms.shape[1]), target
    chosen: list[int] = []
    enough = NEGLIGIBLE_RESIDUAL * np.linalg.norm(target)
    while len(chosen) < most_atoms and np.linalg.norm(residual) > enough:
        best = int(np.argmax(np.abs(residual @ atoms)))
        if best in chosen:
            break
        chosen.append(best)
        weights[chosen] = np.linalg.lstsq(atoms[:, chosen], target, rcond=None)[0]
        residual = target - atoms @ weights
    return weights


def prd_percent(frame: Floats, reconstructed: Floats) -> float:
    """Return the percentage root-mean-square difference: the error's size against the frame's."""
    size = np.linalg.norm(frame)
    return float(100 * np.linalg.norm(frame - reconstructed) / size) if size else np.nan


@functools.cache
def mexican_hat_dictionary() -> Floats:
    """Return Ψ by [sample, atom]: hats of widths 2, 4 ... 256, then ones (equations 3 to 5)."""
    samples = np.arange(FRAME_SAMPLES)[:, None]
    atoms = []
    for power in range(1, FRAME_SAMPLES.bit_length()):
        width = 2**power
        u = (samples - np.arange(0, FRAME_SAMPLES, width)) / width
        atoms.append(2 / (np.sqrt(3 * width) * np.pi**0.25) * (1 - u**2) * np.exp(-(u**2) / 2))
    return np.hstack([*atoms, np.ones((FRAME_SAMPLES, 1))])


@functools.cache
def _rotations(ratio: int) -> Indices:
    shifts = ratio * np.arange(FRAME_SAMPLES // ratio)[:, None]
    return (np.arange(FRAME_SAMPLES) - shifts) % FRAME_SAMPLES


def compress_frames(
    segment: Segment, *, threshold_mv: float, reconstruct: bool
) -> dict[str, NDArray[Any]]:
    """Return a row for each whole frame that holds no gap; none if the unit is unknown."""
    signal = resample(segment.bridged, segment.fs_hz, FS_HZ)
    numbers = np.flatnonzero(_measurable_frames(segment))
    frames = signal[numbers[:, None] * FRAME_SAMPLES + np.arange(FRAME_SAMPLES)]
    pivs = power_information(frames, threshold_mv)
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
            measurements[i] = compress(frame, piv, ratio)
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
    reconstructed = reconstruct(compress(frame, piv, ratio), piv, ratio)
    return prd_percent(frame, reconstructed)


COMPRESSED = FeatureSet(
    name="compressed",
    version=2,
    description=(
        "The compressed sensing of [Laudato](references.md#laudato): frames of 256 samples at 128 "
        "Hz, unfiltered and in the recorded polarity. A frame that holds a gap has no row, nor "
        "has a recording whose unit is unknown, as the threshold is in mV."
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
