"""Rate and regularity, from three choices of RR intervals that noise and ectopy spoil differently."""

import numpy as np

from featurestore.features.measures import MS_PER_S, mean_and_sd, ratio
from featurestore.features.rhythm.measure import Measure, worded
from featurestore.features.rhythm.series import largest, only, smallest
from featurestore.features.rhythm.strip import Strip
from featurestore.signal.arrays import Floats
from featurestore.signal.jit import kernel
from featurestore.signal.statistics import median, quantile_of_sorted, sorted_values

RUN_LENGTH = 5  # intervals: long enough that one ectopic beat and its pause cancel out
STEADY_CHANGE = 0.03  # of the median interval: usual in sinus rhythm, and rare in fibrillation
MATCH_TOLERANCE = 0.04
# Intervals are matched with this many that follow, so that time grows as the length does.
MATCH_REACH = 128
# Changes smaller than this share of the median interval are the timing's own jitter.
JITTER = 0.01


class Intervals:
    """RR intervals in order, with NaN for each that is left out. No change spans one of those."""

    def __init__(self, rr_s: Floats) -> None:
        self._ordered_s = sorted_values(rr_s)
        self.median_s = quantile_of_sorted(self._ordered_s, 0.5)
        self.relative = relative = rr_s / self.median_s
        self.mean, self.sd, _ = mean_and_sd(relative)
        changes = relative[1:] - relative[:-1]
        self._ordered_changes = sorted_values(np.abs(changes))
        self.steps = relative[1:] / relative[:-1]
        self.bends = changes[1:] - changes[:-1]
        self.runs_s = _running_means(rr_s)

    def quantile_ms(self, share: float) -> float:
        """Return a quantile of the intervals."""
        return MS_PER_S * quantile_of_sorted(self._ordered_s, share)

    def quantile(self, share: float) -> float:
        """Return a quantile of the intervals, over their median."""
        return quantile_of_sorted(self._ordered_s, share) / self.median_s

    def change(self, share: float) -> float:
        """Return a quantile of the change from one interval to the next, over their median."""
        return quantile_of_sorted(self._ordered_changes, share)

    def change_across(self, lag: int) -> float:
        """Return the median change to the interval `lag` places on, over the median interval."""
        return median(np.abs(self.relative[lag:] - self.relative[:-lag]))

    def least_change(self) -> float:
        """Return the least median change across 1 to 4 places: small for any repeating pattern."""
        return min(self.change(0.5), *map(self.change_across, (2, 3, 4)))

    def steady_share(self) -> float:
        """Return the share of changes that are slight."""
        changes = self._ordered_changes
        return ratio(changes.searchsorted(STEADY_CHANGE), len(changes))


@kernel
def autocorrelation(values: Floats, lag: int) -> float:
    """Return the mean product of deviations `lag` places apart, over the variance. Skips NaN."""
    mean, sd, _ = mean_and_sd(values)
    total, pairs = 0.0, 0
    for i in range(lag, len(values)):
        product = (values[i] - mean) * (values[i - lag] - mean)
        if not np.isnan(product):
            total += product
            pairs += 1
    return total / pairs / sd**2


@kernel
def surprise_nats(relative: Floats) -> float:
    """Return the sample entropy (m = 1), with half a match added so that it is always finite."""
    singles = doubles = pairs = 0
    for i in range(len(relative) - 1):
        later = relative[i + 1 : i + 1 + MATCH_REACH]
        for j in range(len(later) - 1):
            first, second = abs(relative[i] - later[j]), abs(relative[i + 1] - later[j + 1])
            is_known = not np.isnan(first + second)
            pairs += is_known
            singles += is_known & (first < MATCH_TOLERANCE)
            doubles += (first < MATCH_TOLERANCE) & (second < MATCH_TOLERANCE)
    return -np.log((doubles + 0.5) / (singles + 1)) if pairs else np.nan


@kernel
def scatter(relative: Floats) -> float:
    """Return how far the points of the Poincaré plot are from their nearest neighbours.

    The median distance is multiplied by the root of their number, so that it doesn't shrink as
    they grow. Ectopic beats make a few tight clusters, and fibrillation one wide cloud.
    """
    nearest, points = np.empty(max(len(relative) - 1, 0)), 0
    for i in range(len(nearest)):
        least = np.inf
        for j in range(max(i - MATCH_REACH, 0), min(i + MATCH_REACH, len(nearest))):
            distance = abs(relative[i] - relative[j]) + abs(relative[i + 1] - relative[j + 1])
            least = distance if distance < least and abs(i - j) > 1 else least
        nearest[i] = least if least < np.inf else np.nan
        points += least < np.inf
    return median(nearest) * np.sqrt(min(points, 2 * MATCH_REACH))


@kernel
def _running_means(values: Floats) -> Floats:
    """Return the mean of each run of values, passing over those that are NaN."""
    known, total = np.empty(len(values)), 0
    for value in values:
        known[total] = value
        total += not np.isnan(value)
    means = np.zeros(max(total - RUN_LENGTH + 1, 0))
    for i in range(len(means)):
        for k in range(RUN_LENGTH):
            means[i] += known[i + k] / RUN_LENGTH
    return means


_MEASURES: tuple[Measure[Intervals], ...] = (
    Measure("{}_median_ms", "The median of {}.", lambda rr: rr.quantile_ms(0.5)),
    Measure("{}_mean_ms", "The mean of {}.", lambda rr: MS_PER_S * rr.mean * rr.median_s),
    Measure("{}_shortest_ms", "The shortest of {}.", lambda rr: rr.quantile_ms(0.0)),
    Measure("{}_longest_ms", "The longest of {}.", lambda rr: rr.quantile_ms(1.0)),
    Measure(
        "{}_fastest_run_ms",
        "The least mean of five in a row of {}.",
        lambda rr: MS_PER_S * smallest(rr.runs_s),
    ),
    Measure(
        "{}_slowest_run_ms",
        "The greatest mean of five in a row of {}.",
        lambda rr: MS_PER_S * largest(rr.runs_s),
    ),
    Measure(
        "{}_shortest_ratio", "The shortest of {}, over the median.", lambda rr: rr.quantile(0.0)
    ),
    Measure(
        "{}_p10_ratio", "The 10th percentile of {}, over the median.", lambda rr: rr.quantile(0.1)
    ),
    Measure(
        "{}_p75_ratio", "The 75th percentile of {}, over the median.", lambda rr: rr.quantile(0.75)
    ),
    Measure("{}_longest_ratio", "The longest of {}, over the median.", lambda rr: rr.quantile(1.0)),
    Measure(
        "{}_change_p25_ratio",
        "The 25th percentile of the change between {}, over their median.",
        lambda rr: rr.change(0.25),
    ),
    Measure(
        "{}_change_median_ratio",
        "The median change between {}, over their median.",
        lambda rr: rr.change(0.5),
    ),
    Measure(
        "{}_change_p75_ratio",
        "The 75th percentile of the change between {}, over their median.",
        lambda rr: rr.change(0.75),
    ),
    Measure(
        "{}_change_p90_ratio",
        "The 90th percentile of the change between {}, over their median.",
        lambda rr: rr.change(0.9),
    ),
    Measure(
        "{}_change_max_ratio",
        "The largest change between {}, over their median.",
        lambda rr: rr.change(1.0),
    ),
    Measure(
        "{}_shortening_ratio",
        "Among {}, the least ratio of one to the one before.",
        lambda rr: smallest(rr.steps),
    ),
    Measure(
        "{}_lengthening_ratio",
        "Among {}, the greatest ratio of one to the one before.",
        lambda rr: largest(rr.steps),
    ),
    Measure(
        "{}_dip_ratio",
        "Among {}, the most that one falls short of both neighbours, summed, over the median.",
        lambda rr: largest(rr.bends),
    ),
    Measure(
        "{}_spike_ratio",
        "Among {}, the most that one exceeds both neighbours, summed, over the median.",
        lambda rr: -smallest(rr.bends),
    ),
    Measure(
        "{}_dip_prominence_ratio",
        "The deepest dip in {}, over the median one: high for a lone premature beat.",
        lambda rr: largest(rr.bends) / (median(np.abs(rr.bends)) + JITTER),
    ),
    Measure(
        "{}_alternate_change_ratio",
        "The median change to the next but one of {}, over their median: low in bigeminy.",
        lambda rr: rr.change_across(2),
    ),
    Measure(
        "{}_patternless_change_ratio",
        "The least median change across one to four of {}, over their median: high only if no pattern repeats.",
        Intervals.least_change,
    ),
    Measure(
        "{}_steady_ratio",
        "The share of changes between {} that are under 3 % of their median.",
        Intervals.steady_share,
    ),
    Measure(
        "{}_autocorrelation_ratio",
        "The correlation of each of {} with the next: positive with breathing, 0 in fibrillation, negative with ectopy.",
        lambda rr: autocorrelation(rr.relative, 1),
    ),
    Measure(
        "{}_autocorrelation_2_ratio",
        "The correlation of each of {} with the next but one.",
        lambda rr: autocorrelation(rr.relative, 2),
    ),
    Measure(
        "{}_entropy_nats",
        "The sample entropy of {} (m = 1, within 4 % of their median).",
        lambda rr: surprise_nats(rr.relative),
    ),
    Measure(
        "{}_scatter_ratio",
        "How far apart the Poincaré points of {} lie: small for ectopy's clusters, large in fibrillation.",
        lambda rr: scatter(rr.relative),
    ),
)

DETECTED = worded(_MEASURES, "detected_rr", "all the detected RR intervals")
NORMAL = worded(_MEASURES, "normal_rr", "the RR intervals between beats of usual shape")
QUIET = worded(_MEASURES, "quiet_rr", "the RR intervals clear of noise")


def detected_intervals(strip: Strip) -> Intervals:
    """Return every interval, as the detector gave it."""
    return Intervals(strip.segment.intervals_s)


def normal_intervals(strip: Strip) -> Intervals:
    """Return the intervals that neither noise nor a ventricular beat touches."""
    return Intervals(only(strip.rr_s, strip.is_normal))


def quiet_intervals(strip: Strip) -> Intervals:
    """Return the intervals with no noise nearby, those of ectopic beats included."""
    return Intervals(only(strip.rr_s, strip.is_quiet))
