"""Rate and regularity, from three choices of intervals that noise and ectopy spoil differently."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import median, quantile_of_sorted, sorted_values
from featurestore._jit.simd import Lanes, filled, load_or, lower
from featurestore.features.measures import MS_PER_S, fill, mean_and_sd
from featurestore.features.rhythm.analysis import Analysis
from featurestore.features.rhythm.columns import columns_of
from featurestore.features.rhythm.morphology.series import (
    differences,
    largest,
    magnitudes,
    only,
    smallest,
)

RUN_LENGTH = 5  # intervals: long enough that one ectopic beat and its pause cancel out
LONGEST_PATTERN = 4  # quadrigeminy
MATCH_TOLERANCE = 0.04  # of the median interval: usual in sinus rhythm, and rare in fibrillation
# An interval is matched with those this near it, so that time grows as the length does.
MATCH_REACH = 128
WIDTH = 16
JITTER = 0.01  # of the median interval: changes smaller than this are the timing's own


class Regularity(NamedTuple):
    """A series of intervals. Each ratio of a time is to the median interval."""

    median_ms: Annotated[float, "The median of the {}."]
    shortest_ms: Annotated[float, "The shortest of the {}."]
    longest_ms: Annotated[float, "The longest of the {}."]
    fastest_run_ms: Annotated[float, "The least mean of five successive {}."]
    slowest_run_ms: Annotated[float, "The greatest mean of five successive {}."]
    shortest_ratio: Annotated[float, "The shortest of the {}, over their median."]
    p75_ratio: Annotated[float, "The 75th percentile of the {}, over their median."]
    longest_ratio: Annotated[float, "The longest of the {}, over their median."]
    change_p50_ratio: Annotated[
        float, "The median change between successive {}, over their median."
    ]
    change_p75_ratio: Annotated[
        float, "The 75th percentile of the change between successive {}, over their median."
    ]
    change_p90_ratio: Annotated[
        float, "The 90th percentile of the change between successive {}, over their median."
    ]
    shortening_ratio: Annotated[float, "The least ratio of one of the {} to the one before."]
    lengthening_ratio: Annotated[float, "The greatest ratio of one of the {} to the one before."]
    dip_ratio: Annotated[
        float,
        "The most that one of the {} falls short of both neighbours together, over their median.",
    ]
    spike_ratio: Annotated[
        float, "The most that one of the {} exceeds both neighbours together, over their median."
    ]
    dip_prominence_ratio: Annotated[
        float, "The deepest dip in the {}, over the median one: high for a lone premature beat."
    ]
    patternless_change_ratio: Annotated[
        float,
        "The least median change across one to four {}, over their median: high only if no "
        "pattern repeats.",
    ]
    autocorrelation_ratio: Annotated[
        float,
        "The correlation of successive {}: positive with breathing, 0 in fibrillation, negative "
        "with ectopy.",
    ]
    entropy_nats: Annotated[
        float, "The sample entropy of the {} (m = 1, within 4 % of their median)."
    ]
    scatter_ratio: Annotated[
        float,
        "How far apart the Poincaré points of the {} lie: small for the clusters of ectopy, large "
        "in fibrillation.",
    ]


COLUMNS = [
    *columns_of(Regularity, "detected_rr_{}", "RR intervals as detected"),
    *columns_of(Regularity, "normal_rr_{}", "RR intervals between beats of usual shape"),
    *columns_of(Regularity, "quiet_rr_{}", "RR intervals clear of noise"),
]


@kernel
def measure(strip: Analysis, row: Floats) -> Floats:
    """Write the values of the `COLUMNS` at the start of the row, and return the rest of it."""
    row = fill(row, regularity(strip.tracing.intervals_s))
    for wanted in (strip.beats["is_normal"], strip.beats["is_quiet"]):
        row = fill(row, regularity(only(strip.beats["rr_s"], wanted)))
    return row


@kernel
def regularity(rr_s: Floats) -> Regularity:
    """Return the measures of intervals in order. NaN is one left out: no change spans it."""
    median_s = median(rr_s)
    relative, steps = np.empty(len(rr_s)), np.empty(len(rr_s))
    for i in range(len(rr_s)):
        relative[i] = rr_s[i] / median_s
        steps[i] = rr_s[i] / rr_s[i - 1] if i else np.nan
    median_ms, ordered, runs = MS_PER_S * median_s, sorted_values(relative), running_means(relative)
    changes = differences(relative, 1)
    ordered_changes, dips = sorted_values(magnitudes(changes)), differences(changes, 1)
    shortest, longest, deepest = smallest(relative), largest(relative), largest(dips)
    return Regularity(
        median_ms=median_ms,
        shortest_ms=median_ms * shortest,
        longest_ms=median_ms * longest,
        fastest_run_ms=median_ms * smallest(runs),
        slowest_run_ms=median_ms * largest(runs),
        shortest_ratio=shortest,
        p75_ratio=quantile_of_sorted(ordered, 0.75),
        longest_ratio=longest,
        change_p50_ratio=quantile_of_sorted(ordered_changes, 0.5),
        change_p75_ratio=quantile_of_sorted(ordered_changes, 0.75),
        change_p90_ratio=quantile_of_sorted(ordered_changes, 0.9),
        shortening_ratio=smallest(steps),
        lengthening_ratio=largest(steps),
        dip_ratio=deepest,
        spike_ratio=-smallest(dips),
        dip_prominence_ratio=deepest / (median(magnitudes(dips)) + JITTER),
        patternless_change_ratio=patternless_change(relative),
        autocorrelation_ratio=autocorrelation(relative),
        entropy_nats=surprise_nats(relative),
        scatter_ratio=scatter(relative),
    )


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
    for lag in range(1, LONGEST_PATTERN + 1):
        least = np.fmin(least, median(magnitudes(differences(values, lag))))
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
        earlier, later = (
            relative[max(i - MATCH_REACH, 0) : i],
            relative[i + 2 : i + MATCH_REACH + 1],
        )
        x, y = relative[i], relative[i + 1]
        least = lower(_distances(earlier, x, y), _distances(later, x, y)).min()
        nearest[i] = least if least < np.inf else np.nan
        points += least < np.inf
    return median(nearest) * np.sqrt(min(points, 2 * MATCH_REACH))


@kernel
def _distances(values: Floats, x: float, y: float) -> Lanes:
    """Return lanes whose least is the distance from (x, y) to the nearest pair of neighbours."""
    least = filled(values, WIDTH, np.inf)
    for j in range(0, len(values) - 1, WIDTH):
        xs, ys = load_or(values, j, WIDTH, np.nan), load_or(values, j + 1, WIDTH, np.nan)
        least = lower(least, abs(xs - x) + abs(ys - y))
    return least
