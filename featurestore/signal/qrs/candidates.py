"""Every bump of a signal that could be a QRS complex, and what it looks like."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.simd import load, store
from featurestore.signal.filters import convolve, moving_average, rebin
from featurestore.signal.qrs.r_peaks import vertex_offset

# Beats are sought at this one rate, so that one set of weights serves every recording.
WORK_HZ = 125.0


def _band_taps(low_hz: float, high_hz: float, radius: int) -> Floats:
    """Return a windowed-sinc band-pass that is blind to an offset and to a steady drift."""
    lags, window = np.arange(-radius, radius + 1), np.hanning(2 * radius + 3)[1:-1]
    high, low = (np.sinc(2 * edge * lags / WORK_HZ) * window for edge in (high_hz, low_hz))
    return high / high.sum() - low / low.sum()


# Most of any complex; what is left of a narrow one above electrode motion and T waves, yet below
# mains hum; and what a wide one shares with those.
MAIN_TAPS = _band_taps(5.5, 22.0, 15)
SHARP_TAPS = _band_taps(16.0, 36.0, 11)
SLOW_TAPS = _band_taps(2.0, 8.0, 19)
# Merges the lobes of one complex into one bump.
ENVELOPE_TAPS = np.hanning(17)[1:-1] / np.hanning(17).sum()
# Far below what a converter resolves, in a signal whose largest value is 1.
LEAST_ENERGY = np.float32(1e-16)

# Levels are natural logarithms of energy: a step of 2 is a factor of e in amplitude.
# A bump with a twelfth of the amplitude of beats on both sides of it is not worth weighing.
FAINTEST_LEVEL = -5.0
# Holds a beat at any rate from 30 a minute.
BEAT_REACH = round(2.0 * WORK_HZ)
# The background is the mean level within 0.6 s, from every eighth sample.
BACKGROUND_STRIDE = 8
BACKGROUND_RADIUS = 9
SHOULDER = round(0.1 * WORK_HZ)
ALIGNMENT_REACH = round(0.04 * WORK_HZ)
SHAPE_LENGTH = 32
# A shape is the main band with this much of the two others, where most noise lies.
SHAPE_SIDE_WEIGHT = np.float32(0.5)


class Candidates(NamedTuple):
    """One entry for each bump, in order of time."""

    samples: Indices
    main: Floats
    """The level in the main band. `sharp` and `slow` are those in the others."""
    main_background: Floats
    sharp: Floats
    sharp_background: Floats
    slow: Floats
    slow_background: Floats
    shoulder: Floats
    """The higher of the levels in the main band 0.1 s before and after."""
    ceiling: Floats
    """The highest level in the 2 s before or in the 2 s after, whichever is lower."""
    shapes: Singles
    """A row of unit length for each: a quarter of a second around the bump."""
    main_levels: Singles
    """The level of every sample of the signal."""


def at_work_rate(signal: Floats, fs_hz: float) -> Singles:
    """Return a finite signal as beats and waves are sought in it."""
    return rebin(signal, fs_hz / WORK_HZ)


def find_candidates(signal: Singles) -> Candidates:
    """Return the candidates of a signal at the working rate."""
    bands, energies = _bands(signal)
    # NumPy's logarithm is vectorised, and a kernel's is not.
    return _candidates(bands, np.log(energies, out=energies))


@kernel
def _bands(signal: Singles) -> tuple[Singles, Singles]:
    """Return the main, the sharp and the slow band in a row each, and likewise their energies."""
    bands = np.empty((3, len(signal)), np.float32)
    energies = np.empty((3, len(signal)), np.float32)
    for row, taps in enumerate((MAIN_TAPS, SHARP_TAPS, SLOW_TAPS)):
        band = convolve(signal, taps)
        for i in range(len(band)):
            bands[row, i] = band[i]
            band[i] *= band[i]
        energy = convolve(band, ENVELOPE_TAPS)
        for i in range(len(energy)):
            energies[row, i] = energy[i] + LEAST_ENERGY
    return bands, energies


@kernel
def _candidates(bands: Singles, levels: Singles) -> Candidates:
    samples, ceiling = _bumps(levels[0])
    main, main_background = _level_and_background(levels[0], samples)
    sharp, sharp_background = _level_and_background(levels[1], samples)
    slow, slow_background = _level_and_background(levels[2], samples)
    return Candidates(
        samples=samples,
        main=main,
        main_background=main_background,
        sharp=sharp,
        sharp_background=sharp_background,
        slow=slow,
        slow_background=slow_background,
        shoulder=_shoulders(levels[0], samples),
        ceiling=ceiling,
        shapes=_shapes(bands[0], bands[1], bands[2], samples),
        main_levels=levels[0],
    )


@kernel
def _bumps(levels: Singles) -> tuple[Indices, Floats]:
    """Return the local maxima that aren't too faint, and their ceilings."""
    samples, count = np.empty(len(levels), np.int64), np.uint64(0)
    for i in range(len(levels) - 2):
        samples[count] = i + 1
        count += np.uint64((levels[i] < levels[i + 1]) & (levels[i + 1] >= levels[i + 2]))
    heights = np.empty(count)
    for i in range(len(heights)):
        heights[i] = levels[samples[i]]
    ceilings = _ceilings(samples[: len(heights)], heights, len(levels))
    kept = 0
    for i in range(len(heights)):
        samples[kept], ceilings[kept] = samples[i], ceilings[i]
        kept += heights[i] > ceilings[i] + FAINTEST_LEVEL
    return samples[:kept].copy(), ceilings[:kept]


@kernel
def highest_before(samples: Indices, levels: Floats, index: int, reach: int) -> float:
    """Return the highest level of the candidates up to `reach` samples before one."""
    highest, other = -np.inf, index - 1
    while other >= 0 and samples[index] - samples[other] <= reach:
        highest, other = max(highest, levels[other]), other - 1
    return highest


@kernel
def highest_after(samples: Indices, levels: Floats, index: int, reach: int) -> float:
    """Return the highest level of the candidates up to `reach` samples after one."""
    highest, other = -np.inf, index + 1
    while other < len(samples) and samples[other] - samples[index] <= reach:
        highest, other = max(highest, levels[other]), other + 1
    return highest


@kernel
def _ceilings(samples: Indices, levels: Floats, length: int) -> Floats:
    """The lower of the two sides is taken, so that an artefact hides none of its neighbours."""
    ceilings = np.empty(len(samples))
    for i, sample in enumerate(samples):
        before = highest_before(samples, levels, i, BEAT_REACH)
        after = highest_after(samples, levels, i, BEAT_REACH)
        # The short side at an end of the signal may hold no beat.
        is_near_end = min(sample, length - sample) < BEAT_REACH // 2
        ceilings[i] = max(levels[i], max(before, after) if is_near_end else min(before, after))
    return ceilings


@kernel
def _level_and_background(levels: Singles, samples: Indices) -> tuple[Floats, Floats]:
    sparse = np.empty((len(levels) + BACKGROUND_STRIDE - 1) // BACKGROUND_STRIDE)
    for i in range(len(sparse)):
        sparse[i] = levels[i * BACKGROUND_STRIDE]
    means = moving_average(sparse, BACKGROUND_RADIUS)
    own, background = np.empty(len(samples)), np.empty(len(samples))
    for i, sample in enumerate(samples):
        own[i], background[i] = levels[sample], means[sample // BACKGROUND_STRIDE]
    return own, background


@kernel
def _shoulders(levels: Singles, samples: Indices) -> Floats:
    shoulders, last = np.empty(len(samples)), len(levels) - 1
    for i, sample in enumerate(samples):
        shoulders[i] = max(levels[max(sample - SHOULDER, 0)], levels[min(sample + SHOULDER, last)])
    return shoulders


@vector_kernel
def _shapes(main: Singles, sharp: Singles, slow: Singles, samples: Indices) -> Singles:
    """Each is centred on its largest lobe, between samples, so that like beats line up."""
    margin = SHAPE_LENGTH
    blend = np.zeros(len(main) + 2 * margin, np.float32)
    inside = blend[margin:]
    for i in range(len(main)):
        inside[i] = main[i] + SHAPE_SIDE_WEIGHT * (sharp[i] + slow[i])
    shapes = np.empty((len(samples), SHAPE_LENGTH), np.float32)
    for i, sample in enumerate(samples):
        start = _largest_lobe(main, sample) + margin - SHAPE_LENGTH // 2
        early, late = (
            load(blend, int(start), SHAPE_LENGTH),
            load(blend, int(start) + 1, SHAPE_LENGTH),
        )
        shape = early + (start - int(start)) * (late - early)
        store(shapes[i], 0, shape * (1 / np.sqrt(LEAST_ENERGY + (shape * shape).sum())))
    return shapes


@kernel
def _largest_lobe(band: Singles, sample: int) -> float:
    top, largest = sample, np.float32(0)
    for i in range(
        max(sample - ALIGNMENT_REACH, 1), min(sample + ALIGNMENT_REACH + 1, len(band) - 1)
    ):
        if abs(band[i]) > largest:
            top, largest = i, abs(band[i])
    return top + vertex_offset(band[top - 1], band[top], band[top + 1])
