"""The columns of `nn`, and how each follows from the NN intervals."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import median
from featurestore.features.columns import columns_of
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.segment import Segment
from featurestore.features.hrv.indices import count_beyond, poincare
from featurestore.features.measures import LEAST_SD_MS, MS_PER_S, differences, mean_and_sd
from featurestore.features.nn.selection import nn_intervals_s
from featurestore.features.nn.spectrum import HF, LENGTH_TOLERANCE, band_powers
from featurestore.signal.beat_types import UNKNOWN

# With less kept, what is left says more about the ectopy or the noise than about the sinus node.
LEAST_KEPT, LEAST_KEPT_FOR_SPECTRUM = 0.5, 0.8
FEWEST_INTERVALS, FEWEST_DIFFERENCES = 5, 3
# With more of its beats in AF, a segment's other beats may well be in it too.
MOST_AF_SHARE = 0.1


class TimeDomain(NamedTuple):
    """The indices that need no spectrum. Each is NaN, but the first, if too little is kept."""

    nn_kept_ratio: Annotated[
        float,
        "Share of the segment's time that lies in NN intervals; 0 in AF. Below 0.5 all other "
        "columns are null, and below 0.8 the spectral ones are.",
    ]
    nn_count: Annotated[float, "Number of NN intervals that the indices are of."]
    nn_mean_ms: Annotated[float, "Mean NN interval."]
    nn_median_ms: Annotated[float, "Median NN interval."]
    nn_heart_rate_bpm: Annotated[float, "Sinus rate: 60,000 over the mean NN interval."]
    nn_sdnn_ms: Annotated[float, "SDNN: standard deviation of the NN intervals."]
    nn_cvnn_ratio: Annotated[float, "Coefficient of variation: SDNN over the mean NN interval."]
    nn_rmssd_ms: Annotated[float, "RMSSD: root mean square of the successive differences."]
    nn_sdsd_ms: Annotated[float, "SDSD: standard deviation of the successive differences."]
    nn_pnn20_percent: Annotated[
        float, "pNN20: successive differences over 20 ms, per 100 intervals."
    ]
    nn_pnn50_percent: Annotated[
        float, "pNN50: successive differences over 50 ms, per 100 intervals."
    ]
    nn_sd1_ms: Annotated[float, "SD1: standard deviation across the Poincaré plot's diagonal."]
    nn_sd2_ms: Annotated[float, "SD2: standard deviation along the Poincaré plot's diagonal."]
    nn_sd2_sd1_ratio: Annotated[float, "SD2 over SD1. Null if all intervals are equal."]


class FrequencyDomain(NamedTuple):
    """The powers, and their ratios, which are NaN if all intervals are equal."""

    nn_vlf_ms2: Annotated[float, "VLF power, 0.0033 to 0.04 Hz. Needs five minutes."]
    nn_lf_ms2: Annotated[float, "LF power, 0.04 to 0.15 Hz. Needs two minutes."]
    nn_hf_ms2: Annotated[float, "HF power, 0.15 to 0.4 Hz. Needs one minute."]
    nn_total_power_ms2: Annotated[float, "Total power: VLF + LF + HF."]
    nn_lf_hf_ratio: Annotated[float, "LF over HF."]
    nn_lf_normalised_percent: Annotated[float, "LF in normalised units: 100 LF / (LF + HF)."]
    nn_hf_normalised_percent: Annotated[float, "HF in normalised units: 100 HF / (LF + HF)."]


class Nn(NamedTuple):
    """A row."""

    time_domain: TimeDomain
    frequency_domain: FrequencyDomain


COLUMNS = columns_of(Nn)
NO_SPECTRUM = FrequencyDomain(*[math.nan] * len(FrequencyDomain._fields))


def measure_nn(segment: Segment) -> Matrix:
    """Return the indices of the NN intervals that end in the segment."""
    times_s = segment.r_positions / segment.fs_hz
    nn_ms = _nn_ms(
        segment.preceding_rr_s, segment.beat_types, segment.preceding_type, segment.in_af
    )
    indices = time_domain(times_s, nn_ms, segment.duration_s)
    row = Nn(time_domain=indices, frequency_domain=frequency_domain(times_s, nn_ms, indices))
    return COLUMNS.row(np.array(sum(row, ())))


@kernel
def _nn_ms(rr_s: Floats, beat_types: Indices, preceding_type: int, in_af: Flags) -> Floats:
    """Return the interval that ends at each beat; NaN unless it is NN."""
    types, af_count = np.full(len(rr_s) + 1, preceding_type), 0
    for i in range(len(rr_s)):
        types[i + 1] = UNKNOWN if in_af[i] else beat_types[i]
        af_count += in_af[i]
    nn_ms = nn_intervals_s(rr_s, types)
    for i in range(len(nn_ms)):
        nn_ms[i] *= MS_PER_S if af_count <= MOST_AF_SHARE * len(rr_s) else np.nan
    return nn_ms


@kernel
def time_domain(times_s: Floats, nn_ms: Floats, duration_s: float) -> TimeDomain:
    """Return the indices of intervals that end at these times. No difference spans a NaN."""
    mean_ms, sdnn_ms, count = mean_and_sd(nn_ms)
    kept = _kept_share(times_s, nn_ms, duration_s)
    changes_ms = differences(nn_ms, 1)
    drift_ms, sdsd_ms, pairs = mean_and_sd(changes_ms)
    sd1_ms, sd2_ms = poincare(nn_ms)
    is_enough = kept >= LEAST_KEPT and count >= FEWEST_INTERVALS and pairs >= FEWEST_DIFFERENCES
    known = 1.0 if is_enough else np.nan
    return TimeDomain(
        nn_kept_ratio=kept,
        nn_count=known * count,
        nn_mean_ms=known * mean_ms,
        nn_median_ms=known * median(nn_ms),
        nn_heart_rate_bpm=known * 60 * MS_PER_S / mean_ms,
        nn_sdnn_ms=known * sdnn_ms,
        nn_cvnn_ratio=known * sdnn_ms / mean_ms,
        nn_rmssd_ms=known * np.sqrt(drift_ms**2 + sdsd_ms**2 * (pairs - 1) / pairs),
        nn_sdsd_ms=known * sdsd_ms,
        nn_pnn20_percent=known * 100 * count_beyond(changes_ms, 20.0) / (pairs + 1),
        nn_pnn50_percent=known * 100 * count_beyond(changes_ms, 50.0) / (pairs + 1),
        nn_sd1_ms=known * sd1_ms,
        nn_sd2_ms=known * sd2_ms,
        nn_sd2_sd1_ratio=known * sd2_ms / sd1_ms if sdnn_ms >= LEAST_SD_MS else np.nan,
    )


@kernel
def _kept_share(times_s: Floats, nn_ms: Floats, duration_s: float) -> float:
    """Return the time in NN intervals, over all but what an unbroken rhythm leaves at the ends."""
    kept_s = longest_s = 0.0
    for i, interval_ms in enumerate(nn_ms):
        if not np.isnan(interval_ms):
            kept_s += interval_ms / MS_PER_S if i else 0.0
            longest_s = max(longest_s, interval_ms / MS_PER_S)
    if kept_s == 0:
        return 0.0
    ends_s = min(times_s[0], longest_s) + min(duration_s - times_s[-1], longest_s)
    return min(kept_s / (duration_s - ends_s), 1.0)


def frequency_domain(times_s: Floats, nn_ms: Floats, indices: TimeDomain) -> FrequencyDomain:
    """Return the powers of intervals that end at these times, and have these other indices."""
    kept_s = indices.nn_count * indices.nn_mean_ms / MS_PER_S
    is_enough = kept_s >= LEAST_KEPT_FOR_SPECTRUM * LENGTH_TOLERANCE * HF.shortest_s
    if not is_enough or indices.nn_kept_ratio < LEAST_KEPT_FOR_SPECTRUM:
        return NO_SPECTRUM
    vlf, lf, hf = band_powers(times_s, nn_ms)
    lf_hf = lf / hf if indices.nn_sdnn_ms >= LEAST_SD_MS else math.nan
    return FrequencyDomain(
        nn_vlf_ms2=vlf,
        nn_lf_ms2=lf,
        nn_hf_ms2=hf,
        nn_total_power_ms2=vlf + lf + hf,
        nn_lf_hf_ratio=lf_hf,
        nn_lf_normalised_percent=100 * lf_hf / (1 + lf_hf),
        nn_hf_normalised_percent=100 / (1 + lf_hf),
    )


NN = FeatureSet(
    name="nn",
    version=1,
    description=(
        "Heart rate variability ([Task Force 1996](references.md#task-force-1996), [Brennan "
        "2001](references.md#brennan-2001)) from normal-to-normal intervals only. Intervals at "
        "ectopic, paced, missed or false beats, at gaps and in AF are left out, and no difference "
        "is taken across one. The spectrum needs longer segments than the default: give "
        "`--segment-s 300`. See [heart rate variability](hrv.md)."
    ),
    function=measure_nn,
    columns=COLUMNS,
    needs_signal=False,
    since="0.2.0",
)
