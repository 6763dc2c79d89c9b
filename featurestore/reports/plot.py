"""The picture of one recording: ECG paper, the RR series, the Lorenz plot and predictions."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from featurestore._jit.arrays import Floats
from featurestore.errors import UsageError, counted, listed
from featurestore.features.framework.status import Status
from featurestore.reports.clock import elapsed
from featurestore.reports.paper import (
    PAPER_MM,
    PULSE_MM,
    STRIP_MM,
    STRIP_S,
    LeadSheet,
    Page,
    Paper,
    legend,
)
from featurestore.reports.plot_data import MULTILEAD, RHYTHM, PlotData, PlottedPredictions
from featurestore.reports.style import (
    BEAT_TYPES,
    BESIDE_PAPER,
    FAINT,
    INK,
    RULE,
    SLATE,
    colours,
    short,
    styled,
)
from featurestore.store.io.export import output_file

DEFAULT_DURATION_S = 30.0
LONGEST_DURATION_S = 300.0
MARGIN_MM, HEADER_MM, STRIP_GAP_MM, PANEL_MM, CLASS_MM, AXIS_MM = 6, 23, 6, 46, 5, 16
LEFT_MM = MARGIN_MM + PULSE_MM
RIGHT_MM = LEFT_MM + PAPER_MM
DOTS_PER_INCH = 160
LORENZ_SMALLEST_MS = 200
# Above so many beats, the points are drawn small and not joined.
MANY_BEATS = 300
# An interval over this many times the usual longest would flatten the rest, so it is marked above.
MOST_STRETCH = 2
MOST_NAMED_PAUSES, MOST_LABELS = 12, 5
# Each title, with its column for one lead, that for several, and its unit.
MEASUREMENTS = {
    "PR": ("pr_interval_ms", "global_pr_ms", " ms"),
    "QRS": ("qrs_duration_ms", "global_qrs_ms", " ms"),
    "QT": ("qt_interval_ms", "global_qt_ms", " ms"),
    "QTc (Fridericia)": ("qtc_fridericia_ms", "global_qtc_fridericia_ms", " ms"),
    "P axis": (None, "p_axis_deg", "°"),
    "QRS axis": (None, "qrs_axis_deg", "°"),
    "T axis": (None, "t_axis_deg", "°"),
}
CHALLENGE_CLASSES = {"N": "normal", "A": "atrial fibrillation", "O": "other rhythm", "~": "noisy"}
VALUES_MM = 25


def draw(data: PlotData, start_s: float = 0.0, duration_s: float | None = None) -> Figure:
    """Return the picture. The paper shows the excerpt; the panels below, the whole recording."""
    has_sheet = data.has_signal and len(data.leads) > 1
    end_s = _end_of_excerpt(data, start_s, duration_s, STRIP_S if has_sheet else DEFAULT_DURATION_S)
    sheet = LeadSheet(data, start_s) if has_sheet else None
    paper = (
        Paper(data, start_s, end_s, sheet.mm_per_unit if sheet else None)
        if data.has_signal
        else None
    )
    strips_mm = HEADER_MM + (sheet.height_mm if sheet else 0)
    panels_mm = strips_mm + (paper.n_strips if paper else 0) * (STRIP_MM + STRIP_GAP_MM) + 8
    predictions, predictions_mm = data.predictions, 0
    if predictions:
        predictions_mm = CLASS_MM * len(predictions.classes) or VALUES_MM
    height_mm = panels_mm + PANEL_MM + AXIS_MM + (predictions_mm + 11 if predictions else 0)
    with styled():
        page = Page(RIGHT_MM + MARGIN_MM, height_mm)
        _draw_header(page, data, paper, start_s, end_s)
        if paper:
            _draw_strips(page, paper, strips_mm, short(data.lead) if sheet else "")
        if sheet:
            sheet.draw(page.axes(LEFT_MM, HEADER_MM, PAPER_MM, sheet.height_mm))
        left_mm, width_mm = LEFT_MM + 18, PAPER_MM - PANEL_MM - 46
        timeline = page.axes(left_mm, panels_mm, width_mm, PANEL_MM)
        _draw_intervals(timeline, data, (start_s, end_s) if paper else None)
        _draw_lorenz(page.axes(RIGHT_MM - PANEL_MM - 1, panels_mm, PANEL_MM, PANEL_MM), data)
        if predictions:
            timeline.tick_params(labelbottom=False)
            top_mm = panels_mm + PANEL_MM + 11
            timeline = page.axes(left_mm, top_mm, width_mm, predictions_mm, timeline)
            _draw_predictions(timeline, predictions)
        data.clock.label_axis(timeline, data.duration_s)
    return page.figure


def picture_format(output: Path) -> str:
    """Return the format that a file's extension names."""
    extension = output.suffix.removeprefix(".").lower()
    if extension not in FigureCanvasBase.get_supported_filetypes():
        raise UsageError(f"{output} names no kind of picture; end it in .png, .svg or .pdf.")
    return extension


def save(figure: Figure, output: Path) -> None:
    """Write the picture in the format that the file's extension names."""
    with styled(), output_file(output) as file:
        figure.savefig(file, format=picture_format(output), dpi=DOTS_PER_INCH)


def _end_of_excerpt(
    data: PlotData, start_s: float, duration_s: float | None, usual_s: float
) -> float:
    length_s = data.duration_s
    if not 0 <= start_s < length_s:
        raise UsageError(f"The recording is {length_s:g} s long; give --start a time within it.")
    if duration_s is not None and not 0 < duration_s <= LONGEST_DURATION_S:
        raise UsageError(
            f"--duration must be above 0 and at most {LONGEST_DURATION_S:g} s; "
            "the RR series shows the whole recording anyway."
        )
    return min(start_s + (duration_s or usual_s), length_s)


def _draw_header(
    page: Page, data: PlotData, paper: Paper | None, start_s: float, end_s: float
) -> None:
    rr_ms, began = data.column("rr_ms"), data.clock.began
    facts = [f"{began:%Y-%m-%d %H:%M:%S}" if began else ""]
    if paper:
        facts += [
            data.lead and f"lead {data.lead.removeprefix('Lead ')}",
            f"{data.record.fs_hz:g} Hz",
        ]
    facts += [elapsed(data.duration_s), counted(len(data.beats), "beat")]
    if not np.isnan(rr_ms).all():
        facts.append(f"{60_000 / np.nanmean(rr_ms):.0f} bpm")
    if data.labels:
        facts.append(f"labelled {listed(map(short, data.labels), MOST_LABELS)}")
    text = page.figure.text
    text(*page.point(MARGIN_MM, 8), data.record.record_id, fontsize=13, weight="bold")
    text(*page.point(MARGIN_MM, 14), "  ·  ".join(filter(None, facts)), fontsize=9)
    if paper is None:
        text(*page.point(MARGIN_MM, 20), "Beats alone: the recording has no signal.", fontsize=9)
        return
    text(*page.point(MARGIN_MM, 20), _measurements(data, start_s, end_s), fontsize=9, weight="bold")
    text(*page.point(RIGHT_MM, 20), paper.scale, fontsize=9, ha="right", color=FAINT)
    page.figure.legend(
        handles=(handles := legend(data)),
        loc="lower right",
        bbox_to_anchor=page.point(RIGHT_MM, 9.5),
        borderaxespad=0,
        borderpad=0,
        ncols=len(handles),
        fontsize=9,
        handlelength=1.2,
        handletextpad=0.4,
        columnspacing=1,
    )


def _measurements(data: PlotData, start_s: float, end_s: float) -> str:
    """Return the intervals and axes of the segments on the paper, or why they have none."""
    shown = data.segments_within(start_s, end_s)
    if shown and all(segment["status"] != Status.OK for segment in shown):
        reasons = dict.fromkeys(segment.get("reason") or "" for segment in shown)
        return f"Unusable: {', '.join(reasons).replace('_', ' ')}".removesuffix(": ")
    numbers, parts = [segment["segment"] for segment in shown], []
    has_several = MULTILEAD in data.tables
    for title, (of_one, of_several, unit) in MEASUREMENTS.items():
        table, column = (MULTILEAD, of_several) if has_several else (RHYTHM, of_one)
        if column is not None:
            value = data.typical(table, column, numbers)
            parts.append(f"{title} –" if value is None else f"{title} {round(value)}{unit}")
    return "  ·  ".join(parts)


def _draw_strips(page: Page, paper: Paper, top_mm: float, title: str) -> None:
    for number in range(paper.n_strips):
        strip = page.axes(LEFT_MM, top_mm + number * (STRIP_MM + STRIP_GAP_MM), PAPER_MM, STRIP_MM)
        paper.draw_strip(strip, number)
        if title:
            strip.text(strip.get_xlim()[0] + 0.05, 2, title, weight="bold", size=9)


def _draw_intervals(axes: Axes, data: PlotData, excerpt: tuple[float, float] | None) -> None:
    times_s, rr_ms = data.column("r_peak_s"), data.column("rr_ms")
    many = len(times_s) > MANY_BEATS
    size = 1.5 if many else 3.5
    axes.plot(
        times_s, rr_ms, "o" if many else "o-", color=SLATE, ms=size, mew=0, lw=0.8, rasterized=many
    )
    for letter, (_, colour) in BEAT_TYPES.items():
        if (its := data.beat_types == letter).any():
            axes.plot(
                times_s[its], rr_ms[its], "o", color=colour, ms=1.4 * size, mew=0, rasterized=many
            )
    notes = []
    if excerpt and excerpt[1] - excerpt[0] < data.duration_s - 1:
        axes.axvspan(*excerpt, facecolor=RULE, edgecolor=FAINT, lw=0.5, alpha=0.5, zorder=0)
        notes.append("shaded: the strips above")
    if unusable := data.unusable_spans():
        axes.broken_barh(unusable, (0, 0.03), transform=axes.get_xaxis_transform(), color=INK, lw=0)
        notes.append("black bars: unusable")
    known = rr_ms[~np.isnan(rr_ms)]
    # From zero, so that a regular rhythm looks regular.
    top_ms = (
        1.15 * min(known.max(), MOST_STRETCH * np.percentile(known, 95)) if len(known) else 1000
    )
    if (is_over := rr_ms > top_ms).any():
        _mark_longest(axes, times_s[is_over], rr_ms[is_over], top_ms, data.duration_s)
        notes.append("▲: longer")
    title = f"RR intervals ({'; '.join(notes)})" if notes else "RR intervals"
    axes.set(title=title, ylabel="ms", ylim=(0, top_ms))
    axes.grid(axis="y")


def _mark_longest(
    axes: Axes, times_s: Floats, rr_ms: Floats, top_ms: float, length_s: float
) -> None:
    """Mark the intervals that are off the axis, and write out the longest where there is room."""
    axes.plot(times_s, np.full(len(times_s), 0.98 * top_ms), "^", color=INK, ms=5, clip_on=False)
    backdrop = {"color": "white", "pad": 0.5}
    named_s: list[float] = []
    for beat in np.argsort(-rr_ms):
        if all(abs(times_s[beat] - other_s) > length_s / MOST_NAMED_PAUSES for other_s in named_s):
            named_s.append(times_s[beat])
            text = f"{rr_ms[beat] / 1000:.1f} s"
            axes.text(
                times_s[beat], 0.945 * top_ms, text, ha="center", va="top", size=8, bbox=backdrop
            )


def _draw_lorenz(axes: Axes, data: PlotData) -> None:
    changes_ms = np.diff(data.column("rr_ms"))
    many = len(changes_ms) > MANY_BEATS
    known = np.abs(changes_ms[~np.isnan(changes_ms)])
    reach_ms = max(LORENZ_SMALLEST_MS, 1.1 * np.percentile(known, 99.5) if len(known) else 0)
    axes.axhline(0, color=RULE, lw=0.8)
    axes.axvline(0, color=RULE, lw=0.8)
    size = 1.5 if many else 4
    axes.plot(
        changes_ms[1:],
        changes_ms[:-1],
        "o",
        ms=size,
        mew=0,
        color=SLATE,
        alpha=0.7,
        rasterized=many,
    )
    axes.set(xlim=(-reach_ms, reach_ms), ylim=(-reach_ms, reach_ms), title="Lorenz plot")
    axes.set(xlabel="change of RR, ms", ylabel="the change before, ms")
    axes.locator_params(nbins=4, symmetric=True)


def _draw_predictions(axes: Axes, predictions: PlottedPredictions) -> None:
    segments, votes, classes = predictions.segments, predictions.votes, predictions.classes
    axes.set_title(
        f"Predicted by {predictions.model}" + (" (dots: its windows' votes)" if votes else "")
    )
    if not classes:
        axes.hlines(
            segments.values, segments.start_s, segments.end_s, color=BESIDE_PAPER[0], lw=2.5
        )
        axes.grid(axis="y")
        return
    colour_of = colours(classes, BESIDE_PAPER)
    for code, name in enumerate(classes):
        its = segments.values[:, code]
        spans = np.column_stack([segments.start_s[its], (segments.end_s - segments.start_s)[its]])
        alpha = 0.3 if votes else 1.0
        axes.broken_barh(
            spans.tolist(), (code - 0.4, 0.8), color=colour_of[name], alpha=alpha, lw=0
        )
        if votes:
            middles_s = ((votes.start_s + votes.end_s) / 2)[votes.values[:, code]]
            axes.plot(middles_s, np.full(len(middles_s), code), "o", color=colour_of[name], ms=3.5)
    axes.set_yticks(range(len(classes)), map(short, classes), fontsize=9)
    axes.set_ylim(len(classes) - 0.5, -0.5)
    # Other label sets use these letters too, but only the challenge's has these three and no more.
    meanings = CHALLENGE_CLASSES if {*classes, "~"} == CHALLENGE_CLASSES.keys() else {}
    key = [Patch(color=colour_of[name]) for name in classes]
    names = [f" {short(name)}  {meanings.get(name, '')}".rstrip() for name in classes]
    axes.legend(
        key,
        names,
        loc="upper left",
        bbox_to_anchor=(1.03, 0.9),
        fontsize=9,
        labelspacing=0.4,
        borderaxespad=0,
        borderpad=0,
        handletextpad=0.3,
    )
