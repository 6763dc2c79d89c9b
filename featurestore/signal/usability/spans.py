"""The spans of a signal in which no beat can be trusted, and what they make of a segment.

Spans are rows of (start, stop, code), in samples, rising and disjoint.
"""

import numpy as np

from featurestore._jit.arrays import Flags, Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import highest, median
from featurestore.signal.gaps import stretch_numbers
from featurestore.signal.qrs.candidates import at_work_rate
from featurestore.signal.sequences import ConvNet, best_labels, run_network
from featurestore.signal.usability.frames import (
    ECG,
    FIBRILLATION,
    FRAME,
    FRAME_S,
    NOISE,
    NOT_ECG,
    TOO_FAST,
    band_by_frame,
    network_input,
    shipped_network,
)

__all__ = [
    "FIBRILLATION",
    "NOISE",
    "NOT_ECG",
    "QUIET",
    "REASONS",
    "TOO_FAST",
    "find_unusable",
    "outside_spans",
    "unusable_reason",
    "without_spans",
]

REASONS = ("noise", "too_fast", "not_ecg", "fibrillation")
"""The word for each code but `QUIET`."""
QUIET = ECG + 1
"""Baseline alone amid ECG, as in a pause: it holds no beat, but the interval across it is true."""

FASTEST_RATE_BPM = 330.0
# By code, and last for ECG, in log odds: what a frame gains, and what a span's two ends cost.
# Noise and fibrillation were commoner among the examples than they are in recordings. Runs of
# flutter last seconds, so fibrillation is the cheapest to enter.
FRAME_BONUS = np.array([-1.0, 0.0, 0.0, -1.0, 0.0], np.float32)
CHANGE_COSTS = np.array([4.0, 8.0, 10.0, 3.0, 0.0], np.float32)
# Shares of the usual QRS peak. P waves stay under the first. Fibrillation may be fine, but under
# the second it is asystole, or the atrial fibrillation that a pause lays bare.
QUIET_PEAK, QUIET_FIBRILLATION_PEAK = 0.3, 0.1
# A lead that has come off hums or hisses: its samples differ more than this many times the ECG's.
QUIET_ROUGHNESS = 2.0
# Any 2 s of ECG hold a beat, from 30 a minute.
FRAMES_WITH_A_BEAT = 4


def find_unusable(
    signal: Floats,
    fs_hz: float,
    stretches: Indices,
    coarse: Singles | None = None,
    network: ConvNet | None = None,
) -> Indices:
    """Return the spans of a bridged signal with these usable stretches.

    A pause is told from noise by the ECG around it, so pass minutes where there are minutes. A
    caller that has the signal `at_work_rate` passes it as `coarse`.
    """
    coarse = at_work_rate(signal, fs_hz) if coarse is None else coarse
    return _find_spans(signal, float(fs_hz), stretches, coarse, network or shipped_network())


@kernel
def _find_spans(
    signal: Floats, fs_hz: float, stretches: Indices, coarse: Singles, network: ConvNet
) -> Indices:
    band = band_by_frame(coarse)
    if len(band) < FRAMES_WITH_A_BEAT - 1 or len(stretches) == 0:
        return np.empty((0, 3), np.int64)
    scores = run_network(network, network_input(band))
    middles = np.empty(len(band), np.int64)
    for frame in range(len(band)):
        middles[frame] = int((frame + 0.5) * FRAME_S * fs_hz)
    stretch = stretch_numbers(middles, stretches)
    for frame in range(len(band)):
        for code in range(len(FRAME_BONUS)):
            scores[frame, code] = (scores[frame, code] + FRAME_BONUS[code]) * (stretch[frame] >= 0)
    codes = best_labels(scores, CHANGE_COSTS)
    # A lead is an ECG or it isn't. Amid ECG, what looks like a pulse is a run of very wide beats.
    if 0 < _count(codes, NOT_ECG) < _count(codes, ECG):
        for frame in range(len(band)):
            scores[frame, NOT_ECG] = -np.inf
        codes = best_labels(scores, CHANGE_COSTS)
    if _count(codes, ECG) < len(codes):
        _mark_quiet(codes, stretch, *_peaks_and_roughness(band, signal, FRAME_S * fs_hz))
    return _as_spans(codes, FRAME_S * fs_hz, stretches)


@kernel
def _count(codes: Indices, code: int) -> int:
    count = 0
    for each in codes:
        count += each == code
    return count


@kernel
def _mark_quiet(codes: Indices, stretch: Indices, peaks: Floats, roughness: Floats) -> None:
    """Give `QUIET` to frames that are far smaller than the ECG: the network sees no size."""
    qrs_peaks, ecg_roughness = np.full(len(codes), np.nan), np.full(len(codes), np.nan)
    run = 0
    for frame in range(len(codes)):
        run = run + 1 if codes[frame] == ECG and stretch[frame] >= 0 else 0
        if run and run % FRAMES_WITH_A_BEAT == 0:
            qrs_peaks[frame] = highest(peaks[frame + 1 - FRAMES_WITH_A_BEAT : frame + 1], 1.0)
            ecg_roughness[frame] = roughness[frame]
    qrs_peak, roughest = median(qrs_peaks), QUIET_ROUGHNESS * median(ecg_roughness)
    start = 0
    for stop in range(1, len(codes) + 1):
        if stop < len(codes) and codes[stop] == codes[start]:
            continue
        code = codes[start]
        is_fine = median(peaks[start:stop]) < QUIET_FIBRILLATION_PEAK * qrs_peak
        if code != ECG and (code != FIBRILLATION or is_fine):
            for frame in range(start, stop):
                if peaks[frame] < QUIET_PEAK * qrs_peak and roughness[frame] < roughest:
                    codes[frame] = QUIET
            _return_edges(codes[start:stop])
        start = stop
    _join_quiet(codes, peaks, QUIET_PEAK * qrs_peak)


@kernel
def _join_quiet(codes: Indices, peaks: Floats, small: float) -> None:
    """Join two quiet spans across frames that are as small: P waves alone may pass for an ECG."""
    last = -1
    for frame in range(len(codes)):
        if codes[frame] == QUIET:
            if last >= 0:
                codes[last:frame] = QUIET
            last = frame
        elif codes[frame] != ECG or peaks[frame] >= small:
            last = -1


@kernel
def _return_edges(codes: Indices) -> None:
    """Give a span's loud first or last frame back to the ECG if the next is quiet: it is a beat."""
    if len(codes) > 2:
        for edge, inner in ((0, 1), (-1, -2)):
            if codes[edge] != QUIET and codes[inner] == QUIET:
                codes[edge] = ECG


@vector_kernel
def _peaks_and_roughness(
    band: Singles, signal: Floats, frame_samples: float
) -> tuple[Floats, Floats]:
    """Return each frame's peak in the band, and the sum of its unfiltered absolute differences."""
    peaks, roughness = np.zeros(len(band)), np.zeros(len(band))
    for frame in range(len(band)):
        samples = signal[int(frame * frame_samples) :][: int(frame_samples)]
        for i in range(FRAME):
            peaks[frame] = max(peaks[frame], abs(band[frame, i]))
        for i in range(len(samples) - 1):
            roughness[frame] += abs(samples[i + 1] - samples[i])
    return peaks, roughness


@kernel
def _as_spans(codes: Indices, frame_samples: float, stretches: Indices) -> Indices:
    """Return each run of frames that aren't ECG, less the gaps. The last frame reaches the end."""
    spans = np.empty((len(codes) + len(stretches), 3), np.int64)
    count = first = row = 0
    for frame in range(1, len(codes) + 1):
        if frame < len(codes) and codes[frame] == codes[first]:
            continue
        start = round(first * frame_samples)
        stop = round(frame * frame_samples) if frame < len(codes) else stretches[-1, 1]
        while row < len(stretches) and stretches[row, 0] < stop:
            spans[count, 0] = max(start, stretches[row, 0])
            spans[count, 1] = min(stop, stretches[row, 1])
            spans[count, 2] = codes[first]
            count += codes[first] != ECG and spans[count, 0] < spans[count, 1]
            if stretches[row, 1] > stop:
                break
            row += 1
        first = frame
    return spans[:count]


def outside_spans(beats: Indices, spans: Indices) -> Flags:
    """Return whether each beat lies in no span."""
    return stretch_numbers(beats, np.ascontiguousarray(spans[:, :2])) < 0


def without_spans(stretches: Indices, spans: Indices) -> Indices:
    """Return the stretches in which intervals hold: those given, less all spans but the quiet."""
    if len(spans) == 0:
        return stretches
    edges = np.concatenate([stretches, spans[spans[:, 2] != QUIET, :2]])
    # Each span lies within a stretch, so the edges in order open and close what is left by turns.
    left = np.sort(edges, axis=None).reshape(-1, 2)
    return left[left[:, 1] > left[:, 0]]


def unusable_reason(spans: Indices, usable_samples: int, rr_s: Floats) -> str | None:
    """Return why a segment with these spans and intervals can't be measured; None if it can.

    Any fibrillation is a reason, since the rest would pass for the segment's rhythm. The other
    spans are one if they cover over half of the `usable_samples`, which are those outside gaps.
    """
    if len(spans):
        samples = np.bincount(spans[:, 2], spans[:, 1] - spans[:, 0], QUIET)[: len(REASONS)]
        if samples[FIBRILLATION]:
            return REASONS[FIBRILLATION]
        if 2 * samples.sum() > usable_samples:
            return REASONS[samples.argmax()]
    return REASONS[TOO_FAST] if median(rr_s) < 60 / FASTEST_RATE_BPM else None
