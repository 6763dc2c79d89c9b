"""Episodes of arrhythmia in a whole recording's beats, each from one beat to another."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import median
from featurestore.signal.arrhythmia.long_intervals import (
    BLOCKED_P,
    DISTURBED,
    Findings,
    lacks_a_beat,
)
from featurestore.signal.beat_types import SUPRAVENTRICULAR, VENTRICULAR

KINDS = ("AF", "pause", "block", "bradycardia", "SVT", "VT", "VF")
AF, PAUSE, BLOCK, BRADYCARDIA, SVT, VT, VF = range(len(KINDS))

# A longer interval is lost signal, whatever it looks like. With no signal, length alone tells.
LONGEST_PAUSE_S, LONGEST_UNSEEN_PAUSE_S = 180.0, 10.0
# AF goes on across lost signal that is no longer than this.
LONGEST_BRIDGED_S = 30.0
# Blocked P waves with up to this many intervals between them are one episode, as in 7:6 Wenckebach.
MOST_CONDUCTED = 5
# Where no interval stands out, as in 2:1 block, this many hold one, and at least half of them.
FEWEST_BLOCKED = 3
FEWEST_SLOW_INTERVALS = 4
# SVT goes on, whatever the beats' types, while its intervals stay under this share of those before.
SVT_SHORTENING = 0.8
BEATS_BEFORE_ONSET = 8
# Runs of a tachycardia with up to this many fast beats of another type between them are one.
MOST_INTERRUPTING = 2
# Too short for a rhythm to come back.
LONGEST_VF_BREAK_S = 1.1


class Beats(NamedTuple):
    """A recording's beats. Each interval is the one that ends at its beat."""

    time_s: Floats
    interval_s: Floats
    """NaN where the time since the last beat is lost."""
    beat_types: Indices
    in_af: Flags
    findings: Findings


class Thresholds(NamedTuple):
    """What makes an episode."""

    af_s: float
    pause_s: float
    bradycardia_bpm: float
    bradycardia_s: float
    svt_bpm: float
    vt_bpm: float
    run_beats: int


@kernel
def trusted_intervals_s(interval_s: Floats, findings: Findings, has_signal: bool) -> Floats:
    """Return the intervals, with NaN for each long one that may hide beats."""
    longest_s = LONGEST_PAUSE_S if has_signal else LONGEST_UNSEEN_PAUSE_S
    trusted_s = interval_s.copy()
    for i in range(len(trusted_s)):
        if findings[i] == DISTURBED or not 0 < trusted_s[i] <= longest_s:
            trusted_s[i] = np.nan
    return trusted_s


@kernel
def find_episodes(beats: Beats, thresholds: Thresholds, has_signal: bool) -> Indices:
    """Return a row of (kind, first beat, last beat) for each episode but those of VF, by kind.

    With no signal, the origin of a tachycardia is unknown and none is given.
    """
    found = [(0, 0, 0) for _ in range(0)]
    _add_af(found, beats, thresholds.af_s)
    for i in range(1, len(beats.time_s)):
        if beats.interval_s[i] >= thresholds.pause_s:
            found.append((PAUSE, i - 1, i))
    _add_block(found, beats)
    _add_bradycardia(found, beats, 60 / thresholds.bradycardia_bpm, thresholds.bradycardia_s)
    if has_signal:
        in_svt = _in_svt(beats, 60 / thresholds.svt_bpm)
        _add_runs(found, SVT, in_svt, beats, 60 / thresholds.svt_bpm, thresholds.run_beats)
        is_ventricular = beats.beat_types == VENTRICULAR
        _add_runs(found, VT, is_ventricular, beats, 60 / thresholds.vt_bpm, thresholds.run_beats)
    rows = np.empty((len(found), 3), np.int64)
    for row, (kind, first, last) in enumerate(found):
        rows[row, 0], rows[row, 1], rows[row, 2] = kind, first, last
    return rows


Found = list[tuple[int, int, int]]


@kernel
def run_end(flags: Flags, interval_s: Floats, first: int) -> int:
    """Return the last beat of the run of flagged beats that starts at one. Lost time ends a run."""
    last = first
    while last + 1 < len(flags) and flags[last + 1] and not np.isnan(interval_s[last + 1]):
        last += 1
    return last


@kernel
def _add_af(found: Found, beats: Beats, shortest_s: float) -> None:
    time_s, first = beats.time_s, 0
    for i in range(len(time_s)):
        goes_on = i + 1 < len(time_s) and beats.in_af[i] and beats.in_af[i + 1]
        if not goes_on or time_s[i + 1] - time_s[i] > LONGEST_BRIDGED_S:
            if i > first and time_s[i] - time_s[first] >= shortest_s:
                found.append((AF, first, i))
            first = i + 1


@kernel
def _add_block(found: Found, beats: Beats) -> None:
    """The pause after a ventricular beat hides a P wave too, and is no block."""
    first, last, count, is_plain = -1, -1, 0, False
    for i in range(1, len(beats.time_s)):
        is_conducted = VENTRICULAR not in (beats.beat_types[i - 1], beats.beat_types[i])
        if beats.findings[i] == BLOCKED_P and is_conducted and not beats.in_af[i]:
            first, last, count = (i - 1 if first < 0 else first), i, count + 1
            is_plain = is_plain or lacks_a_beat(beats.interval_s, i)
        is_over = i - last > MOST_CONDUCTED or np.isnan(beats.interval_s[i])
        if first >= 0 and (is_over or i == len(beats.time_s) - 1):
            if is_plain or count >= max(FEWEST_BLOCKED, (last - first) / 2):
                found.append((BLOCK, first, last))
            first, count, is_plain = -1, 0, False


@kernel
def _add_bradycardia(found: Found, beats: Beats, slow_s: float, shortest_s: float) -> None:
    """One faster interval between slow ones, as a premature beat gives, doesn't end it."""
    interval_s, i = beats.interval_s, 1
    while i < len(interval_s):
        first, count = i - 1, 0
        while i < len(interval_s) and interval_s[i] > slow_s:
            count += 1
            is_bridged = i + 2 < len(interval_s) and interval_s[i + 1] <= slow_s < interval_s[i + 2]
            i += 2 if is_bridged else 1
        if count >= FEWEST_SLOW_INTERVALS:
            duration_s = beats.time_s[i - 1] - beats.time_s[first]
            if duration_s >= max(shortest_s, slow_s * (i - 1 - first)):
                found.append((BRADYCARDIA, first, i - 1))
        i += 1


@kernel
def _in_svt(beats: Beats, fast_s: float) -> Flags:
    """Return which beats outside AF are supraventricular, or go on at the rate of such a run.

    In a long run the beats come to be the recording's usual ones, and are typed as normal.
    """
    interval_s, in_svt = beats.interval_s, np.zeros(len(beats.time_s), np.bool_)
    longest_s, count = np.nan, 0
    for i in range(1, len(in_svt)):
        if beats.in_af[i] or beats.beat_types[i] == VENTRICULAR:
            in_svt[i] = False
        elif beats.beat_types[i] == SUPRAVENTRICULAR:
            if count == 0:
                before_s = median(interval_s[max(i - BEATS_BEFORE_ONSET, 0) : i])
                longest_s = min(SVT_SHORTENING * before_s, fast_s) if before_s > 0 else 0.0
            in_svt[i] = True
        else:
            in_svt[i] = count > 0 and max(interval_s[i], interval_s[i - 1]) <= longest_s
        count = count + 1 if in_svt[i] else 0
    return in_svt


@kernel
def _add_runs(
    found: Found, kind: int, flags: Flags, beats: Beats, fast_s: float, fewest_beats: int
) -> None:
    """Add each run of enough flagged beats whose mean interval is short enough."""
    time_s, first = beats.time_s, 0
    while first < len(flags):
        last = run_end(flags, beats.interval_s, first) if flags[first] else first
        is_fast = time_s[last] - time_s[first] <= fast_s * (last - first)
        if last - first + 1 >= fewest_beats and is_fast:
            if (
                len(found)
                and found[-1][0] == kind
                and _is_interlude(beats, found[-1][2], first, fast_s)
            ):
                first = found.pop()[1]
            found.append((kind, first, last))
        first = last + 1


@kernel
def _is_interlude(beats: Beats, last: int, first: int, fast_s: float) -> bool:
    """Return whether the beats between two runs are few, and as fast."""
    is_few = first - last - 1 <= MOST_INTERRUPTING
    return is_few and beats.time_s[first] - beats.time_s[last] <= fast_s * (first - last)


@kernel
def joined_spans(spans_s: Floats) -> Floats:
    """Return rising rows of (start, stop), with those that nearly touch made one."""
    joined, count = np.empty((len(spans_s), 2)), 0
    for row in range(len(spans_s)):
        if count == 0 or spans_s[row, 0] - joined[count - 1, 1] > LONGEST_VF_BREAK_S:
            joined[count, 0] = spans_s[row, 0]
            count += 1
        joined[count - 1, 1] = spans_s[row, 1]
    return joined[:count]
