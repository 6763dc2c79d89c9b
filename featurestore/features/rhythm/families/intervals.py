"""Rate and regularity, from three choices of intervals that noise and ectopy spoil differently."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import median, quantile_of_sorted, sorted_values
from featurestore._jit.vectors import distance_to_pairs
from featurestore.features.columns import columns_of
from featurestore.features.measures import (
    MS_PER_S,
    are_equal,
    differences,
    entropy_matches,
    mean_and_sd,
)
from featurestore.features.rhythm.analysis import Analysis
from featurestore.features.rhythm.morphology.series import (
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
JITTER = 0.01  # of the median interval: changes smaller than this are the timing's own


class Regularity(NamedTuple):
    """A series of intervals. Each ratio of a time is to the median interval."""

    median_ms: Annotated[float, "Median of the {}."]
    shortest_ms: Annotated[float, "Minimum of the {}."]
    longest_ms: Annotated[float, "Maximum of the {}."]
    fastest_run_ms: Annotated[float, "Lowest moving average of five {}."]
    slowest_run_ms: Annotated[float, "Highest moving average of five {}."]
    shortest_ratio: Annotated[float, "Minimum of the {}, over their median."]
    p75_ratio: Annotated[float, "75th percentile of the {}, over their median."]
    longest_ratio: Annotated[float, "Maximum of the {}, over their median."]
    change_p50_ratio: Annotated[
        float, "Median absolute successive difference of the {}, over their median."
    ]
    change_p75_ratio: Annotated[
        float,
        "75th percentile of the absolute successive differences of the {}, over their median.",
    ]
    change_p90_ratio: Annotated[
        float,
        "90th percentile of the absolute successive differences of the {}, over their median.",
    ]
    shortening_ratio: Annotated[float, "Lowest ratio of one of the {} to the one before."]
    lengthening_ratio: Annotated[float, "Highest ratio of one of the {} to the one before."]
    dip_ratio: Annotated[
        float, "Highest second difference of the {}, over their median: a premature beat."
    ]
    spike_ratio: Annotated[
        float, "Lowest second difference of the {}, negated, over their median: a pause."
    ]
    dip_prominence_ratio: Annotated[
        float,
        "Highest second difference of the {}, over the median absolute one: high for an isolated "
        "premature beat.",
    ]
    patternless_change_ratio: Annotated[
        float,
        "Lowest median absolute difference of the {} at lags 1 to 4, over their median: high in "
        "AF, low in bigeminy to quadrigeminy.",
    ]
    autocorrelation_ratio: Annotated[
        float,
        "Lag-1 autocorrelation of the {}: positive in sinus arrhythmia, 0 in AF, negative with "
        "ectopy.",
    ]
    entropy_nats: Annotated[
        float, "Sample entropy of the {} (m = 1, r = 4 % of their median). Null if all are equal."
    ]
    scatter_ratio: Annotated[
        float,
        "Median nearest-neighbour distance in the Poincaré plot of the {}, scaled for their "
        "number: small for the clusters of ectopy, large in AF.",
    ]


class Intervals(NamedTuple):
    """The family."""

    detected: Annotated[
        Regularity, columns_of(Regularity, "detected_rr_{}", "RR intervals as detected")
    ]
    normal: Annotated[
        Regularity,
        columns_of(Regularity, "normal_rr_{}", "RR intervals between beats of the dominant shape"),
    ]
    quiet: Annotated[Regularity, columns_of(Regularity, "quiet_rr_{}", "noise-free RR intervals")]


@kernel
def measure(analysis: Analysis) -> Intervals:
    """Return the family's measures."""
    beats = analysis.beats
    return Intervals(
        detected=regularity(analysis.inputs.preceding_rr_s),
        normal=regularity(only(beats["rr_s"], beats["is_normal"])),
        quiet=regularity(only(beats["rr_s"], beats["is_quiet"])),
    )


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
    varies = np.nan if are_equal(rr_s) else 1.0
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
        autocorrelation_ratio=varies * autocorrelation(relative),
        entropy_nats=varies * smoothed_entropy_nats(relative),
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
def smoothed_entropy_nats(relative: Floats) -> float:
    """Return the sample entropy (m = 1), with half a match added so that it is always finite."""
    matches = entropy_matches(relative, 1, MATCH_TOLERANCE, MATCH_REACH - 1)
    return -np.log((matches.longer + 0.5) / (matches.shorter + 1)) if matches.compared else np.nan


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
        least = min(distance_to_pairs(earlier, x, y), distance_to_pairs(later, x, y))
        nearest[i] = least if least < np.inf else np.nan
        points += least < np.inf
    return median(nearest) * np.sqrt(min(points, 2 * MATCH_REACH))
