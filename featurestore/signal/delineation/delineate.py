"""The default delineator.

Beats are clustered by morphology. The fiducial points are found once in each cluster's template,
and then aligned to each of its beats.
"""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import take_rows
from featurestore.signal.delineation.align import fit_beats, settle_points
from featurestore.signal.delineation.cnn import (
    DelineatorNetwork,
    describe,
    find_bounds,
    shipped_network,
)
from featurestore.signal.delineation.templates import (
    BLOCK_SIZE,
    MOST_CLUSTERS,
    cluster_beats,
    cut_beats,
    mean_beat,
)
from featurestore.signal.delineation.waves import N_POINTS, Waves
from featurestore.signal.filters import convolve
from featurestore.signal.gaps import bridge_gaps, usable_stretches
from featurestore.signal.qrs.candidates import WORK_HZ, at_work_rate
from featurestore.signal.qrs.r_peaks import peak_signs, refine_peaks

# The slope under a low-pass that halves 24 Hz and leaves under 3 % of 50 and 60 Hz hum.
SLOPE_TAPS = np.convolve([-0.5, 0.0, 0.5], [0.25, 0.5, 0.25])


class BeatCluster(NamedTuple):
    """Some beats of one morphology that lie near each other."""

    members: Indices
    rows: Singles
    owned: Singles
    slopes: Singles
    channels: Singles


def delineate(
    signal: Floats,
    fs_hz: float,
    beats: Indices,
    stretches: Indices | None = None,
    network: DelineatorNetwork | None = None,
    coarse: Singles | None = None,
) -> Waves:
    """Return the waves of each beat of an unfiltered signal of either polarity.

    A caller that has bridged the gaps already passes that signal and its usable stretches, and
    one that has that signal `at_work_rate` passes it as `coarse`.
    """
    fs_hz = float(fs_hz)
    if stretches is None:
        stretches = usable_stretches(signal, fs_hz)
        signal = bridge_gaps(signal, stretches)
    coarse = at_work_rate(signal, fs_hz) if coarse is None else coarse
    network = network or shipped_network()
    return Waves(_find_points(signal, fs_hz, coarse, beats, stretches, network))


@kernel
def _find_points(
    signal: Floats,
    fs_hz: float,
    coarse: Singles,
    beats: Indices,
    stretches: Indices,
    network: DelineatorNetwork,
) -> Indices:
    positions, signs = refine_peaks(signal, fs_hz, beats), peak_signs(signal, fs_hz, beats)
    times = np.empty((N_POINTS, len(beats)))
    for cluster in find_clusters(coarse, fs_hz, positions, signs):
        bounds, probabilities = find_bounds(cluster.channels, network)
        lags = fit_beats(cluster.rows, cluster.owned, cluster.slopes, bounds, probabilities)
        for i, beat in enumerate(cluster.members):
            for point in range(N_POINTS):
                times[point, beat] = positions[beat] + lags[point, i] * (fs_hz / WORK_HZ)
    return settle_points(signal, fs_hz, beats, signs, times, stretches)


@kernel
def find_clusters(
    coarse: Singles, fs_hz: float, positions: Floats, signs: Floats
) -> list[BeatCluster]:
    """Return the clusters of each block of beats. Every beat is a member of one."""
    step, count = fs_hz / WORK_HZ, len(positions)
    slopes, positions = convolve(coarse, SLOPE_TAPS), positions / step
    rows, owned = cut_beats(slopes, positions, signs)
    intervals = positions[1:] - positions[:-1]
    n_blocks = -(-count // BLOCK_SIZE)
    found = []
    for block in range(n_blocks):
        start, stop = block * count // n_blocks, (block + 1) * count // n_blocks
        clusters = cluster_beats(rows[start:stop])
        for cluster in range(MOST_CLUSTERS):
            members = _members(clusters, cluster, start)
            if len(members) == 0:
                continue
            own_rows, own_samples = take_rows(rows, members), take_rows(owned, members)
            mean, variance, coverage = mean_beat(own_rows, own_samples)
            channels = describe(mean, variance, coverage, len(members), intervals[start : stop - 1])
            found.append(BeatCluster(members, own_rows, own_samples, mean, channels))
    return found


@kernel
def _members(clusters: Indices, cluster: int, first_beat: int) -> Indices:
    members, count = np.empty(len(clusters), np.int64), 0
    for i in range(len(clusters)):
        members[count] = first_beat + i
        count += clusters[i] == cluster
    return members[:count]
