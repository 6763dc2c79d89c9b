"""Simulated single-lead ECG whose beat and wave times are known, for the demo and for tests.

Each wave is a smooth curve through a few knots, so its onset, peak and offset are exact. One seed
gives one heart, whatever the sampling rate.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from featurestore.errors import UsageError, unknown
from featurestore.signal.simulation_heart import Heart, beat_sequence, draw_heart, wave_times_s

Floats = NDArray[np.float64]

# The classes of the PhysioNet/CinC Challenge 2017, and about their shares of an enriched cohort.
LABELS = {"normal": "N", "af": "A", "ectopic": "O", "noise": "~"}
COHORT_SHARES = (0.45, 0.2, 0.25, 0.1)

QUIET_NOISE_MV = 0.01  # a resting recording with good electrodes
DROWNING_NOISE_MV = 0.5  # half a usual R wave: no reader could name the rhythm
NOISE_BANDS = ((0.5, 3.0), (8.0, 0.6), (90.0, 1.0))  # wander, motion, muscle: (knots a second, SD)
INVERTED_SHARE = 0.1  # hand-held recorders are often held the wrong way round


@dataclass(frozen=True)
class SimulatedEcg:
    """A signal in mV, and the truth about it."""

    signal: Floats
    fs_hz: float
    rhythm: str
    symbols: NDArray[np.str_]
    """Each beat's WFDB symbol: N normal, A atrial premature, V ventricular premature."""
    times_s: Mapping[str, Floats]
    """Each beat's `r_peak`, `p_onset` and so on, as `delineate` names them. NaN where absent."""

    @property
    def label(self) -> str:
        """The rhythm's class in the 2017 challenge: N, A, O or ~."""
        return LABELS[self.rhythm]

    @property
    def beats(self) -> NDArray[np.int64]:
        """The sample nearest to each R peak."""
        return np.rint(self.times_s["r_peak"] * self.fs_hz).astype(np.int64)


def simulate(
    rhythm: str = "normal",
    *,
    fs_hz: float = 300.0,
    duration_s: float = 30.0,
    seed: int = 0,
    heart_rate_bpm: float | None = None,
    noise_mv: float | None = None,
) -> SimulatedEcg:
    """Return a recording of one rhythm: "normal", "af", "ectopic" or "noise".

    The seed draws the shape of the waves, and the heart rate unless it is given. `noise_mv` is the
    standard deviation of muscle and motion noise; baseline wander grows with it. By default the
    recording is quiet, but for "noise".
    """
    if rhythm not in LABELS:
        raise UsageError(unknown("rhythm", rhythm, LABELS))
    if noise_mv is None:
        noise_mv = DROWNING_NOISE_MV if rhythm == "noise" else QUIET_NOISE_MV
    heart_random, beat_random, noise_random = np.random.default_rng(seed).spawn(3)
    heart = draw_heart(rhythm, heart_rate_bpm, heart_random)
    r_peak_s, symbols = beat_sequence(heart, duration_s, beat_random)
    times_s = wave_times_s(heart, r_peak_s, symbols)

    time_s = np.arange(round(duration_s * fs_hz)) / fs_hz
    signal = _heartbeats(heart, time_s, times_s, symbols)
    signal += heart.fibrillation_mv * _fibrillatory_waves(time_s)
    signal += noise_mv * _noise(time_s, noise_random)

    inside = (r_peak_s >= 0) & (np.rint(r_peak_s * fs_hz) < len(signal))
    visible = {
        point: np.where((times >= 0) & (times < duration_s), times, np.nan)[inside]
        for point, times in times_s.items()
    }
    return SimulatedEcg(signal, fs_hz, rhythm, symbols[inside], visible)


def simulate_cohort(
    count: int, *, fs_hz: float = 300.0, duration_s: float = 30.0, seed: int = 0
) -> Iterator[SimulatedEcg]:
    """Yield recordings of all four rhythms, as a hand-held recorder might give them.

    Some are inverted, and the noisiest readable ones overlap the quietest that are called noise,
    so a classifier can do well but not perfectly.
    """
    random = np.random.default_rng(seed)
    for _ in range(count):
        rhythm = str(random.choice(list(LABELS), p=COHORT_SHARES))
        usual_noise_mv = 0.3 if rhythm == "noise" else 0.035
        ecg = simulate(
            rhythm,
            fs_hz=fs_hz,
            duration_s=duration_s,
            seed=int(random.integers(2**32)),
            noise_mv=usual_noise_mv * random.lognormal(sigma=0.6),
        )
        yield replace(ecg, signal=-ecg.signal) if random.random() < INVERTED_SHARE else ecg


def _heartbeats(
    heart: Heart, time_s: Floats, times_s: Mapping[str, Floats], symbols: NDArray[np.str_]
) -> Floats:
    """Return the P, QRS and T waves, added: at high rates a P wave rides on the last T wave."""
    ventricular = symbols == "V"
    breathing = 1 + 0.05 * np.sin(2 * np.pi * heart.breathing_hz * times_s["r_peak"])
    height_mv = {
        "p_peak": np.where(symbols == "A", 0.7, 1.0) * heart.p_mv,
        "q_peak": np.where(ventricular, -0.02, heart.q_mv),
        "r_peak": np.where(ventricular, 1.2, breathing) * heart.r_mv,
        "s_peak": np.where(ventricular, -0.4 * heart.r_mv, heart.s_mv),
        "t_peak": np.where(ventricular, -0.35 * heart.r_mv, heart.t_mv),
    }
    waves = (
        ("p_onset", "p_peak", "p_offset"),
        ("qrs_onset", "q_peak", "r_peak", "s_peak", "qrs_offset"),
        ("t_onset", "t_peak", "t_offset"),
    )
    signal = np.zeros_like(time_s)
    level = np.zeros(len(symbols))
    for points in waves:
        knot_s = np.column_stack([times_s[point] for point in points]).ravel()
        knot_mv = np.column_stack([height_mv.get(point, level) for point in points]).ravel()
        present = ~np.isnan(knot_s)
        if present.any():
            signal += _curve(time_s, np.maximum.accumulate(knot_s[present]), knot_mv[present])
    return signal


def _curve(time_s: Floats, knot_s: Floats, knot_mv: Floats) -> Floats:
    """Return a curve that passes through each knot, and is level there."""
    knots = np.arange(len(knot_s))
    fraction, whole = np.modf(np.interp(time_s, knot_s, knots))
    return np.interp(whole + fraction**2 * (3 - 2 * fraction), knots, knot_mv)


def _fibrillatory_waves(time_s: Floats) -> Floats:
    """Return atrial activity near 6 Hz that wanders in rate and height, about 1 at its peaks."""
    phase = 2 * np.pi * 6.1 * time_s + 3 * np.sin(1.3 * time_s)
    return np.sin(phase) * (1 + 0.3 * np.sin(0.9 * time_s))


def _noise(time_s: Floats, random: np.random.Generator) -> Floats:
    """Return wander, motion and muscle noise: curves through random knots, finer for each."""
    noise = np.zeros_like(time_s)
    end_s = time_s[-1] if len(time_s) else 0.0
    for (rate_hz, weight), stream in zip(NOISE_BANDS, random.spawn(3), strict=True):
        knot_s = np.arange(int(end_s * rate_hz) + 2) / rate_hz
        noise += weight * _curve(time_s, knot_s, stream.standard_normal(len(knot_s)))
    return noise
