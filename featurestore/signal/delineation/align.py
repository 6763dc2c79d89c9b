"""From the waves of a template to those of each of its beats."""

import numpy as np

from featurestore._jit.arrays import ABSENT, Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import extreme_index, highest
from featurestore._jit.simd import filled, load_or, store
from featurestore.signal.delineation.templates import LENGTH, QRS_START, QRS_STOP, R_INDEX, TINY
from featurestore.signal.delineation.waves import (
    N_POINTS,
    P_OFFSET,
    P_ONSET,
    Q_PEAK,
    QRS_OFFSET,
    QRS_ONSET,
    R_PEAK,
    S_PEAK,
    T_OFFSET,
    T_ONSET,
    T_PEAK,
)
from featurestore.signal.gaps import stretch_numbers
from featurestore.signal.qrs.r_peaks import vertex_offset

# Flutter and fibrillation leave bumps that are half like a P wave. Hardly a beat lacks a T wave.
LEAST_P_PROBABILITY = 0.75
LEAST_T_PROBABILITY = 0.1
# Where no P wave leads the complex, as in paced rhythm, the network may take the tail of the T wave
# for one. That departs from a straight line by less than this share of the complex's height.
LEAST_P_HEIGHT = 0.007
# In samples (24 ms): anything shorter is a spike, with no room for a peak between its bounds.
SHORTEST_WAVE = 3
# A beat's wave is sought this many samples (48 ms) to either side of the template's.
FURTHEST_SHIFT = 6
WIDTH = 16  # a lane for each shift
# Each squared sample of shift must lower the squared error by this share, so noise moves no wave.
SHIFT_COST = 0.04
SHIFT_FACTORS = (
    1 + SHIFT_COST * np.arange(-FURTHEST_SHIFT, FURTHEST_SHIFT + 1, dtype=np.float32) ** 2
)
# A beat lacks the P wave if it holds under this share of it, by more than its noise explains.
LEAST_P_SHARE = 0.3
# A Q or an S wave dips below the end of its complex by this share of the R wave's height.
LEAST_DIP_SHARE = 0.01
DIP_SMOOTHING_S = 0.003


@kernel
def fit_beats(
    rows: Singles, owned: Singles, template: Singles, bounds: Floats, probabilities: Floats
) -> Floats:
    """Return each point's lag from each beat's R peak at the working rate; NaN if it is absent."""
    lags = np.full((N_POINTS, len(rows)), np.nan)
    p_onset, p_offset, qrs_onset, qrs_offset, t_onset, t_offset = bounds
    qrs_onset, qrs_offset = min(qrs_onset, R_INDEX - 1), max(qrs_offset, R_INDEX + 1)
    lags[QRS_ONSET], lags[QRS_OFFSET] = qrs_onset - R_INDEX, qrs_offset - R_INDEX
    p_probability = (probabilities[0] + probabilities[1]) / 2
    t_probability = (probabilities[-2] + probabilities[-1]) / 2
    onset, offset = p_onset, min(p_offset, qrs_onset)
    least_height = LEAST_P_HEIGHT * _height_of(template[QRS_START : QRS_STOP + 1])
    p_height = _height_of(template[round(onset) : round(offset) + 1])
    if p_probability > LEAST_P_PROBABILITY and p_height > least_height:
        _fit_wave(
            rows, owned, template, (onset, offset), (0.0, qrs_onset), LEAST_P_SHARE, lags[P_ONSET:]
        )
    if t_probability > LEAST_T_PROBABILITY:
        onset, offset = max(t_onset, qrs_offset), t_offset
        _fit_wave(
            rows,
            owned,
            template,
            (onset, offset),
            (qrs_offset, LENGTH - 1.0),
            -np.inf,
            lags[T_ONSET:],
        )
    return lags


@kernel
def _fit_wave(
    rows: Singles,
    owned: Singles,
    template: Singles,
    wave: tuple[float, float],
    room: tuple[float, float],
    least_share: float,
    lags: Floats,
) -> None:
    """Write the onset, peak and offset of one wave into the first three rows of the lags."""
    onset, offset = wave
    if not offset - onset >= SHORTEST_WAVE:
        return
    start, stop = round(onset), round(offset) + 1
    peak = start + _peak_of(template[start:stop])
    earliest = max(-FURTHEST_SHIFT, min(int(room[0]) - start, 0))
    latest = min(FURTHEST_SHIFT, max(int(room[1]) + 1 - stop, 0))
    for i in range(len(rows)):
        shift, share = _match(rows[i], owned[i], template[start:stop], start, earliest, latest)
        if share > least_share:
            for row, position in enumerate((onset, peak, offset)):
                lags[row, i] = position + shift - R_INDEX


@kernel
def _above_chord(slopes: Singles) -> Floats:
    """Return how far each sample of a wave lies above the line between its ends."""
    drift = 0.0
    for k in range(1, len(slopes)):
        drift += (slopes[k - 1] + slopes[k]) / (2 * (len(slopes) - 1))
    levels = np.zeros(len(slopes))
    for k in range(1, len(slopes)):
        levels[k] = levels[k - 1] + (slopes[k - 1] + slopes[k]) / 2 - drift
    return levels


@kernel
def _height_of(slopes: Singles) -> float:
    levels = _above_chord(slopes)
    return highest(levels, 1.0) + highest(levels, -1.0)


@kernel
def _peak_of(slopes: Singles) -> float:
    """Return where a wave is furthest from the line between its ends, on whichever side."""
    levels = _above_chord(slopes)
    top, bottom = (
        extreme_index(levels, 1, len(levels) - 1, 1.0),
        extreme_index(levels, 1, len(levels) - 1, -1.0),
    )
    peak = max(top if levels[top] >= -levels[bottom] else bottom, 1)
    return peak + vertex_offset(levels[peak - 1], levels[peak], levels[peak + 1])


@vector_kernel
def _match(
    row: Singles, owned: Singles, wave: Singles, start: int, earliest: int, latest: int
) -> tuple[float, float]:
    """Return the shift at which a beat fits the wave best, and the most of it that it may hold.

    That is the share which it does hold, plus two standard errors.
    """
    errors = filled(row, WIDTH, float(TINY))
    for k in range(len(wave)):
        misfits = load_or(row, start + earliest + k, WIDTH, 0) - wave[k]
        errors = errors + load_or(owned, start + earliest + k, WIDTH, 0) * misfits * misfits
    costs = np.empty(latest - earliest + 1, np.float32)
    store(costs, 0, errors * load_or(SHIFT_FACTORS, FURTHEST_SHIFT + earliest, WIDTH, 1))
    place = max(extreme_index(costs, 0, len(costs), -1.0), 0)
    is_inside = 0 < place < len(costs) - 1
    to_vertex = vertex_offset(costs[place - 1], costs[place], costs[place + 1]) if is_inside else 0
    best = earliest + place
    span, own = row[start + best : start + best + len(wave)], owned[start + best :]
    products = wave_powers = beat_powers = filled(row, WIDTH, float(TINY) / WIDTH)
    for k in range(0, len(wave), WIDTH):
        beat, usual = load_or(span, k, WIDTH, 0), load_or(wave, k, WIDTH, 0)
        products, beat_powers = products + beat * usual, beat_powers + beat * beat
        wave_powers = wave_powers + load_or(own, k, WIDTH, 0) * usual * usual
    product, wave_energy, beat_energy = products.sum(), wave_powers.sum(), beat_powers.sum()
    share = product / wave_energy
    unexplained = float(beat_energy / wave_energy - share * share)
    doubt = np.sqrt(max(unexplained, 0) / len(wave))
    return best + to_vertex, share + 2 * doubt


@kernel
def settle_points(
    signal: Floats, fs_hz: float, beats: Indices, signs: Floats, times: Floats, stretches: Indices
) -> Indices:
    """Return the points as samples, in order and within their stretch, with Q and S added."""
    points = np.full((N_POINTS, len(beats)), ABSENT)
    numbers = stretch_numbers(beats, stretches)
    for i, beat in enumerate(beats):
        points[R_PEAK, i] = beat
        if numbers[i] == ABSENT:
            continue
        start, stop = stretches[numbers[i], 0], stretches[numbers[i], 1]
        for point in range(P_ONSET, N_POINTS):
            if start <= times[point, i] + 0.5 < stop:
                points[point, i] = int(times[point, i] + 0.5)
        _order_within_beat(points[:, i])
        if i > 0:
            _order_between_beats(points[:, i - 1], points[:, i])
    spacing = round(DIP_SMOOTHING_S * fs_hz)
    for i, beat in enumerate(beats):
        points[Q_PEAK, i] = _dip(signal, beat, points[QRS_ONSET, i], signs[i], spacing)
        points[S_PEAK, i] = _dip(signal, beat, points[QRS_OFFSET, i], signs[i], spacing)
    return points


@kernel
def _order_within_beat(points: Indices) -> None:
    if points[QRS_ONSET] != ABSENT:
        points[QRS_ONSET] = min(points[QRS_ONSET], points[R_PEAK] - 1)
        points[P_OFFSET] = min(points[P_OFFSET], points[QRS_ONSET])
    if points[QRS_OFFSET] != ABSENT:
        points[QRS_OFFSET] = max(points[QRS_OFFSET], points[R_PEAK] + 1)
        if points[T_ONSET] != ABSENT:
            points[T_ONSET] = max(points[T_ONSET], points[QRS_OFFSET])
    _drop_if_broken(points[P_ONSET:])
    _drop_if_broken(points[T_ONSET:])


@kernel
def _order_between_beats(earlier: Indices, later: Indices) -> None:
    """A complex cuts short the T wave before it, and that T wave the P wave after it."""
    middle = (earlier[R_PEAK] + later[R_PEAK]) // 2
    if earlier[QRS_OFFSET] >= later[QRS_ONSET] != ABSENT:
        earlier[QRS_OFFSET] = min(earlier[QRS_OFFSET], middle)
        later[QRS_ONSET] = max(later[QRS_ONSET], middle + 1)
    if later[QRS_ONSET] != ABSENT:
        earlier[T_OFFSET] = min(earlier[T_OFFSET], later[QRS_ONSET] - 1)
        if earlier[T_PEAK] >= later[QRS_ONSET]:
            earlier[T_PEAK] = ABSENT
        _drop_if_broken(earlier[T_ONSET:])
    if later[P_ONSET] != ABSENT:
        later[P_ONSET] = max(later[P_ONSET], earlier[T_OFFSET], earlier[QRS_OFFSET])
        _drop_if_broken(later[P_ONSET:])


@kernel
def _drop_if_broken(wave: Indices) -> None:
    """Remove a wave (onset, peak, offset) that has no peak, or none between its bounds."""
    if wave[0] >= wave[1] or wave[1] >= wave[2] != ABSENT:
        wave[0] = wave[1] = wave[2] = ABSENT


@kernel
def _dip(signal: Floats, r_peak: int, bound: int, sign: float, spacing: int) -> int:
    """Return the lowest sample between the R peak and a bound of its complex, if it is a dip."""
    if (
        bound == ABSENT
        or min(r_peak, bound) < spacing
        or max(r_peak, bound) + spacing >= len(signal)
    ):
        return ABSENT
    edge = sign * (signal[bound - spacing] + 2 * signal[bound] + signal[bound + spacing]) / 4
    lowest, dip = edge - LEAST_DIP_SHARE * abs(sign * signal[r_peak] - edge), ABSENT
    for i in range(min(r_peak, bound) + 1, max(r_peak, bound)):
        level = sign * (signal[i - spacing] + 2 * signal[i] + signal[i + spacing]) / 4
        if level < lowest:
            lowest, dip = level, i
    return dip
