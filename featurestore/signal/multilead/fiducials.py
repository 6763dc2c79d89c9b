"""One set of onsets and offsets for all leads, from the delineator's reading of each."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats, Indices, Singles
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import take_rows
from featurestore.signal.delineation.cnn import BOUNDS, DelineatorNetwork, describe, find_bounds
from featurestore.signal.delineation.templates import LENGTH, R_INDEX, cut_beats, mean_beat
from featurestore.signal.filters import rebin
from featurestore.signal.qrs.candidates import WORK_HZ
from featurestore.signal.qrs.r_peaks import dominant_peaks

# The median beat has this rate whatever the recording's, and the span of the delineator's template.
BEAT_HZ = 500.0
OVERSAMPLING = round(BEAT_HZ / WORK_HZ)
BEAT_LENGTH, ANCHOR = OVERSAMPLING * LENGTH, OVERSAMPLING * R_INDEX
MS_PER_SAMPLE = 1000 / BEAT_HZ
LAST = BEAT_LENGTH - 1
# Room for the isoelectric level before a complex, and for the ST segment after it.
EDGE = 50

N_BOUNDS = len(BOUNDS)
P_BOUNDS, T_BOUNDS = BOUNDS.index("p_onset"), BOUNDS.index("t_onset")
# A wave begins with the earliest lead and ends with the latest, but one lead's error would then be
# everyone's. A mean of the earlier leads, or of the later, hardly moves when any one is lost.
EARLY_SHARES, LATE_SHARES = (0.1, 0.6), (0.4, 0.9)
LEAST_P_PROBABILITY = 0.8
LEAST_T_PROBABILITY = 0.1


class Fiducials(NamedTuple):
    """Samples of the median beat; NaN for a wave that isn't there."""

    p_onset: float
    p_offset: float
    qrs_onset: float
    qrs_offset: float
    t_onset: float
    t_offset: float


@kernel
def bounds_by_lead(
    median: Floats,
    is_live: Flags,
    slopes: Singles,
    positions: Floats,
    members: Indices,
    network: DelineatorNetwork,
) -> tuple[Floats, Floats]:
    """Return each live lead's bounds in samples of the median beat, and their probabilities."""
    bounds, probabilities = (
        np.full((len(median), N_BOUNDS), np.nan),
        np.zeros((len(median), N_BOUNDS)),
    )
    intervals = positions[1:] - positions[:-1]
    for lead in range(len(median)):
        if not is_live[lead]:
            continue
        # The delineator expects each lead's own R peak in the middle, and upright.
        peaks, signs = dominant_peaks(
            rebin(median[lead], float(OVERSAMPLING)), WORK_HZ, np.full(1, R_INDEX)
        )
        shift = peaks[0] - R_INDEX
        rows, owned = cut_beats(slopes[lead], positions + shift, np.full(len(positions), signs[0]))
        mean, variance, coverage = mean_beat(take_rows(rows, members), take_rows(owned, members))
        found, chances = find_bounds(
            describe(mean, variance, coverage, len(members), intervals), network
        )
        for bound in range(N_BOUNDS):
            bounds[lead, bound] = (found[bound] + shift) * OVERSAMPLING
            probabilities[lead, bound] = chances[bound]
    return bounds, probabilities


@kernel
def global_fiducials(bounds: Floats, probabilities: Floats, quality: Floats) -> Fiducials:
    """Return the bounds that hold for all leads, and forget those that a lead is unsure of."""
    points = np.empty(N_BOUNDS)
    for bound in range(N_BOUNDS):
        weights = (probabilities[:, bound] * quality) ** 2
        low, high = EARLY_SHARES if bound % 2 == 0 else LATE_SHARES
        points[bound] = _trimmed_mean(bounds[:, bound], weights, low, high)
    for first, least in ((P_BOUNDS, LEAST_P_PROBABILITY), (T_BOUNDS, LEAST_T_PROBABILITY)):
        chances = (probabilities[:, first] + probabilities[:, first + 1]) / 2
        # A wave may be flat in half of the leads.
        if not _trimmed_mean(chances, quality * (chances > 0), 0.5, 1.0) > least:
            points[first : first + 2] = np.nan
        for lead, chance in enumerate(chances):
            if chance <= least or np.isnan(points[first]):
                bounds[lead, first : first + 2] = np.nan
    p_onset, p_offset, qrs_onset, qrs_offset, t_onset, t_offset = points
    if not EDGE < qrs_onset < qrs_offset - 1 < LAST - EDGE:
        return Fiducials(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan)
    p_offset, t_onset = min(p_offset, qrs_onset), max(t_onset, qrs_offset)
    if not 0 <= p_onset < p_offset:
        p_onset = p_offset = np.float64(np.nan)
    if not t_onset < t_offset <= LAST:
        t_onset = t_offset = np.float64(np.nan)
    return Fiducials(p_onset, p_offset, qrs_onset, qrs_offset, t_onset, t_offset)


@kernel
def _trimmed_mean(values: Floats, weights: Floats, low: float, high: float) -> float:
    """Return the mean of the weighted quantiles from `low` to `high`; NaN with no weight."""
    total = result = 0.0
    for weight in weights:
        total += weight
    for i, value in enumerate(values):
        below = 0.0
        for j, other in enumerate(values):
            below += weights[j] / total if other < value or (other == value and j < i) else 0.0
        if weights[i] > 0:
            result += value * max(min(below + weights[i] / total, high) - max(below, low), 0.0)
    return result / (high - low) if total > 0 else np.nan
