"""The picture of one recording: ECG paper, the RR series, the Lorenz plot and predictions."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MultipleLocator

from featurestore.errors import UsageError, counted
from featurestore.reports.paper import MM_PER_S, STRIP_MM, STRIP_S, Paper, clock, wave_legend
from featurestore.reports.plot_data import PlotData, PlottedPredictions
from featurestore.reports.style import BLUE, FAINT, INK, RULE, colours, short, styled
from featurestore.store.io.export import output_file

DEFAULT_DURATION_S = 30.0
LONGEST_DURATION_S = 300.0
# The page is laid out in millimetres, so that printed at full size the paper is true to scale.
MM_PER_INCH = 25.4
PAPER_MM = STRIP_S * MM_PER_S
MARGIN_MM, HEADER_MM, STRIP_GAP_MM, PANEL_MM, CLASS_MM, AXIS_MM = 6, 17, 6, 46, 5, 13
DOTS_PER_INCH = 160
LORENZ_SMALLEST_MS = 200
TICK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 43200, 86400)
MOST_TICKS = 8
# Above so many beats, the points are drawn small and not joined.
MANY_BEATS = 300


def draw(data: PlotData, start_s: float = 0.0, duration_s: float | None = None) -> Figure:
    """Return the picture. The paper shows the excerpt; the panels below, the whole recording."""
    end_s = _end_of_excerpt(data, start_s, duration_s)
    paper = Paper(data, start_s, end_s)
    panels_mm = HEADER_MM + paper.n_strips * (STRIP_MM + STRIP_GAP_MM) + 8
    predictions_mm = CLASS_MM * len(data.predictions.classes) if data.predictions else 0
    height_mm = panels_mm + PANEL_MM + AXIS_MM + (predictions_mm + 9 if predictions_mm else 0)
    with styled():
        page = _Page(PAPER_MM + 2 * MARGIN_MM, height_mm)
        _draw_header(page, data, paper)
        for number in range(paper.n_strips):
            top_mm = HEADER_MM + number * (STRIP_MM + STRIP_GAP_MM)
            paper.draw_strip(page.axes(MARGIN_MM, top_mm, PAPER_MM, STRIP_MM), number)
        left_mm, width_mm = MARGIN_MM + 18, PAPER_MM - PANEL_MM - 40
        timeline = page.axes(left_mm, panels_mm, width_mm, PANEL_MM)
        _draw_intervals(timeline, data, start_s, end_s)
        lorenz = page.axes(MARGIN_MM + PAPER_MM - PANEL_MM - 1, panels_mm, PANEL_MM, PANEL_MM)
        _draw_lorenz(lorenz, data)
        if data.predictions:
            timeline.tick_params(labelbottom=False)
            timeline = page.axes(
                left_mm, panels_mm + PANEL_MM + 9, width_mm, predictions_mm, timeline
            )
            _draw_predictions(timeline, data.predictions)
        _label_time(timeline, data.recording.duration_s)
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


class _Page:
    """A figure on which things are placed in millimetres from the top left."""

    def __init__(self, width_mm: float, height_mm: float) -> None:
        self._size_mm = np.array([width_mm, height_mm])
        self.figure = Figure(figsize=(width_mm / MM_PER_INCH, height_mm / MM_PER_INCH))

    def point(self, left_mm: float, top_mm: float) -> tuple[float, float]:
        x, y = np.array([left_mm, top_mm]) / self._size_mm
        return x, 1 - y

    def axes(
        self,
        left_mm: float,
        top_mm: float,
        width_mm: float,
        height_mm: float,
        below: Axes | None = None,
    ) -> Axes:
        width, height = np.array([width_mm, height_mm]) / self._size_mm
        corner = self.point(left_mm, top_mm + height_mm)
        return self.figure.add_axes((*corner, width, height), sharex=below)


def _end_of_excerpt(data: PlotData, start_s: float, duration_s: float | None) -> float:
    length_s = data.recording.duration_s
    if not 0 <= start_s < length_s:
        raise UsageError(f"The recording is {length_s:g} s long; give --start a time within it.")
    if duration_s is not None and not 0 < duration_s <= LONGEST_DURATION_S:
        raise UsageError(
            f"--duration must be above 0 and at most {LONGEST_DURATION_S:g} s; "
            "the RR series shows the whole recording anyway."
        )
    return min(start_s + (duration_s or DEFAULT_DURATION_S), length_s)


def _draw_header(page: _Page, data: PlotData, paper: Paper) -> None:
    recording, rr_ms = data.recording, data.column("rr_ms")
    lead = recording.lead and f"lead {recording.lead.removeprefix('Lead ')}"
    facts = [lead, f"{recording.fs_hz:g} Hz"]
    facts += [clock(recording.duration_s), counted(len(data.beats), "beat")]
    if not np.isnan(rr_ms).all():
        facts.append(f"{60_000 / np.nanmean(rr_ms):.0f} a minute")
    if data.labels:
        facts.append(f"labelled {', '.join(map(short, data.labels))}")
    text, right_mm = page.figure.text, MARGIN_MM + PAPER_MM
    text(*page.point(MARGIN_MM, 8), recording.record_id, fontsize=13, weight="bold")
    text(*page.point(MARGIN_MM, 14), "  ·  ".join(filter(None, facts)), fontsize=9)
    text(*page.point(right_mm, 14), paper.scale, fontsize=9, ha="right", color=FAINT)
    beat = Line2D([], [], marker="v", ls="", color=INK, ms=4, label="beat")
    page.figure.legend(
        handles=[*wave_legend(), beat],
        loc="lower right",
        bbox_to_anchor=page.point(right_mm, 10),
        borderaxespad=0,
        borderpad=0,
        ncols=4,
        fontsize=9,
    )


def _draw_intervals(axes: Axes, data: PlotData, start_s: float, end_s: float) -> None:
    times_s, rr_ms = data.column("r_peak_s"), data.column("rr_ms")
    if len(times_s) > MANY_BEATS:
        axes.plot(times_s, rr_ms, "o", color=BLUE, ms=1.5, mew=0, rasterized=True)
    else:
        axes.plot(times_s, rr_ms, "o-", color=BLUE, ms=3, lw=0.8)
    title = "RR intervals"
    if end_s - start_s < data.recording.duration_s - 1:
        axes.axvspan(start_s, end_s, color=RULE, alpha=0.5, zorder=0)
        title += " (shaded: the strips above)"
    known = rr_ms[~np.isnan(rr_ms)]
    # From zero, so that a regular rhythm looks regular; one long pause shouldn't flatten the rest.
    top_ms = 1.25 * np.percentile(known, 99.9) if len(known) else 1000
    axes.set(title=title, ylabel="ms", ylim=(0, top_ms))
    axes.grid(axis="y")


def _draw_lorenz(axes: Axes, data: PlotData) -> None:
    changes_ms = np.diff(data.column("rr_ms"))
    many = len(changes_ms) > MANY_BEATS
    known = np.abs(changes_ms[~np.isnan(changes_ms)])
    reach_ms = max(LORENZ_SMALLEST_MS, 1.1 * np.percentile(known, 99.5) if len(known) else 0)
    axes.axhline(0, color=RULE, lw=0.8)
    axes.axvline(0, color=RULE, lw=0.8)
    size = 1.5 if many else 4
    axes.plot(
        changes_ms[1:], changes_ms[:-1], "o", ms=size, mew=0, color=BLUE, alpha=0.7, rasterized=many
    )
    axes.set(xlim=(-reach_ms, reach_ms), ylim=(-reach_ms, reach_ms), title="Lorenz plot")
    axes.set(xlabel="change of RR, ms", ylabel="the change before, ms")
    axes.locator_params(nbins=4, symmetric=True)


def _draw_predictions(axes: Axes, predictions: PlottedPredictions) -> None:
    segments, votes, colour_of = (
        predictions.segments,
        predictions.votes,
        colours(predictions.classes),
    )
    for code, name in enumerate(predictions.classes):
        its = segments.codes == code
        spans = np.column_stack([segments.start_s[its], (segments.end_s - segments.start_s)[its]])
        alpha = 0.3 if votes else 1.0
        axes.broken_barh(
            spans.tolist(), (code - 0.4, 0.8), color=colour_of[name], alpha=alpha, lw=0
        )
        if votes:
            middles_s = ((votes.start_s + votes.end_s) / 2)[votes.codes == code]
            axes.plot(middles_s, np.full(len(middles_s), code), "o", color=colour_of[name], ms=3.5)
    axes.set_yticks(range(len(predictions.classes)), map(short, predictions.classes), fontsize=9)
    axes.set_ylim(len(predictions.classes) - 0.5, -0.5)
    axes.set_title(
        f"Predicted by {predictions.model}" + (" (dots: its windows' votes)" if votes else "")
    )


def _label_time(axes: Axes, length_s: float) -> None:
    step_s = next((s for s in TICK_STEPS_S if length_s / s <= MOST_TICKS), 7 * TICK_STEPS_S[-1])
    axes.set(xlim=(0, length_s), xlabel="time, h:mm:ss" if length_s >= 3600 else "time, m:ss")
    axes.xaxis.set_major_locator(MultipleLocator(step_s))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _place: clock(seconds)))
