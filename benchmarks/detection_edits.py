"""Edits that give annotated ECG the rhythms, waves and faults that detectors stumble on."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import oaconvolve

from featurestore._jit.arrays import Floats, Indices
from featurestore.signal.filters import bandpass, moving_average

# Every example is edited at this rate. Declaring another afterwards makes it faster or slower.
FS_HZ = 250.0
HIGHEST_RATE_BPM = 345


@dataclass(frozen=True)
class Example:
    """A piece of one lead, with its true beats."""

    subject: str
    signal: Floats
    fs_hz: float
    beats: Indices
    ventricular: Indices

    def around(self, beats: Indices, centre_s: float, width_s: float) -> Floats:
        """Return a weight for each sample: a smooth bump of height 1 at a lag from each beat."""
        radius = round(width_s * self.fs_hz)
        marks = np.zeros(len(self.signal))
        marks[np.clip(beats + round(centre_s * self.fs_hz), 0, len(marks) - 1)] = 1
        plateau = (moving_average(marks, radius) > 1e-9).astype(float)
        return moving_average(moving_average(plateau, radius // 4), radius // 4)

    @property
    def size(self) -> float:
        """The usual height of a QRS complex, from its lowest to its highest point."""
        places = self.beats[:, None] + np.arange(-_samples(0.06), _samples(0.06))
        return float(np.median(np.ptp(self.signal.take(places, mode="clip"), axis=1)))


def made_harder(example: Example, motion: Floats, random: np.random.Generator) -> Example:
    """Return the example with a random choice of edits, at another speed and with noise."""
    if len(example.beats) < 4:
        return example
    example = replace(example, signal=bandpass(example.signal, FS_HZ, 0.5, 100.0, 1))
    for share, edit in EDITS:
        if random.random() < share and len(example.beats) > 3:
            example = edit(example, random)
    size = example.size if len(example.beats) else 1.0
    if random.random() < 0.02:  # Noise alone.
        example = replace(example, signal=0 * example.signal, beats=example.beats[:0])
    noise = _noise(len(example.signal), motion, random)
    example = _at_another_speed(replace(example, signal=example.signal + size * noise), random)
    for share, fault in FAULTS:
        if random.random() < share:
            example = fault(example, size, random)
    return example


def leads_made_harder(
    leads: list[Example], motion: Floats, random: np.random.Generator
) -> list[Example]:
    """Return simultaneous leads with one change of rhythm for all, and faults of their own.

    The true beats are the first lead's.
    """
    seed, harder = random.integers(2**32), []
    shared = random.choice([None, None, blocked_beats, pause])
    for lead in leads:
        lead = replace(lead, signal=bandpass(lead.signal, FS_HZ, 0.5, 100.0, 1))
        size = lead.size
        for edit in (smaller_complexes, added_t_waves, _drifting_size, _fading):
            lead = edit(lead, random) if random.random() < 0.12 else lead
        lead = shared(lead, np.random.default_rng(seed)) if shared else lead
        noise = size * _noise(len(lead.signal), motion, random)
        lead = replace(lead, signal=noise if random.random() < 0.05 else lead.signal + noise)
        for fault in (glitch_at_an_end, dropouts):
            lead = fault(lead, size, random) if random.random() < 0.1 else lead
        harder.append(lead)
    return harder


def _fading(example: Example, random: np.random.Generator) -> Example:
    """The lead shows nothing for a while, as when its amplifier is saturated."""
    middle_s, half_s = random.uniform(0, len(example.signal) / FS_HZ), _log_uniform(0.4, 8, random)
    outside_s = np.abs(np.arange(len(example.signal)) / FS_HZ - middle_s) - half_s
    return replace(example, signal=example.signal * np.clip(outside_s / 0.3, 0.01, 1))


def _samples(seconds: float) -> int:
    return round(seconds * FS_HZ)


def _log_uniform(low: float, high: float, random: np.random.Generator) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _add_at(signal: Floats, start: int, wave: Floats) -> None:
    first, stop = max(start, 0), min(start + len(wave), len(signal))
    if first < stop:
        signal[first:stop] += wave[first - start : stop - start]


def _levelled(wave: Floats) -> Floats:
    """Return a piece of signal that starts and ends at zero."""
    if len(wave) < 8:
        return 0 * wave
    edge = np.minimum(np.arange(len(wave)), np.arange(len(wave))[::-1])
    line = np.linspace(wave[:3].mean(), wave[-3:].mean(), len(wave))
    return (wave - line) * np.minimum(edge / 3, 1)


def _own_hiss(example: Example, count: int, random: np.random.Generator) -> Floats:
    """Return noise like the example's own, so that no made-up baseline is known by its silence."""
    hiss = bandpass(random.normal(size=count), FS_HZ, 1.0, random.integers(25, 100), 1)
    own, made = (
        np.median(np.abs(bandpass(each, FS_HZ, 15.0, 40.0))) for each in (example.signal, hiss)
    )
    return hiss * own / made * random.uniform(0.3, 1.1)


def new_rhythm(example: Example, random: np.random.Generator) -> Example:
    """P waves and QRS-T complexes are cut apart, and laid down again in another rhythm."""
    signal, beats = example.signal, example.beats
    lead, pr = _samples(random.uniform(0.065, 0.09)), _samples(0.3)
    atrial, ventricular = [], []
    for before, beat, after in zip(beats, beats[1:], beats[2:], strict=False):
        stop = min(beat + _samples(0.55), max(after - _samples(0.24), (beat + after) // 2))
        ventricular.append(_levelled(signal[max(beat - lead, 0) : stop]))
        start = min(max(beat - pr, before + _samples(0.38)), beat - lead)
        atrial.append(_levelled(signal[start : beat - lead]))
    count = _samples(random.choice([10, 20, 30, 30]))
    p_times_s, r_times_s = _draw_rhythm(count / FS_HZ, random)
    made = _own_hiss(example, count, random)
    tallest_p = np.median([np.ptp(wave) if len(wave) else 0 for wave in atrial]) + 1e-9
    p_gain = min(_log_uniform(0.8, 3.5, random), max(0.55 * example.size / tallest_p, 1))
    first = random.integers(len(atrial))
    for number, time_s in enumerate(p_times_s, first):
        wave = atrial[number % len(atrial)]
        _add_at(made, _samples(time_s) - lead - len(wave), p_gain * wave)
    if len(p_times_s) == 0:
        made += example.size * _atrial_waves(count, random)
    moved = np.rint(r_times_s * FS_HZ).astype(np.int64)
    for number, at in enumerate(moved, first):
        _add_at(made, at - lead, ventricular[number % len(atrial)] * random.lognormal(0, 0.1))
    moved = moved[(moved >= 0) & (moved < count)]
    return replace(example, signal=made, beats=moved, ventricular=moved[:0])


def _draw_rhythm(duration_s: float, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Return when each P wave's complex is due, and when each complex comes."""

    def times_s(intervals_s: Floats) -> Floats:
        times = np.cumsum(intervals_s) - intervals_s[0] * random.random() - 0.5
        return times[times < duration_s + 0.5]

    kind = random.choice(["af", "slow", "block", "complete", "standstill"], p=RHYTHM_SHARES)
    if kind == "af":
        spread_s = _log_uniform(0.1, 1.3, random)
        shortest_s = random.uniform(0.24, 0.3 + 0.5 * spread_s)
        return np.empty(0), times_s(shortest_s + random.gamma(3, spread_s / 3, 150))
    pp_s = _log_uniform(1.0, 3.3, random) if kind == "slow" else random.uniform(0.5, 1.15)
    due_s = times_s(pp_s * random.lognormal(0, _log_uniform(0.01, 0.12, random), 150))
    number = np.arange(len(due_s))
    if kind == "slow":
        return due_s, due_s
    if kind == "complete":
        return due_s, times_s(random.uniform(1.2, 3.2) * random.lognormal(0, 0.03, 150))
    if kind == "standstill":
        start, length = random.integers(-3, len(due_s) - 3), random.integers(3, len(due_s) * 3 // 4)
        return due_s, due_s[(number < start) | (number >= start + length)]
    cycle = random.choice([2, 2, 2, 3, 4])
    place = (number + random.integers(cycle)) % cycle
    if random.random() < 0.5:  # One in a cycle is conducted, or all but one, ever later.
        return due_s, due_s[place == 0] + random.choice([0, random.uniform(0, 0.15)])
    return due_s, (due_s + place * random.uniform(0, 0.06))[place < cycle - 1]


RHYTHM_SHARES = (0.4, 0.13, 0.22, 0.1, 0.15)


def _atrial_waves(count: int, random: np.random.Generator) -> Floats:
    """Return the waves of atrial fibrillation or flutter, for complexes of size 1."""
    rate_hz = random.uniform(3.5, 8) * (1 + random.choice([0.01, 0.2]) * _drift(count, 60, random))
    phase = 2 * np.pi * np.cumsum(rate_hz) / FS_HZ
    waves = np.sin(phase) + random.uniform(0, 0.5) * np.sin(2 * phase + random.uniform(0, 6))
    return _log_uniform(0.01, 0.3, random) * waves * (1 + 0.3 * _drift(count, 30, random))


def _drift(count: int, knots: int, random: np.random.Generator) -> Floats:
    return np.interp(np.arange(count), np.linspace(0, count, knots), random.normal(size=knots))


def blocked_beats(example: Example, random: np.random.Generator) -> Example:
    """Some complexes give way to baseline with their T waves: singly, by turns or in a row."""
    beats, number = example.beats, np.arange(len(example.beats))
    first = random.integers(len(beats))
    gone = (
        random.random(len(beats)) < 0.1,
        number % 2 == first % 2,
        (first <= number) & (number < first + random.integers(2, 2 + len(beats) // 2)),
    )[random.integers(3)]
    signal, hiss = example.signal.copy(), _own_hiss(example, len(example.signal), random)
    lead, reach = _samples(random.uniform(0.06, 0.1)), _samples(random.uniform(0.45, 0.6))
    for beat, after in zip(beats[gone], np.append(beats[1:], 2 * len(signal))[gone], strict=True):
        start = max(beat - lead, 0)
        stop = min(beat + reach, max(after - _samples(0.24), (beat + after) // 2), len(signal) - 1)
        signal[start:stop] = np.linspace(signal[start], signal[stop], stop - start)
        signal[start:stop] += hiss[start:stop]
    return replace(example, signal=signal, beats=beats[~gone])


def pause(example: Example, random: np.random.Generator) -> Example:
    """Baseline is put in between two beats."""
    number = random.integers(len(example.beats) - 1)
    at = int(example.beats[number] + 0.62 * np.diff(example.beats)[number])
    count = _samples(_log_uniform(1.5, 45, random))
    baseline = example.signal[at] + _own_hiss(example, count, random)
    beats = example.beats + count * (example.beats > at)
    signal = np.insert(example.signal, at, baseline)
    return replace(example, signal=signal, beats=beats, ventricular=beats[:0])


def smaller_complexes(example: Example, random: np.random.Generator) -> Example:
    """The QRS complexes shrink to as little as a quarter, and the other waves stay."""
    gain = 1 - random.uniform(0.3, 0.75) * example.around(example.beats, 0, 0.085)
    return replace(example, signal=example.signal * gain)


def added_t_waves(example: Example, random: np.random.Generator) -> Example:
    """Each beat gets a made-up T wave, up to twice as tall as its complex."""
    rr_s = np.median(np.diff(example.beats)) / FS_HZ
    scale = np.clip(rr_s, 0.35, 1.3) ** 0.5
    lag_s, rise_s = scale * random.uniform(0.21, 0.38), scale * random.uniform(0.03, 0.07)
    time_s = np.arange(-_samples(0.25), _samples(0.25)) / FS_HZ
    width_s = np.where(time_s < 0, rise_s, rise_s * random.choice([1, random.uniform(0.5, 1)]))
    wave = np.exp(-0.5 * (time_s / width_s) ** 2) * example.size * random.uniform(0.4, 1.8)
    signal, sign = example.signal.copy(), random.choice([-1, 1])
    for beat in example.beats:
        start = beat + _samples(lag_s - 0.25 + random.normal(0, 0.004))
        _add_at(signal, start, sign * wave * random.lognormal(0, 0.07))
    return replace(example, signal=signal)


def taller_t_waves(example: Example, random: np.random.Generator) -> Example:
    """The T waves grow up to fourfold."""
    gain = 1 + random.uniform(0.5, 3) * example.around(example.beats, 0.27, 0.12)
    gain = 1 + (gain - 1) * (1 - example.around(example.beats, 0, 0.09))
    return replace(example, signal=example.signal * gain)


def _taller_ectopic_beats(example: Example, random: np.random.Generator) -> Example:
    gain = 1 + random.uniform(0.5, 3) * example.around(example.ventricular, 0.12, 0.22)
    return replace(example, signal=example.signal * gain)


def _drifting_size(example: Example, random: np.random.Generator) -> Example:
    knots = np.sort(random.uniform(0, len(example.signal), 12))
    gain = np.exp(np.interp(np.arange(len(example.signal)), knots, random.normal(0, 0.6, 12)))
    return replace(example, signal=example.signal * gain)


def _odd_beats(example: Example, random: np.random.Generator) -> Example:
    """Some beats give way to early, wide ones of a made-up form, singly or in short runs."""
    beats, fs_hz = example.beats, example.fs_hz
    n_forms = 3
    numbers = np.flatnonzero(random.random(len(beats) - 1) < random.choice([0.04, 0.1, 0.4]))
    if random.random() < 0.2:  # Bigeminy or trigeminy, of one form.
        numbers, n_forms = np.arange(0, len(beats) - 1, random.choice([2, 2, 3])), 1
    numbers = numbers[np.diff(numbers, prepend=-2) > 1]
    gone, kept = beats[numbers + 1], np.delete(beats, numbers + 1)
    weight = np.minimum(1.5 * example.around(gone, 0.14, 0.28), 1)
    signal = example.signal * (1 - weight * (1 - example.around(kept, 0, 0.08)))
    size = np.median(np.abs(example.signal[np.minimum(beats, len(signal) - 1)]))
    forms = [size * _odd_form(fs_hz, random) for _ in range(n_forms)]
    added, ends = [], np.append(beats, len(signal))[numbers + 2]
    for start, due, end in zip(beats[numbers], gone, ends, strict=True):
        at = start + max(0.32 * fs_hz, (due - start) * random.uniform(0.45, 1.0))
        for _ in range(random.choice([1, 1, 1, 2, 4]) if n_forms > 1 else 1):
            form = forms[random.integers(n_forms)]
            first = round(at) - len(form) // 2
            if at < end - 0.33 * fs_hz and 0 <= first < len(signal) - len(form):
                signal[first : first + len(form)] += form
                added.append(round(at))
            at += random.uniform(0.28, 0.5) * fs_hz
    return replace(example, signal=signal, beats=np.sort([*kept, *added]).astype(np.int64))


def paced_rhythm(example: Example, random: np.random.Generator) -> Example:
    """Every beat is of one made-up form, perhaps behind a pacemaker's spikes."""
    fs_hz, marks = example.fs_hz, np.zeros(len(example.signal))
    form = _odd_form(fs_hz, random)
    form /= np.abs(form).max()
    for lag_s in (random.uniform(0.03, 0.08), random.uniform(0.18, 0.3)):
        if random.random() < 0.4:
            form[round((0.5 - lag_s) * fs_hz)] += random.normal(0, 0.006 * fs_hz)
    beats = example.beats[np.diff(example.beats, prepend=-fs_hz) > 0.4 * fs_hz]
    marks[beats] = np.abs(example.signal[example.beats]).mean()
    signal = oaconvolve(marks, form, "same") + 0.3 * example.signal * (
        1 - example.around(example.beats, 0.05, 0.2)
    )
    return replace(example, signal=signal, beats=beats)


def _odd_form(fs_hz: float, random: np.random.Generator) -> Floats:
    """Return a second of signal: a wide complex in its middle, its ST segment and its T wave."""
    time_s, width_s = np.arange(-0.5, 0.5, 1 / fs_hz), random.uniform(0.012, 0.045)
    second_s = random.uniform(-0.06, 0.06) if random.random() < 0.75 else random.uniform(0.06, 0.14)
    t_height, t_peak_s = (
        random.uniform(-0.8, 0.15),
        random.uniform(0.18, 0.3) + max(second_s, 0) / 2,
    )
    # A height, a time, and the widths of the rise and of the fall.
    lobes = [
        (1.0, 0.0, width_s, width_s * random.choice([1, _log_uniform(0.5, 3.5, random)])),
        (random.uniform(-0.9, 0.7), second_s, *(width_s * random.uniform(0.4, 1, 2))),
        (random.uniform(-0.25, 0.25), random.uniform(-0.05, 0.05), 0.008, 0.008),
        (t_height, t_peak_s, random.uniform(0.04, 0.1), random.uniform(0.03, 0.07)),
    ]
    form = sum(
        height * np.exp(-0.5 * ((time_s - at) / np.where(time_s < at, rise, fall)) ** 2)
        for height, at, rise, fall in lobes
    )
    return _levelled(form) * random.choice([-1, 1]) * np.exp(random.uniform(-1.0, 1.7))


def ventricular_tachycardia(example: Example, random: np.random.Generator) -> Example:
    """A run of complexes that merge into one wave, from sinusoidal to jagged, takes over."""
    beats, count, period_s = example.beats, len(example.signal), _log_uniform(0.2, 0.5, random)
    start = random.choice(beats) + _samples(0.25) if random.random() < 0.8 else 0
    length = _samples(period_s * _log_uniform(3, 40, random)) if start else count
    stop = min(start + length, count)
    if stop - start < _samples(0.6):
        return example
    length, knots = stop - start, 3 + (stop - start) // _samples(0.7)
    rate = np.exp(_log_uniform(0.01, 0.09, random) * _drift(length, knots, random)) / period_s
    cycles = np.cumsum(rate) / FS_HZ
    orders = np.arange(1, 9)[:, None]
    heights = orders ** -random.uniform(0.9, 2.4) * random.lognormal(0, 0.3, orders.shape)
    # Harmonics that are about in phase make one steep complex in each cycle.
    phases = random.uniform(0, 2 * np.pi) + random.normal(0, 0.35, orders.shape)
    phases = phases + np.zeros(length)
    phases[1:] += _log_uniform(0.05, 0.6, random) * _drift(length, knots, random)
    wave = (heights * np.cos(2 * np.pi * orders * (cycles - 0.5) + phases)).sum(axis=0)
    wave *= np.exp(_log_uniform(0.05, 0.35, random) * _drift(length, knots, random)) / np.ptp(wave)
    added = start + np.flatnonzero(np.diff(np.floor(cycles + 0.5)))
    added = added[added < stop - _samples(0.06)]
    resume = min(stop + _samples(0.3), count)
    kept = beats[(beats < start) | (beats > resume + _samples(0.04))]
    resume = max(kept[kept > stop].min(initial=count) - _samples(0.2), stop)
    signal, edge = example.signal.copy(), np.minimum(np.arange(length), np.arange(length)[::-1])
    signal[start:resume] = np.linspace(signal[start], signal[resume - 1], resume - start)
    signal[start:resume] += _own_hiss(example, count, random)[start:resume]
    size = example.size * _log_uniform(0.6, 3.5, random)
    signal[start:stop] += size * wave * np.minimum(edge / _samples(0.06), 1)
    return replace(example, signal=signal, beats=np.sort(np.append(kept, added)))


def _ragged_complexes(example: Example, random: np.random.Generator) -> Example:
    """Noise on the complexes alone, as fragmented conduction or a ringing notch filter leaves."""
    weight = example.around(example.beats, 0, random.uniform(0.06, 0.14))
    size = random.uniform(0.2, 1.0) * np.sqrt(
        np.mean((weight * example.signal) ** 2) / weight.mean()
    )
    noise = bandpass(random.normal(size=len(weight)), example.fs_hz, 10.0, 70.0, 1)
    return replace(example, signal=example.signal + size * weight * noise / noise.std())


def _spiky_complexes(example: Example, random: np.random.Generator) -> Example:
    """The complexes keep little but their high frequencies, as small, fragmented ones do."""
    high = bandpass(example.signal, FS_HZ, random.integers(12, 32), random.integers(45, 90))
    weight = example.around(example.beats, 0, 0.09) * random.uniform(0.6, 1)
    gain = random.uniform(0.3, 1) * example.size / replace(example, signal=high).size
    return replace(example, signal=example.signal * (1 - weight) + min(gain, 6) * high * weight)


def _atrial_pacing(example: Example, random: np.random.Generator) -> Example:
    """A pacemaker's spike, as a recorder's low-pass leaves it, comes before each P wave."""
    spikes, lead = np.zeros(len(example.signal)), _samples(random.uniform(0.14, 0.3))
    beats = example.beats[np.diff(example.beats, prepend=0) > lead + _samples(0.3)]
    spikes[beats - lead] = random.lognormal(0, random.uniform(0, 0.4), len(beats))
    spikes = bandpass(spikes, FS_HZ, random.integers(1, 10), random.integers(40, 110))
    height = example.size * random.choice([-1, 1]) * _log_uniform(0.3, 2.5, random)
    return replace(example, signal=example.signal + height * spikes / max(spikes.max(), 1e-9))


def _narrow_band(example: Example, random: np.random.Generator) -> Example:
    return replace(
        example, signal=bandpass(example.signal, example.fs_hz, 0.5, random.integers(15, 40))
    )


EDITS = (
    (0.25, _taller_ectopic_beats),
    (0.05, paced_rhythm),
    (0.1, smaller_complexes),
    (0.04, _spiky_complexes),
    (0.15, taller_t_waves),
    (0.38, new_rhythm),
    (0.14, added_t_waves),
    (0.25, _odd_beats),
    (0.03, _atrial_pacing),
    (0.06, ventricular_tachycardia),
    (0.06, _ragged_complexes),
    (0.1, blocked_beats),
    (0.15, _drifting_size),
    (0.04, pause),
    (0.1, _narrow_band),
)


def _noise(count: int, motion: Floats, random: np.random.Generator) -> Floats:
    """Return hiss, and perhaps motion, muscle noise, wander and pops, for beats of size 1."""
    noise = random.normal(0, _log_uniform(0.001, 0.025, random), count)

    def bursts() -> Floats:
        knots = 2 + count // _samples(_log_uniform(0.4, 4, random))
        is_on = random.random(knots) < random.choice([0.1, 0.3, 1.0])
        return np.interp(np.arange(count), np.linspace(0, count, knots), is_on)

    if random.random() < 0.3:
        places = random.integers(len(motion) // 2) + random.uniform(0.7, 1.6) * np.arange(count)
        whole = places.astype(int)
        moved = motion.take(whole, mode="wrap") * (1 - places % 1)
        moved += motion.take(whole + 1, mode="wrap") * (places % 1)
        noise += random.uniform(0.1, 1.5) * bursts() * moved[:: random.choice([-1, 1])]
    if random.random() < 0.3:
        muscle = bandpass(random.normal(size=count), FS_HZ, random.integers(2, 25), 90.0)
        noise += _log_uniform(0.03, 0.4, random) * bursts() * muscle
    if random.random() < 0.06:  # Tremor, or a tape recorder's flutter.
        noise += 2 * _atrial_waves(count, random) * np.maximum(bursts(), random.integers(2))
    if random.random() < 0.2:  # Baseline wander.
        wander = _drift(count, 2 + count // _samples(_log_uniform(0.3, 3, random)), random)
        noise += _log_uniform(0.1, 2, random) * moving_average(wander, _samples(0.15))
    if random.random() < 0.12:
        for start in random.integers(count, size=1 + count // _samples(6)):
            decay = np.arange(count - start) / (FS_HZ * np.exp(random.uniform(-5, -1)))
            noise[start:] += random.normal(0, 1.5) * np.exp(-np.minimum(decay, 30))
    return noise


def _at_another_speed(example: Example, random: np.random.Generator) -> Example:
    """Some become as fast as an infant's tachycardia, whose waves are that much shorter."""
    speed = np.exp(random.uniform(-0.22, 0.25))
    if len(example.beats) > 8 and random.random() < 0.16:
        fastest_bpm = 60 * FS_HZ / np.quantile(np.diff(example.beats), 0.1)
        speed = np.clip(random.uniform(150, HIGHEST_RATE_BPM) / fastest_bpm, 1, 3.3)
    return replace(example, fs_hz=float(round(FS_HZ * speed)))


def _cut_short(example: Example, size: float, random: np.random.Generator) -> Example:
    start = random.integers(len(example.signal) // 2)
    stop = start + round(random.uniform(2, 9) * example.fs_hz)
    beats = example.beats[(start <= example.beats) & (example.beats < stop)] - start
    return replace(example, signal=example.signal[start:stop], beats=beats)


def hum(example: Example, size: float, random: np.random.Generator) -> Example:
    """Powerline interference, up to four times as tall as the complexes."""
    hz = random.choice([50, 60]) + random.normal(0, 0.1)
    phase = 2 * np.pi * hz * np.arange(len(example.signal)) / example.fs_hz + random.uniform(0, 7)
    wave = np.sin(phase) + random.uniform(0, 0.05) * np.sin(2 * phase)
    return replace(example, signal=example.signal + size * _log_uniform(0.03, 4, random) * wave)


def glitch_at_an_end(example: Example, size: float, random: np.random.Generator) -> Example:
    """A step in the first or the last few samples."""
    signal, count = example.signal.copy(), round(_log_uniform(0.004, 0.1, random) * example.fs_hz)
    end = signal[:: random.choice([-1, -1, 1])]
    end[:count] += size * random.choice([-1, 1]) * _log_uniform(0.15, 5, random)
    return replace(example, signal=signal)


def dropouts(example: Example, size: float, random: np.random.Generator) -> Example:
    """Half of them hide a complex and leave its T wave, and some leave a P wave."""
    signal, fs_hz = example.signal.copy(), example.fs_hz
    for _ in range(1 + len(signal) // _samples(8)):
        start, count = random.integers(len(signal)), round(_log_uniform(0.05, 3, random) * fs_hz)
        if len(example.beats) and random.random() < 0.7:
            beat, lag = random.choice(example.beats), round(random.uniform(0.01, 0.2) * fs_hz)
            start = beat + lag - count if random.random() < 0.7 else beat - lag // 2
        signal[max(start, 0) : max(start + count, 0)] = np.nan
    return replace(example, signal=signal)


FAULTS = ((0.06, _cut_short), (0.06, hum), (0.12, glitch_at_an_end), (0.1, dropouts))
