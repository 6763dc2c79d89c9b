"""Times within a recording, by the clock where its start is known."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from matplotlib.axes import Axes

from featurestore._jit.arrays import Floats

HOUR_S, DAY_S = 3600, 86_400
TICK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 43200, DAY_S)
MOST_TICKS = 8


@dataclass(frozen=True)
class Clock:
    """Names the seconds of a recording: as the time of day, or without a start as time elapsed."""

    began: datetime | None

    def __call__(self, seconds: float) -> str:
        """Return a time to the second."""
        return self.formatted(seconds, "%H:%M:%S")

    def formatted(self, seconds: float, form: str) -> str:
        """Return a time in a form of `strftime`'s, which applies where the start is known."""
        if self.began is None:
            return elapsed(seconds)
        return f"{self.began + timedelta(seconds=round(seconds, 3)):{form}}"

    def ticks(self, start_s: float, end_s: float, step_s: float) -> Floats:
        """Return the round times, one step apart, from the start up to the end."""
        offset_s = self.began.timestamp() % DAY_S if self.began else 0.0
        first_s = math.ceil(round((start_s + offset_s) / step_s, 6)) * step_s - offset_s
        return np.arange(first_s, end_s, step_s, dtype=np.float64)

    def label_axis(self, axes: Axes, length_s: float) -> None:
        """Make an x axis span the whole recording."""
        fitting = (step_s for step_s in TICK_STEPS_S if length_s / step_s <= MOST_TICKS)
        step_s = next(fitting, DAY_S * math.ceil(length_s / DAY_S / MOST_TICKS))
        form = "%H:%M:%S" if step_s < 60 else "%H:%M" if step_s < DAY_S / 2 else "%d %b\n%H:%M"
        ticks_s = self.ticks(0, length_s + 0.001, step_s)
        axes.set_xticks(ticks_s, [self.formatted(tick_s, form) for tick_s in ticks_s])
        since_start = "time, h:mm:ss" if length_s >= HOUR_S else "time, m:ss"
        axes.set(xlim=(0, length_s), xlabel="time of day" if self.began else since_start)


def elapsed(seconds: float) -> str:
    """Return a length of time as m:ss, or as h:mm:ss from the first hour on."""
    minutes, second = divmod(round(seconds), 60)
    hour, minute = divmod(minutes, 60)
    return f"{hour}:{minute:02}:{second:02}" if hour else f"{minute}:{second:02}"
