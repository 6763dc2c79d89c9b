"""The simulator's heart: the shape of its waves, when it beats, and where each wave falls."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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
