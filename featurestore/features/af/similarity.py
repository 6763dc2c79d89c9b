"""How alike a segment's beats are: Boscarino's correlations of every pair."""

import numpy as np

from featurestore._jit.arrays import ABSENT, Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.vectors import count_correlated_pairs, standardise_columns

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
    # A column for each beat. Zeros pad the shorter complexes.
    complexes, tips = np.zeros((max(longest, 1), count)), np.zeros((2 * reach + 1, count))
    column = 0
    for i in range(len(peaks)):
        if _is_whole(onsets[i], peaks[i], offsets[i], reach, len(signal)):
            for k, value in enumerate(signal[onsets[i] : offsets[i] + 1]):
                complexes[k, column] = value
            for k, value in enumerate(signal[peaks[i] - reach : peaks[i] + reach + 1]):
                tips[k, column] = value
            column += 1
    standardise_columns(complexes)
    standardise_columns(tips)
    in_qrs, at_r, in_both = count_correlated_pairs(complexes, tips, HIGH_CORRELATION)
    pairs = count * (count - 1) / 2
    return in_qrs / pairs, at_r / pairs, in_both / pairs


@kernel
def _is_whole(onset: int, peak: int, offset: int, reach: int, length: int) -> bool:
    return ABSENT < onset < offset and reach <= peak < length - reach
