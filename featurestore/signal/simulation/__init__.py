"""Simulated ECG whose beats and fiducial points are known, for the demo, tests and training.

One seed gives one heart, whatever the sampling rate and the number of leads.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore.errors import UsageError, unknown
from featurestore.signal.simulation import waveforms
from featurestore.signal.simulation.heart import (
    Floats,
    Heart,
    Symbols,
    draw_heart,
    p_wave_times_s,
    wave_times_s,
)
from featurestore.signal.simulation.rhythms import (
    KINDS,
    MARGIN_S,
    RUNS,
    Beats,
    Episode,
    interrupt,
    own_rhythm,
)

__all__ = ["Episode", "SimulatedEcg", "simulate", "simulate_cohort", "simulate_leads"]

# The classes of the PhysioNet/CinC Challenge 2017, and about their shares of an enriched cohort.
LABELS = {"normal": "N", "af": "A", "ectopic": "O", "noise": "~"}
COHORT_SHARES = (0.45, 0.2, 0.25, 0.1)

QUIET_NOISE_MV = 0.01  # a resting recording with good electrodes
DROWNING_NOISE_MV = 0.5  # half a usual R wave: no reader could name the rhythm
INVERTED_SHARE = 0.1  # hand-held recorders are often held the wrong way round

TWELVE_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
# Each limb lead as a sum of I and II, by Einthoven's and Goldberger's equations.
LIMB_LEADS = np.array([[1, 0], [0, 1], [-1, 1], [-0.5, -0.5], [1, -0.5], [-0.5, 1]])
# The chest leads look from these angles, from the left (0) towards the front (90).
CHEST_ANGLES_DEG = (115, 95, 70, 45, 22, 0)
# How far each peak's vector points forwards, for a length of 1 in the frontal plane. The Q and
# S waves have negative heights: so the septum's vector points forwards and the last one back.
FORWARD_PARTS = {"p_peak": 0.3, "q_peak": -2.0, "r_peak": -0.15, "s_peak": 2.5, "t_peak": 0.7}


@dataclass(frozen=True)
class SimulatedEcg:
    """A signal in mV, and the truth about it."""

    signal: Floats
    """One lead, or from `simulate_leads` a column for each of `TWELVE_LEADS`."""
    fs_hz: float
    rhythm: str
    symbols: Symbols
    """Each beat's WFDB symbol: N normal, A PAC, V PVC, E ventricular escape, / paced."""
    times_s: Mapping[str, Floats]
    """Each beat's `r_peak`, `p_onset` and so on, as `delineate` names them. NaN where absent."""

    @property
    def label(self) -> str:
        """The rhythm's class in the 2017 challenge: N, A, O or ~."""
        return LABELS.get(self.rhythm, "O")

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
    episodes: Sequence[Episode] = (),
    shape: Mapping[str, Any] | None = None,
) -> SimulatedEcg:
    """Return one lead of "normal", "af", "ectopic" or "noise", or of any kind of `Episode`.

    The seed draws the shape of the waves, and the heart rate unless it is given; in "block" that
    is the rate of the P waves. `shape` sets fields of the `Heart`, such as `{"t_mv": 1.2}`.
    `episodes` interrupt the rhythm. `noise_mv` is the standard deviation of muscle and motion
    noise; baseline wander grows with it. By default the recording is quiet, but for "noise".
    """
    source = _Source(rhythm, fs_hz, duration_s, seed, heart_rate_bpm, noise_mv, episodes, shape)
    return source.recording(source.lead(dict.fromkeys(FORWARD_PARTS, 1.0)) + source.noise())


def simulate_leads(
    rhythm: str = "normal",
    *,
    axis_deg: float = 60.0,
    p_axis_deg: float = 55.0,
    t_axis_deg: float | None = None,
    **options: Any,
) -> SimulatedEcg:
    """Return the twelve leads of one dipole, with the options of `simulate`.

    The axes are those of QRS, P and T in the frontal plane: 0 is along lead I, and 90 along aVF.
    That of T is by default 15 degrees to the left of that of QRS. Each lead that a machine
    records (I, II and V1 to V6) has noise of its own.
    """
    source = _Source(rhythm, **options)
    axes_deg = dict.fromkeys(FORWARD_PARTS, axis_deg) | {
        "p_peak": p_axis_deg,
        "t_peak": axis_deg - 15 if t_axis_deg is None else t_axis_deg,
    }
    axes = {peak: np.radians(degrees) for peak, degrees in axes_deg.items()}
    left = source.lead({peak: np.cos(axis) for peak, axis in axes.items()})
    down = source.lead({peak: np.sin(axis) for peak, axis in axes.items()})
    front = source.lead(FORWARD_PARTS)
    recorded = [left, np.cos(np.pi / 3) * left + np.sin(np.pi / 3) * down]
    recorded += [
        1.5 * (np.cos(angle) * left + np.sin(angle) * front) + 0.3 * down
        for angle in np.radians(CHEST_ANGLES_DEG)
    ]
    leads = np.column_stack([lead + source.noise() for lead in recorded])
    return source.recording(np.column_stack([leads[:, :2] @ LIMB_LEADS.T, leads[:, 2:]]))


def simulate_cohort(
    count: int, *, fs_hz: float = 300.0, duration_s: float = 30.0, seed: int = 0
) -> Iterator[SimulatedEcg]:
    """Yield recordings of the challenge's four classes, as a hand-held recorder might give them.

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


class _Source:
    """One heart over one span of time, from which any lead can be drawn."""

    def __init__(
        self,
        rhythm: str,
        fs_hz: float = 300.0,
        duration_s: float = 30.0,
        seed: int = 0,
        heart_rate_bpm: float | None = None,
        noise_mv: float | None = None,
        episodes: Sequence[Episode] = (),
        shape: Mapping[str, Any] | None = None,
    ) -> None:
        if rhythm not in (*LABELS, *KINDS):
            raise UsageError(unknown("rhythm", rhythm, sorted({*LABELS, *KINDS})))
        for episode in episodes:
            if episode.kind not in KINDS:
                raise UsageError(unknown("kind of episode", episode.kind, KINDS))
        if rhythm in ("pac", "pvc"):
            episodes = [Episode(rhythm, duration_s / 2), *episodes]
        elif rhythm not in LABELS:
            whole = Episode(rhythm, -MARGIN_S, duration_s + 2 * MARGIN_S)
            if rhythm in (*RUNS, "vf"):
                whole, heart_rate_bpm = replace(whole, rate_bpm=heart_rate_bpm), None
            episodes = [whole, *episodes]
        if noise_mv is None:
            noise_mv = DROWNING_NOISE_MV if rhythm == "noise" else QUIET_NOISE_MV
        for_heart, for_beats, self._for_noise, for_episodes = np.random.default_rng(seed).spawn(4)
        self._rhythm, self._fs_hz, self._duration_s = rhythm, fs_hz, duration_s
        self._noise_mv = noise_mv
        self._time_s = np.arange(round(duration_s * fs_hz)) / fs_hz
        self._heart: Heart = replace(draw_heart(rhythm, heart_rate_bpm, for_heart), **(shape or {}))
        self._beats: Beats = own_rhythm(self._heart, duration_s, for_beats)
        self._atrial = self._heart.fibrillation_mv * waveforms.fibrillatory_waves(self._time_s)
        self._ventricular = np.zeros_like(self._time_s)
        for episode in episodes:
            self._beats = interrupt(self._beats, episode, self._heart, for_episodes)
            chamber = self._ventricular if episode.kind == "vf" else self._atrial
            chamber += waveforms.episode_waves(self._time_s, episode, self._heart, for_episodes)
        self._times_s = wave_times_s(self._heart, *self._beats[:3])

    def lead(self, gains: Mapping[str, float]) -> Floats:
        """Return a lead without noise, which sees each peak with its gain.

        The waves are added: at high rates a P wave rides on the last T wave.
        """
        heart, beats, time_s = self._heart, self._beats, self._time_s
        heights_mv = waveforms.peak_heights_mv(heart, beats.r_peak_s, beats.symbols)
        heights_mv = {peak: gains[peak] * heights for peak, heights in heights_mv.items()}
        signal = np.zeros_like(time_s)
        for points in (waveforms.P_WAVE, waveforms.QRS_COMPLEX, waveforms.T_WAVE):
            signal += waveforms.waves(time_s, points, self._times_s, heights_mv)
        blocked_mv = {"p_peak": np.full(len(beats.blocked_s), heart.p_mv)}
        blocked_s = p_wave_times_s(heart, beats.blocked_s)
        blocked = waveforms.waves(time_s, waveforms.P_WAVE, blocked_s, blocked_mv)
        spikes = waveforms.pacing_spikes(time_s, self._times_s["qrs_onset"][beats.symbols == "/"])
        signal += gains["p_peak"] * (self._atrial + blocked)
        return signal + gains["r_peak"] * (self._ventricular + spikes)

    def noise(self) -> Floats:
        """Return another draw of the noise."""
        return self._noise_mv * waveforms.noise(self._time_s, self._for_noise)

    def recording(self, signal: Floats) -> SimulatedEcg:
        """Return the signal with the truth about the beats inside it."""
        r_peak_s = self._beats.r_peak_s
        inside = (r_peak_s >= 0) & (np.rint(r_peak_s * self._fs_hz) < len(signal))
        visible = {
            point: np.where((times >= 0) & (times < self._duration_s), times, np.nan)[inside]
            for point, times in self._times_s.items()
        }
        return SimulatedEcg(signal, self._fs_hz, self._rhythm, self._beats.symbols[inside], visible)
