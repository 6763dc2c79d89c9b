"""`summary`: a row for each recording, with what a Holter report opens with."""

from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import count_known
from featurestore._jit.tuples import flatten
from featurestore.features.columns import Columns, columns_of
from featurestore.features.episodes import PARAMETERS, thresholds_for, trusted_beats
from featurestore.features.framework.declaration import FLOAT64, Column, FeatureSet
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.timeline import Timeline
from featurestore.features.measures import MS_PER_S
from featurestore.features.nn.selection import nn_intervals_s
from featurestore.signal.arrhythmia.episodes import (
    AF,
    BLOCK,
    BRADYCARDIA,
    KINDS,
    PAUSE,
    SVT,
    VT,
    Beats,
    find_episodes,
    joined_spans,
    run_end,
)
from featurestore.signal.arrhythmia.rates import heart_rates
from featurestore.signal.beat_types import NORMAL, SUPRAVENTRICULAR, UNKNOWN, VENTRICULAR

N_KINDS = len(KINDS)
# The time before the first beat and after the last is analysed if a usual interval could fill it.
LONGEST_EDGE_S = 2.0
ROUNDING_S = 1e-3
# The Task Force's windows for SDANN and the SDNN index.
WINDOW_S = 300.0
# HRV needs NN intervals for this share of the analysed time, and a window for this share of itself.
LEAST_NN_SHARE = 0.5


NO_SIGNAL = "Null with no signal."
EXTREME = "heart rate: that of 10 consecutive RR intervals, less their longest and their shortest."


class Coverage(NamedTuple):
    """How much of a recording was analysed."""

    analysed_s: Annotated[float, "Time in which the beats are known, or in VF."]
    lost_s: Annotated[float, "The rest: gaps, noise, and the RR intervals that span them."]
    vf_episode_count: Annotated[
        float, f"Episodes of ventricular fibrillation or flutter. {NO_SIGNAL}"
    ]
    vf_s: Annotated[float, f"Time in ventricular fibrillation or flutter. {NO_SIGNAL}"]


class Rhythm(NamedTuple):
    """The rates, and the longest interval."""

    mean_hr_bpm: Annotated[float, "Mean heart rate: the RR intervals' count over their sum."]
    lowest_hr_bpm: Annotated[float, f"Lowest {EXTREME}"]
    lowest_hr_at_s: Annotated[float, "Time of the lowest rate from the start of the recording."]
    highest_hr_bpm: Annotated[float, f"Highest {EXTREME}"]
    highest_hr_at_s: Annotated[float, "Time of the highest rate."]
    longest_rr_ms: Annotated[float, "Longest RR interval that isn't lost signal."]
    longest_rr_at_s: Annotated[float, "Time of the beat that starts the longest RR interval."]


class BeatCounts(NamedTuple):
    """The beats by type."""

    total_beat_count: Annotated[float, "Beats of all types."]
    n_beat_count: Annotated[float, "Normal beats (N), with those of bundle branch block."]
    s_beat_count: Annotated[
        float, "Supraventricular beats (S, PAC); with no signal, all early ones."
    ]
    v_beat_count: Annotated[float, f"Ventricular beats (V, PVC). {NO_SIGNAL}"]
    q_beat_count: Annotated[float, "Paced or unreadable beats (Q)."]
    s_burden_percent: Annotated[float, "PAC burden: S beats as a share of all."]
    v_burden_percent: Annotated[float, f"PVC burden: V beats as a share of all. {NO_SIGNAL}"]
    s_couplet_count: Annotated[float, "Supraventricular couplets: exactly two S beats in a row."]
    v_couplet_count: Annotated[
        float, f"Ventricular couplets: exactly two V beats in a row. {NO_SIGNAL}"
    ]
    s_run_count: Annotated[float, "Runs of three or more S beats, at any rate."]
    v_run_count: Annotated[float, f"Runs of three or more V beats, at any rate. {NO_SIGNAL}"]


class EpisodeCounts(NamedTuple):
    """The episodes that are made of beats."""

    af_burden_percent: Annotated[float, "AF burden: the share of the RR intervals' time in AF."]
    af_episode_count: Annotated[float, "Episodes of atrial fibrillation."]
    longest_af_s: Annotated[float, "Longest episode of AF; 0 if there is none."]
    pause_episode_count: Annotated[float, "Pauses."]
    block_episode_count: Annotated[float, f"Episodes of second-degree AV block. {NO_SIGNAL}"]
    bradycardia_episode_count: Annotated[float, "Episodes of bradycardia."]
    svt_episode_count: Annotated[float, f"Episodes of supraventricular tachycardia. {NO_SIGNAL}"]
    vt_episode_count: Annotated[float, f"Episodes of ventricular tachycardia. {NO_SIGNAL}"]


class Variability(NamedTuple):
    """The whole recording's HRV."""

    overall_sdnn_ms: Annotated[
        float,
        "SDNN of all NN intervals outside AF. Null, as are the next two, if they fill under half "
        "of the RR intervals' time.",
    ]
    sdann_ms: Annotated[
        float,
        "SDANN: the standard deviation of the mean NN intervals of 5-minute windows. A window "
        "counts if NN intervals fill half of it. Null with fewer than two.",
    ]
    sdnn_index_ms: Annotated[float, "SDNN index: the mean of those windows' SDNN. Null with none."]


class Summary(NamedTuple):
    """A recording's row."""

    coverage: Coverage
    rhythm: Rhythm
    beats: BeatCounts
    episodes: EpisodeCounts
    variability: Variability


def _typed(column: Column) -> Column:
    if column.name.endswith(("_at_s", "analysed_s", "lost_s")):
        return replace(column, type=FLOAT64, is_feature=False)
    return column


COLUMNS = Columns(map(_typed, columns_of(Summary)))
NEEDS_SIGNAL = np.array([NO_SIGNAL in column.description for column in COLUMNS])
NEEDS_BEATS = np.array([name not in Coverage._fields for name in COLUMNS.names])


def summarise(timeline: Timeline, **parameters: float) -> Matrix:
    """Return the recording's row. What couldn't have been seen is null, not 0."""
    beats, thresholds = trusted_beats(timeline), thresholds_for(timeline, parameters)
    episodes = find_episodes(beats, thresholds, timeline.has_signal)
    vf_s = np.ascontiguousarray(timeline.fibrillation_s)
    return COLUMNS.row(_row(beats, episodes, timeline.has_signal, vf_s, timeline.duration_s))


@kernel
def _row(
    beats: Beats, episodes: Indices, has_signal: bool, vf_s: Floats, duration_s: float
) -> Floats:
    beating_s = _known_sum(beats.interval_s)
    summary = Summary(
        coverage=_coverage(beats.time_s, beating_s, joined_spans(vf_s), duration_s),
        rhythm=_rhythm(beats.time_s, beats.interval_s),
        beats=_count_beats(beats),
        episodes=_count_episodes(beats, episodes, beating_s),
        variability=_variability(beats, beating_s),
    )
    row = flatten(summary)
    for i in range(len(row)):
        if (NEEDS_SIGNAL[i] and not has_signal) or (NEEDS_BEATS[i] and beating_s == 0):
            row[i] = np.nan
    return row


@kernel
def _known_sum(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += 0.0 if np.isnan(value) else value
    return total


@kernel
def _coverage(time_s: Floats, beating_s: float, vf_s: Floats, duration_s: float) -> Coverage:
    in_vf_s = 0.0
    for row in range(len(vf_s)):
        in_vf_s += vf_s[row, 1] - vf_s[row, 0]
    analysed_s = beating_s + in_vf_s
    if beating_s > 0:
        for edge_s in (time_s[0], duration_s - time_s[-1]):
            analysed_s += edge_s if edge_s <= LONGEST_EDGE_S else 0.0
    if analysed_s == 0:
        return Coverage(0.0, duration_s, np.nan, np.nan)
    lost_s = duration_s - analysed_s if duration_s - analysed_s > ROUNDING_S else 0.0
    return Coverage(duration_s - lost_s, lost_s, float(len(vf_s)), in_vf_s)


@kernel
def _rhythm(time_s: Floats, interval_s: Floats) -> Rhythm:
    rates = heart_rates(interval_s)
    if np.isnan(rates.mean_bpm):
        return Rhythm(np.nan, np.nan, np.nan, np.nan, np.nan, np.nan, np.nan)
    longest_s, longest_at_s = 0.0, 0.0
    for i in range(len(time_s)):
        if interval_s[i] > longest_s:
            longest_s, longest_at_s = interval_s[i], time_s[i] - interval_s[i]
    return Rhythm(
        mean_hr_bpm=rates.mean_bpm,
        lowest_hr_bpm=rates.lowest_bpm,
        lowest_hr_at_s=time_s[rates.lowest_at],
        highest_hr_bpm=rates.highest_bpm,
        highest_hr_at_s=time_s[rates.highest_at],
        longest_rr_ms=longest_s * MS_PER_S,
        longest_rr_at_s=longest_at_s,
    )


@kernel
def _count_beats(beats: Beats) -> BeatCounts:
    counts, total = np.zeros(UNKNOWN + 1), np.float64(len(beats.beat_types))
    for beat_type in beats.beat_types:
        counts[beat_type] += 1
    s_couplet_count, s_run_count = _couplets_and_runs(
        beats.beat_types == SUPRAVENTRICULAR, beats.interval_s
    )
    v_couplet_count, v_run_count = _couplets_and_runs(
        beats.beat_types == VENTRICULAR, beats.interval_s
    )
    return BeatCounts(
        total_beat_count=total,
        n_beat_count=counts[NORMAL],
        s_beat_count=counts[SUPRAVENTRICULAR],
        v_beat_count=counts[VENTRICULAR],
        q_beat_count=counts[UNKNOWN],
        s_burden_percent=100 * counts[SUPRAVENTRICULAR] / total,
        v_burden_percent=100 * counts[VENTRICULAR] / total,
        s_couplet_count=s_couplet_count,
        v_couplet_count=v_couplet_count,
        s_run_count=s_run_count,
        v_run_count=v_run_count,
    )


@kernel
def _couplets_and_runs(flags: Flags, interval_s: Floats) -> tuple[float, float]:
    couplets, runs, first = 0.0, 0.0, 0
    while first < len(flags):
        last = run_end(flags, interval_s, first) if flags[first] else first
        couplets += last - first == 1
        runs += last - first > 1
        first = last + 1
    return couplets, runs


@kernel
def _count_episodes(beats: Beats, episodes: Indices, beating_s: float) -> EpisodeCounts:
    counts, in_af_s, longest_af_s = np.zeros(N_KINDS), np.float64(0), 0.0
    for row in range(len(episodes)):
        kind, first, last = episodes[row]
        counts[kind] += 1
        if kind == AF:
            in_af_s += _known_sum(beats.interval_s[first + 1 : last + 1])
            longest_af_s = max(longest_af_s, beats.time_s[last] - beats.time_s[first])
    return EpisodeCounts(
        af_burden_percent=100 * in_af_s / beating_s,
        af_episode_count=counts[AF],
        longest_af_s=longest_af_s,
        pause_episode_count=counts[PAUSE],
        block_episode_count=counts[BLOCK],
        bradycardia_episode_count=counts[BRADYCARDIA],
        svt_episode_count=counts[SVT],
        vt_episode_count=counts[VT],
    )


@kernel
def _variability(beats: Beats, beating_s: float) -> Variability:
    if beating_s == 0:
        return Variability(np.nan, np.nan, np.nan)
    nn_s, time_s = nn_intervals_s(beats.interval_s[1:], beats.beat_types).copy(), beats.time_s[1:]
    for i in range(len(nn_s)):
        nn_s[i] = np.nan if beats.in_af[i] or beats.in_af[i + 1] else nn_s[i]
    if _known_sum(nn_s) < LEAST_NN_SHARE * beating_s:
        return Variability(np.nan, np.nan, np.nan)
    means_s = np.full(int(time_s[-1] / WINDOW_S) + 1, np.nan)
    deviations_s = means_s.copy()
    first = 0
    for stop in range(1, len(nn_s) + 1):
        window = int(time_s[first] / WINDOW_S)
        if stop == len(nn_s) or int(time_s[stop] / WINDOW_S) != window:
            if _known_sum(nn_s[first:stop]) >= LEAST_NN_SHARE * WINDOW_S:
                means_s[window], deviations_s[window] = _mean_and_deviation(nn_s[first:stop])
            first = stop
    return Variability(
        overall_sdnn_ms=MS_PER_S * _mean_and_deviation(nn_s)[1],
        sdann_ms=MS_PER_S * _mean_and_deviation(means_s)[1],
        sdnn_index_ms=MS_PER_S * _mean_and_deviation(deviations_s)[0],
    )


@kernel
def _mean_and_deviation(values: Floats) -> tuple[float, float]:
    """Return `nanmean(values)` and `nanstd(values, ddof=1)`; NaN if too few are known."""
    count = np.float64(count_known(values))
    mean, squares = _known_sum(values) / count, 0.0
    for value in values:
        squares += 0.0 if np.isnan(value) else (value - mean) ** 2
    return mean, np.sqrt(squares / (count - 1)) if count > 1 else np.nan


SUMMARY = FeatureSet(
    name="summary",
    version=1,
    description=(
        "The whole recording, whatever its segments: time analysed, rates, beats by type, the "
        "`episodes` counted, and HRV ([Task Force 1996](references.md#task-force-1996)). What is "
        "made of beats is null where there is no RR interval. None of it is a diagnosis."
    ),
    grain="recording",
    function=summarise,
    parameters=PARAMETERS,
    needs_rhythm=False,
    needs_signal=False,
    since="0.2.0",
    columns=COLUMNS,
)
