"""Score the spans of unusable signal: VF by the second, and the reasons that recordings are given.

    python -m benchmarks.usability DATA
    python -m benchmarks.usability DATA --held-out

With --held-out, the network is fitted twice, each time without half of vfdb's and mitdb's records,
and scores that half. DATA is as for `fit_usability`, with chapman.
"""

import argparse
import csv
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import wfdb

from benchmarks.af_examples import records, rhythm_at
from benchmarks.usability_examples import read_leads
from featurestore._jit.arrays import Floats, Indices
from featurestore.signal.gaps import bridge_gaps, usable_stretches
from featurestore.signal.sequences import ConvNet, as_network
from featurestore.signal.usability.frames import shipped_network
from featurestore.signal.usability.spans import FIBRILLATION, find_unusable, unusable_reason

VF_RHYTHMS = ("VF", "VFIB", "VFL")
# These count neither for nor against: much that is marked as one of them is VF too.
UNCOUNTED_RHYTHMS = ("VT", "NOISE", "ASYS")


def spans_of(signal: Floats, fs_hz: float, network: ConvNet) -> Indices:
    """Return the unusable spans of a whole signal."""
    signal, fs_hz = np.ascontiguousarray(signal), float(fs_hz)
    stretches = usable_stretches(signal, fs_hz)
    return find_unusable(bridge_gaps(signal, stretches), fs_hz, stretches, network=network)


def rhythm_by_second(path: Path) -> np.ndarray:
    """Return the rhythm that is marked in the middle of each second."""
    header = wfdb.rdheader(path)
    return rhythm_at(path, np.arange(0.5, header.sig_len // header.fs) * header.fs)


def vf_seconds(path: Path, network: ConvNet) -> Counter[str]:
    """Return the seconds of a record's first lead that are marked, called and rightly called VF."""
    record, rhythm = wfdb.rdrecord(path, channels=[0]), rhythm_by_second(path)
    called = np.zeros(len(rhythm), bool)
    for start, stop, code in spans_of(record.p_signal[:, 0], record.fs, network):
        called[round(start / record.fs) : round(stop / record.fs)] = code == FIBRILLATION
    marked, counted = np.isin(rhythm, VF_RHYTHMS), ~np.isin(rhythm, UNCOUNTED_RHYTHMS)
    return Counter(
        marked=marked.sum(), called=(called & counted).sum(), right=(called & marked).sum()
    )


def reasons(paths: list[Path], network: ConvNet) -> dict[str, int]:
    """Return how many leads of the records get each reason."""
    found: Counter[str] = Counter()
    for record in map(wfdb.rdrecord, paths):
        for signal in record.p_signal.T:
            spans = spans_of(signal, record.fs, network)
            found[unusable_reason(spans, len(signal), np.empty(0)) or "usable"] += 1
    return dict(found)


def held_out_networks(data: Path) -> Iterator[tuple[ConvNet, set[str]]]:
    """Yield two networks, each with the records that it didn't learn from. Both halves have VF."""
    from benchmarks.fit_usability import draw_examples, fit

    vfdb, mitdb = (
        sorted(
            records(data, name), key=lambda path: -np.isin(rhythm_by_second(path), VF_RHYTHMS).sum()
        )
        for name in ("vfdb", "mitdb")
    )
    leads = read_leads(data)
    for half in (0, 1):
        names = {path.name for path in vfdb[half::2] + mitdb[1 - half :: 2]}
        others = {
            source: [lead for lead in own if source == "resting" or lead.subject not in names]
            for source, own in leads.items()
        }
        yield as_network(fit(*draw_examples(others))), names


def main() -> None:
    """Print the scores."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--held-out", action="store_true")
    arguments = parser.parse_args()
    data = arguments.data
    seconds: dict[str, Counter[str]] = {"vfdb": Counter(), "mitdb": Counter()}
    every = {path.name for name in seconds for path in records(data, name)}
    networks = held_out_networks(data) if arguments.held_out else [(shipped_network(), every)]
    for network, names in networks:
        for name, counts in seconds.items():
            for path in records(data, name):
                counts.update(vf_seconds(path, network) if path.name in names else {})
    for name, counts in seconds.items():
        marked, called, right = counts["marked"], counts["called"], counts["right"]
        print(
            f"VF in {name}: {right / marked:.1%} / {right / called:.1%}, {called - right} s false"
        )

    with (data / "cinc2017/REFERENCE.csv").open() as file:
        unseen = list(csv.reader(file))[1::3]
    groups = {
        "CinC N, A and O": [data / "cinc2017" / name for name, label in unseen if label != "~"],
        "CinC ~": [data / "cinc2017" / name for name, label in unseen if label == "~"],
        "chapman": records(data, "chapman"),
    }
    for name, paths in groups.items():
        print(f"{name}: {reasons(paths, shipped_network())}")


if __name__ == "__main__":
    main()
