"""The window-voting paper's three moving averages, and its four searches for P, Q, S and T."""

from dataclasses import dataclass

import numpy as np

from featurestore._jit.arrays import ABSENT, Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import extreme_index
from featurestore.signal.delineation.waves import (
    N_POINTS,
    P_PEAK,
    Q_PEAK,
    R_PEAK,
    S_PEAK,
    T_PEAK,
    Waves,
)
from featurestore.signal.filters import moving_average

# The paper counts its radii in samples at this rate.
PAPER_FS_HZ = 300.0
BASELINE_RADIUS = 34
QS_RADIUS = 6
PT_RADIUS = 8
# The least length of a peak's flanks, and the furthest that adjusting moves it, as a share of RR.
FLANK_SHARE = 0.1


@dataclass(frozen=True)
class WaveSearch:
    """A row of the paper's Table 3."""

    needs_flanks: bool
    adjusts: bool


SEARCHES = {
    "minmax": WaveSearch(needs_flanks=False, adjusts=False),
    "minmax-adjusted": WaveSearch(needs_flanks=False, adjusts=True),
    "subsequence": WaveSearch(needs_flanks=True, adjusts=False),
    "subsequence-adjusted": WaveSearch(needs_flanks=True, adjusts=True),
}


def remove_baseline(
    signal: Floats, fs_hz: float, radius: int = BASELINE_RADIUS, sign: float = 1.0
) -> Floats:
    """Return a finite signal less its moving average, times a sign.

    The radius is in samples at 300 Hz.
    """
    return _less_average(signal, _scaled(radius, fs_hz), sign)


def search_waves(
    levelled: Floats,
    fs_hz: float,
    beats: Indices,
    search: str = "minmax",
    qs_radius: int = QS_RADIUS,
    pt_radius: int = PT_RADIUS,
) -> Waves:
    """Return the peaks of an upright signal whose baseline is removed; it finds no bounds.

    Each RR interval gives S and T to the beat that opens it, and P and Q to the one that closes it.
    """
    radii, strategy = (_scaled(qs_radius, fs_hz), _scaled(pt_radius, fs_hz)), SEARCHES[search]
    return Waves(_search(levelled, *radii, beats, strategy.needs_flanks, strategy.adjusts))


def _scaled(radius: int, fs_hz: float) -> int:
    return round(radius * fs_hz / PAPER_FS_HZ)


@kernel
def _less_average(signal: Floats, radius: int, sign: float) -> Floats:
    rest = moving_average(signal, radius)
    for i in range(len(rest)):
        rest[i] = sign * (signal[i] - rest[i])
    return rest


@kernel
def _search(
    raw: Floats, qs_radius: int, pt_radius: int, beats: Indices, needs_flanks: bool, adjusts: bool
) -> Indices:
    for_qs, for_pt = moving_average(raw, qs_radius), moving_average(raw, pt_radius)
    points = np.full((N_POINTS, len(beats)), ABSENT)
    for i in range(len(beats)):
        points[R_PEAK, i] = beats[i]
    for i in range(1, len(beats)):
        start, stop = beats[i - 1], beats[i]
        rr = stop - start
        flank = round(FLANK_SHARE * rr) if needs_flanks else 0
        reach = round(FLANK_SHARE * rr) if adjusts else 0
        s = _peak(raw, for_qs, start + 1, start + rr // 4 + 1, -1.0, flank, reach)
        q = _peak(raw, for_qs, stop - rr // 4, stop, -1.0, flank, reach)
        points[S_PEAK, i - 1], points[Q_PEAK, i] = s, q
        if s != ABSENT and q != ABSENT:
            sq = q - s
            points[T_PEAK, i - 1] = _peak(raw, for_pt, s + 1, s + sq // 2 + 1, 1.0, flank, reach)
            points[P_PEAK, i] = _peak(raw, for_pt, q - sq // 3, q, 1.0, flank, reach)
    return points


@kernel
def _peak(
    raw: Floats, smooth: Floats, start: int, stop: int, sign: float, flank: int, reach: int
) -> int:
    """Return the peak in [start, stop): one with long flanks if there is any, else the extreme."""
    peak = _flanked_peak(smooth, start, stop, sign, flank) if flank else ABSENT
    if peak == ABSENT:
        peak = extreme_index(smooth, start, stop, sign)
    if peak == ABSENT or reach == 0:
        return peak
    return extreme_index(raw, max(peak - reach, start), min(peak + reach + 1, stop), sign)


@kernel
def _flanked_peak(signal: Floats, start: int, stop: int, sign: float, flank: int) -> int:
    """Return the highest peak with `flank` rising samples before it and as many falling after."""
    best = ABSENT
    for i in range(max(start, flank), min(stop, len(signal) - flank)):
        length = 0
        while (
            length < flank
            and sign * signal[i - length] > sign * signal[i - length - 1]
            and sign * signal[i + length] > sign * signal[i + length + 1]
        ):
            length += 1
        if length == flank and (best == ABSENT or sign * signal[i] > sign * signal[best]):
            best = i
    return best
