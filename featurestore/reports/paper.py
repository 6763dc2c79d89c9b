"""Signals on ECG paper: strips with their beats and waves, and the sheet of several leads."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from featurestore._jit.arrays import Floats
from featurestore.reports.plot_data import PlotData
from featurestore.reports.style import BEAT_TYPES, BLUE, FAINT, GREEN, INK, ORANGE, short

MM_PER_INCH = 25.4
STRIP_S = 10.0
MM_PER_S = 25.0
STRIP_MM = 30.0
PAPER_MM = STRIP_S * MM_PER_S
# Paper to the left of each strip, for a calibration pulse of 1 mV and 200 ms.
PULSE_MM = 10.0
STANDARD_MM_PER_MV = 10.0
LARGE_SQUARE_MM = 5
FINE_LINE, BOLD_LINE = "#fbe3e3", "#f0b4b4"
# The gain goes by nearly all of the signal, so that one artefact doesn't flatten the rest.
SHOWN_PERCENTILES = (0.2, 99.8)
WAVE_COLOURS = {"p": BLUE, "qrs": ORANGE, "t": GREEN}
R_MARK_ABOVE_MM = 1.5
STANDARD_SHEET = (("I", "aVR", "V1", "V4"), ("II", "aVL", "V2", "V5"), ("III", "aVF", "V3", "V6"))
# With fewer of the twelve, each lead gets a row of its own.
FEWEST_FOR_SHEET = 7


class Page:
    """A figure on which things are placed in millimetres from the top left.

    Printed at full size, its paper is true to scale.
    """

    def __init__(self, width_mm: float, height_mm: float) -> None:
        self._size_mm = np.array([width_mm, height_mm])
        self.figure = Figure(figsize=(width_mm / MM_PER_INCH, height_mm / MM_PER_INCH))

    def point(self, left_mm: float, top_mm: float) -> tuple[float, float]:
        """Return a place in the figure's own coordinates."""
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
        """Return new axes, which share the x axis of those that they are `below`."""
        width, height = np.array([width_mm, height_mm]) / self._size_mm
        corner = self.point(left_mm, top_mm + height_mm)
        return self.figure.add_axes((*corner, width, height), sharex=below)


class Paper:
    """An excerpt of the lead that was measured, at one gain for all of its strips."""

    def __init__(
        self, data: PlotData, start_s: float, end_s: float, mm_per_unit: float | None = None
    ) -> None:
        self.data, self.start_s = data, start_s
        self.n_strips = max(math.ceil(round((end_s - start_s) / STRIP_S, 2)), 1)
        self.times_s, signal = data.excerpt(start_s, end_s)
        low, high = _extent(signal)
        room_mm = STRIP_MM - LARGE_SQUARE_MM
        self.mm_per_unit = mm_per_unit or _gain(high - low, room_mm, data.record.calibrated)
        middle_mm = (low + high) / 2 * self.mm_per_unit
        self.zero_mm = STRIP_MM / 2 - LARGE_SQUARE_MM * round(middle_mm / LARGE_SQUARE_MM)
        self.trace_mm = signal * self.mm_per_unit + self.zero_mm

    @property
    def scale(self) -> str:
        """The speed and the gain, as an electrocardiograph prints them."""
        gain = f"{self.mm_per_unit:g} mm/mV" if self.data.record.calibrated else "unit unknown"
        return f"{MM_PER_S:g} mm/s, {gain}, 0.5–40 Hz"

    def draw_strip(self, axes: Axes, number: int) -> None:
        """Draw ten seconds of the excerpt, with a calibration pulse to the left of the axes."""
        start_s = self.start_s + number * STRIP_S
        _draw_grid(axes, start_s, STRIP_MM)
        ticks_s = self.data.clock.ticks(start_s, start_s + STRIP_S, 1)
        axes.set_xticks(ticks_s, map(self.data.clock, ticks_s), fontsize=8, color=FAINT)
        if self.data.record.calibrated:
            foot_mm = min(max(self.zero_mm, 0), STRIP_MM - self.mm_per_unit)
            _draw_pulse(axes, start_s, foot_mm, self.mm_per_unit)
        inside = (self.times_s >= start_s) & (self.times_s <= start_s + STRIP_S)
        times_s, trace_mm = self.times_s[inside], self.trace_mm[inside]
        if not len(times_s):
            return
        for wave, colour in WAVE_COLOURS.items():
            within = self._within(wave, times_s)
            axes.plot(times_s, np.where(within, trace_mm, np.nan), color=colour, lw=3.5, alpha=0.5)
        axes.plot(times_s, trace_mm, color=INK, lw=0.7)
        self._mark_beats(axes, times_s[0], times_s[-1])

    def _mark_beats(self, axes: Axes, start_s: float, end_s: float) -> None:
        peaks_s = self.data.column("r_peak_s")
        shown = (peaks_s >= start_s) & (peaks_s <= end_s)
        top_mm = STRIP_MM - R_MARK_ABOVE_MM
        axes.plot(peaks_s[shown], np.full(shown.sum(), top_mm), "v", color=INK, ms=4)
        for peak_s, letter in zip(peaks_s[shown], self.data.beat_types[shown], strict=True):
            if letter in BEAT_TYPES:
                box = {"boxstyle": "circle,pad=0.15", "color": BEAT_TYPES[letter][1]}
                look = {"color": "white", "size": 7.5, "weight": "bold", "bbox": box}
                axes.text(peak_s, top_mm, letter, look, ha="center", va="center")

    def _within(self, wave: str, times_s: Floats) -> np.ndarray:
        """Return which of the times lie between an onset and the offset of that wave."""
        onsets_s, offsets_s = (self.data.column(f"{wave}_{end}_s") for end in ("onset", "offset"))
        whole = ~np.isnan(onsets_s + offsets_s)
        begun = np.searchsorted(np.sort(onsets_s[whole]), times_s, side="right")
        return begun > np.searchsorted(np.sort(offsets_s[whole]), times_s)


class LeadSheet:
    """Ten seconds of several leads: twelve as the standard 3 x 4, and a few each in a row."""

    def __init__(self, data: PlotData, start_s: float) -> None:
        self._start_s, self._calibrated = start_s, data.record.calibrated
        self._times_s, self._signals = data.lead_excerpts(start_s, start_s + STRIP_S)
        self.rows = _arranged(self._signals, data.lead)
        self.height_mm = STRIP_MM * len(self.rows)
        # As on a machine's printout, tall complexes may reach into the next row.
        tallest = max(high - low for low, high in map(_extent, self._signals.values()))
        self.mm_per_unit = _gain(tallest, 1.5 * STRIP_MM, data.record.calibrated)

    def draw(self, axes: Axes) -> None:
        """Draw the leads. Time runs on from each column to the next."""
        _draw_grid(axes, self._start_s, self.height_mm)
        for number, row in enumerate(self.rows):
            zero_mm, cell_s = self.height_mm - (number + 0.5) * STRIP_MM, STRIP_S / len(row)
            if self._calibrated:
                _draw_pulse(axes, self._start_s, zero_mm, self.mm_per_unit)
            for place, name in enumerate(row):
                left_s = self._start_s + place * cell_s
                if place:
                    axes.vlines(left_s, zero_mm - 3, zero_mm + 3, color=INK, lw=0.9)
                if name in self._signals:
                    inside = (self._times_s >= left_s) & (self._times_s <= left_s + cell_s)
                    trace_mm = zero_mm + self._signals[name][inside] * self.mm_per_unit
                    axes.plot(
                        self._times_s[inside],
                        trace_mm,
                        color=INK,
                        lw=0.7,
                        label=name,
                        clip_on=False,
                    )
                title = (
                    short(name) if name in self._signals or not name else f"{name}: not recorded"
                )
                axes.text(left_s + 0.05, zero_mm + 10.5, title, weight="bold", size=9)


def legend(data: PlotData) -> list[Artist]:
    """Return the key to the waves' colours, and to the marks of the types of beat that occur."""
    waves = [
        Patch(color=tint, alpha=0.5, label=wave.upper()) for wave, tint in WAVE_COLOURS.items()
    ]
    beat = Line2D([], [], marker="v", ls="", color=INK, ms=4, label="beat")
    types = [
        Line2D([], [], marker="o", ls="", color=colour, ms=7, label=f"{letter} {meaning}")
        for letter, (meaning, colour) in BEAT_TYPES.items()
        if letter in data.beat_types
    ]
    return [*waves, beat, *types]


def _arranged(signals: Mapping[str, Floats], measured: str) -> list[Sequence[str]]:
    """Return the leads of each row. The one that was measured has a strip below them anyway."""
    standard = [name for row in STANDARD_SHEET for name in row]
    if sum(name in signals for name in standard) < FEWEST_FOR_SHEET:
        return [[name] for name in signals if name != measured]
    width = len(STANDARD_SHEET[0])
    others = [name for name in signals if name not in standard]
    others += [""] * (-len(others) % width)
    return [*STANDARD_SHEET, *(others[at : at + width] for at in range(0, len(others), width))]


def _extent(signal: Floats) -> tuple[float, float]:
    known = signal[~np.isnan(signal)]
    low, high = np.percentile(known, SHOWN_PERCENTILES) if len(known) else (0.0, 0.0)
    return float(low), float(high)


def _gain(height: float, room_mm: float, calibrated: bool | None) -> float:
    """Return the standard gain, halved until the signal fits; without a unit, any that fits."""
    if not height:
        return STANDARD_MM_PER_MV
    if not calibrated:
        return room_mm / height * 2 / 3
    halvings = max(math.ceil(math.log2(height * STANDARD_MM_PER_MV / room_mm)), 0)
    return STANDARD_MM_PER_MV / 2**halvings


def _draw_pulse(axes: Axes, start_s: float, foot_mm: float, mm_per_mv: float) -> None:
    times_s = start_s + (np.array([1, 2.5, 2.5, 7.5, 7.5, 9]) - PULSE_MM) / MM_PER_S
    heights_mm = foot_mm + np.array([0, 0, 1, 1, 0, 0]) * mm_per_mv
    axes.plot(times_s, heights_mm, color=INK, lw=0.7, clip_on=False, label="1 mV")


def _draw_grid(axes: Axes, start_s: float, height_mm: float) -> None:
    for step_mm, colour, width in ((1, FINE_LINE, 0.4), (LARGE_SQUARE_MM, BOLD_LINE, 0.7)):
        times_s = start_s + np.arange(-PULSE_MM, PAPER_MM + 1, step_mm) / MM_PER_S
        heights_mm = np.arange(0, height_mm + 1, step_mm)
        # One path with breaks in it is much smaller, in SVG, than a path for each line.
        x = [
            *_segments(times_s, times_s),
            *_segments(times_s[0], np.full_like(heights_mm, times_s[-1])),
        ]
        y = [*_segments(0, np.full_like(times_s, height_mm)), *_segments(heights_mm, heights_mm)]
        axes.plot(x, y, color=colour, lw=width, zorder=0, clip_on=False)
    axes.set(xlim=(start_s, start_s + STRIP_S), ylim=(0, height_mm), xticks=[], yticks=[])
    axes.tick_params(length=0, pad=2)
    axes.spines[:].set_visible(False)


def _segments(first: Floats | float, last: Floats) -> Floats:
    return np.column_stack(np.broadcast_arrays(first, last, np.nan)).ravel()
