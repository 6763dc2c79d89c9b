"""The simulator's voltages. Each wave is a smooth curve through a few knots."""

from collections.abc import Mapping

import numpy as np

from featurestore.signal.simulation.heart import VENTRICULAR_SYMBOLS, Floats, Heart, Symbols
from featurestore.signal.simulation.rhythms import Episode

P_WAVE = ("p_onset", "p_peak", "p_offset")
QRS_COMPLEX = ("qrs_onset", "q_peak", "r_peak", "s_peak", "qrs_offset")
T_WAVE = ("t_onset", "t_peak", "t_offset")
NOISE_BANDS = ((0.5, 3.0), (8.0, 0.6), (90.0, 1.0))  # wander, motion, muscle: (knots a second, SD)
PACING_SPIKE_MV = 1.5
PACING_SPIKE_S = 0.004  # as a recorder's low-pass leaves it
FLUTTER_HZ = 5.0
VF_RATE_BPM = 300.0
# The waves of an episode grow and fade over this time.
FADE_S = 0.1


def peak_heights_mv(heart: Heart, r_peak_s: Floats, symbols: Symbols) -> dict[str, Floats]:
    """Return the height of each peak of each beat."""
    ventricular = np.isin(symbols, VENTRICULAR_SYMBOLS)
    breathing = 1 + 0.05 * np.sin(2 * np.pi * heart.breathing_hz * r_peak_s)
    return {
        "p_peak": np.where(symbols == "A", 0.7, 1.0) * heart.p_mv,
        "q_peak": np.where(ventricular, -0.02, heart.q_mv),
        "r_peak": np.where(ventricular, 1.2, breathing) * heart.r_mv,
        "s_peak": np.where(ventricular, -0.4 * heart.r_mv, heart.s_mv),
        "t_peak": np.where(ventricular, -0.35 * heart.r_mv, heart.t_mv),
    }


def waves(
    time_s: Floats,
    points: tuple[str, ...],
    times_s: Mapping[str, Floats],
    heights_mv: Mapping[str, Floats],
) -> Floats:
    """Return one kind of wave of every beat. A point with no height lies on the baseline."""
    level = np.zeros(len(times_s[points[0]]))
    knot_s = np.column_stack([times_s[point] for point in points]).ravel()
    knot_mv = np.column_stack([heights_mv.get(point, level) for point in points]).ravel()
    present = ~np.isnan(knot_s)
    if not present.any():
        return np.zeros_like(time_s)
    return _curve(time_s, np.maximum.accumulate(knot_s[present]), knot_mv[present])


def pacing_spikes(time_s: Floats, qrs_onset_s: Floats) -> Floats:
    """Return a spike that ends at each of these onsets."""
    times_s = {
        point: qrs_onset_s - lag * PACING_SPIKE_S
        for point, lag in (("onset", 2), ("peak", 1), ("offset", 0))
    }
    heights_mv = {"peak": np.full(len(qrs_onset_s), PACING_SPIKE_MV)}
    return waves(time_s, tuple(times_s), times_s, heights_mv)


def fibrillatory_waves(time_s: Floats) -> Floats:
    """Return atrial activity near 6 Hz that wanders in rate and height, about 1 at its peaks."""
    phase = 2 * np.pi * 6.1 * time_s + 3 * np.sin(1.3 * time_s)
    return np.sin(phase) * (1 + 0.3 * np.sin(0.9 * time_s))


def episode_waves(
    time_s: Floats, episode: Episode, heart: Heart, random: np.random.Generator
) -> Floats:
    """Return what an episode adds between the beats: the waves of flutter or of fibrillation."""
    if episode.kind == "af":
        added = 0.03 * fibrillatory_waves(time_s)
    elif episode.kind == "flutter":
        phase = 2 * np.pi * FLUTTER_HZ * time_s
        added = heart.p_mv * (np.sin(phase) + 0.35 * np.sin(2 * phase))
    elif episode.kind == "vf":
        rate_hz = (episode.rate_bpm or VF_RATE_BPM) / 60
        drift, swell, notch = (_random_curve(time_s, 1.5, each) for each in random.spawn(3))
        phase = 2 * np.pi * rate_hz * time_s + 1.8 * drift
        added = 0.4 * heart.r_mv * np.exp(0.35 * swell)
        added *= np.sin(phase) + 0.2 * np.sin(2 * phase + 2 * notch)
    else:
        return np.zeros_like(time_s)
    depth_s = np.minimum(time_s - episode.start_s, episode.start_s + episode.duration_s - time_s)
    return added * np.clip(depth_s / FADE_S, 0, 1)


def noise(time_s: Floats, random: np.random.Generator) -> Floats:
    """Return baseline wander, motion and muscle noise: random curves, finer for each."""
    total = np.zeros_like(time_s)
    for (rate_hz, weight), stream in zip(NOISE_BANDS, random.spawn(3), strict=True):
        total += weight * _random_curve(time_s, rate_hz, stream)
    return total


def _random_curve(time_s: Floats, rate_hz: float, random: np.random.Generator) -> Floats:
    end_s = time_s[-1] if len(time_s) else 0.0
    knot_s = np.arange(int(end_s * rate_hz) + 2) / rate_hz
    return _curve(time_s, knot_s, random.standard_normal(len(knot_s)))


def _curve(time_s: Floats, knot_s: Floats, knot_mv: Floats) -> Floats:
    """Return a curve that passes through each knot, and is level there."""
    knots = np.arange(len(knot_s))
    fraction, whole = np.modf(np.interp(time_s, knot_s, knots))
    return np.interp(whole + fraction**2 * (3 - 2 * fraction), knots, knot_mv)
