"""How each beat compares with those around it: the inputs of the networks.

What counts as normal depends on what the other beats are believed to be, so the comparison is
made again after each round of classification. Beats are compared with two templates of the normal
ones, over seconds and over minutes, and with their families: the beats that look like them.

The small factors under `squash` only put an input's usual range where it is steep. A change in any
input needs new weights.
"""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import transposed
from featurestore._jit.simd import Lanes, filled, higher, load, load_or, store
from featurestore.signal.beat_types.aami import NORMAL, SUPRAVENTRICULAR, VENTRICULAR
from featurestore.signal.beat_types.shapes import (
    ABSOLUTE_MEASURES,
    ATRIA_WIDTH,
    LATE_P_SIZE,
    LATE_P_WAVE,
    MEASURES,
    N_MEASURES,
    P_WAVE,
    QRS,
    QRS_BINS,
    SIZE,
    T_SIZE,
    T_WAVE,
    WAVE_BINS,
    WIDTH,
    Shapes,
    squash,
)

# A beat's weight in a template falls by this factor with each beat of distance.
NEAR_DECAY, FAR_DECAY = 0.8, 0.99
# And in the measures of irregularity: of normal intervals, of all, and of patterns that repeat.
JITTER_DECAY, UNREST_DECAY, PATTERN_DECAY = 0.93, 0.97, 0.9
# Where no beat is believed normal, all count a little.
LEAST_WEIGHT = 0.002
FAMILY_REACH = 64  # beats to either side
# Complexes that correlate less than this are of different families, as are sizes this far apart.
FAMILY_CORRELATION, FAMILY_SIZE = 0.8, 0.7
# Members of a family come from one atrial focus if their log intervals are within this.
FOCUS_INTERVAL = 0.2
OWN_WEIGHT = 0.2  # of a beat in its family: one that is like no other is its own mean
MOST_SHIFT = 4  # bins: a detector may mark R in one beat and S in the next
# A run starts and ends with a change of the log interval by more than this, and is then forgotten.
ABRUPT_STEP, RUN_DECAY = 0.12, 0.985
RR_LIMITS_S = (0.15, 3.0)
NEIGHBOURS = 3
# Masks of the bins before the R peak, within about 25 ms of it, and after it.
QRS_PARTS = np.repeat(np.eye(3, dtype=np.float32), (12, 6, 14), axis=1)

N_BELIEFS = 5
"""The four types, of which `UNKNOWN` is here a paced beat; and then a false detection."""
FALSE_BEAT = 4
N_FAMILY, N_TIMING, N_SIMILARITIES, N_NEIGHBOURS, N_RESIDUALS = 16, 26, 24, 16, 6
# A row of traits is what is averaged over a family. The last is 1, and so counts its members.
TIMING_TRAITS, SHAPE_TRAITS, BELIEF_TRAITS, MEMBER_COUNT = 0, 5, 10, 15
# Where each group of inputs starts. The first two need no signal.
NEIGHBOURS_START = N_TIMING
SIMILARITIES_START = NEIGHBOURS_START + N_NEIGHBOURS
MEASURES_START = SIMILARITIES_START + N_SIMILARITIES
FAMILIES_START = MEASURES_START + 2 * N_MEASURES + len(ABSOLUTE_MEASURES)
RESIDUALS_START = FAMILIES_START + 2 * N_FAMILY
N_INPUTS, N_INTERVAL_INPUTS = RESIDUALS_START + 2 * N_RESIDUALS, SIMILARITIES_START


class Timing(NamedTuple):
    """The logarithm of the interval that ends at each beat; where unknown, of one nearby."""

    log_rr: Floats
    is_known: Floats


class Families(NamedTuple):
    """For each beat, the weight of each other from its `_first_member` on."""

    by_shape: Singles
    by_focus: Singles
    """Those of its shape that also have its P wave and its interval."""


@kernel
def measure_timing(intervals_s: Floats) -> Timing:
    """Return the timing of one beat more than there are intervals."""
    log_rr, is_known = np.zeros(len(intervals_s) + 1), np.zeros(len(intervals_s) + 1)
    for i, rr_s in enumerate(intervals_s):
        if rr_s > 0:
            log_rr[i + 1] = np.log(min(max(rr_s, RR_LIMITS_S[0]), RR_LIMITS_S[1]))
            is_known[i + 1] = 1
    usual = _local_mean(log_rr, is_known, NEAR_DECAY, NEAR_DECAY)
    for i in range(len(log_rr)):
        log_rr[i] = log_rr[i] if is_known[i] else usual[i]
    return Timing(log_rr, is_known)


@kernel
def first_beliefs(timing: Timing) -> Singles:
    """Return a first guess, for each beat, of each class: it is normal unless it is early."""
    usual = _local_mean(timing.log_rr, timing.is_known, NEAR_DECAY, NEAR_DECAY)
    beliefs = np.zeros((len(usual), N_BELIEFS), np.float32)
    for i in range(len(usual)):
        beliefs[i, NORMAL] = min(max(1.2 + 6 * (timing.log_rr[i] - usual[i]), 0.05), 1.0)
    return beliefs


@vector_kernel
def find_families(shapes: Shapes, timing: Timing) -> Families:
    """Return how much each beat is like each of those near it. It is no member of its own."""
    count = len(shapes.ventricles)
    columns = transposed(shapes.ventricles, 0, SIZE + 1)
    p_columns = transposed(shapes.atria, LATE_P_WAVE, ATRIA_WIDTH)
    log_rr = timing.log_rr.astype(np.float32)
    by_shape = np.empty((count, min(count, 2 * FAMILY_REACH)), np.float32)
    by_focus = np.empty_like(by_shape)
    zero = filled(log_rr, QRS_BINS, 0)
    for i in range(count):
        first = _first_member(i, count)
        for k in range(0, by_shape.shape[1], QRS_BINS):
            qrs = p = zero
            for j in range(QRS_BINS):
                qrs = qrs + columns[j, i] * load_or(columns[j], first + k, QRS_BINS, 0)
            for j in range(WAVE_BINS):
                p = p + p_columns[j, i] * load_or(p_columns[j], first + k, QRS_BINS, 0)
            sizes = (
                load_or(columns[SIZE], first + k, QRS_BINS, 0) - columns[SIZE, i]
            ) / FAMILY_SIZE
            steps = (load_or(log_rr, first + k, QRS_BINS, 0) - log_rr[i]) / FOCUS_INTERVAL
            alike = higher(zero, (qrs - FAMILY_CORRELATION) / (1 - FAMILY_CORRELATION))
            alike = alike * higher(zero, 1 - sizes * sizes)
            p = (1 + p) * (1 + p) / 4
            store(by_shape[i], k, alike * alike * alike * alike)
            store(by_focus[i], k, alike * p * p * higher(zero, 1 - steps * steps))
        by_shape[i, i - first] = by_focus[i, i - first] = 0
    return Families(by_shape, by_focus)


@kernel
def _first_member(beat: int, count: int) -> int:
    return max(min(beat - FAMILY_REACH, count - 2 * FAMILY_REACH), 0)


@kernel
def gather_inputs(shapes: Shapes, timing: Timing, families: Families, beliefs: Singles) -> Singles:
    """Return a row of inputs for each beat, given how likely each beat is of each class."""
    count = len(beliefs)
    conducted, sinus = np.empty(count), np.empty(count)
    for i in range(count):
        conducted[i] = (beliefs[i, NORMAL] + beliefs[i, SUPRAVENTRICULAR]) ** 2 + LEAST_WEIGHT
        sinus[i] = beliefs[i, NORMAL] ** 2 + LEAST_WEIGHT
    inputs = np.empty((count, N_INPUTS), np.float32)
    traits = np.empty((count, N_FAMILY), np.float32)
    _write_timing(inputs, traits, timing, beliefs)
    _write_shapes(inputs, traits, shapes, conducted, sinus)
    _write_families(inputs, traits, families, beliefs)
    return inputs


@kernel
def gather_interval_inputs(timing: Timing, beliefs: Singles) -> Singles:
    """Return those of the inputs that need no signal."""
    inputs = np.empty((len(beliefs), N_INTERVAL_INPUTS), np.float32)
    _write_timing(inputs, np.empty((len(beliefs), N_FAMILY), np.float32), timing, beliefs)
    return inputs


@kernel
def _write(row: Singles, start: int, values: tuple[float, ...]) -> None:
    for k in range(len(values)):
        row[np.uint64(start + k)] = values[k]


@kernel
def _write_timing(inputs: Singles, traits: Singles, timing: Timing, beliefs: Singles) -> None:
    """Write how early each beat is, how irregular the rhythm, and what its neighbours seem."""
    log_rr, count = timing.log_rr, len(beliefs)
    weights, second_steps, third_steps = np.empty(count), np.zeros(count), np.zeros(count)
    for i in range(count):
        both = beliefs[i, NORMAL] * beliefs[max(i - 1, 0), NORMAL]
        weights[i] = timing.is_known[i] * (both**2 + LEAST_WEIGHT**2)
        second_steps[i] = min(abs(log_rr[i] - log_rr[max(i - 2, 0)]), 0.2)
        third_steps[i] = min(abs(log_rr[i] - log_rr[max(i - 3, 0)]), 0.2)
    second_unrest = _local_mean(second_steps, timing.is_known, PATTERN_DECAY, PATTERN_DECAY)
    third_unrest = _local_mean(third_steps, timing.is_known, PATTERN_DECAY, PATTERN_DECAY)
    steps, pairs = np.zeros(count), np.zeros(count)
    for i in range(1, count):
        steps[i], pairs[i] = min(abs(log_rr[i] - log_rr[i - 1]), 0.4), weights[i] * weights[i - 1]
    near = _local_mean(log_rr, weights, NEAR_DECAY, NEAR_DECAY)
    far = _local_mean(log_rr, weights, FAR_DECAY, FAR_DECAY)
    past = _local_mean(log_rr, weights, NEAR_DECAY**2, 0.0)
    future = _local_mean(log_rr, weights, 0.0, NEAR_DECAY**2)
    jitter = _local_mean(steps, pairs, JITTER_DECAY, JITTER_DECAY)
    near_unrest = _local_mean(steps, timing.is_known, NEAR_DECAY, NEAR_DECAY)
    far_unrest = _local_mean(steps, timing.is_known, UNREST_DECAY, UNREST_DECAY)
    since, until = _run_levels(log_rr), _run_levels(log_rr[::-1].copy())
    for i in range(count):
        own, noise = log_rr[i], jitter[i] + 0.01
        before, after = log_rr[max(i - 1, 0)], log_rr[min(i + 1, count - 1)]
        for k in range(2 * NEIGHBOURS + 1):
            j = i + k - NEIGHBOURS
            inputs[i, k] = squash(3 * (log_rr[j] - near[i])) if 0 <= j < count else 0.0
        early, pause = squash(3 * (own - near[i])), squash(3 * (after - near[i]))
        early_for_far = squash(3 * (own - far[i]))
        step, next_step = squash(6 * (own - before)), squash(6 * (after - own))
        values = (
            early_for_far,
            squash(3 * (own - past[i])) if i > 1 else 0.0,
            squash(3 * (own - future[i])) if i < count - 1 else 0.0,
            step,
            next_step,
            squash((own - near[i]) / noise / 4),
            squash((own - before) / noise / 4),
            squash((after - own) / noise / 4),
            squash(5 * ((own + after) / 2 - near[i])),
            squash(20 * jitter[i]),
            squash(10 * near_unrest[i]),
            squash(10 * far_unrest[i]),
            8 * second_unrest[i],
            8 * third_unrest[i],
            squash(3 * since[i]),
            squash(3 * until[count - 1 - i]),
            own,
            timing.is_known[i],
            timing.is_known[i + 1] if i < count - 1 else 0.0,
        )
        _write(inputs[i], 2 * NEIGHBOURS + 1, values)
        _write(traits[i], TIMING_TRAITS, (early, pause, step, next_step, early_for_far))
        place = NEIGHBOURS_START
        for j in (i - 2, i - 1, i + 1, i + 2):
            for kind in (NORMAL, SUPRAVENTRICULAR, VENTRICULAR, FALSE_BEAT):
                inputs[i, place] = beliefs[j, kind] if 0 <= j < count else kind == NORMAL
                place += 1


@kernel
def _run_levels(log_rr: Floats) -> Floats:
    """Return the sum of the abrupt steps so far: 0 after a lone early beat, negative in a run."""
    levels = np.zeros(len(log_rr))
    for i in range(1, len(log_rr)):
        step = log_rr[i] - log_rr[i - 1]
        levels[i] = RUN_DECAY * levels[i - 1] + (step if abs(step) > ABRUPT_STEP else 0.0)
    return levels


@vector_kernel
def _write_shapes(
    inputs: Singles, traits: Singles, shapes: Shapes, conducted: Floats, sinus: Floats
) -> None:
    """Write how far each wave and measure is from the templates', and from the next beats'."""
    ventricles, atria, count = shapes.ventricles, shapes.atria, len(inputs)
    near, far = (
        _templates(ventricles, conducted, NEAR_DECAY),
        _templates(ventricles, conducted, FAR_DECAY),
    )
    near_p, far_p = _templates(atria, sinus, NEAR_DECAY), _templates(atria, sinus, FAR_DECAY)
    padded = np.zeros(QRS_BINS + 2 * MOST_SHIFT, np.float32)
    for i in range(count):
        row, own, own_p = inputs[i], ventricles[i], atria[i]
        last, following = abs(i - 1) % count, i + 1 if i + 1 < count else max(i - 1, 0)
        qrs = load(own, QRS, QRS_BINS)
        near_qrs, far_qrs = load(near[i], QRS, QRS_BINS), load(far[i], QRS, QRS_BINS)
        near_norm, far_norm = (near_qrs * near_qrs).sum(), (far_qrs * far_qrs).sum()
        store(padded, MOST_SHIFT, qrs)
        best = np.float32(-1)
        for shift in range(2 * MOST_SHIFT + 1):
            best = max(best, (load(padded, shift, QRS_BINS) * near_qrs).sum())
        t_near, t_spread = _against(own, near[i], T_WAVE)
        t_far, _ = _against(own, far[i], T_WAVE)
        p_near, p_spread = _against(own_p, near_p[i], P_WAVE)
        p_far, far_p_spread = _against(own_p, far_p[i], P_WAVE)
        late_near, late_spread = _against(own_p, near_p[i], LATE_P_WAVE)
        late_far, far_late_spread = _against(own_p, far_p[i], LATE_P_WAVE)
        qrs_near = _distance((qrs * near_qrs).sum() / np.sqrt(near_norm + 1e-6))
        qrs_far = _distance((qrs * far_qrs).sum() / np.sqrt(far_norm + 1e-6))
        values = (
            qrs_near,
            qrs_far,
            _distance(best / np.sqrt(near_norm + 1e-6)),
            _distance(near_norm),
            _distance(far_norm),
            _distance((qrs * load(ventricles[last], QRS, QRS_BINS)).sum()),
            _distance((qrs * load(ventricles[following], QRS, QRS_BINS)).sum()),
            t_near,
            t_far,
            t_spread,
            p_near,
            p_far,
            p_spread,
            far_p_spread,
            late_near,
            late_far,
            late_spread,
            far_late_spread,
            _against(own_p, atria[last], LATE_P_WAVE)[0],
            _against(own_p, atria[following], LATE_P_WAVE)[0],
            _against(own, ventricles[last], T_WAVE)[0],
            _against(own, ventricles[following], T_WAVE)[0],
            squash(2.0 * (own[SIZE] - ventricles[last, SIZE])),
            squash(2.0 * (own[SIZE] - ventricles[following, SIZE])),
        )
        _write(row, SIMILARITIES_START, values)
        start, measures = MEASURES_START, load(own, MEASURES, N_MEASURES)
        from_near = measures - load(near[i], MEASURES, N_MEASURES)
        from_far = measures - load(far[i], MEASURES, N_MEASURES)
        store(row, start, from_near / (1 + abs(from_near)))
        store(row, start + N_MEASURES, from_far / (1 + abs(from_far)))
        for k in range(len(ABSOLUTE_MEASURES)):
            row[start + 2 * N_MEASURES + k] = own[ABSOLUTE_MEASURES[k]]
        wider = 2.0 * (own[WIDTH] - far[i, WIDTH])
        _write(traits[i], SHAPE_TRAITS, (qrs_far, t_far, late_far, p_far, wider))
    _write_residuals(inputs, shapes, near, near_p, sinus)


@vector_kernel
def _write_residuals(
    inputs: Singles, shapes: Shapes, near: Singles, near_p: Singles, sinus: Floats
) -> None:
    """Write what is left of each wave less its template; and that against what normal beats leave.

    Unlike a correlation, this sees a wave's size, and which part of the complex differs: a
    ventricular beat starts differently, while an aberrant one only ends so.
    """
    residuals = np.zeros((len(inputs), ATRIA_WIDTH), np.float32)
    left = np.zeros(QRS_BINS + 1, np.float32)
    for i in range(len(inputs)):
        own, usual = shapes.ventricles[i], near[i]
        gain = np.exp(own[SIZE] - usual[SIZE])
        qrs = gain * load(own, QRS, QRS_BINS) - load(usual, QRS, QRS_BINS)
        store(left, 0, qrs)
        t = gain * np.exp(own[T_SIZE]) * load(own, T_WAVE, WAVE_BINS)
        p = gain * np.exp(own[LATE_P_SIZE]) * load(shapes.atria[i], LATE_P_WAVE, WAVE_BINS)
        values = (
            _extent(qrs * load(QRS_PARTS[0], 0, QRS_BINS)),
            _extent(qrs * load(QRS_PARTS[1], 0, QRS_BINS)),
            _extent(qrs * load(QRS_PARTS[2], 0, QRS_BINS)),
            _extent(load(left, 1, QRS_BINS) - qrs),
            _extent(t - np.exp(usual[T_SIZE]) * load(usual, T_WAVE, WAVE_BINS)),
            _extent(p - np.exp(usual[LATE_P_SIZE]) * load(near_p[i], LATE_P_WAVE, WAVE_BINS)),
        )
        _write(residuals[i], 0, values)
    normal = _templates(residuals, sinus, PATTERN_DECAY)
    for i in range(len(inputs)):
        for k in range(N_RESIDUALS):
            extent = residuals[i, k]
            inputs[i, RESIDUALS_START + k] = 4 * squash(extent)
            inputs[i, RESIDUALS_START + N_RESIDUALS + k] = 4 * extent / (extent + normal[i, k])


@vector_kernel
def _extent(wave: Lanes) -> float:
    """Return the root of a wave's norm, which spreads out the small ones."""
    return np.sqrt(np.sqrt((wave * wave).sum() + 1e-4))


@vector_kernel
def _against(row: Singles, template: Singles, start: int) -> tuple[float, float]:
    """Return how far a P or T wave is from a template, and how far its members are from it."""
    wave, usual = load(row, start, WAVE_BINS), load(template, start, WAVE_BINS)
    power = (usual * usual).sum()
    return _distance((wave * usual).sum() / np.sqrt(power + 1e-6)), _distance(power)


@kernel
def _distance(correlation: float) -> float:
    """Return a distance that spreads out the correlations near 1."""
    return np.sqrt(np.sqrt(max(1.0 - correlation, 0.0) + 1e-3))


@vector_kernel
def _write_families(inputs: Singles, traits: Singles, families: Families, beliefs: Singles) -> None:
    """Write the mean traits of each beat's two families, and their sizes."""
    count, start = len(inputs), FAMILIES_START
    for i in range(count):
        for k in range(N_BELIEFS):
            traits[i, BELIEF_TRAITS + k] = beliefs[i, k]
        traits[i, MEMBER_COUNT] = 1
    for i in range(count):
        first = _first_member(i, count)
        by_shape = by_focus = filled(traits[i], N_FAMILY, 0)
        for k in range(families.by_shape.shape[1]):
            member = load(traits[first + k], 0, N_FAMILY)
            by_shape = by_shape + families.by_shape[i, k] * member
            by_focus = by_focus + families.by_focus[i, k] * member
        own = load(traits[i], 0, N_FAMILY)
        for place, sums in ((start, by_shape), (start + N_FAMILY, by_focus)):
            store(inputs[i], place, sums)
            members = inputs[i, place + MEMBER_COUNT]
            store(inputs[i], place, (sums + OWN_WEIGHT * own) / (members + OWN_WEIGHT))
            inputs[i, place + MEMBER_COUNT] = np.sqrt(members / families.by_shape.shape[1])


@kernel
def _local_mean(values: Floats, weights: Floats, back: float, ahead: float) -> Floats:
    """Return the weighted mean of the other values, whose weights fall by a factor a place."""
    means, totals = np.empty(len(values)), np.empty(len(values))
    total = weight = 0.0
    for i in range(len(values)):
        means[i], totals[i] = total, weight
        total, weight = back * (total + weights[i] * values[i]), back * (weight + weights[i])
    total = weight = 0.0
    for i in range(len(values) - 1, -1, -1):
        means[i] = (means[i] + total + 1e-12 * values[i]) / (totals[i] + weight + 1e-12)
        total, weight = ahead * (total + weights[i] * values[i]), ahead * (weight + weights[i])
    return means


@vector_kernel
def _templates(rows: Singles, weights: Floats, decay: float) -> Singles:
    """Return `_local_mean` of each column, with the same decay both ways."""
    count = len(rows)
    means, totals = np.empty_like(rows), np.empty(count)
    weight = 0.0
    for i in range(count):
        totals[i], weight = weight + 1e-12, decay * (weight + weights[i])
    weight = 0.0
    for i in range(count - 1, -1, -1):
        totals[i], weight = 1 / (totals[i] + weight), decay * (weight + weights[i])
    for k in range(0, rows.shape[1], ATRIA_WIDTH):
        total = filled(rows[0], ATRIA_WIDTH, 0)
        for i in range(count):
            store(means[i], k, total)
            total = decay * (total + weights[i] * load(rows[i], k, ATRIA_WIDTH))
        total = filled(rows[0], ATRIA_WIDTH, 0)
        for i in range(count - 1, -1, -1):
            store(means[i], k, (load(means[i], k, ATRIA_WIDTH) + total) * totals[i])
            total = decay * (total + weights[i] * load(rows[i], k, ATRIA_WIDTH))
    return means
