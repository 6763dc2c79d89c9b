"""Rate and regularity, from three choices of intervals that noise and ectopy spoil differently."""

import numpy as np

from featurestore.features.measures import MS_PER_S, mean_and_sd
from featurestore.features.rhythm.measure import Measure, Measures, read_all, worded
from featurestore.features.rhythm.series import largest, only, smallest
from featurestore.features.rhythm.strip import Strip
from featurestore.signal.arrays import Floats
from featurestore.signal.jit import kernel
from featurestore.signal.statistics import median, quantile_of_sorted, sorted_values

RUN_LENGTH = 5  # intervals: long enough that one ectopic beat and its pause cancel out
LONGEST_PATTERN = 4  # quadrigeminy
MATCH_TOLERANCE = 0.04  # of the median interval: usual in sinus rhythm, and rare in fibrillation
# An interval is matched with those this near it, so that time grows as the length does.
MATCH_REACH = 128
JITTER = 0.01  # of the median interval: changes smaller than this are the timing's own


class Intervals:
    """RR intervals in order, with NaN for each that is left out. No change spans one of those."""

    def __init__(self, rr_s: Floats) -> None:
        self.median_ms = MS_PER_S * median(rr_s)
        self.relative = relative = rr_s * MS_PER_S / self.median_ms
        self.ordered = sorted_values(relative)
        changes = relative[1:] - relative[:-1]
        self.changes = sorted_values(np.abs(changes))
        self.dips = changes[1:] - changes[:-1]
        self.steps = relative[1:] / relative[:-1]


@kernel
def running_means(values: Floats) -> Floats:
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


@kernel
def patternless_change(values: Floats) -> float:
    """Return the least median change across 1 to 4 places: small for any pattern that repeats."""
    least = np.nan
    for lag in range(1, min(LONGEST_PATTERN + 1, len(values))):
        changes = np.empty(len(values) - lag)
        for i in range(len(changes)):
            changes[i] = abs(values[i + lag] - values[i])
        least = np.fmin(least, median(changes))
    return least


@kernel
def autocorrelation(values: Floats) -> float:
    """Return the mean product of neighbours' deviations, over the variance."""
    mean, sd, _ = mean_and_sd(values)
    total, pairs = 0.0, 0
    for i in range(1, len(values)):
        product = (values[i] - mean) * (values[i - 1] - mean)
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


def _change(percent: int) -> Measure[Intervals]:
    return Measure(
        f"{{}}_change_p{percent}_ratio",
        f"The {percent}th percentile of the change between successive {{}}, over their median.",
        lambda rr: quantile_of_sorted(rr.changes, percent / 100),
    )


_EXTREMES: Measures[Intervals] = (
    Measure("{}_median_ms", "The median of the {}.", lambda rr: rr.median_ms),
    Measure(
        "{}_longest_ms", "The longest of the {}.", lambda rr: rr.median_ms * largest(rr.ordered)
    ),
    Measure(
        "{}_longest_ratio",
        "The longest of the {}, over their median.",
        lambda rr: largest(rr.ordered),
    ),
    Measure(
        "{}_shortening_ratio",
        "The least ratio of one of the {} to the one before.",
        lambda rr: smallest(rr.steps),
    ),
    Measure(
        "{}_lengthening_ratio",
        "The greatest ratio of one of the {} to the one before.",
        lambda rr: largest(rr.steps),
    ),
    Measure(
        "{}_dip_ratio",
        "The most that one of the {} falls short of both neighbours together, over their median.",
        lambda rr: largest(rr.dips),
    ),
    Measure(
        "{}_spike_ratio",
        "The most that one of the {} exceeds both neighbours together, over their median.",
        lambda rr: -smallest(rr.dips),
    ),
    Measure(
        "{}_autocorrelation_ratio",
        "The correlation of successive {}: positive with breathing, 0 in fibrillation, negative "
        "with ectopy.",
        lambda rr: autocorrelation(rr.relative),
    ),
    Measure(
        "{}_entropy_nats",
        "The sample entropy of the {} (m = 1, within 4 % of their median).",
        lambda rr: surprise_nats(rr.relative),
    ),
    _change(50),
    _change(90),
)
_DETAILS: Measures[Intervals] = (
    Measure(
        "{}_shortest_ms", "The shortest of the {}.", lambda rr: rr.median_ms * smallest(rr.ordered)
    ),
    Measure(
        "{}_shortest_ratio",
        "The shortest of the {}, over their median.",
        lambda rr: smallest(rr.ordered),
    ),
    Measure(
        "{}_p75_ratio",
        "The 75th percentile of the {}, over their median.",
        lambda rr: quantile_of_sorted(rr.ordered, 0.75),
    ),
    Measure(
        "{}_patternless_change_ratio",
        "The least median change across one to four {}, over their median: high only if no "
        "pattern repeats.",
        lambda rr: patternless_change(rr.relative),
    ),
    _change(75),
)
_OF_NORMAL: Measures[Intervals] = (
    Measure(
        "{}_fastest_run_ms",
        "The least mean of five successive {}.",
        lambda rr: rr.median_ms * smallest(running_means(rr.relative)),
    ),
    Measure(
        "{}_scatter_ratio",
        "How far apart the Poincaré points of the {} lie: small for the clusters of ectopy, large "
        "in fibrillation.",
        lambda rr: scatter(rr.relative),
    ),
)
_OF_QUIET: Measures[Intervals] = (
    Measure(
        "{}_slowest_run_ms",
        "The greatest mean of five successive {}.",
        lambda rr: rr.median_ms * largest(running_means(rr.relative)),
    ),
    Measure(
        "{}_dip_prominence_ratio",
        "The deepest dip in the {}, over the median one: high for a lone premature beat.",
        lambda rr: largest(rr.dips) / (median(np.abs(rr.dips)) + JITTER),
    ),
)

_DETECTED = worded(_EXTREMES, "detected_rr", "RR intervals as detected")
_NORMAL = worded(
    _EXTREMES + _DETAILS + _OF_NORMAL, "normal_rr", "RR intervals between beats of usual shape"
)
_QUIET = worded(_EXTREMES + _DETAILS + _OF_QUIET, "quiet_rr", "RR intervals clear of noise")
MEASURES = _DETECTED + _NORMAL + _QUIET


def summarise(strip: Strip) -> dict[str, float]:
    """Return the `MEASURES`."""
    return (
        read_all(_DETECTED, Intervals(strip.segment.intervals_s))
        | read_all(_NORMAL, Intervals(only(strip.rr_s, strip.is_normal)))
        | read_all(_QUIET, Intervals(only(strip.rr_s, strip.is_quiet)))
    )
