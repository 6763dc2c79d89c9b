"""Entropy, the Kolmogorov-Smirnov test and Tsipouras's rules. NaN marks a gap in the intervals."""

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import quantile_of_sorted, sorted_values
from featurestore.features.af import ks_reference
from featurestore.features.measures import mean_and_sd

ENTROPY_BINS = 16
OUTLIER_SHARE = 0.05
# Below this the Kolmogorov series is 1 to twelve places; above it, these terms give as many.
LEAST_LAMBDA = 0.2
SERIES_TERMS = 20
# The rules compare an interval with the mean of the five nearest: itself and two to either side.
NEIGHBOURS = 2


@kernel
def shannon_entropy(rr_s: Floats) -> float:
    """Return the entropy, in nats, of the intervals between the 5th and the 95th percentile.

    The 16 bins span all of the intervals. It is NaN if none lies between those percentiles.
    """
    ordered = sorted_values(rr_s)
    low = quantile_of_sorted(ordered, OUTLIER_SHARE)
    high = quantile_of_sorted(ordered, 1 - OUTLIER_SHARE)
    counts, kept = np.zeros(ENTROPY_BINS), 0
    for interval in ordered:
        if low <= interval <= high:
            spread = ordered[-1] - ordered[0]
            place = (interval - ordered[0]) / spread if spread > 0 else 0.0
            counts[min(int(place * ENTROPY_BINS), ENTROPY_BINS - 1)] += 1
            kept += 1
    entropy = 0.0
    for count in counts:
        if count:
            entropy += count / kept * np.log(kept / count)
    return entropy if kept else np.nan


@kernel
def ks_probability(ratios: Floats) -> float:
    """Return the significance of the distance of RR(i)/RR(i−1) from that of the reference AF."""
    ordered = sorted_values(ratios)
    count = len(ordered)
    if count == 0:
        return np.nan
    distance = 0.0
    for i in range(count):
        standard = (ordered[i] - ks_reference.LOCATION) / ks_reference.SCALE
        expected = (1 + np.exp(-standard)) ** -ks_reference.SHAPE
        distance = max(distance, expected - i / count, (i + 1) / count - expected)
    root = np.sqrt(count * ks_reference.N_RATIOS / (count + ks_reference.N_RATIOS))
    return _kolmogorov((root + 0.12 + 0.11 / root) * distance)


@kernel
def _kolmogorov(lambda_: float) -> float:
    if lambda_ < LEAST_LAMBDA:
        return 1.0
    total = 0.0
    for j in range(1, SERIES_TERMS + 1):
        total += (2 if j % 2 else -2) * np.exp(-2 * (j * lambda_) ** 2)
    return total


@kernel
def arrhythmic_beats(rr_s: Floats) -> float:
    """Return how many intervals meet any of the four rules; NaN if none has both neighbours."""
    tested = arrhythmic = 0
    for i in range(1, len(rr_s) - 1):
        if not np.isnan(rr_s[i - 1] + rr_s[i] + rr_s[i + 1]):
            mrr = mean_and_sd(rr_s[max(i - NEIGHBOURS, 0) : i + NEIGHBOURS + 1])[0]
            tested += 1
            arrhythmic += _meets_a_rule(rr_s[i - 1], rr_s[i], rr_s[i + 1], mrr)
    return arrhythmic if tested else np.nan


@kernel
def _meets_a_rule(rr1: float, rr2: float, rr3: float, mrr: float) -> bool:
    """Apply Bin's rules 1 to 4, in the paper's own symbols."""
    one_early = 1.2 * rr2 < rr1 and 1.3 * rr2 < rr3
    pair_then_pause = (
        abs(rr1 - rr2) < 0.3 * mrr and min(rr1, rr2) < 0.8 * mrr and rr3 > 0.6 * (rr1 + rr2)
    )
    pause_then_pair = (
        abs(rr3 - rr2) < 0.3 * mrr and min(rr2, rr3) < 0.8 * mrr and rr1 > 0.6 * (rr2 + rr3)
    )
    one_late = rr2 > 1.5 * mrr and 1.5 * rr2 < 3 * mrr
    return one_early or pair_then_pause or pause_then_pair or one_late
