"""The median beat of several leads: what an electrocardiograph measures."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore.signal.delineation.cnn import DelineatorNetwork, shipped_network
from featurestore.signal.delineation.delineate import SLOPE_TAPS
from featurestore.signal.filters import convolve, rebin
from featurestore.signal.gaps import bridge_gaps, stretch_numbers, usable_stretches
from featurestore.signal.multilead.dominant import candidates, find_dominant
from featurestore.signal.multilead.fiducials import (
    ANCHOR,
    BEAT_HZ,
    BEAT_LENGTH,
    Fiducials,
    bounds_by_lead,
    global_fiducials,
)
from featurestore.signal.multilead.leads import Leads
from featurestore.signal.multilead.pacing import find_spikes_s, without_spikes
from featurestore.signal.qrs.candidates import WORK_HZ

FEWEST_MEMBERS = 2
# Noise reaches about 0.2 by chance, and the smallest complexes of a real lead about 0.5.
LEAST_QUALITY = 0.35
# A knot of the baseline is the mean of these 0.1 s before the R peak, which cancels either hum.
KNOT_START_S, KNOT_S = -0.15, 0.1
# The isoelectric level is the mean of the 20 ms that end this many samples before the QRS onset.
LEVEL_GAP, LEVEL_SAMPLES = 1, 10


class MedianBeat(NamedTuple):
    """The dominant beat of each lead, without baseline wander or pacing spikes, else unfiltered."""

    samples: Floats
    """A row of mV above the isoelectric level for each lead, at `BEAT_HZ`; NaN for a flat lead."""
    fiducials: Fiducials
    """The onsets and offsets that hold for all leads, in samples of those rows."""
    lead_bounds: Floats
    """A row of the same six for each lead alone; NaN for a wave that it doesn't show."""
    quality: Floats
    """For each lead, the share of its complexes' slope energy that repeats from beat to beat."""
    noise_mv: Floats
    """For each lead, the root mean square of what its beats differ from the median by."""
    is_live: Flags
    """Whether each lead is neither flat nor noise."""
    n_beats: int
    """How many beats it is the median of."""
    n_spikes: int
    """How many pacing spikes were taken out of it."""
    slopes: Singles
    """Each lead's slope over the whole segment, at the working rate and on a scale of its own."""


def find_median_beat(
    leads: Leads,
    fs_hz: float,
    r_positions: Floats,
    beat_types: Indices,
    own: slice = slice(None),
    network: DelineatorNetwork | None = None,
) -> MedianBeat:
    """Return the median of the dominant shape among the `own` beats."""
    numbers = candidates(beat_types[own]) + (own.start or 0)
    samples = np.ascontiguousarray(leads.samples)
    return _median_beat(samples, fs_hz, r_positions, numbers, network or shipped_network())


@kernel
def _median_beat(
    leads: Floats, fs_hz: float, r_positions: Floats, numbers: Indices, network: DelineatorNetwork
) -> MedianBeat:
    n_leads, step = len(leads), fs_hz / WORK_HZ
    stretches = [usable_stretches(leads[lead], fs_hz) for lead in range(n_leads)]
    signals = [bridge_gaps(leads[lead], stretches[lead]) for lead in range(n_leads)]
    slopes = _slopes(signals, step)
    members, positions, quality = numbers, r_positions / step, np.zeros(n_leads)
    if len(numbers) >= FEWEST_MEMBERS:
        members, positions, quality = find_dominant(slopes, positions, numbers)
    whole = [_within(stretches[lead], positions, members, step, fs_hz) for lead in range(n_leads)]
    samples, noise_mv = _medians(signals, fs_hz, whole, len(members))
    is_live = np.empty(n_leads, np.bool_)
    for lead in range(n_leads):
        is_live[lead] = quality[lead] >= LEAST_QUALITY and not np.isnan(noise_mv[lead])

    spikes_s = find_spikes_s(samples, is_live)
    if len(spikes_s):
        for lead in range(n_leads):
            signals[lead] = without_spikes(signals[lead], fs_hz, whole[lead], spikes_s)
        slopes = _slopes(signals, step)
        samples, noise_mv = _medians(signals, fs_hz, whole, len(members))

    bounds, chances = bounds_by_lead(samples, is_live, slopes, positions, members, network)
    fiducials = global_fiducials(bounds, chances, quality)
    if np.isnan(fiducials.qrs_onset):
        is_live[:] = False
    else:
        _subtract_level(samples, round(fiducials.qrs_onset))
    return MedianBeat(
        samples, fiducials, bounds, quality, noise_mv, is_live, len(members), len(spikes_s), slopes
    )


@kernel
def _slopes(signals: list[Floats], step: float) -> Singles:
    slopes = np.empty((len(signals), int((len(signals[0]) - 1) / step) + 1), np.float32)
    for lead, signal in enumerate(signals):
        for i, slope in enumerate(convolve(rebin(signal, step), SLOPE_TAPS)):
            slopes[lead, i] = slope
    return slopes


@kernel
def _medians(
    signals: list[Floats], fs_hz: float, positions: list[Floats], n_members: int
) -> tuple[Floats, Floats]:
    """Return each lead's median beat and its noise; NaN if most members lie in its gaps."""
    samples, noise_mv = np.full((len(signals), BEAT_LENGTH), np.nan), np.full(len(signals), np.nan)
    for lead, signal in enumerate(signals):
        if len(positions[lead]) >= max(FEWEST_MEMBERS, n_members / 3):
            beats = _levelled_beats(signal, fs_hz, positions[lead])
            noise_mv[lead] = _median_of(beats, samples[lead])
    return samples, noise_mv


@kernel
def _within(
    stretches: Indices, positions: Floats, members: Indices, step: float, fs_hz: float
) -> Floats:
    """Return the sample of each member that has its P wave and most of its T wave in a stretch."""
    kept, count = np.empty(len(members)), 0
    ends = np.empty(2, np.int64)
    for member in members:
        kept[count] = positions[member] * step
        ends[0], ends[1] = kept[count] - 0.25 * fs_hz, kept[count] + 0.4 * fs_hz
        first, last = stretch_numbers(ends, stretches)
        count += first == last >= 0
    return kept[:count]


@vector_kernel
def _levelled_beats(signal: Floats, fs_hz: float, positions: Floats) -> Singles:
    """Return a row for each beat at `BEAT_HZ`, less the line through its knot and the next."""
    count, step = len(positions), fs_hz / BEAT_HZ
    levels, width = np.zeros(count), max(round(KNOT_S * fs_hz), 1)
    for i in range(count):
        start = round(positions[i] + KNOT_START_S * fs_hz)
        for value in signal[start : start + width]:
            levels[i] += value / width
    knot = ANCHOR + (KNOT_START_S + KNOT_S / 2) * BEAT_HZ
    beats = np.empty((count, BEAT_LENGTH), np.float32)
    for i in range(count):
        _interpolate(signal, positions[i] - ANCHOR * step, step, levels[i], beats[i])
        left = min(i, count - 2)
        rise = (levels[left + 1] - levels[left]) / (positions[left + 1] - positions[left]) * step
        for k in range(BEAT_LENGTH):
            beats[i, k] -= np.float32(rise) * np.float32(k - knot)
    return beats


@vector_kernel
def _interpolate(signal: Floats, first: float, step: float, level: float, row: Singles) -> None:
    """Fill the row by cubic convolution, less the level. The signal's ends are held."""
    last = len(signal) - 3
    if step == 1 and first >= 1 and first + len(row) < last:
        t, span = first - int(first), signal[int(first) - 1 :]
        for k in range(len(row)):
            row[k] = _cubic(span[k], span[k + 1], span[k + 2], span[k + 3], t) - level
        return
    for k in range(len(row)):
        position = min(max(first + k * step, 1.0), last)
        whole = np.uint64(position)
        before, after = np.uint64(whole - np.uint64(1)), whole + np.uint64(1)
        values = signal[before], signal[whole], signal[after], signal[after + np.uint64(1)]
        row[k] = _cubic(*values, position - whole) - level


@vector_kernel
def _cubic(a: float, b: float, c: float, d: float, t: float) -> float:
    """Return the Catmull-Rom spline, `t` of the way from the second sample to the third."""
    return b + 0.5 * t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


@vector_kernel
def _median_of(beats: Singles, median: Floats) -> float:
    """Write `np.median(beats, axis=0)`, and return the beats' usual distance from it.

    The columns are sorted all at once, by Batcher's network. The distance is the standard deviation
    that the quartiles imply, averaged from the P wave to the T wave.
    """
    count, size = len(beats), 1
    while size < count:
        gap = size
        while gap >= 1:
            for start in range(gap % size, count - gap, 2 * gap):
                for i in range(start, min(start + gap, count - gap)):
                    if i // (2 * size) == (i + gap) // (2 * size):
                        _exchange(beats[i], beats[i + gap])
            gap //= 2
        size *= 2
    lower, upper = beats[(count - 1) // 2], beats[count // 2]
    for k in range(BEAT_LENGTH):
        median[k] = (lower[k] + upper[k]) / 2
    low, high, spread = beats[count // 4], beats[count - 1 - count // 4], 0.0
    for k in range(ANCHOR - 100, ANCHOR + 200):
        spread += high[k] - low[k]
    return spread / 300 / 1.349


@vector_kernel
def _exchange(low: Singles, high: Singles) -> None:
    for k in range(BEAT_LENGTH):
        first, second = low[k], high[k]
        low[k] = first if first < second else second
        high[k] = second if first < second else first


@kernel
def _subtract_level(samples: Floats, qrs_onset: int) -> None:
    stop = qrs_onset - LEVEL_GAP + 1
    for row in samples:
        level = 0.0
        for k in range(stop - LEVEL_SAMPLES, stop):
            level += row[k] / LEVEL_SAMPLES
        for k in range(BEAT_LENGTH):
            row[k] -= level
