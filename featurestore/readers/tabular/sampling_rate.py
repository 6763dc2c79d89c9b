"""The sampling rate, and the samples that were dropped, from a column of time stamps.

Stamps may be rounded, jittered by their way to a phone, or shared by a packet of samples. The
samples themselves are taken to be evenly spaced: a line is fitted to the stamps, with one slope
and a new intercept after each jump.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from featurestore.readers.channels import Signal
from featurestore.readers.limits import LONGEST_DURATION_DAYS

FEWEST_TICKS = 3
# Steps are averaged over this many samples, which evens out rounding. At least this share of
# such spans are taken to have lost no sample.
STEPS_AVERAGED, UNBROKEN_SPANS = 16, 0.1
# Halfway to the step of two periods that a dropped sample leaves.
DROP_PERIODS = 1.5
# Stamps count as jittered when more steps than this are far too short.
MOST_SHORT_STEPS = 0.01
# Between jittered or shared stamps, a jump is this many times their usual longest step.
JUMP_IN_LONG_STEPS = 1.75
# A logger may stamp a packet as it arrives, and count on from there: then the next packet's first
# stamp steps back a little, or forward by up to a few times as much.
LONGEST_STEP_BACK_S, JUMP_IN_STEPS_BACK = 0.1, 4
# Beyond these the samples aren't evenly spaced, and no one rate describes them.
MOST_JUMPS = 0.25
MOST_DRIFT = 0.01
# The weight in the fit of a stamp that only repeats its tick: enough to place a lone stretch.
REPEAT_WEIGHT = 1e-9
RESOLUTIONS_S = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
# Unix time in a float64 is itself rounded to a quarter of this.
FINEST_RESOLUTION_S = 1e-6


class UnevenTimesError(Exception):
    """Stamps that give no rate. The message continues "its time column"."""


class Timebase(NamedTuple):
    """A rate, and the unbroken stretches: the row at which each begins, and the sample."""

    fs_hz: float
    first_rows: NDArray[np.int64]
    first_samples: NDArray[np.int64]


def fit_timebase(stamps_s: Signal) -> Timebase:
    """Return the rate and the gaps that finite stamps imply."""
    times_s = stamps_s - stamps_s[:1]
    steps_s = np.diff(times_s)
    if np.count_nonzero(steps_s > 0) < FEWEST_TICKS:
        raise UnevenTimesError("runs backwards" if np.any(steps_s < 0) else "hardly advances")
    if np.ptp(times_s) > LONGEST_DURATION_DAYS * 86_400:
        raise UnevenTimesError(f"spans more than {LONGEST_DURATION_DAYS} days")
    resolution_s = _resolution_s(times_s)
    jump_s, is_jittered = _jump_s(times_s, steps_s, resolution_s)
    if np.any(steps_s < -jump_s):
        raise UnevenTimesError(f"runs backwards after {np.argmax(steps_s < -jump_s) + 1:,} rows")

    is_first = np.concatenate([[True], steps_s > jump_s])
    weights = np.ones(len(times_s))
    if np.mean(steps_s == 0) > MOST_SHORT_STEPS:
        weights[is_first | np.concatenate([[True], steps_s == 0])] = REPEAT_WEIGHT
    stretch = np.cumsum(is_first) - 1
    rows, mean_rows = _centred(np.arange(len(times_s), dtype=np.float64), stretch, weights)
    centred_s, mean_times_s = _centred(times_s, stretch, weights)
    rise = np.sum(weights * rows * centred_s)
    if rise <= 0 or np.mean(is_first[1:]) > MOST_JUMPS:
        raise UnevenTimesError("is not evenly spaced")
    period_s = float(rise / np.sum(weights * rows * rows))
    scatter_s = float(np.abs(centred_s - period_s * rows).max())
    longest_s = float(np.ptp(rows)) * period_s
    if scatter_s > max(2 * jump_s, MOST_DRIFT * longest_s) or period_s < FINEST_RESOLUTION_S:
        raise UnevenTimesError("is not evenly spaced")

    fs_hz = _nominal_hz(1 / period_s, max(scatter_s, FINEST_RESOLUTION_S) / longest_s)
    lost_s = np.diff(
        mean_times_s - mean_rows / fs_hz, prepend=mean_times_s[0] - mean_rows[0] / fs_hz
    )
    # A late packet is no gap if those after it catch up.
    lost_s[lost_s < (jump_s / 4 if is_jittered else 0)] = 0
    first_rows = np.flatnonzero(is_first)
    return Timebase(fs_hz, first_rows, first_rows + np.cumsum(np.rint(lost_s * fs_hz).astype(int)))


def _resolution_s(times_s: Signal) -> float:
    for resolution_s in RESOLUTIONS_S:
        ticks = times_s[:: max(len(times_s) // 997, 1)] / resolution_s
        if np.abs(ticks - np.rint(ticks)).max() * resolution_s < FINEST_RESOLUTION_S / 2:
            return resolution_s
    return FINEST_RESOLUTION_S


def _jump_s(times_s: Signal, steps_s: Signal, resolution_s: float) -> tuple[float, bool]:
    """Return the longest step that loses no sample, and whether the stamps are jittered."""
    span = min(STEPS_AVERAGED, len(steps_s))
    period_s = float(np.quantile(times_s[span:] - times_s[:-span], UNBROKEN_SPANS)) / span
    # Rounding moves a step by less than one unit of the last digit.
    slack_s = max((DROP_PERIODS - 1) * period_s, resolution_s - FINEST_RESOLUTION_S)
    is_short = (steps_s <= 0) | (steps_s < period_s - max(period_s / 3, resolution_s))
    is_bursty = times_s[-1] > 0 and np.mean(steps_s > 100 * period_s) > MOST_SHORT_STEPS / 2
    back_s = -float(steps_s.min())
    if np.mean(is_short) <= MOST_SHORT_STEPS and not is_bursty:
        if slack_s < back_s + period_s and 0 < back_s <= LONGEST_STEP_BACK_S:
            return JUMP_IN_STEPS_BACK * (back_s + period_s), True
        return period_s + slack_s, False
    long_step_s = max(np.quantile(steps_s[steps_s > 0], 0.75), np.quantile(steps_s, 0.995))
    jitter_s = JUMP_IN_STEPS_BACK * back_s if back_s <= LONGEST_STEP_BACK_S else 0
    return max(JUMP_IN_LONG_STEPS * float(long_step_s), jitter_s), True


def _centred(values: Signal, stretch: NDArray[np.int64], weights: Signal) -> tuple[Signal, Signal]:
    """Return the values less the mean of their stretch, and those means."""
    means = np.bincount(stretch, weights * values) / np.bincount(stretch, weights)
    return values - means[stretch], means


def _nominal_hz(fs_hz: float, relative_error: float) -> float:
    """Return the whole rate nearby, where the stamps can't tell it from the measured one."""
    whole = max(round(fs_hz), 1)
    return float(whole) if abs(fs_hz / whole - 1) <= relative_error else round(fs_hz, 6) or fs_hz
