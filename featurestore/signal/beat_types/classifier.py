"""Beat types from the signal.

A small network classifies each beat from its shape, its timing, and how it compares with the beats
that are believed normal. That changes which those are, so the next network looks again.
"""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import matrix_product
from featurestore.signal.beat_types.aami import UNKNOWN
from featurestore.signal.beat_types.context import (
    N_BELIEFS,
    find_families,
    first_beliefs,
    gather_inputs,
    gather_interval_inputs,
    measure_timing,
)
from featurestore.signal.beat_types.shapes import measure_shapes

WEIGHTS_FILE = Path(__file__).with_name("weights.json")
# A long signal is taken in blocks of beats, which overlap by as far as a template reaches.
BLOCK_BEATS, OVERLAP_BEATS = 4000, 400
MARGIN_S = 0.5


class BeatNetworks(NamedTuple):
    """Two hidden layers of rectified units for each round. A layer's last row is its bias.

    benchmarks/fit_beat_types.py fits them.
    """

    first: Singles
    second: Singles
    output: Singles


@functools.cache
def shipped_networks(name: str) -> BeatNetworks:
    """Return the networks that come with the package, for the "signal" or for "intervals"."""
    stored = json.loads(WEIGHTS_FILE.read_text())[name]
    return BeatNetworks(*(np.array(stored[layer], np.float32) for layer in BeatNetworks._fields))


def classify(
    signal: Floats,
    fs_hz: float,
    r_positions: Floats,
    intervals_s: Floats,
    others: Sequence[Floats] = (),
    networks: BeatNetworks | None = None,
) -> Indices:
    """Return each beat's place in `BEAT_TYPES`.

    The signal is finite and unfiltered, as are the `others`: further leads of the same recording,
    whose probabilities are averaged. R peaks are in samples, and an interval across a gap is NaN.
    Beats are judged against one another, so a long recording should be given minutes at a time.
    """
    networks = networks or shipped_networks("signal")
    if len(r_positions) <= BLOCK_BEATS and not others:
        return _classify(signal, fs_hz, r_positions, intervals_s, networks)
    types = np.empty(len(r_positions), np.int64)
    for start in range(0, len(types), BLOCK_BEATS):
        first, last = max(start - OVERLAP_BEATS, 0), start + BLOCK_BEATS + OVERLAP_BEATS
        positions, rr_s = r_positions[first:last], intervals_s[first : last - 1]
        origin = max(int(positions[0] - MARGIN_S * fs_hz), 0)
        samples = slice(origin, int(positions[-1] + MARGIN_S * fs_hz))
        by_lead = [
            _beliefs(np.ascontiguousarray(lead[samples]), fs_hz, positions - origin, rr_s, networks)
            for lead in (signal, *others)
        ]
        own = slice(start - first, start - first + BLOCK_BEATS)
        types[start : start + BLOCK_BEATS] = _likeliest(np.sum(by_lead, axis=0))[own]
    return types


def classify_intervals(intervals_s: Floats, networks: BeatNetworks | None = None) -> Indices:
    """Return the types of the beats that bound these intervals, where there is no signal.

    Timing can't tell where a premature beat arose, so each is S. A beat that splits an interval in
    two, as a false detection does, is Q.
    """
    return _classify_intervals(intervals_s, networks or shipped_networks("intervals"))


@kernel
def _classify_intervals(intervals_s: Floats, networks: BeatNetworks) -> Indices:
    timing = measure_timing(intervals_s)
    beliefs = first_beliefs(timing)
    for k in range(len(networks.first)):
        inputs = gather_interval_inputs(timing, beliefs)
        beliefs = probabilities(inputs, networks.first[k], networks.second[k], networks.output[k])
    return _likeliest(beliefs)


@kernel
def _classify(
    signal: Floats, fs_hz: float, r_positions: Floats, intervals_s: Floats, networks: BeatNetworks
) -> Indices:
    if len(r_positions) == 0:
        return np.empty(0, np.int64)
    return _likeliest(_beliefs(signal, fs_hz, r_positions, intervals_s, networks))


@kernel
def _beliefs(
    signal: Floats, fs_hz: float, r_positions: Floats, intervals_s: Floats, networks: BeatNetworks
) -> Singles:
    """Return the probability of each class for each beat, of which there is at least one."""
    shapes, timing = measure_shapes(signal, fs_hz, r_positions), measure_timing(intervals_s)
    families, beliefs = find_families(shapes, timing), first_beliefs(timing)
    for k in range(len(networks.first)):
        inputs = gather_inputs(shapes, timing, families, beliefs)
        beliefs = probabilities(inputs, networks.first[k], networks.second[k], networks.output[k])
    return beliefs


@kernel
def probabilities(inputs: Singles, first: Singles, second: Singles, output: Singles) -> Singles:
    """Return the softmax of one network's outputs for each row of inputs."""
    scores = _layer(_layer(_layer(inputs, first, 0.0), second, 0.0), output, -np.inf)
    for i in range(len(scores)):
        highest, total = scores[i, 0], np.float32(0)
        for k in range(N_BELIEFS):
            highest = max(highest, scores[i, k])
        for k in range(N_BELIEFS):
            scores[i, k] = np.exp(scores[i, k] - highest)
            total += scores[i, k]
        for k in range(N_BELIEFS):
            scores[i, k] /= total
    return scores


@vector_kernel
def _layer(rows: Singles, weights: Singles, least: float) -> Singles:
    """Return `np.maximum(rows @ weights[:-1] + weights[-1], least)`."""
    sums, bias = matrix_product(rows, weights[:-1]), weights[-1]
    for i in range(len(sums)):
        for k in range(len(bias)):
            sums[i, k] = max(sums[i, k] + bias[k], np.float32(least))
    return sums


@kernel
def _likeliest(beliefs: Singles) -> Indices:
    """Return each beat's likeliest type. A false detection, or NaN, is unknown."""
    types = np.full(len(beliefs), UNKNOWN)
    for i in range(len(beliefs)):
        best = 0.0
        for k in range(N_BELIEFS):
            if beliefs[i, k] > best:
                types[i], best = min(k, UNKNOWN), beliefs[i, k]
    return types
