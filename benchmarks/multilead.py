"""Accuracy and cost of the sets `leads` and `multilead`.

    python -m benchmarks.multilead [intervals | held-out | dead-lead | flags | cpu]

FEATURESTORE_TEST_DATA holds ludb, chapman and ptbxl-folds. The shipped delineator was fitted on
ludb, so `held-out` fits others on half of it, and scores each record by one that never saw it.
"""

import argparse
import csv
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import wfdb

from benchmarks.commands import database
from featurestore import compute_features
from featurestore._jit.arrays import Floats
from featurestore.api.arrays import as_recording
from featurestore.features.framework.runner import Batch, Work
from featurestore.features.framework.segmenting import cut
from featurestore.features.registry import resolve
from featurestore.readers.options import ReadOptions
from featurestore.signal.delineation.cnn import DelineatorNetwork
from featurestore.signal.multilead.fiducials import MS_PER_SAMPLE
from featurestore.signal.multilead.median_beat import find_median_beat
from featurestore.signal.simulation import LIMB_LEADS, TWELVE_LEADS

# Each interval runs from one of the delineator's six bounds to another.
INTERVALS = {"P": (0, 1), "PR": (0, 2), "QRS": (2, 3), "QT": (2, 5)}
STARTS, ENDS = np.array(list(INTERVALS.values())).T
# What each miswiring makes of the true I and II.
SWAPS = {
    "none": [[1, 0], [0, 1]],
    "the arms": [[-1, 0], [-1, 1]],
    "right arm, left leg": [[1, -1], [0, -1]],
    "right arm, right leg": [[1, -1], [0, 0.02]],
}
SWAPPED_RECORDS = 500


def read(header: Path) -> tuple[Floats, float]:
    """Return a record's twelve leads, and its rate."""
    record = wfdb.rdrecord(header.with_suffix(""))
    return record.p_signal, record.fs


def marked_intervals_ms(header: Path) -> Floats:
    """Return the median over the beats of intervals between the median marks over the leads."""
    notes = [wfdb.rdann(str(header.with_suffix("")), lead.lower()) for lead in TWELVE_LEADS]
    beats = max((each.sample[np.array(each.symbol) == "N"] for each in notes), key=len)
    marks = np.full((len(beats) + 2, len(notes), 6), np.nan)
    for lead, each in enumerate(notes):
        for i, (symbol, sample) in enumerate(zip(each.symbol, each.sample, strict=True)):
            if symbol in "pNt" and each.symbol[i - 1 : i + 2 : 2] == ["(", ")"]:
                wave, before = "pNt".index(symbol), np.searchsorted(beats, sample)
                beat = (before + 1, abs(beats - sample).argmin() + 1, before)[wave]
                marks[beat, lead, 2 * wave : 2 * wave + 2] = each.sample[[i - 1, i + 1]]
    in_most_leads = (~np.isnan(marks)).sum(axis=1) >= len(notes) / 2
    points = np.where(in_most_leads, np.nanmedian(marks, axis=1), np.nan)
    return np.nanmedian(points[:, ENDS] - points[:, STARTS], axis=0) * 1000 / notes[0].fs


def measured(
    signal: Floats, fs_hz: float, network: DelineatorNetwork | None = None
) -> tuple[Floats, Floats]:
    """Return the global intervals in ms, and the beats in seconds."""
    [segment] = cut(as_recording(signal, fs_hz, TWELVE_LEADS))
    positions, types = segment.r_positions, segment.beat_types
    at = np.array(
        find_median_beat(segment.leads, fs_hz, positions, types, network=network).fiducials
    )
    return (at[ENDS] - at[STARTS]) * MS_PER_SAMPLE, positions / fs_hz


def interval_errors_ms(network_for: Callable[[Path], DelineatorNetwork | None]) -> Floats:
    """Return a row for each record of ludb, of our intervals less the cardiologists'."""
    headers = sorted(database("ludb").glob("*.hea"))
    ours = [measured(*read(header), network_for(header))[0] for header in headers]
    return np.array(ours) - [marked_intervals_ms(header) for header in headers]


def intervals(network_for: Callable[[Path], DelineatorNetwork | None] = lambda _: None) -> None:
    """Print the errors of the global intervals."""
    for name, errors in zip(INTERVALS, interval_errors_ms(network_for).T, strict=True):
        known = errors[~np.isnan(errors)]
        print(f"{name}: {known.mean():+.1f} ± {known.std(ddof=1):.1f} ms in {len(known)} records")


def held_out() -> None:
    """Print the same in two folds of records."""
    from benchmarks import delineation_examples, fit_delineator

    data = database("ludb").parent
    lessons = fit_delineator.prepare(delineation_examples.training_examples(data))
    records = sorted(header.stem for header in database("ludb").glob("*.hea"))
    networks = {}
    for held in (records[::2], records[1::2]):
        subjects = {f"ludb/{record}" for record in held}
        network = fit_delineator.fit([each for each in lessons if each.subject not in subjects])
        networks |= dict.fromkeys(held, network)
    intervals(lambda header: networks[header.stem])


def dead_lead() -> None:
    """Print how often beats and intervals stay when each lead in turn is flat, or noise."""
    random, same_beats, changes_ms = np.random.default_rng(0), [], []
    for header in sorted(database("chapman").rglob("*.hea")):
        signal, fs_hz = read(header)
        intervals_ms, beats_s = measured(signal, fs_hz)
        for lead in range(len(TWELVE_LEADS)):
            for noise_mv in (0, 0.5):
                broken = signal.copy()
                broken[:, lead] = random.normal(0, noise_mv, len(signal))
                other_ms, other_s = measured(broken, fs_hz)
                same_beats.append(
                    len(other_s) == len(beats_s) and np.allclose(other_s, beats_s, atol=0.1)
                )
                change_ms = np.nan_to_num(abs(other_ms - intervals_ms))
                changes_ms.append(
                    np.where(np.isnan(other_ms) == np.isnan(intervals_ms), change_ms, np.inf)[
                        1:
                    ].max()
                )
    print(f"{len(same_beats)} trials: the same beats in {np.mean(same_beats):.1%}")
    print(f"PR, QRS and QT all within 6 ms in {np.mean(np.array(changes_ms) <= 6):.1%}")


def flags() -> None:
    """Print how often flutter and swaps are found, in records that set no threshold."""
    flutter: dict[str, list[bool]] = {"flutter": [], "AF": [], "neither": []}
    swapped: dict[str, list[bool]] = {name: [] for name in SWAPS}
    for number, (header, rhythm) in enumerate(_fold_3()):
        signal, fs_hz = read(header)
        flutter[rhythm].append(_row(signal, fs_hz)["flutter_rate_bpm"] is not None)
        for name, mixture in SWAPS.items() if number < SWAPPED_RECORDS else ():
            limbs = signal[:, :2] @ np.transpose(mixture) @ LIMB_LEADS.T
            row = _row(np.column_stack([limbs, signal[:, 6:]]), fs_hz)
            swapped[name].append(bool(row["limb_electrodes_swapped"]))
    for title, found in (("A flutter rate in", flutter), ("A flag with a swap of", swapped)):
        for name, each in found.items():
            print(f"{title} {name}: {sum(each)} of {len(each)}")


def _fold_3() -> Iterator[tuple[Path, str]]:
    folder = database("ptbxl-folds")
    with (folder / "ptbxl_database.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if row["strat_fold"] == "3":
                codes = row["scp_codes"]
                rhythm = "flutter" if "AFLT" in codes else "AF" if "AFIB" in codes else "neither"
                yield folder / row["filename_lr"], rhythm


def _row(signal: Floats, fs_hz: float) -> dict[str, Any]:
    return compute_features(signal, fs_hz, "multilead", leads=TWELVE_LEADS)[
        "multilead"
    ].to_pylist()[0]


def cpu() -> None:
    """Print the CPU time of a 10 s recording at 500 Hz, from its file to Arrow rows."""
    contenders = {
        "lead II alone": _extraction(ReadOptions(lead="II")),
        "twelve leads": _extraction(ReadOptions(leads="all")),
    }
    best_ms = dict.fromkeys(contenders, np.inf)
    for _ in range(10):
        for name, run in contenders.items():
            best_ms[name] = min(best_ms[name], _ms_a_recording(run))
    best_ms["NeuroKit2, lean, twelve leads"] = min(_ms_a_recording(_neurokit) for _ in range(2))
    for name, time_ms in best_ms.items():
        print(f"{name}: {time_ms:.2f} ms, {time_ms / best_ms['lead II alone']:.2f} times lead II")


def _ms_a_recording(run: Callable[[], int]) -> float:
    start = time.process_time()
    count = run()
    return 1000 * (time.process_time() - start) / count


def _extraction(options: ReadOptions) -> Callable[[], int]:
    from featurestore.readers.listing import Listing
    from featurestore.readers.recording import open_recording
    from featurestore.readers.sources.source import RecordingSource

    source = RecordingSource.at(str(database("chapman")))
    entries = list(Listing(source)) * 5
    batch = Batch(resolve(several_leads=options.leads is not None), keyed=False)

    def run() -> int:
        for first in range(0, len(entries), 30):
            group = entries[first : first + 30]
            batch.compute([Work({}, open_recording(source, each, options)) for each in group])
        return len(batch.take()["segments"])

    return run


def _neurokit() -> int:
    from benchmarks.neurokit_peer import measure_lead

    headers = sorted(database("chapman").rglob("*.hea"))[:10]
    for signal, fs_hz in map(read, headers):
        for lead in signal.T:
            measure_lead(lead, fs_hz)
    return len(headers)


if __name__ == "__main__":
    parts = {
        each.__name__.replace("_", "-"): each
        for each in (intervals, held_out, dead_lead, flags, cpu)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore")
    parts[parser.parse_args().part]()
