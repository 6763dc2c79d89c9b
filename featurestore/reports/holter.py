"""What one recording's page shows: a summary, the rate over time, counts by hour, and strips."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from featurestore._jit.arrays import Floats
from featurestore.reports.charts import as_svg
from featurestore.reports.clock import HOUR_S
from featurestore.reports.paper import PAPER_MM, PULSE_MM, STRIP_MM, STRIP_S, Page, Paper, legend
from featurestore.reports.plot_data import EPISODES, SUMMARY, PlotData
from featurestore.reports.style import (
    BEAT_TYPES,
    BROWN,
    CRIMSON,
    GOLD,
    INK,
    PURPLE,
    RULE,
    SLATE,
    styled,
)
from featurestore.signal.arrhythmia.rates import heart_rates

# Each kind of episode, the gravest first, with its name and its colour.
KINDS = {
    "VF": ("Ventricular fibrillation", "#d32f2f"),
    "VT": ("Ventricular tachycardia", CRIMSON),
    "pause": ("Pause", INK),
    "block": ("Second-degree AV block", BROWN),
    "AF": ("Atrial fibrillation", GOLD),
    "SVT": ("Supraventricular tachycardia", PURPLE),
    "bradycardia": ("Bradycardia", "#4f9fcf"),
}
# The rate is averaged over a minute, or over a shorter time where that gives too few points.
TREND_STEP_S, FEWEST_TREND_POINTS, SHORTEST_STEP_S = 60.0, 120, 5.0
# A strip shows this much of the rhythm before an episode's onset.
LEAD_IN_S = 3.0
# The shading of an episode is at least this share of the axis wide, or a short one wouldn't show.
NARROWEST_SHADE = 0.002
POINCARE_MS = 2000


class EpisodeKind(NamedTuple):
    """The episodes of one kind: the worst is the slowest bradycardia, else the longest."""

    kind: str
    title: str
    colour: str
    episodes: int
    total_s: float
    worst: dict[str, Any]


class Hour(NamedTuple):
    """The counts of one hour. Its rates are the lowest, mean and highest, as in the summary."""

    start: str
    beats: int
    rates_bpm: list[float | None]
    by_type: dict[str, int]
    pauses: int
    af_s: float


class Strip(NamedTuple):
    """A stretch of ECG paper, with its caption."""

    title: str
    scale: str
    svg: Markup


@dataclass(frozen=True)
class RecordSection:
    """One recording's page. `summary` is its row of that table."""

    data: PlotData
    summary: dict[str, Any]
    kinds: list[EpisodeKind]
    hours: list[Hour]
    trend: Markup
    trend_step_s: float
    poincare: Markup
    strips: list[Strip]
    key: Markup


def record_section(data: PlotData) -> RecordSection:
    """Return the page's content, of a recording that has the tables of episodes and a summary."""
    (summary,) = data.tables[SUMMARY].to_pylist()
    episodes = data.tables[EPISODES].to_pylist()
    kinds = [
        _episode_kind(kind, own)
        for kind in KINDS
        if (own := [episode for episode in episodes if episode["kind"] == kind])
    ]
    step_s = float(np.clip(data.duration_s // FEWEST_TREND_POINTS, SHORTEST_STEP_S, TREND_STEP_S))
    with styled():
        return RecordSection(
            data=data,
            summary=summary,
            kinds=kinds,
            hours=list(_hours(data, episodes)),
            trend=_trend(data, episodes, step_s),
            trend_step_s=step_s,
            poincare=_poincare(data),
            strips=list(_strips(data, kinds, summary)) if data.has_signal else [],
            key=_key(data),
        )


def _episode_kind(kind: str, episodes: list[dict[str, Any]]) -> EpisodeKind:
    if kind == "bradycardia":
        worst = min(episodes, key=lambda episode: episode["mean_rate_bpm"] or np.inf)
    else:
        worst = max(episodes, key=lambda episode: episode["duration_s"])
    total_s = sum(episode["duration_s"] for episode in episodes)
    return EpisodeKind(kind, *KINDS[kind], len(episodes), total_s, worst)


def _intervals_s(data: PlotData) -> Floats:
    """Return the interval before each beat, less those that the summary takes for lost signal."""
    rr_ms, longest_ms = data.column("rr_ms"), data.tables[SUMMARY]["longest_rr_ms"][0].as_py()
    return np.where(rr_ms <= (longest_ms or 0) + 1, rr_ms / 1000, np.nan)


def _rates(data: PlotData, edges_s: Floats) -> Floats:
    """Return the mean rate between each two edges; NaN where intervals cover under half of it.

    An interval that crosses an edge counts in part on either side, so a pause shows where it is.
    """
    times_s, rr_s = data.column("r_peak_s"), _intervals_s(data)
    if not len(times_s):
        return np.full(len(edges_s) - 1, np.nan)
    counts, covered_s = (
        np.diff(np.interp(edges_s, times_s, np.nancumsum(each))) for each in (rr_s > 0, rr_s)
    )
    return np.asarray(60 * counts / np.where(covered_s > np.diff(edges_s) / 2, covered_s, np.nan))


def _edges(data: PlotData, step_s: float) -> Floats:
    """Return the recording's ends, and the round times between them."""
    return np.unique([0.0, *data.clock.ticks(0, data.duration_s, step_s), data.duration_s])


def _hours(data: PlotData, episodes: list[dict[str, Any]]) -> Iterator[Hour]:
    times_s, rr_s = data.column("r_peak_s"), _intervals_s(data)
    pauses_s = np.array([each["start_s"] for each in episodes if each["kind"] == "pause"])
    af = [(each["start_s"], each["duration_s"]) for each in episodes if each["kind"] == "AF"]
    form = "%d %b %H:%M" if data.duration_s > 12 * HOUR_S else "%H:%M"
    for start_s, end_s in itertools.pairwise(_edges(data, HOUR_S)):
        own = slice(*np.searchsorted(times_s, (start_s, end_s)))
        mean, lowest, highest, _, _ = heart_rates(rr_s[own])
        yield Hour(
            start=data.clock.formatted(start_s, form),
            beats=len(times_s[own]),
            rates_bpm=[None if np.isnan(rate) else rate for rate in (lowest, mean, highest)],
            by_type={letter: int((data.beat_types[own] == letter).sum()) for letter in BEAT_TYPES},
            pauses=int(((pauses_s >= start_s) & (pauses_s < end_s)).sum()),
            af_s=sum(max(min(at_s + for_s, end_s) - max(at_s, start_s), 0) for at_s, for_s in af),
        )


def _trend(data: PlotData, episodes: list[dict[str, Any]], step_s: float) -> Markup:
    figure = Figure(figsize=(10.5, 3.1), layout="constrained")
    axes, edges_s, key = figure.add_subplot(), _edges(data, step_s), []
    rates = _rates(data, edges_s)
    axes.stairs(rates, edges_s, baseline=None, color=INK, lw=0.9, zorder=3)
    whole_height: dict[str, Any] = {
        "yrange": (0, 1),
        "transform": axes.get_xaxis_transform(),
        "lw": 0,
    }
    if unusable := data.unusable_spans():
        axes.broken_barh(unusable, color=RULE, **whole_height)
        key.append(Patch(color=RULE, label="Unusable"))
    narrowest_s = NARROWEST_SHADE * data.duration_s
    for kind, (title, colour) in reversed(KINDS.items()):
        own = (each for each in episodes if each["kind"] == kind)
        if spans := [(each["start_s"], max(each["duration_s"], narrowest_s)) for each in own]:
            axes.broken_barh(spans, color=colour, alpha=0.4, **whole_height)
            key.insert(0, Patch(color=colour, alpha=0.4, label=title))
    data.clock.label_axis(axes, data.duration_s)
    axes.set(ylabel="bpm", ylim=(0, 1.1 * np.nanmax([*rates, 100])))
    axes.grid(axis="y")
    if key:
        figure.legend(handles=key, loc="outside upper left", ncols=4, fontsize=9)
    return as_svg(figure)


def _poincare(data: PlotData) -> Markup:
    """Return each interval against the one before, in the colour of the beat that ends it."""
    figure = Figure(figsize=(3.9, 3.9), layout="constrained")
    axes, rr_ms, types = figure.add_subplot(), 1000 * _intervals_s(data), data.beat_types[1:]
    before_ms, after_ms = rr_ms[:-1], rr_ms[1:]
    size = float(np.clip(150 / np.sqrt(len(rr_ms) + 1), 1.2, 4))
    groups = [(~np.isin(types, list(BEAT_TYPES)), SLATE)]
    groups += [(types == letter, colour) for letter, (_, colour) in BEAT_TYPES.items()]
    for its, colour in groups:
        points = (np.minimum(each[its], POINCARE_MS) for each in (before_ms, after_ms))
        axes.plot(*points, "o", color=colour, ms=size, mew=0, alpha=0.6, rasterized=True)
    ticks_ms = np.linspace(0, POINCARE_MS, 5)
    names = [f"{tick:.0f}" for tick in ticks_ms[:-1]] + [f"≥{POINCARE_MS}"]
    axes.set_xticks(ticks_ms, names)
    axes.set_yticks(ticks_ms, names)
    limits = (0, 1.02 * POINCARE_MS)
    axes.set(xlim=limits, ylim=limits, xlabel="RR interval, ms", ylabel="the next, ms", aspect=1)
    axes.grid()
    return as_svg(figure)


def _strips(data: PlotData, kinds: list[EpisodeKind], summary: dict[str, Any]) -> Iterator[Strip]:
    for each in kinds:
        start_s, duration_s = each.worst["start_s"], each.worst["duration_s"]
        rate = each.worst["mean_rate_bpm"]
        facts = [f"from {data.moment(start_s)}", f"for {length(duration_s)}"]
        facts += [f"at {rate:.0f} bpm"] if rate and each.kind != "pause" else []
        which = (
            ""
            if each.episodes == 1
            else ", the slowest"
            if each.kind == "bradycardia"
            else ", the longest"
        )
        lead_in_s = (STRIP_S - duration_s) / 2 if duration_s < STRIP_S - 2 else LEAD_IN_S
        title = f"{each.title}{which}: {' '.join(facts)}"
        yield _strip(data, title, start_s - lead_in_s, (start_s, start_s + duration_s), each.colour)
    for word in ("lowest", "highest"):
        at_s, rate = summary[f"{word}_hr_at_s"], summary[f"{word}_hr_bpm"]
        if at_s is not None and data.duration_s > 3 * STRIP_S:
            title = f"The {word} heart rate: {rate:.0f} bpm at {data.moment(at_s)}"
            yield _strip(data, title, at_s - STRIP_S / 2)


def _strip(
    data: PlotData,
    title: str,
    start_s: float,
    episode: tuple[float, float] | None = None,
    colour: str = INK,
) -> Strip:
    start_s = max(min(start_s, data.duration_s - STRIP_S), 0)
    paper = Paper(data, start_s, min(start_s + STRIP_S, data.duration_s))
    page = Page(PULSE_MM + PAPER_MM + 8, STRIP_MM + 7)
    axes = page.axes(PULSE_MM + 1, 2, PAPER_MM, STRIP_MM)
    paper.draw_strip(axes, 0)
    if episode:
        axes.axvspan(*episode, ymax=0.04, color=colour, lw=0)
    return Strip(title, paper.scale, as_svg(page.figure))


def _key(data: PlotData) -> Markup:
    figure, handles = Figure(figsize=(10.5, 0.3)), legend(data)
    figure.legend(
        handles=handles, loc="center left", ncols=len(handles), fontsize=9, borderaxespad=0
    )
    return as_svg(figure)


def length(seconds: float) -> str:
    """Return a duration in the units that suit it: 4.7 s, 12 min 30 s, 3 h 05 min."""
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, second = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {second:02} s"
    hours, minute = divmod(round(seconds / 60), 60)
    return f"{hours} h {minute:02} min"
