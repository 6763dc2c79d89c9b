"""A signal on ECG paper, with its beats and waves."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from featurestore._jit.arrays import Floats
from featurestore.reports.plot_data import PlotData
from featurestore.reports.style import BLUE, FAINT, GREEN, INK, ORANGE

STRIP_S = 10.0
MM_PER_S = 25.0
STRIP_MM = 30.0
STANDARD_MM_PER_MV = 10.0
LARGE_SQUARE_MM = 5
FINE_LINE, BOLD_LINE = "#fbe3e3", "#f0b4b4"
# The gain goes by nearly all of the signal, so that one artefact doesn't flatten the rest.
SHOWN_PERCENTILES = (0.2, 99.8)
WAVE_COLOURS = {"p": BLUE, "qrs": ORANGE, "t": GREEN}
R_MARK_ABOVE_MM = 1.5


class Paper:
    """An excerpt of a recording, at one gain for all of its strips."""

    def __init__(self, data: PlotData, start_s: float, end_s: float) -> None:
        self.data, self.start_s = data, start_s
        self.n_strips = max(math.ceil(round((end_s - start_s) / STRIP_S, 2)), 1)
        self.times_s, signal = data.excerpt(start_s, end_s)
        known = signal[~np.isnan(signal)]
        low, high = np.percentile(known, SHOWN_PERCENTILES) if len(known) else (0.0, 0.0)
        self.mm_per_unit = _gain(high - low, data.recording.calibrated)
        middle_mm = (low + high) / 2 * self.mm_per_unit
        self.zero_mm = STRIP_MM / 2 - LARGE_SQUARE_MM * round(middle_mm / LARGE_SQUARE_MM)
        self.trace_mm = signal * self.mm_per_unit + self.zero_mm

    @property
    def scale(self) -> str:
        """The speed and the gain, as an electrocardiograph prints them."""
        calibrated = self.data.recording.calibrated
        gain = f"{self.mm_per_unit:g} mm/mV" if calibrated else "unit unknown"
        return f"{MM_PER_S:g} mm/s, {gain}, 0.5–40 Hz"

    def draw_strip(self, axes: Axes, number: int) -> None:
        """Draw ten seconds of the excerpt."""
        start_s = self.start_s + number * STRIP_S
        _draw_grid(axes, start_s)
        inside = (self.times_s >= start_s) & (self.times_s <= start_s + STRIP_S)
        times_s, trace_mm = self.times_s[inside], self.trace_mm[inside]
        if not len(times_s):
            return
        for wave, colour in WAVE_COLOURS.items():
            within = self._within(wave, times_s)
            axes.plot(times_s, np.where(within, trace_mm, np.nan), color=colour, lw=3.5, alpha=0.5)
        axes.plot(times_s, trace_mm, color=INK, lw=0.7)
        peaks_s = self.data.column("r_peak_s")
        peaks_s = peaks_s[(peaks_s >= times_s[0]) & (peaks_s <= times_s[-1])]
        axes.plot(peaks_s, np.full(len(peaks_s), STRIP_MM - R_MARK_ABOVE_MM), "v", color=INK, ms=4)

    def _within(self, wave: str, times_s: Floats) -> np.ndarray:
        """Return which of the times lie between an onset and the offset of that wave."""
        onsets_s, offsets_s = (self.data.column(f"{wave}_{end}_s") for end in ("onset", "offset"))
        whole = ~np.isnan(onsets_s + offsets_s)
        begun = np.searchsorted(np.sort(onsets_s[whole]), times_s, side="right")
        return begun > np.searchsorted(np.sort(offsets_s[whole]), times_s)


def wave_legend() -> list[Patch]:
    """Return the legend's entries for the waves' colours."""
    return [Patch(color=tint, alpha=0.5, label=wave.upper()) for wave, tint in WAVE_COLOURS.items()]


def clock(seconds: float) -> str:
    """Return a time since the start as m:ss, or as h:mm:ss from the first hour on."""
    minutes, second = divmod(round(seconds), 60)
    hour, minute = divmod(minutes, 60)
    return f"{hour}:{minute:02}:{second:02}" if hour else f"{minute}:{second:02}"


def _gain(height: float, calibrated: bool) -> float:
    """Return the standard gain, halved until the signal fits; without a unit, any that fits."""
    room_mm = STRIP_MM - LARGE_SQUARE_MM
    if not height:
        return STANDARD_MM_PER_MV
    if not calibrated:
        return room_mm / height * 2 / 3
    halvings = max(math.ceil(math.log2(height * STANDARD_MM_PER_MV / room_mm)), 0)
    return STANDARD_MM_PER_MV / 2**halvings


def _draw_grid(axes: Axes, start_s: float) -> None:
    end_s = start_s + STRIP_S
    for step_mm, colour, width in ((1, FINE_LINE, 0.4), (LARGE_SQUARE_MM, BOLD_LINE, 0.7)):
        times_s = start_s + np.arange(0, STRIP_S * MM_PER_S + 1, step_mm) / MM_PER_S
        axes.vlines(times_s, 0, STRIP_MM, color=colour, lw=width, zorder=0)
        heights_mm = np.arange(0, STRIP_MM + 1, step_mm)
        axes.hlines(heights_mm, start_s, end_s, color=colour, lw=width, zorder=0)
    axes.set(xlim=(start_s, end_s), ylim=(0, STRIP_MM), yticks=[])
    ticks_s = np.arange(math.ceil(start_s), end_s)
    axes.set_xticks(ticks_s, [clock(tick) for tick in ticks_s], fontsize=8, color=FAINT)
    axes.tick_params(length=0, pad=2)
    axes.spines[:].set_visible(False)
