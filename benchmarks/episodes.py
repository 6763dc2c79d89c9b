"""Score the set `episodes` against the databases' marks and against the simulator.

    python -m benchmarks.episodes DATA
    python -m benchmarks.episodes DATA --held-out

With --held-out it scores AF alone, each third of the subjects with networks fitted on the others.
DATA is as for `fit_af`, with vfdb. Pairs are sensitivity / precision.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import compress
from pathlib import Path
from unittest import mock

import numpy as np
import wfdb

import featurestore
from benchmarks.af_examples import Series, interval_series, records, rhythm_at, signal_series
from benchmarks.detection_examples import subject_of
from benchmarks.detection_scores import BEAT_SYMBOLS
from featurestore._jit.arrays import Flags, Floats
from featurestore.features.episodes import EPISODES, list_episodes
from featurestore.features.framework.timeline import Timeline
from featurestore.signal.arrhythmia import af
from featurestore.signal.arrhythmia.episodes import KINDS
from featurestore.signal.sequences import as_network
from featurestore.signal.simulation import Episode, simulate

FOLDS = 3
RUN_SYMBOLS = {"VT": "VEr", "SVT": "AaJS"}
# A pause that is found is false if no marked interval this long overlaps it.
NEARLY_A_PAUSE_S = 2.0
# Each kind's name in the simulator, its length in seconds, and its rate.
SIMULATED = {
    "AF": ("af", 60, None),
    "pause": ("standstill", 6, None),
    "block": ("block", 15, None),
    "bradycardia": ("bradycardia", 30, 40),
    "SVT": ("svt", 10, 170),
    "VT": ("vt", 6, 160),
    "VF": ("vf", 12, None),
}
SIMULATED_COUNT = 40

Spans = list[tuple[float, float]]
Scores = defaultdict[str, Counter[str]]


def by_kind(kinds: list[str], starts_s: Floats, durations_s: Floats) -> defaultdict[str, Spans]:
    """Return the start and the end of each episode."""
    spans = defaultdict(list)
    for kind, start_s, duration_s in zip(kinds, starts_s, durations_s, strict=True):
        spans[kind].append((start_s, start_s + duration_s))
    return spans


def found_in(signal: Floats, fs_hz: float) -> defaultdict[str, Spans]:
    """Return the episodes of a signal."""
    table = featurestore.compute_features(signal, fs_hz, "episodes")["episodes"].to_pydict()
    return by_kind(table["kind"], table["start_s"], table["duration_s"])


def found_in_record(path: Path) -> tuple[defaultdict[str, Spans], float]:
    """Return the episodes of a record's first lead, or of its beats alone, and its length."""
    if path.with_suffix(".dat").exists():
        record = wfdb.rdrecord(path, channels=[0])
        return found_in(record.p_signal[:, 0], record.fs), record.sig_len / record.fs
    time_s = marked_beats(path, "qrs")[0]
    types = np.zeros(len(time_s), np.int64)
    timeline = Timeline(
        duration_s=time_s[-1],
        time_s=time_s,
        interval_s=np.diff(time_s, prepend=np.nan),
        beat_types=types,
        in_af=af.find_af(np.diff(time_s), types),
        findings=types.astype(np.int8),
        has_signal=False,
        fibrillation_s=np.empty((0, 2)),
    )
    table = list_episodes(timeline, **EPISODES.arguments)
    kinds = [KINDS[int(kind)] for kind in table["kind"]]
    return by_kind(kinds, table["start_s"], table["duration_s"]), time_s[-1]


def marked_beats(path: Path, suffix: str = "atr") -> tuple[Floats, np.ndarray]:
    """Return the time and the symbol of each marked beat."""
    notes = wfdb.rdann(str(path), suffix)
    is_beat = np.isin(notes.symbol, BEAT_SYMBOLS)
    return notes.sample[is_beat] / wfdb.rdheader(path).fs, np.array(notes.symbol)[is_beat]


def seconds(path: Path, length_s: float, spans: Spans, rhythm: str, uncounted: str) -> Counter[str]:
    """Return the seconds that are marked as a rhythm, that are called so, and that are both."""
    marks = rhythm_at(path, np.arange(0.5, int(length_s)) * wfdb.rdheader(path).fs)
    called = np.zeros(len(marks), bool)
    for start_s, stop_s in spans:
        called[round(start_s) : round(stop_s)] = True
    right = (called & (marks == rhythm)).sum()
    counted = (called & (marks != uncounted)).sum()
    return Counter(marked=(marks == rhythm).sum(), met=right, called=counted, right=right)


def overlaps(marked: Spans, called: Spans, excused: Spans | None = None) -> Counter[str]:
    """Return how many episodes are marked and called, and how many of each overlap the other."""

    def meeting(some: Spans, others: Spans) -> int:
        return sum(any(a < stop and start < b for a, b in others) for start, stop in some)

    met, right = meeting(marked, called), meeting(called, excused or marked)
    return Counter(marked=len(marked), met=met, called=len(called), right=right)


def marked_runs(time_s: Floats, flags: Flags) -> Spans:
    """Return each run of three or more flagged beats at 100 a minute or more."""
    runs = np.flatnonzero(np.diff(np.r_[0, flags, 0])).reshape(-1, 2) - [0, 1]
    return [
        (time_s[first], time_s[last])
        for first, last in runs
        if last - first >= 2 and time_s[last] - time_s[first] <= 0.6 * (last - first)
    ]


def score_af(data: Path, scores: Scores, is_scored: Callable[[str], bool]) -> None:
    """Add the seconds of AF. Flutter counts neither way."""
    for name in ("mitdb", "cpsc2021", "afdb", "ltafdb"):
        for path in records(data, name):
            if is_scored(subject_of(path)):
                found, length_s = found_in_record(path)
                counts = seconds(path, length_s, found["AF"], "AFIB", "AFL")
                scores[f"AF in {name}, seconds"].update(counts)


def score_others(data: Path, scores: Scores) -> None:
    """Add the other kinds. No block is marked in these records of mitdb, so any there is false."""
    for name in ("mitdb", "svdb"):
        for path in records(data, name):
            found, (time_s, symbols) = found_in_record(path)[0], marked_beats(path)
            for kind, own in RUN_SYMBOLS.items():
                marked = marked_runs(time_s, np.isin(symbols, list(own)))
                scores[f"{kind} in {name}"].update(overlaps(marked, found[kind]))
            pauses, nearly = (
                [(time_s[i], time_s[i + 1]) for i in np.flatnonzero(np.diff(time_s) >= shortest_s)]
                for shortest_s in (EPISODES.arguments["pause_s"], NEARLY_A_PAUSE_S)
            )
            # Flutter has no marked beats, and is no pause.
            middles = np.mean(np.reshape(pauses, (-1, 2)), axis=1) * wfdb.rdheader(path).fs
            pauses = list(compress(pauses, rhythm_at(path, middles) != "VFL"))
            scores[f"pause in {name}"].update(overlaps(pauses, found["pause"], nearly))
            scores[f"block in {name}"].update(overlaps([], found["block"]))
    for path in records(data, "vfdb"):
        found, length_s = found_in_record(path)
        scores["VT in vfdb, seconds"].update(seconds(path, length_s, found["VT"], "VT", "NOISE"))
        either = seconds(path, length_s, found["VT"] + found["VF"], "VT", "NOISE")
        scores["VT in vfdb as VT or VF, seconds"].update(marked=either["marked"], met=either["met"])


def score_simulated(scores: Scores) -> None:
    """Add recordings of two minutes, each with one episode."""
    for kind, (name, length_s, rate_bpm) in SIMULATED.items():
        for seed in range(SIMULATED_COUNT):
            episodes = [Episode(name, 30, length_s, rate_bpm)]
            ecg = simulate(duration_s=120, seed=seed, noise_mv=0.02, episodes=episodes)
            found = found_in(ecg.signal, ecg.fs_hz)[kind]
            scores[f"{kind}, simulated"].update(overlaps([(30, 30 + length_s)], found))


def held_out_networks(data: Path) -> Iterator[tuple[af.AfNetworks, set[str]]]:
    """Yield networks, each pair with the subjects that it didn't learn from."""
    from benchmarks.fit_af import fit_intervals, fit_signal

    intervals = interval_series(data)
    signals = signal_series(data, intervals)
    # Subjects are dealt in turn within each database, so that every fold has some of each.
    fold_of = {
        subject: number % FOLDS
        for name in (*intervals, "cpsc2021")
        for number, subject in enumerate(sorted(set(map(subject_of, records(data, name)))))
    }

    def without(fold: int, sources: dict[str, list[Series]]) -> dict[str, list[Series]]:
        return {
            name: [each for each in own if fold_of.get(each.subject) != fold]
            for name, own in sources.items()
        }

    for fold in range(FOLDS):
        by_intervals = fit_intervals(without(fold, intervals))
        by_signal = fit_signal(without(fold, signals), by_intervals)
        networks = af.AfNetworks(as_network(by_intervals), as_network(by_signal))
        yield networks, {subject for subject, own in fold_of.items() if own == fold}


def main() -> None:
    """Print the scores."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--held-out", action="store_true")
    arguments = parser.parse_args()
    scores: Scores = defaultdict(Counter)
    if arguments.held_out:
        for networks, subjects in held_out_networks(arguments.data):
            with mock.patch.object(af, "shipped_networks", return_value=networks):
                score_af(arguments.data, scores, subjects.__contains__)
    else:
        score_af(arguments.data, scores, lambda _: True)
        score_others(arguments.data, scores)
        score_simulated(scores)
    for name, counts in scores.items():
        sensitivity, precision = (
            f"{100 * counts[part] / counts[whole]:.1f}" if counts[whole] else "-"
            for part, whole in (("met", "marked"), ("right", "called"))
        )
        false = counts["called"] - counts["right"]
        print(f"{name}: {sensitivity} / {precision}; {counts['marked']} marked, {false} false")


if __name__ == "__main__":
    main()
