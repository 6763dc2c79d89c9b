"""The power of the NN intervals in the bands of Task Force 1996."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore.features.hrv.spectrum import centred_spline

SAMPLE_RATE_HZ = 4.0
# The share of the series, at each end, that the Tukey window tapers. The rest counts equally.
TAPER_SHARE = 0.1
# The series runs from beat to beat, and so is a little shorter than its segment.
LENGTH_TOLERANCE = 0.9
MOST_CORRECTED_CYCLES = 0.4  # a beat: any higher, and the correction would mostly raise noise


class Band(NamedTuple):
    """A range of frequencies."""

    low_hz: float
    high_hz: float
    shortest_s: float
    """The length that the Task Force asks for."""
    bridged_s: float
    """How much of a hole a straight line makes good: waves this slow are nearly straight in it."""


VLF = Band(0.0033, 0.04, shortest_s=300, bridged_s=12)
LF = Band(0.04, 0.15, shortest_s=120, bridged_s=1)
HF = Band(0.15, 0.4, shortest_s=60, bridged_s=0)


def band_powers(times_s: Floats, nn_ms: Floats) -> tuple[float, float, float]:
    """Return the VLF, LF and HF power in ms²; NaN for a band that the series is too short for.

    `times_s` is when each interval ends, and NaN in `nn_ms` is an interval left out. This is the
    periodogram of a quadratic spline through the intervals, detrended and under a Tukey window.
    Holes are bridged by straight lines, and each band is scaled up for the time that it loses so.
    """
    is_kept = ~np.isnan(nn_ms)
    times_s, nn_ms = times_s[is_kept], nn_ms[is_kept]
    span_s = times_s[-1] - times_s[0]
    count = int(span_s * SAMPLE_RATE_HZ)
    series = centred_spline(*_bridged(times_s, nn_ms), span_s / count, count)
    place = np.linspace(-1, 1, count)
    series -= place * (place @ series) / (place @ place)
    window = np.sin(np.pi / 2 * np.minimum((1 - abs(place)) / (2 * TAPER_SHARE), 1)) ** 2
    powers = 2 * abs(np.fft.rfft(series * window)) ** 2 / (count * (window @ window))
    powers *= _spline_correction(np.arange(len(powers)) / span_s * nn_ms.mean() / 1000)
    # A bin at a band's edge is shared with the next band.
    edges_hz, cumulative = (np.arange(len(powers)) + 0.5) / span_s, np.cumsum(powers)
    holes_s = np.diff(times_s) - nn_ms[1:] / 1000

    def power(band: Band) -> float:
        if span_s < LENGTH_TOLERANCE * band.shortest_s:
            return np.nan
        below, up_to = np.interp((band.low_hz, band.high_hz), edges_hz, cumulative)
        lost_s = np.maximum(holes_s - band.bridged_s, 0).sum()
        return float((up_to - below) / (1 - lost_s / span_s))

    return power(VLF), power(LF), power(HF)


def _spline_correction(cycles_a_beat: Floats) -> Floats:
    """Return what undoes the spline's loss of power: 5 % at four beats a breath, 19 % at three.

    What lies above half the heart rate is only the spline's image of what lies below.
    """
    cycles = np.minimum(cycles_a_beat, MOST_CORRECTED_CYCLES)
    gain = 4 * np.sinc(cycles) ** 3 / (3 + np.cos(2 * np.pi * cycles))
    return np.where(cycles_a_beat < 0.5, gain**-2, 0.0)


def _bridged(times_s: Floats, nn_ms: Floats) -> tuple[Floats, Floats]:
    """Return the series with points on a line across each hole, where a spline would overshoot."""
    steps = np.maximum(np.rint(np.diff(times_s) * 1000 / nn_ms[1:]), 1)
    numbers = np.concatenate([[0], np.cumsum(steps)])
    every = np.arange(numbers[-1] + 1)
    return np.interp(every, numbers, times_s), np.interp(every, numbers, nn_ms)
