"""Hard cases for a QRS detector: pieces of Holter records, each edited in one way."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks import detection_edits as edits
from benchmarks.detection_edits import FS_HZ, Example
from benchmarks.detection_examples import holter_pieces
from benchmarks.detection_scores import Agreement, Detector, compare
from featurestore.signal.filters import bandpass
from featurestore.signal.gaps import usable_stretches

Edit = Callable[[Example, np.random.Generator], Example]

# Of the pieces of both leads, every twelfth: the first lead, every three minutes.
STRIDE = 12
# A complex that an end or a gap cuts in two may or may not count.
EDGE_S = 0.08


def _wearable(example: Example, random: np.random.Generator) -> Example:
    smaller = edits.smaller_complexes(edits.taller_t_waves(example, random), random)
    return edits.new_rhythm(smaller, random)


def _fast(example: Example, random: np.random.Generator) -> Example:
    rate_bpm = 60 * FS_HZ / np.quantile(np.diff(example.beats), 0.1)
    return replace(example, fs_hz=FS_HZ * min(random.uniform(200, 330) / rate_bpm, 3.0))


def _fault(fault: Callable[[Example, float, np.random.Generator], Example]) -> Edit:
    return lambda example, random: fault(example, example.size, random)


KINDS: dict[str, Edit] = {
    "Unedited": lambda example, _: example,
    "Blocked beats": edits.blocked_beats,
    "A pause of 1.5 to 45 s": edits.pause,
    "Slow, irregular or blocked rhythm": edits.new_rhythm,
    "The same, with small QRS and tall T": _wearable,
    "T waves of 0.4 to 1.8 times the QRS": edits.added_t_waves,
    "Sped up, to at most 330 a minute": _fast,
    "VT at 120 to 300 a minute": edits.ventricular_tachycardia,
    "Hum": _fault(edits.hum),
    "Dropouts": _fault(edits.dropouts),
    "A step at an end": _fault(edits.glitch_at_an_end),
}


def hard_cases(record: Path) -> Iterator[tuple[str, Example]]:
    """Yield the name of each kind with each of its cases from one record."""
    random = np.random.default_rng(list(record.name.encode()))
    for piece in islice(holter_pieces(record), 0, None, STRIDE):
        if len(piece.beats) > 10:
            level = replace(piece, signal=bandpass(piece.signal, FS_HZ, 0.5, 100.0, 1))
            yield from ((kind, edit(level, random)) for kind, edit in KINDS.items())


def score_case(example: Example, detect: Detector) -> Agreement:
    """Return the agreement on one case. A detector that takes no NaN must bridge the gaps."""
    fs_hz, beats = example.fs_hz, example.beats
    stretches = usable_stretches(example.signal, fs_hz)
    depths = np.minimum(beats[:, None] - stretches[:, 0], stretches[:, 1] - beats[:, None])
    depths_s = depths.max(axis=1) / fs_hz
    found = np.asarray(detect(example.signal, fs_hz))
    to_cut = np.abs(found[:, None] - beats[np.abs(depths_s) <= EDGE_S]).min(axis=1, initial=10**9)
    return compare(beats[depths_s > EDGE_S], found[to_cut > EDGE_S * fs_hz], fs_hz)
