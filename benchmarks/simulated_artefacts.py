"""Simulated noise, pulse, breathing and fibrillation, and an ECG that is easily taken for noise.

Each function returns `count` samples at `FS_HZ`, of any size, and draws its own parameters.
"""

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter, sawtooth, square

from featurestore._jit.arrays import Floats

FS_HZ = 250.0


def log_uniform(low: float, high: float, random: Generator) -> float:
    """Return a number whose logarithm is evenly spread between those of the bounds."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _with_spectrum(gains: Floats, count: int, random: Generator) -> Floats:
    noise = np.fft.irfft(np.fft.rfft(random.standard_normal(count)) * gains, count)
    return noise / noise.std()


def _drift(count: int, rate_hz: float, random: Generator) -> Floats:
    """Return a line through standard normal values, so many a second."""
    knots = random.standard_normal(int(count / FS_HZ * rate_hz) + 3)
    places = np.arange(count) * rate_hz / FS_HZ + random.random()
    return np.interp(places, np.arange(len(knots)), knots)


def _phase(count: int, rate_hz: float, unsteadiness: float, random: Generator) -> Floats:
    """Return the cycles gone by, at a rate that varies by that share from cycle to cycle."""
    rates_hz = rate_hz * np.exp(unsteadiness * _drift(count, rate_hz, random))
    return random.random() + np.cumsum(rates_hz) / FS_HZ


def coloured_noise(count: int, random: Generator) -> Floats:
    """Return noise from white to steeper than brown; steady, or in bursts."""
    hz = np.fft.rfftfreq(count, 1 / FS_HZ)
    gains = (hz + log_uniform(0.05, 1.5, random)) ** -random.uniform(0, 1.3)
    gains /= np.sqrt(1 + (hz / log_uniform(15, 200, random)) ** 4)
    bursts = random.choice([0, 0, 0.4, 0.8]) * _drift(count, log_uniform(0.3, 3, random), random)
    return _with_spectrum(gains, count, random) * np.exp(bursts)


def muscle_noise(count: int, random: Generator) -> Floats:
    """Return a band of noise above the frequencies of fibrillation, as muscle or an EEG gives."""
    hz, centre_hz = np.fft.rfftfreq(count, 1 / FS_HZ), log_uniform(11, 70, random)
    gains = 1 / (1 + ((hz - centre_hz) / (centre_hz * random.uniform(0.1, 0.8))) ** 2)
    bursts = random.uniform(0, 0.8) * _drift(count, log_uniform(0.3, 3, random), random)
    return _with_spectrum(gains, count, random) * np.exp(bursts)


def hum(count: int, random: Generator) -> Floats:
    """Return mains hum, or the tone that it aliases to."""
    hz = random.choice([50, 60, 50, 60, 16.7, random.uniform(14, 60)]) + random.normal(0, 0.05)
    angle = 2 * np.pi * _phase(count, hz, 0, random)
    tone = np.sin(angle) + random.choice([0, 0.1]) * np.sin(3 * angle)
    return tone * (1 + random.choice([0, 0.1]) * _drift(count, 0.5, random))


def knocks(count: int, random: Generator) -> Floats:
    """Return electrode pops at random times: steps, which decay slowly or at once."""
    times = random.integers(count, size=1 + random.poisson(log_uniform(1, 30, random)))
    impulses = np.zeros(count)
    impulses[times] = random.standard_normal(len(times))
    # A few spikes could be the beats of a slow heart. Many, of all sizes and both signs, can't.
    decay = np.exp(-1 / (FS_HZ * log_uniform(0.004 if len(times) > 12 else 0.05, 3, random)))
    rise = np.exp(-1 / (FS_HZ * log_uniform(0.0005, 0.006, random)))
    return lfilter([1], np.poly([decay, rise]), impulses)


def bare_complexes(count: int, random: Generator) -> Floats:
    """Return an ECG that is easily taken for pops: QRS complexes with flat P and T waves."""
    phase = _phase(count, log_uniform(0.4, 3, random), random.choice([0, 0.03, 0.2]), random)
    time_s = np.arange(-0.1, 0.1, 1 / FS_HZ)
    rise_s = log_uniform(0.004, 0.022, random)
    fall_s = rise_s * random.choice([1, log_uniform(0.5, 2.5, random)])
    shape = np.exp(-0.5 * (time_s / np.where(time_s < 0, rise_s, fall_s)) ** 2)
    for lag_s in (-2.5 * rise_s, 2.5 * fall_s):
        depth = random.choice([0, random.uniform(0, 0.5)])
        shape -= depth * np.exp(-0.5 * ((time_s - lag_s) / rise_s) ** 2)
    return np.convolve(np.diff(np.floor(phase), prepend=0), shape, "same")


def converter_noise(count: int, random: Generator) -> Floats:
    """Return the last bit or two of a converter with nothing attached."""
    noise = random.uniform(0.2, 1) * random.standard_normal(count)
    return np.rint(noise + random.uniform(0, 2) * _drift(count, 0.3, random))


def pulse(count: int, random: Generator) -> Floats:
    """Return a plethysmogram or a pressure: an upstroke, a dicrotic wave and a run-off."""
    rate_hz = log_uniform(0.6, 2.8, random)
    phase = _phase(count, rate_hz, random.choice([0.01, 0.03, 0.08, 0.25]), random)
    onsets = np.diff(np.floor(phase), prepend=0) * np.exp(
        random.uniform(0, 0.25) * _drift(count, rate_hz, random)
    )
    time_s = np.arange(round(2 * FS_HZ)) / FS_HZ
    systole_s = random.uniform(0.22, 0.42) / rate_hz**0.4
    part = np.minimum(time_s / systole_s, 1)
    ejection = np.sin(np.pi * part ** random.uniform(0.55, 1)) ** random.uniform(1.2, 2.5)
    run_off = lfilter([1], [1, -np.exp(-1 / (FS_HZ * random.uniform(0.1, 0.6)))], ejection)
    lag = (time_s - systole_s * random.uniform(1, 1.6)) / random.uniform(0.03, 0.1)
    shape = ejection + random.uniform(0, 1.5) * run_off / run_off.max()
    shape += random.uniform(0, 0.45) * np.exp(-(lag**2))
    wave = np.convolve(onsets, shape * (1 - time_s / 2))[:count]
    return wave + random.uniform(0, 0.3) * _drift(count, 0.5, random)


def slow_wave(count: int, random: Generator) -> Floats:
    """Return breathing, or a smoother signal, such as skin conductance or temperature."""
    if random.random() < 0.25:
        hz = np.fft.rfftfreq(count, 1 / FS_HZ)
        return _with_spectrum(1 / (1 + (hz / log_uniform(0.1, 0.8, random)) ** 4), count, random)
    phase = _phase(count, log_uniform(0.12, 1.2, random), random.uniform(0, 0.25), random)
    breath = np.sin(2 * np.pi * phase + random.uniform(0, 0.8) * np.sin(2 * np.pi * phase))
    breath = np.logaddexp(12 * breath, random.uniform(-18, 0)) / 12
    return breath + random.choice([0, 0.03, 0.1]) * pulse(count, random)


def generator_wave(count: int, random: Generator) -> Floats:
    """Return a signal generator's square, triangle or slow sine wave."""
    angle = 2 * np.pi * _phase(count, log_uniform(0.4, 2, random), 0, random)
    waves = square(angle, random.uniform(0.2, 0.5)), sawtooth(angle, 0.5), np.sin(angle)
    return waves[random.integers(len(waves))]


def fibrillation(count: int, random: Generator) -> Floats:
    """Return ventricular flutter or fibrillation: waves of 3 to 8 Hz, more or less disordered."""
    rate_hz = log_uniform(3.1, 8, random)
    disorder = random.uniform(0.1, 1)
    angle = 2 * np.pi * _phase(count, rate_hz, 0.25 * disorder, random)
    skew = random.uniform(0, 2 * np.pi) + 2 * disorder * _drift(count, 1.5, random)
    wave = np.sin(angle) + random.uniform(0, 0.35) * np.sin(2 * angle + skew)
    wave *= np.exp(0.4 * disorder * _drift(count, random.uniform(0.7, 3), random))
    hz = np.fft.rfftfreq(count, 1 / FS_HZ)
    scatter = _with_spectrum(1 / (1 + ((hz - rate_hz) / 1.5) ** 2), count, random)
    return wave + random.uniform(0, 0.8) * disorder * scatter
