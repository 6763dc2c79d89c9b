"""The waves of one lead's median beat, between the fiducial points that hold for all leads."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import extreme_index, highest, median
from featurestore.signal.filters import moving_average
from featurestore.signal.multilead.fiducials import MS_PER_SAMPLE, Fiducials
from featurestore.signal.multilead.median_beat import MedianBeat

# A deflection is a wave if it lasts 6 ms and reaches this share of the median lead's QRS amplitude.
# That is about the customary 20 µV, and needs no unit.
SHORTEST_WAVE_MS = 6.0
LEAST_WAVE_SHARE = 0.02
# Slow waves are read off a mean of 20 ms, which cancels hum and most noise.
SMOOTHING_RADIUS = 5
# The smoothing spreads a P wave, whose ends are therefore taken this many samples further out.
P_MARGIN = 5


class PWave(NamedTuple):
    """Null where no P wave leads the complexes."""

    p_amplitude_mv: Annotated[float, "P amplitude: the largest deflection, with its sign."]
    p_positive_mv: Annotated[float, "Height of the P wave's positive part; 0 if it has none."]
    p_negative_mv: Annotated[float, "Its negative part, below 0; 0 if it has none."]
    p_duration_ms: Annotated[float, "P duration in this lead alone; null if it shows no P wave."]
    p_area_mv_ms: Annotated[float, "Net P area."]
    pr_level_mv: Annotated[float, "PR-segment deviation: its level above that at the P onset."]


class Complex(NamedTuple):
    """A wave that isn't there has the amplitude and the duration 0."""

    q_amplitude_mv: Annotated[float, "Q amplitude, below 0. A QS complex is a Q wave."]
    q_duration_ms: Annotated[float, "Q duration."]
    r_amplitude_mv: Annotated[float, "R amplitude."]
    r_duration_ms: Annotated[float, "R duration."]
    s_amplitude_mv: Annotated[float, "S amplitude, below 0."]
    s_duration_ms: Annotated[float, "S duration."]
    r_prime_amplitude_mv: Annotated[float, "Amplitude of R-prime, a second R wave."]
    r_prime_duration_ms: Annotated[float, "Duration of R-prime."]
    q_area_mv_ms: Annotated[float, "Q area."]
    r_area_mv_ms: Annotated[float, "R area."]
    s_area_mv_ms: Annotated[float, "S area."]
    r_prime_area_mv_ms: Annotated[float, "Area of R-prime."]
    qrs_positive_mv: Annotated[float, "Highest point of the QRS complex."]
    qrs_negative_mv: Annotated[float, "Lowest point of the QRS complex."]
    qrs_amplitude_mv: Annotated[float, "Peak-to-peak QRS amplitude."]
    qrs_area_mv_ms: Annotated[float, "Net QRS area."]
    qrs_duration_ms: Annotated[float, "QRS duration in this lead alone."]
    intrinsicoid_ms: Annotated[
        float, "Intrinsicoid deflection (R-peak time): from the QRS onset to the last R peak."
    ]


class Repolarisation(NamedTuple):
    """The ST segment and the T wave."""

    st_j_mv: Annotated[float, "ST level at the J point."]
    st_60_mv: Annotated[float, "ST level 60 ms after the J point."]
    st_80_mv: Annotated[float, "ST level 80 ms after the J point."]
    st_slope_mv_s: Annotated[float, "ST slope, from 20 to 80 ms after the J point."]
    t_amplitude_mv: Annotated[float, "T amplitude: the largest deflection, with its sign."]
    t_positive_mv: Annotated[float, "Height of the T wave's positive part; 0 if it has none."]
    t_negative_mv: Annotated[float, "Its negative part, below 0; 0 if it has none."]
    t_duration_ms: Annotated[float, "T duration in this lead alone; null if it shows no T wave."]
    t_peak_to_end_ms: Annotated[float, "Tpeak-Tend: from this lead's T peak to the T offset."]
    t_area_mv_ms: Annotated[float, "Net ST-T area, from the J point to the T offset."]
    t_qrs_ratio: Annotated[float, "T amplitude over the peak-to-peak QRS amplitude."]


class LeadWaves(NamedTuple):
    """All the waves of one lead."""

    p: PWave
    qrs: Complex
    st_t: Repolarisation


@kernel
def least_wave_mv(beat: MedianBeat) -> float:
    """Return the smallest deflection that counts as a wave of a complex."""
    start, stop = round(beat.fiducials.qrs_onset), round(beat.fiducials.qrs_offset) + 1
    amplitudes = np.full(len(beat.samples), np.nan)
    for lead, is_live in enumerate(beat.is_live):
        if is_live:
            lowest, top = extremes(beat.samples[lead, start:stop])
            amplitudes[lead] = top - lowest
    return LEAST_WAVE_SHARE * median(amplitudes)


@kernel
def lead_waves(beat: MedianBeat, lead: int, least_mv: float) -> LeadWaves:
    """Return the waves of a live lead."""
    row, own_ms = beat.samples[lead], np.diff(beat.lead_bounds[lead]) * MS_PER_SAMPLE
    qrs = _complex(row, beat.fiducials, own_ms[2], least_mv)
    st_t = _repolarisation(row, beat.fiducials, own_ms[4], qrs.qrs_amplitude_mv)
    return LeadWaves(_p_wave(row, beat.fiducials, own_ms[0]), qrs, st_t)


@kernel
def _p_wave(row: Floats, at: Fiducials, duration_ms: float) -> PWave:
    """The P wave stands on the line between its ends, as atrial repolarisation lowers the PR."""
    if np.isnan(at.p_onset):
        return PWave(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan)
    wave = p_wave_of(row, at)
    bottom, top = deflections(wave)
    return PWave(
        p_amplitude_mv=top if top >= -bottom else bottom,
        p_positive_mv=top,
        p_negative_mv=bottom,
        p_duration_ms=duration_ms,
        p_area_mv_ms=wave.sum() * MS_PER_SAMPLE,
        pr_level_mv=-_level(row, round(at.p_onset), SMOOTHING_RADIUS),
    )


@kernel
def p_wave_of(row: Floats, at: Fiducials) -> Floats:
    """Return the smoothed P wave, less the line between its ends."""
    last = max(min(at.p_offset + P_MARGIN, at.qrs_onset - SMOOTHING_RADIUS), at.p_onset + 1)
    wave = _smoothed(row, max(round(at.p_onset) - P_MARGIN, 0), round(last) + 1)
    first, rise = wave[0], (wave[-1] - wave[0]) / max(len(wave) - 1, 1)
    for k in range(len(wave)):
        wave[k] -= first + rise * k
    return wave


@kernel
def _complex(row: Floats, at: Fiducials, duration_ms: float, least_mv: float) -> Complex:
    start, stop = round(at.qrs_onset), round(at.qrs_offset) + 1
    # A row for each of Q, R, S and R-prime, which point down and up by turns.
    amplitudes, durations, areas = np.zeros(4), np.zeros(4), np.zeros(4)
    wave, first, last_r = 0, start, np.nan
    while first < stop and wave < 4:
        is_up, end = row[first] > 0, first
        while end < stop and (row[end] > 0) == is_up:
            end += 1
        peak = extreme_index(row, first, end, 1.0 if is_up else -1.0)
        span_ms = (
            _crossing(row, end, start, stop) - _crossing(row, first, start, stop)
        ) * MS_PER_SAMPLE
        # What runs into the J point without turning back is the ST segment's shift.
        is_shift = end == stop and abs(row[peak] - row[stop - 1]) < least_mv and wave > 0
        if abs(row[peak]) >= least_mv and span_ms >= SHORTEST_WAVE_MS and not is_shift:
            wave += (wave % 2 == 1) != is_up
            if wave < 4:
                if abs(row[peak]) > abs(amplitudes[wave]):
                    amplitudes[wave], last_r = row[peak], float(peak) if is_up else last_r
                durations[wave] += span_ms
                areas[wave] += row[first:end].sum() * MS_PER_SAMPLE
        first = end
    bottom, top = extremes(row[start:stop])
    return Complex(
        q_amplitude_mv=amplitudes[0],
        q_duration_ms=durations[0],
        r_amplitude_mv=amplitudes[1],
        r_duration_ms=durations[1],
        s_amplitude_mv=amplitudes[2],
        s_duration_ms=durations[2],
        r_prime_amplitude_mv=amplitudes[3],
        r_prime_duration_ms=durations[3],
        q_area_mv_ms=areas[0],
        r_area_mv_ms=areas[1],
        s_area_mv_ms=areas[2],
        r_prime_area_mv_ms=areas[3],
        qrs_positive_mv=top,
        qrs_negative_mv=bottom,
        qrs_amplitude_mv=top - bottom,
        qrs_area_mv_ms=row[start:stop].sum() * MS_PER_SAMPLE,
        qrs_duration_ms=duration_ms,
        intrinsicoid_ms=(last_r - at.qrs_onset) * MS_PER_SAMPLE,
    )


@kernel
def _crossing(row: Floats, index: int, start: int, stop: int) -> float:
    """Return where the row crosses zero just before the index, or else the complex's end."""
    if index in (start, stop):
        return float(min(index, stop - 1))
    return index - row[index] / (row[index] - row[index - 1])


@kernel
def _repolarisation(
    row: Floats, at: Fiducials, duration_ms: float, qrs_mv: float
) -> Repolarisation:
    j_point = round(at.qrs_offset)
    st_20 = _level(row, j_point + round(20 / MS_PER_SAMPLE), SMOOTHING_RADIUS)
    st_80 = _level(row, j_point + round(80 / MS_PER_SAMPLE), SMOOTHING_RADIUS)
    top = bottom = largest = peak = area = np.nan
    if not np.isnan(at.t_onset):
        start, stop = round(at.t_onset), round(at.t_offset) + 1
        wave = _smoothed(row, start, stop)
        bottom, top = deflections(wave)
        largest = top if top >= -bottom else bottom
        peak = start + extreme_index(wave, 0, len(wave), 1.0 if top >= -bottom else -1.0)
        area = row[j_point + 1 : stop].sum() * MS_PER_SAMPLE
    return Repolarisation(
        st_j_mv=_level(row, j_point + 1, 1),
        st_60_mv=_level(row, j_point + round(60 / MS_PER_SAMPLE), SMOOTHING_RADIUS),
        st_80_mv=st_80,
        st_slope_mv_s=(st_80 - st_20) / 0.06,
        t_amplitude_mv=largest,
        t_positive_mv=top,
        t_negative_mv=bottom,
        t_duration_ms=duration_ms,
        t_peak_to_end_ms=(at.t_offset - peak) * MS_PER_SAMPLE,
        t_area_mv_ms=area,
        t_qrs_ratio=largest / qrs_mv,
    )


@kernel
def extremes(values: Floats) -> tuple[float, float]:
    """Return the lowest and the highest value."""
    return -highest(values, -1.0), highest(values, 1.0)


@kernel
def deflections(wave: Floats) -> tuple[float, float]:
    """Return how far a wave goes below 0 and above it, each with its sign."""
    bottom, top = extremes(wave)
    return min(bottom, 0.0), max(top, 0.0)


@kernel
def _smoothed(row: Floats, start: int, stop: int) -> Floats:
    first = max(start - SMOOTHING_RADIUS, 0)
    smoothed = moving_average(row[first : stop + SMOOTHING_RADIUS], SMOOTHING_RADIUS)
    return smoothed[start - first : stop - first]


@kernel
def _level(row: Floats, index: int, radius: int) -> float:
    return row[max(index - radius, 0) : index + radius + 1].mean()
