"""When the simulator's heart beats: its own rhythm, and the episodes that interrupt it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from featurestore.signal.simulation.heart import SHORTEST_ADULT_RR_S, Floats, Heart, Symbols

MARGIN_S = 3.0  # beats run on beyond both ends, so a recording starts and ends in mid-cycle
# No beat of the heart's own rhythm comes sooner than this after the last of a run.
RECOVERY_S = 0.45


class Run(NamedTuple):
    """A rhythm that takes over from the heart's own."""

    symbol: str
    rate_bpm: float
    irregularity: float = 0.01
    has_p_waves: bool = False
    """Whether a P wave leads each beat."""
    is_dissociated: bool = False
    """Whether the sinus node's P waves go on at their own rate."""


RUNS = {
    "bradycardia": Run("N", 35, has_p_waves=True),
    "complete_block": Run("E", 33, is_dissociated=True),
    "af": Run("N", 105, irregularity=0.22),
    "flutter": Run("N", 75),
    "svt": Run("A", 170),
    "vt": Run("V", 170),
    "paced": Run("/", 70, irregularity=0.0),
}
# The symbol of the beats that come early: one at the start, or every second.
PREMATURE = {"pac": "A", "pvc": "V", "atrial_bigeminy": "A", "bigeminy": "V"}
KINDS = (*RUNS, *PREMATURE, "block", "standstill", "pause", "vf")


@dataclass(frozen=True)
class Episode:
    """A span of another rhythm.

    | `kind` | In the span |
    | --- | --- |
    | `pause`, `standstill` | No beat. In ventricular standstill the P waves go on. |
    | `block` | 2:1 AV block: every second P wave is not conducted. |
    | `complete_block` | Wide escape beats, and P waves at their own rate. |
    | `bradycardia`, `af`, `flutter`, `svt`, `vt`, `paced` | That rhythm, at `rate_bpm`. |
    | `vf` | Ventricular fibrillation, with `rate_bpm` waves a minute and no beat. |
    | `bigeminy`, `atrial_bigeminy` | Every second beat is a PVC, or a PAC. |
    | `pvc`, `pac` | The first beat that is due after `start_s` is one. |
    """

    kind: str
    start_s: float
    duration_s: float = 0.0
    rate_bpm: float | None = None

    def holds(self, time_s: Floats) -> NDArray[np.bool_]:
        """Return whether each time lies in the span."""
        return (self.start_s <= time_s) & (time_s < self.start_s + self.duration_s)


class Beats(NamedTuple):
    """All that the heart does, from before the start of a recording to after its end."""

    r_peak_s: Floats
    symbols: Symbols
    conducted: NDArray[np.bool_]
    """Whether a P wave leads the beat."""
    blocked_s: Floats
    """The onsets of the P waves that no beat follows."""

    def without(self, gone: NDArray[np.bool_], keeping_p_waves: "Heart | None" = None) -> "Beats":
        """Return the rest. Given the heart, the P waves of the beats that go stay."""
        blocked_s = self.blocked_s
        if keeping_p_waves:
            onsets_s = self.r_peak_s[gone & self.conducted] - keeping_p_waves.p_lead_s
            blocked_s = np.sort(np.append(blocked_s, onsets_s))
        return Beats(self.r_peak_s[~gone], self.symbols[~gone], self.conducted[~gone], blocked_s)


def own_rhythm(heart: Heart, duration_s: float, random: np.random.Generator) -> Beats:
    """Return sinus rhythm, with the heart's share of ectopic beats, or atrial fibrillation."""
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

    r_peak_s = start_s + np.cumsum(np.maximum(rr_s, heart.size * SHORTEST_ADULT_RR_S))
    symbols = np.where(ectopic, heart.ectopic_symbol, "N")
    return Beats(r_peak_s, symbols, (symbols != "V") & (heart.p_mv != 0), np.empty(0))


def interrupt(beats: Beats, episode: Episode, heart: Heart, random: np.random.Generator) -> Beats:
    """Return the beats with the episode in place of what they held in its span."""
    inside = episode.holds(beats.r_peak_s)
    if episode.kind in RUNS:
        return _with_run(beats, episode, heart, random)
    if episode.kind in ("pac", "pvc"):
        first = np.flatnonzero(beats.r_peak_s >= episode.start_s)[:1]
        return _with_premature(beats, first, PREMATURE[episode.kind], heart)
    if episode.kind in PREMATURE:
        return _with_premature(beats, np.flatnonzero(inside)[1::2], PREMATURE[episode.kind], heart)
    if episode.kind == "block":
        return beats.without(inside & (np.cumsum(inside) % 2 == 1), heart)
    return beats.without(inside, heart if episode.kind == "standstill" else None)


def _with_premature(beats: Beats, numbers: NDArray[np.intp], symbol: str, heart: Heart) -> Beats:
    r_peak_s, symbols = beats.r_peak_s.copy(), beats.symbols.copy()
    conducted = beats.conducted.copy()
    for number in numbers[numbers > 0]:
        early_s = (1 - heart.prematurity) * (r_peak_s[number] - r_peak_s[number - 1])
        r_peak_s[number] -= early_s
        if symbol == "A":  # It resets the sinus node, so the pause is less than compensatory.
            r_peak_s[number + 1 :] -= 0.7 * early_s
        symbols[number] = symbol
        conducted[number] &= symbol == "A"
    return Beats(r_peak_s, symbols, conducted, beats.blocked_s)


def _with_run(beats: Beats, episode: Episode, heart: Heart, random: np.random.Generator) -> Beats:
    """The run starts one of its own intervals after the last beat before the span."""
    run = RUNS[episode.kind]
    rr_s = 60 / (episode.rate_bpm or run.rate_bpm)
    last_s = beats.r_peak_s[beats.r_peak_s < episode.start_s].max(initial=-MARGIN_S - rr_s)
    stop_s = episode.start_s + episode.duration_s
    factors = random.lognormal(0, run.irregularity, int(1.5 * (stop_s - last_s) / rr_s) + 4)
    added_s = last_s + np.cumsum(np.maximum(rr_s * factors, min(rr_s, SHORTEST_ADULT_RR_S)))
    added_s = added_s[added_s < stop_s]
    resume_s = max(stop_s, added_s.max(initial=last_s) + RECOVERY_S)
    gone = (episode.start_s <= beats.r_peak_s) & (beats.r_peak_s < resume_s)
    rest = beats.without(gone, heart if run.is_dissociated else None)
    place = int(rest.r_peak_s.searchsorted(episode.start_s))
    return Beats(
        np.insert(rest.r_peak_s, place, added_s),
        np.insert(rest.symbols, place, np.full(len(added_s), run.symbol)),
        np.insert(
            rest.conducted, place, np.full(len(added_s), run.has_p_waves and heart.p_mv != 0)
        ),
        rest.blocked_s,
    )
