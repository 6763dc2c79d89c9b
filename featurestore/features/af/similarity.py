"""How alike a segment's beats are: Boscarino's correlations of every pair."""

import numpy as np

from featurestore.signal.arrays import ABSENT, Floats, Indices
from featurestore.signal.jit import kernel, vector_kernel

# The paper gives neither threshold. This is the usual one for matching a beat to a template.
HIGH_CORRELATION = 0.9
# "Its two neighbouring samples", at the paper's 300 Hz.
R_REACH_S = 1 / 300


@kernel
def similarity_ratios(
    signal: Floats, fs_hz: float, onsets: Indices, peaks: Indices, offsets: Indices
) -> tuple[float, float, float]:
    """Return the shares of pairs of beats that are alike in QRS, at R, and in both.

    Beats whose QRS lacks a bound are left out. All three are NaN if fewer than two remain.
    """
    reach = max(1, round(R_REACH_S * fs_hz))
    count, longest = 0, 0
    for i in range(len(peaks)):
        if _is_whole(onsets[i], peaks[i], offsets[i], reach, len(signal)):
            count, longest = count + 1, max(longest, offsets[i] + 1 - onsets[i])
    complexes, tips = np.zeros((count, longest)), np.zeros((count, 2 * reach + 1))
    row = 0
    for i in range(len(peaks)):
        if _is_whole(onsets[i], peaks[i], offsets[i], reach, len(signal)):
            _standardise(signal[onsets[i] : offsets[i] + 1], complexes[row])
            _standardise(signal[peaks[i] - reach : peaks[i] + reach + 1], tips[row])
            row += 1
    in_qrs, at_r, in_both = _count_alike(complexes, tips)
    pairs = count * (count - 1) / 2
    return in_qrs / pairs, at_r / pairs, in_both / pairs


@kernel
def _is_whole(onset: int, peak: int, offset: int, reach: int, length: int) -> bool:
    return ABSENT < onset < offset and reach <= peak < length - reach


@kernel
def _standardise(values: Floats, padded: Floats) -> None:
    """Copy the values over a row of zeros, and give the whole row mean 0 and length 1."""
    total = squares = 0.0
    for i in range(len(values)):
        padded[i] = values[i]
        total += values[i]
    for i in range(len(padded)):
        padded[i] -= total / len(padded)
        squares += padded[i] ** 2
    for i in range(len(padded)):
        padded[i] *= 1 / np.sqrt(squares)


@vector_kernel
def _count_alike(complexes: Floats, tips: Floats) -> tuple[int, int, int]:
    """Count the pairs of standardised rows that correlate: their product is their correlation."""
    in_qrs = at_r = in_both = 0
    for first in range(len(complexes)):
        for second in range(first):
            qrs_correlation = r_correlation = 0.0
            for i in range(complexes.shape[1]):
                qrs_correlation += complexes[first, i] * complexes[second, i]
            for i in range(tips.shape[1]):
                r_correlation += tips[first, i] * tips[second, i]
            in_qrs += qrs_correlation > HIGH_CORRELATION
            at_r += r_correlation > HIGH_CORRELATION
            in_both += (qrs_correlation > HIGH_CORRELATION) & (r_correlation > HIGH_CORRELATION)
    return in_qrs, at_r, in_both
