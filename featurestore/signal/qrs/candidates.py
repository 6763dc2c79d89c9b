"""Every bump of a signal that could be a QRS complex, and what it looks like by itself.

Every measure is a ratio or a time, so none depends on the signal's scale, offset or polarity.
A change to any of them calls for new weights: run benchmarks/fit_detector.py.
"""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.simd import load, store
from featurestore.signal.filters import convolve, moving_average, rebin
from featurestore.signal.mains import without_hum
from featurestore.signal.qrs.r_peaks import vertex_offset

# Beats are sought at this one rate, so that one set of weights serves every recording.
WORK_HZ = 125.0


def _band_taps(low_hz: float, high_hz: float, radius: int) -> Floats:
    """Return a windowed-sinc band-pass that is blind to an offset and to a steady drift."""
    lags, window = np.arange(-radius, radius + 1), np.hanning(2 * radius + 3)[1:-1]
    high, low = (np.sinc(2 * edge * lags / WORK_HZ) * window for edge in (high_hz, low_hz))
    return high / high.sum() - low / low.sum()


# Three bands: most of any complex; what is left of a narrow one above electrode motion and
# T waves, yet below mains hum; and what a wide one shares with those.
MAIN, SHARP, SLOW = 0, 1, 2
BAND_TAPS = (_band_taps(5.5, 22.0, 15), _band_taps(16.0, 36.0, 11), _band_taps(2.0, 8.0, 19))
# Merges the lobes of one complex into one bump.
ENVELOPE_TAPS = np.hanning(17)[1:-1] / np.hanning(17).sum()
# Far below what a converter resolves, in a signal whose largest value is 1.
LEAST_ENERGY = np.float32(1e-16)
ROOT_HALF_BITS = np.float32(0.5**0.5).view(np.int32)
LOG_2 = np.float32(np.log(2))

# Levels are natural logarithms of energy: a step of 2 is a factor of e in amplitude.
# A bump with a twelfth of the amplitude of beats on both sides of it is not worth weighing.
FAINTEST_LEVEL = -5.0
# Differences of level count up to a factor of 33 in amplitude.
LARGEST_DIFFERENCE = 7.0
# Holds a beat at any rate from 30 a minute.
BEAT_REACH = round(2.0 * WORK_HZ)
# How far a T wave lies behind its complex, and a P wave or a pacing spike ahead of it.
T_REACH = round(0.45 * WORK_HZ)
P_REACH = round(0.3 * WORK_HZ)
# No two beats are closer. It is an interval at 375 a minute.
REFRACTORY_PERIOD = round(0.16 * WORK_HZ)
# In a pause, the size of the beats is remembered over this many times `BEAT_REACH` (40 s).
MEMORY = 20
# The background is the mean level within 0.6 s, from every eighth sample.
BACKGROUND_STRIDE = 8
BACKGROUND_RADIUS = 9
SHOULDER = round(0.1 * WORK_HZ)
ALIGNMENT_REACH = round(0.04 * WORK_HZ)
SHAPE_LENGTH = 32
# A shape is the main band with this much of the two others, where most noise lies.
SHAPE_SIDE_WEIGHT = np.float32(0.5)
# The surroundings are every fourth sample from 0.45 s before a candidate to 0.55 s after it.
SURROUNDINGS_STRIDE = 4
SURROUNDINGS_START = -14 * SURROUNDINGS_STRIDE
# Bumps that differ in level by this much, and in nothing else, are half alike.
HALF_ALIKE_LEVEL = 2.0
# A bump's like is sought within an interval of a tachycardia, and within one of a slow rhythm.
FAST_INTERVAL = round(0.55 * WORK_HZ)
SLOW_INTERVAL = round(1.4 * WORK_HZ)
# A row of inputs starts with these measures, of which the first three are the prominence in each
# band. The shape, the slow band's surroundings and those of the main band's level follow.
N_MEASURES = 25
N_INPUTS = N_MEASURES + 3 * SHAPE_LENGTH


class Candidates(NamedTuple):
    """One entry for each bump, in order of time."""

    samples: Indices
    inputs: Singles
    """A row for each, which is what a network knows of it."""
    shapes: Singles
    """A row of unit length for each: a quarter of a second around the bump."""
    levels: Singles
    """A row for each band, with the level of every sample of the signal."""


def at_work_rate(signal: Floats, fs_hz: float) -> Singles:
    """Return a finite signal as beats and waves are sought in it: without hum, at `WORK_HZ`."""
    return rebin(without_hum(signal, fs_hz), fs_hz / WORK_HZ)


@kernel
def find_candidates(coarse: Singles, stretches: Floats) -> Candidates:
    """Return the candidates of a signal at the working rate, whose stretches are at that rate."""
    bands, levels = _bands(coarse)
    samples, ceilings = _bumps(levels[MAIN], stretches)
    inputs = np.empty((len(samples), N_INPUTS), np.float32)
    _measure(samples, ceilings, levels, stretches, inputs)
    shapes = _cut_out(samples, bands, levels[MAIN], inputs)
    _measure_recurrence(samples, shapes, levels[MAIN], inputs)
    return Candidates(samples, inputs, shapes, levels)


@kernel
def _bands(signal: Singles) -> tuple[Singles, Singles]:
    """Return a row for each band, and likewise their levels."""
    bands = np.empty((3, len(signal)), np.float32)
    levels = np.empty((3, len(signal)), np.float32)
    for row, taps in enumerate(BAND_TAPS):
        band = convolve(signal, taps)
        for i in range(len(band)):
            bands[row, i] = band[i]
            band[i] *= band[i]
        energy = convolve(band, ENVELOPE_TAPS)
        for i in range(len(energy)):
            levels[row, i] = energy[i] + LEAST_ENERGY
    take_logarithms(levels.reshape(-1))
    return bands, levels


@vector_kernel
def take_logarithms(values: Singles) -> None:
    """Do `np.log(values, out=values)`, for positive numbers. Numba's own isn't vectorised.

    A number is 2**exponent times a mantissa near 1, whose logarithm is a short series.
    """
    bits = values.view(np.int32)
    for i in range(len(bits)):
        exponent = np.int32(np.int32(bits[i] - ROOT_HALF_BITS) >> 23)
        mantissa = np.int32(bits[i] - np.int32(exponent << 23)).view(np.float32)
        ratio = (mantissa - np.float32(1)) / (mantissa + np.float32(1))
        square = ratio * ratio
        series = np.float32(2) + square * (np.float32(2 / 3) + square * np.float32(0.41))
        bits[i] = np.float32(np.float32(exponent) * LOG_2 + ratio * series).view(np.int32)


@kernel
def _bumps(levels: Singles, stretches: Floats) -> tuple[Indices, Floats]:
    """Return the local maxima outside the gaps that aren't too faint, and their ceilings.

    A ceiling is the highest level in the 2 s before or in the 2 s after. The lower of the two is
    taken, so that an artefact hides none of its neighbours.
    """
    samples, count = np.empty(len(levels), np.int64), np.uint64(0)
    for row in range(len(stretches)):
        stop = min(int(stretches[row, 1]), len(levels) - 1)
        for i in range(int(stretches[row, 0]), stop - 1):
            samples[count] = i + 1
            count += np.uint64((levels[i] < levels[i + 1]) & (levels[i + 1] >= levels[i + 2]))
    samples = samples[: np.int64(count)]
    heights, ceilings = values_at(levels, samples), np.empty(len(samples))
    for i, sample in enumerate(samples):
        before = highest_before(samples, heights, i, BEAT_REACH)
        after = highest_after(samples, heights, i, BEAT_REACH)
        # The short side at an end of the signal may hold no beat.
        is_near_end = min(sample, len(levels) - sample) < BEAT_REACH // 2
        ceilings[i] = max(heights[i], max(before, after) if is_near_end else min(before, after))
    kept = 0
    for i in range(len(samples)):
        samples[kept], ceilings[kept] = samples[i], ceilings[i]
        kept += heights[i] > ceilings[i] + FAINTEST_LEVEL
    return samples[:kept].copy(), ceilings[:kept]


@kernel
def values_at(values: Singles, places: Indices) -> Floats:
    """Return `values[places]`."""
    taken = np.empty(len(places))
    for i, place in enumerate(places):
        taken[i] = values[place]
    return taken


@kernel
def highest_before(samples: Indices, values: Floats, index: int, reach: int) -> float:
    """Return the highest value of the candidates up to `reach` samples before one."""
    highest, other = -np.inf, index - 1
    while other >= 0 and samples[index] - samples[other] <= reach:
        highest, other = max(highest, values[other]), other - 1
    return highest


@kernel
def highest_after(samples: Indices, values: Floats, index: int, reach: int) -> float:
    """Return the highest value of the candidates up to `reach` samples after one."""
    highest, other = -np.inf, index + 1
    while other < len(samples) and samples[other] - samples[index] <= reach:
        highest, other = max(highest, values[other]), other + 1
    return highest


@kernel
def as_input(difference: float) -> float:
    """Return a difference of levels or of log odds at a size that suits a network."""
    return min(max(difference, -LARGEST_DIFFERENCE), LARGEST_DIFFERENCE) / 2


@kernel
def _measure(
    samples: Indices, ceilings: Floats, levels: Singles, stretches: Floats, inputs: Singles
) -> None:
    """Fill in each candidate's measures, but for the last four."""
    main, sharp = values_at(levels[MAIN], samples), values_at(levels[SHARP], samples)
    for band in range(len(levels)):
        background = _background(levels[band])
        for i, sample in enumerate(samples):
            # Does it stand out of the noise?
            prominence = levels[band, sample] - background[sample // BACKGROUND_STRIDE]
            inputs[i, band] = as_input(prominence)
    main_tops, main_memory = _tops(samples, main, levels.shape[1])
    sharp_tops, sharp_memory = _tops(samples, sharp, levels.shape[1])
    last, row = levels.shape[1] - 1, 0
    for i, sample in enumerate(samples):
        while stretches[row, 1] < sample:
            row += 1
        since, until = sample - stretches[row, 0], stretches[row, 1] - sample
        span = sample // BEAT_REACH
        early, late = max(sample - SHOULDER, 0), min(sample + SHOULDER, last)
        twin = max(
            highest_before(samples, main, i, REFRACTORY_PERIOD),
            highest_after(samples, main, i, REFRACTORY_PERIOD),
        )
        differences = (
            # Has it the spectrum and the width of a complex?
            2 * (sharp[i] - main[i] + 1),
            2 * (levels[SLOW, sample] - main[i]),
            main[i] - max(levels[MAIN, early], levels[MAIN, late]),
            # Is it as large as what is near, and as the beats beyond a pause?
            main[i] - ceilings[i],
            main[i] - main_tops[span],
            sharp[i] - sharp_tops[span],
            main[i] - main_memory[span],
            sharp[i] - sharp_memory[span],
            # Is it a lobe, the T wave or the P wave of something larger?
            min(2 * (main[i] - twin), 2.0),
            min(main[i] - highest_before(samples, main, i, T_REACH), 3.0),
            min(main[i] - highest_after(samples, main, i, P_REACH), 3.0),
            min(sharp[i] - highest_before(samples, sharp, i, T_REACH), 3.0),
            min(sharp[i] - highest_after(samples, sharp, i, P_REACH), 3.0),
            # May a gap or an end hide that complex, or have made the bump itself?
            4 * max(1 - since / (1.5 * T_REACH), 0.0),
            4 * max(1 - until / (1.5 * P_REACH), 0.0),
            6 * max(1 - since / SHOULDER, 0.0),
            6 * max(1 - until / SHOULDER, 0.0),
            # Is the recording too short to tell?
            4 * max(1 - last / (4 * BEAT_REACH), 0.0),
        )
        for column, difference in enumerate(differences):
            inputs[i, len(levels) + column] = as_input(difference)


@kernel
def _background(levels: Singles) -> Floats:
    sparse = np.empty((len(levels) + BACKGROUND_STRIDE - 1) // BACKGROUND_STRIDE)
    for i in range(len(sparse)):
        sparse[i] = levels[i * BACKGROUND_STRIDE]
    return moving_average(sparse, BACKGROUND_RADIUS)


@kernel
def _tops(samples: Indices, levels: Floats, length: int) -> tuple[Floats, Floats]:
    """Return two levels for each span of `BEAT_REACH`, from the highest candidate of each span.

    One is the second highest of the five nearest spans, and the other the third within `MEMORY`.
    """
    tops = np.full(length // BEAT_REACH + 1, -np.inf)
    for i, sample in enumerate(samples):
        tops[sample // BEAT_REACH] = max(tops[sample // BEAT_REACH], levels[i])
    near, far = np.empty(len(tops)), np.empty(len(tops))
    for span in range(len(tops)):
        near[span] = _ranked(tops[max(span - 2, 0) : span + 3], 1)
        far[span] = _ranked(tops[max(span - MEMORY, 0) : span + MEMORY + 1], 2)
    return near, far


@kernel
def _ranked(values: Floats, rank: int) -> float:
    """Return the second (1) or third (2) highest finite value, or the lowest of too few."""
    first = second = third = -np.inf
    for value in values:
        third = max(third, min(second, value))
        second = max(second, min(first, value))
        first = max(first, value)
    if rank == 2 and third > -np.inf:
        return third
    return second if second > -np.inf else first


@vector_kernel
def _cut_out(samples: Indices, bands: Singles, levels: Singles, inputs: Singles) -> Singles:
    """Return the shapes, and fill in the inputs that are waveforms, each with its main lobe up.

    A shape is centred on its largest lobe, between samples, so that like beats line up.
    """
    main, sharp, slow, margin = bands[MAIN], bands[SHARP], bands[SLOW], SHAPE_LENGTH
    blend = np.zeros(len(main) + 2 * margin, np.float32)
    inside, last = blend[margin:], len(main) - 1
    for i in range(len(main)):
        inside[i] = main[i] + SHAPE_SIDE_WEIGHT * (sharp[i] + slow[i])
    shapes = np.empty((len(samples), SHAPE_LENGTH), np.float32)
    for i, sample in enumerate(samples):
        lobe = _largest_lobe(main, sample)
        start, row = lobe + margin - SHAPE_LENGTH // 2, inputs[i, N_MEASURES:]
        early, late = (
            load(blend, int(start), SHAPE_LENGTH),
            load(blend, int(start) + 1, SHAPE_LENGTH),
        )
        shape = early + (start - int(start)) * (late - early)
        scale = 1 / np.sqrt(LEAST_ENERGY + (shape * shape).sum())
        store(shapes[i], 0, shape * scale)
        scale *= 4.0 if main[round(lobe)] >= 0 else -4.0
        store(row, 0, shape * scale)
        for k in range(SHAPE_LENGTH):
            place = np.uint64(
                min(max(sample + SURROUNDINGS_START + k * SURROUNDINGS_STRIDE, 0), last)
            )
            row[SHAPE_LENGTH + k], row[2 * SHAPE_LENGTH + k] = slow[place], levels[place]
        # Compressed, so that a P wave beside a complex shows, as does a complex beside a P wave.
        waves = load(row, SHAPE_LENGTH, SHAPE_LENGTH) * (2 * scale)
        store(row, SHAPE_LENGTH, 2 * waves / (1 + abs(waves)))
        heights = (load(row, 2 * SHAPE_LENGTH, SHAPE_LENGTH) - levels[sample] + 2) / 4
        store(row, 2 * SHAPE_LENGTH, 2 * heights / (1 + abs(heights)))
    return shapes


@vector_kernel
def _measure_recurrence(
    samples: Indices, shapes: Singles, levels: Singles, inputs: Singles
) -> None:
    """Fill in the last four measures: the best likeness to an earlier and to a later candidate.

    The waves of ventricular tachycardia differ from electrode motion in little but that they recur.
    """
    flat, first = shapes.reshape(-1), N_MEASURES - 4
    for i in range(len(samples)):
        for column in range(first, N_MEASURES):
            inputs[i, column] = -1.0
        shape, other = load(flat, i * SHAPE_LENGTH, SHAPE_LENGTH), i - 1
        while other >= 0 and samples[i] - samples[other] <= SLOW_INTERVAL:
            interval = samples[i] - samples[other]
            misfit = (levels[samples[i]] - levels[samples[other]]) / HALF_ALIKE_LEVEL
            alike = (shape * load(flat, other * SHAPE_LENGTH, SHAPE_LENGTH)).sum()
            alike = max(alike / (1 + misfit * misfit), 0.0) * (interval >= REFRACTORY_PERIOD)
            # The scale opens out near 1, where a true recurrence lies.
            value = 2 * alike * alike + 2 * alike**8 - 1
            column = first + 2 * (interval > FAST_INTERVAL)
            inputs[i, column] = max(inputs[i, column], value)
            inputs[other, column + 1] = max(inputs[other, column + 1], value)
            other -= 1


@kernel
def _largest_lobe(band: Singles, sample: int) -> float:
    top, largest = sample, np.float32(0)
    for i in range(
        max(sample - ALIGNMENT_REACH, 1), min(sample + ALIGNMENT_REACH + 1, len(band) - 1)
    ):
        if abs(band[i]) > largest:
            top, largest = i, abs(band[i])
    return top + vertex_offset(band[top - 1], band[top], band[top + 1])
