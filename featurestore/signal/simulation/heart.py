"""The simulator's heart: the shape of its waves, and where each falls around its R peak."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Symbols = NDArray[np.str_]

# WFDB's symbols of the beats that start in a ventricle: a PVC, an escape beat and a paced beat.
VENTRICULAR_SYMBOLS = ("V", "E", "/")
VENTRICULAR_QRS_S = 0.15
# Only a smaller heart, an infant's or a mouse's, beats faster than this, and its waves are shorter.
SHORTEST_ADULT_RR_S = 0.25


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
    """The coupling interval of an ectopic beat, as a share of the interval that was due."""
    pr_s: float
    qrs_s: float
    qt_s: float
    p_mv: float
    q_mv: float
    r_mv: float
    s_mv: float
    t_mv: float
    fibrillation_mv: float

    @property
    def size(self) -> float:
        """The factor on every duration: 1 for an adult."""
        return 1.0 if self.mean_rr_s >= SHORTEST_ADULT_RR_S else self.mean_rr_s / 0.4

    @property
    def conduction_s(self) -> float:
        """The PR interval at this heart's rate."""
        return float(self.size * self.pr_s * min(self.mean_rr_s / self.size / 0.6, 1.0) ** 0.5)

    @property
    def p_lead_s(self) -> float:
        """The time from the onset of a conducted P wave to its R peak."""
        return self.conduction_s + 0.45 * self.size * self.qrs_s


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


def wave_times_s(
    heart: Heart, r_peak_s: Floats, symbols: Symbols, conducted: NDArray[np.bool_]
) -> dict[str, Floats]:
    """Return the fiducial points of each beat. Those of P are NaN unless it was `conducted`."""
    usual_qrs_s = heart.size * heart.qrs_s
    qrs_s = np.where(
        np.isin(symbols, VENTRICULAR_SYMBOLS), heart.size * VENTRICULAR_QRS_S, usual_qrs_s
    )
    qrs_onset = r_peak_s - 0.45 * qrs_s
    qrs_offset = qrs_onset + qrs_s

    # QT shortens with the rate as Fridericia found, and must end before the next beat.
    next_onset = np.append(qrs_onset[1:], np.inf)
    qt_s = heart.size * heart.qt_s * np.cbrt(heart.mean_rr_s / heart.size) + (qrs_s - usual_qrs_s)
    t_offset = np.minimum(qrs_onset + qt_s, next_onset - 0.02 * heart.size)
    jt_s = t_offset - qrs_offset
    return {
        **p_wave_times_s(heart, np.where(conducted, qrs_onset - heart.conduction_s, np.nan)),
        "qrs_onset": qrs_onset,
        "q_peak": qrs_onset + 0.15 * qrs_s,
        "r_peak": r_peak_s,
        "s_peak": qrs_onset + 0.75 * qrs_s,
        "qrs_offset": qrs_offset,
        "t_onset": qrs_offset + 0.25 * jt_s,
        "t_peak": qrs_offset + 0.68 * jt_s,
        "t_offset": t_offset,
    }


def p_wave_times_s(heart: Heart, p_onset: Floats) -> dict[str, Floats]:
    """Return the onset, peak and offset of the P waves that start at these times."""
    return {
        "p_onset": p_onset,
        "p_peak": p_onset + 0.32 * heart.conduction_s,
        "p_offset": p_onset + 0.64 * heart.conduction_s,
    }
