"""How alike a segment's beats are: Boscarino's correlations of every pair."""

import numpy as np

from featurestore._jit.arrays import ABSENT, Floats, Indices
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.simd import Lanes, filled, load_or, root, store, where

# The paper gives neither threshold. This is the usual one for matching a beat to a template.
HIGH_CORRELATION = 0.9
# "Its two neighbouring samples", at the paper's 300 Hz.
R_REACH_S = 1 / 300
WIDTH = 32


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
    complexes, tips = np.zeros((longest, count)), np.zeros((2 * reach + 1, count))
    column = 0
    for i in range(len(peaks)):
        if _is_whole(onsets[i], peaks[i], offsets[i], reach, len(signal)):
            for k, value in enumerate(signal[onsets[i] : offsets[i] + 1]):
                complexes[k, column] = value
            for k, value in enumerate(signal[peaks[i] - reach : peaks[i] + reach + 1]):
                tips[k, column] = value
            column += 1
    _standardise(complexes)
    _standardise(tips)
    in_qrs, at_r, in_both = _count_alike(complexes, tips)
    pairs = count * (count - 1) / 2
    return in_qrs / pairs, at_r / pairs, in_both / pairs


@kernel
def _is_whole(onset: int, peak: int, offset: int, reach: int, length: int) -> bool:
    return ABSENT < onset < offset and reach <= peak < length - reach


@vector_kernel
def _standardise(columns: Floats) -> None:
    """Give each column mean 0 and length 1, so that the product of two is their correlation."""
    for first in range(0, columns.shape[1], WIDTH):
        totals = squares = filled(columns[0], WIDTH, 0)
        for i in range(len(columns)):
            totals = totals + load_or(columns[i], first, WIDTH, 0)
        means = totals / len(columns)
        for i in range(len(columns)):
            deviations = load_or(columns[i], first, WIDTH, 0) - means
            squares = squares + deviations * deviations
        scales = 1 / root(squares)
        for i in range(len(columns)):
            store(columns[i], first, (load_or(columns[i], first, WIDTH, 0) - means) * scales)


@vector_kernel
def _count_alike(complexes: Floats, tips: Floats) -> tuple[int, int, int]:
    """Count the pairs of standardised columns that correlate."""
    in_qrs = at_r = in_both = filled(tips[0], WIDTH, 0)
    for beat in range(tips.shape[1]):
        for first in range(0, beat, WIDTH):
            qrs_alike, r_alike = _alike(complexes, beat, first), _alike(tips, beat, first)
            in_qrs, at_r, in_both = (
                in_qrs + qrs_alike,
                at_r + r_alike,
                in_both + qrs_alike * r_alike,
            )
    return int(in_qrs.sum()), int(at_r.sum()), int(in_both.sum())


@vector_kernel
def _alike(columns: Floats, beat: int, first: int) -> Lanes:
    """Return 1 for each earlier beat from `first` on that this one is like, and else 0."""
    correlations = filled(columns[0], WIDTH, 0)
    for i in range(len(columns)):
        correlations = correlations + columns[i, beat] * load_or(columns[i, :beat], first, WIDTH, 0)
    return where(correlations > HIGH_CORRELATION, filled(columns[0], WIDTH, 1), 0)
