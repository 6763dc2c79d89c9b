"""The report's charts, as SVG to put into the page. Each is about as wide as a phone."""

import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from featurestore._jit.arrays import Flags, Floats
from featurestore.models.metrics import ScoredCases
from featurestore.models.version import ModelVersion
from featurestore.reports.style import (
    BLUE,
    FAINT,
    GREEN,
    INK,
    ORANGE,
    PALETTE,
    RULE,
    colours,
    styled,
    wrapped,
)

WIDTH_IN = 3.6
ROW_IN = 0.3
# Two lines of a class's name fit a row at this size.
NAME_PT = 8.5
CURVE_POINTS = 60
MOST_CURVES = len(PALETTE)
RASTER_DPI = 200
# A bin's share of true cases is too noisy to draw with fewer in it.
CALIBRATION_BINS, FEWEST_IN_BIN = 8, 8
FATES = {"promoted": (GREEN, "o"), "refused": (ORANGE, "X"), "other": (BLUE, "s")}


def boxes(percentiles: Mapping[str, Sequence[float]], colour_of: Mapping[str, str]) -> Markup:
    """Return a box for each class, from its 5th, 25th, 50th, 75th and 95th percentiles."""
    with styled():
        axes = _axes(0.5 + ROW_IN * len(percentiles))
        for row, (name, (low, first, median, third, high)) in enumerate(percentiles.items()):
            axes.plot([low, high], [row, row], color=colour_of[name], lw=1.2)
            axes.barh(row, third - first, 0.62, first, color=colour_of[name], zorder=2)
            axes.plot([median], [row], "o", color="white", mec=colour_of[name], ms=6, zorder=3)
        axes.set_yticks(range(len(percentiles)), map(wrapped, percentiles), size=NAME_PT)
        axes.set_ylim(len(percentiles) - 0.5, -0.5)
        axes.use_sticky_edges = False
        axes.locator_params(axis="x", nbins=5)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.grid(axis="x")
        return _svg(axes)


def history(versions: Sequence[ModelVersion], promoted: set[int], metric: str) -> Markup:
    """Return each version's score on its hold-out, with its interval and what became of it."""
    with styled():
        axes, seen = _axes(2.4), {}
        for version in versions:
            if version.holdout is None or metric not in version.holdout.intervals:
                continue
            fate = "promoted" if version.version in promoted else "other"
            fate = "refused" if version.refused and fate == "other" else fate
            colour, marker = FATES[fate]
            axes.plot(
                [version.version] * 2, version.holdout.intervals[metric], color=colour, lw=1.2
            )
            (seen[fate],) = axes.plot(
                version.version, getattr(version.holdout, metric), marker, color=colour
            )
            figures = version.verdict.figures if version.verdict else {}
            if figures.get("metric") == metric and "champion_score" in figures:
                (seen["in use then"],) = axes.plot(
                    version.version, figures["champion_score"], "_", color=INK, ms=14, mew=1.5
                )
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlabel="version", xlim=(versions[0].version - 0.5, versions[-1].version + 0.5))
        axes.grid(axis="y")
        _legend(axes, seen)
        return _svg(axes)


def roc(cases: ScoredCases) -> Markup:
    """Return each class's sensitivity against its false positive rate, and where it is decided."""
    from sklearn.metrics import roc_curve

    with styled():
        axes, lines = _unit_square("1 − specificity", "sensitivity"), {}
        axes.plot([0, 1], [0, 1], color=FAINT, lw=0.8, ls="--")
        for name, colour, true, predicted, probability in _classes(cases):
            if true.all():
                continue
            false_rate, true_rate, _ = roc_curve(true, probability)
            # Points at even steps along the curve, whose length this sum is.
            steps = np.linspace(0, 2, 2 * CURVE_POINTS)
            some = np.unique(np.searchsorted(false_rate + true_rate, steps))
            (lines[name],) = axes.plot(false_rate[some], true_rate[some], color=colour, lw=1.5)
            axes.plot(
                predicted[~true].mean(), predicted[true].mean(), "o", color=colour, mec="white"
            )
        _legend(axes, lines)
        return _svg(axes)


def precision_recall(cases: ScoredCases) -> Markup:
    """Return each class's precision against its recall, with a dot where the model decides."""
    from sklearn.metrics import precision_recall_curve

    with styled():
        axes, lines = _unit_square("recall", "precision"), {}
        for name, colour, true, predicted, probability in _classes(cases):
            precision, recall, _ = precision_recall_curve(true, probability)
            # The highest threshold that reaches each recall; lower ones only add false alarms.
            levels = np.linspace(0, 1, CURVE_POINTS)[1:]
            some = np.unique(np.searchsorted(-recall, -levels, side="right") - 1)
            (lines[name],) = axes.plot(recall[some], precision[some], color=colour, lw=1.5)
            if predicted.any():
                axes.plot(
                    predicted[true].mean(), true[predicted].mean(), "o", color=colour, mec="white"
                )
        _legend(axes, lines)
        return _svg(axes)


def calibration(cases: ScoredCases) -> Markup:
    """Return, for each class, how often it is true against the probability that it was given."""
    with styled():
        axes, lines = _unit_square("predicted probability", "observed frequency"), {}
        axes.plot([0, 1], [0, 1], color=FAINT, lw=0.8, ls="--")
        for name, colour, true, _, probability in _classes(cases):
            bins = np.minimum((probability * CALIBRATION_BINS).astype(int), CALIBRATION_BINS - 1)
            counts = np.bincount(bins)
            full = counts >= FEWEST_IN_BIN
            mean_given = np.bincount(bins, probability)[full] / counts[full]
            share_true = np.bincount(bins, true)[full] / counts[full]
            (lines[name],) = axes.plot(mean_given, share_true, "o-", color=colour, ms=4, lw=1.2)
        _legend(axes, lines)
        return _svg(axes)


def predicted_against_true(cases: ScoredCases) -> Markup:
    """Return a regression's predictions against the true values, with the line of identity."""
    with styled():
        axes = _axes(3.2)
        axes.plot(
            cases.truth, cases.predicted, "o", color=BLUE, ms=3, mew=0, alpha=0.4, rasterized=True
        )
        ends = [extreme([cases.truth, cases.predicted]) for extreme in (np.nanmin, np.nanmax)]
        axes.plot(ends, ends, color=FAINT, lw=0.8, ls="--")
        axes.set(xlabel="true", ylabel="predicted")
        axes.grid(color=RULE)
        return _svg(axes)


def as_svg(figure: Figure) -> Markup:
    """Return the figure without the prologue, size and namespaces that only a file needs."""
    text = io.StringIO()
    no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    figure.savefig(text, format="svg", metadata=no_metadata, dpi=RASTER_DPI)
    opening, body = text.getvalue().partition("<svg")[2].split(">", 1)
    (view_box,) = re.findall(r'viewBox="[^"]*"', opening)
    return Markup(f'<svg {view_box} role="img">{body}')


def _classes(cases: ScoredCases) -> Iterator[tuple[str, str, Flags, Flags, Floats]]:
    """Yield the commonest classes: name, colour, where true, where predicted, and probability."""
    by_class, predicted = cases.one_vs_rest(), cases.indicators()[1]
    commonest = sorted(by_class, key=lambda name: -by_class[name][0].sum())[:MOST_CURVES]
    colour_of = colours(cases.classes if len(cases.classes) <= MOST_CURVES else commonest)
    for name in sorted(commonest):
        true, probability = by_class[name]
        yield name, colour_of[name], true, predicted[:, cases.classes.index(name)], probability


def _axes(height_in: float) -> Axes:
    return Figure(figsize=(WIDTH_IN, height_in), layout="constrained").add_subplot()


def _unit_square(x_label: str, y_label: str) -> Axes:
    axes = _axes(2.9)
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), xlabel=x_label, ylabel=y_label)
    axes.grid(color=RULE)
    return axes


def _legend(axes: Axes, lines: Mapping[str, Line2D]) -> None:
    """Put a legend above the axes, and make the figure taller by as much."""
    names = [wrapped(name) for name in lines]
    columns = 4 if max(map(len, names), default=0) <= 5 else 2
    assert isinstance(axes.figure, Figure)
    rows = math.ceil(len(names) / columns)
    axes.figure.set_figheight(axes.figure.get_figheight() + ROW_IN * rows)
    axes.figure.legend(
        lines.values(),
        names,
        loc="outside upper center",
        ncols=columns,
        fontsize=NAME_PT,
        columnspacing=1,
        handlelength=1.2,
    )


def _svg(axes: Axes) -> Markup:
    assert isinstance(axes.figure, Figure)
    return as_svg(axes.figure)
