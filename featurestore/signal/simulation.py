"""Simulated single-lead ECG whose beats and fiducial points are known, for the demo and for tests.

Each wave is a smooth curve through a few knots, so its onset, peak and offset are exact. One seed
gives one heart, whatever the sampling rate.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from featurestore.errors import UsageError, unknown

Floats = NDArray[np.float64]

SHORTEST_RR_S = 0.25  # the ventricles' refractory period
MARGIN_S = 3.0  # beats run on beyond both ends, so a recording starts and ends in mid-cycle
VENTRICULAR_QRS_S = 0.15


@dataclass(frozen=True)
class Heart:
    """One simulated person. Durations are those at 60 beats a minute."""

    mean_rr_s: float
    breathing_hz: float
    sinus_arrhythmia: float
    """How far breathing moves an RR interval, as a share of the mean."""
    irregularity: float
    """The standard deviation of the logarithm of an RR interval, breathing aside."""
    ectopic_symbol: str
    ectopic_share: float
    prematurity: float
    """The interval before an ectopic beat, as a share of the one that was due."""
    pr_s: float
    qrs_s: float
    qt_s: float
    p_mv: float
    q_mv: float
    r_mv: float
    s_mv: float
    t_mv: float
    fibrillation_mv: float


def draw_heart(rhythm: str, heart_rate_bpm: float | None, random: np.random.Generator) -> Heart:
    """Return a heart in that rhythm, each figure drawn from its usual adult range."""
    fibrillating = rhythm == "af"
    usual_rate_bpm = random.uniform(70, 130) if fibrillating else random.uniform(55, 95)
    r_mv = random.uniform(0.7, 1.4)
    return Heart(
        mean_rr_s=60 / (heart_rate_bpm or usual_rate_bpm),
        breathing_hz=random.uniform(0.18, 0.3),
        sinus_arrhythmia=random.uniform(0.01, 0.07),
        irregularity=random.uniform(0.12, 0.26) if fibrillating else random.uniform(0.005, 0.02),
        ectopic_symbol=str(random.choice(["A", "V"])),
        ectopic_share=random.uniform(0.03, 0.22) * (rhythm == "ectopic"),
        prematurity=random.uniform(0.6, 0.82),
        pr_s=random.uniform(0.14, 0.19),
        qrs_s=random.uniform(0.08, 0.105),
        qt_s=random.uniform(0.37, 0.42),
        p_mv=random.uniform(0.08, 0.17) * (not fibrillating),
        q_mv=-r_mv * random.uniform(0.05, 0.12),
        r_mv=r_mv,
        s_mv=-r_mv * random.uniform(0.1, 0.3),
        t_mv=r_mv * random.uniform(0.18, 0.35),
        fibrillation_mv=random.uniform(0.015, 0.04) * fibrillating,
    )


def beat_sequence(
    heart: Heart, duration_s: float, random: np.random.Generator
) -> tuple[Floats, NDArray[np.str_]]:
    """Return the time and the WFDB symbol of each beat, from before the start to after the end."""
    count = int(1.5 * (duration_s + 2 * MARGIN_S) / heart.mean_rr_s) + 4
    start_s = -MARGIN_S - heart.mean_rr_s * random.random()
    breath = np.sin(2 * np.pi * heart.breathing_hz * heart.mean_rr_s * np.arange(count))
    rr_s = heart.mean_rr_s * (1 + heart.sinus_arrhythmia * breath)
    rr_s *= random.lognormal(-(heart.irregularity**2) / 2, heart.irregularity, count)

    ectopic = random.random(count) < heart.ectopic_share
    # One in mid-recording, so that a recording labelled ectopic always holds such a beat.
    ectopic[int((duration_s / 2 - start_s) / heart.mean_rr_s)] = heart.ectopic_share > 0
    ectopic[1:] &= ~ectopic[:-1]
    early_s = rr_s * (1 - heart.prematurity) * ectopic
    rr_s -= early_s
    # A ventricular beat leaves the sinus node alone, so the pause makes up for it in full.
    rr_s[1:] += early_s[:-1] * (1.0 if heart.ectopic_symbol == "V" else 0.3)

    r_peak_s = start_s + np.cumsum(np.maximum(rr_s, SHORTEST_RR_S))
    return r_peak_s, np.where(ectopic, heart.ectopic_symbol, "N")


def wave_times_s(heart: Heart, r_peak_s: Floats, symbols: NDArray[np.str_]) -> dict[str, Floats]:
    """Return the onset, peak and offset of each beat's waves. An absent P wave's are NaN."""
    ventricular = symbols == "V"
    qrs_s = np.where(ventricular, VENTRICULAR_QRS_S, heart.qrs_s)
    qrs_onset = r_peak_s - 0.45 * qrs_s
    qrs_offset = qrs_onset + qrs_s

    pr_s = heart.pr_s * min(heart.mean_rr_s / 0.6, 1.0) ** 0.5
    p_onset = np.where(ventricular | (heart.p_mv == 0), np.nan, qrs_onset - pr_s)

    # QT shortens with the rate as Fridericia found, and must end before the next beat.
    next_onset = np.append(qrs_onset[1:], np.inf)
    qt_s = heart.qt_s * np.cbrt(heart.mean_rr_s) + (qrs_s - heart.qrs_s)
    t_offset = np.minimum(qrs_onset + qt_s, next_onset - 0.02)
    jt_s = t_offset - qrs_offset
    return {
        "p_onset": p_onset,
        "p_peak": p_onset + 0.32 * pr_s,
        "p_offset": p_onset + 0.64 * pr_s,
        "qrs_onset": qrs_onset,
        "q_peak": qrs_onset + 0.15 * qrs_s,
        "r_peak": r_peak_s,
        "s_peak": qrs_onset + 0.75 * qrs_s,
        "qrs_offset": qrs_offset,
        "t_onset": qrs_offset + 0.25 * jt_s,
        "t_peak": qrs_offset + 0.68 * jt_s,
        "t_offset": t_offset,
    }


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
