"""Showing how far a long command has come: a bar on a terminal, a line now and then in a log."""

import contextlib
import datetime
import sys
import time
from collections.abc import Iterator
from typing import Any

from featurestore.cli.output.console import note
from featurestore.extraction.results import Progress

# A day's run then writes a few thousand lines to its log.
LINE_EVERY_S = 30.0
BAR_WIDTH = 30


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Progress]:
    """Give a function of (done, total) recordings. Nothing shows until it is first called."""
    with contextlib.ExitStack() as cleanup:
        yield _Display(title, cleanup).show


def describe_progress(done: int, total: int, rate_per_s: float | None) -> str:
    """Return the count, the rate and the time left: "1,200/6,822, 950/s, 0:00:06 left"."""
    count = f"{done:,}/{total:,}"
    if not rate_per_s:
        return count
    rate = f"{rate_per_s:,.0f}" if rate_per_s >= 10 else f"{rate_per_s:.2g}"
    left = datetime.timedelta(seconds=round((total - done) / rate_per_s))
    return f"{count}, {rate}/s, {left} left"


class _Display:
    def __init__(self, title: str, cleanup: contextlib.ExitStack) -> None:
        self._title = title
        self._cleanup = cleanup
        self._bar: Any = None
        self._started_at = self._line_at = 0.0
        self._done = 0
        self._total: int | None = None

    def show(self, done: int, total: int) -> None:
        now = time.monotonic()
        if self._total is None or (done == 0 and self._done == self._total):
            self._started_at, self._line_at, self._done = now, now, 0
        was_finished = self._done == total
        # A partition that starts again takes its count back; a bar should not.
        done = max(done, self._done)
        self._done, self._total = done, total
        elapsed_s = now - self._started_at
        text = describe_progress(done, total, done / elapsed_s if elapsed_s else None)
        if sys.stderr.isatty():
            self._draw(done, total, text)
        elif now - self._line_at >= LINE_EVERY_S or (done == total and not was_finished):
            self._line_at = now
            note(f"{self._title} {text}")

    def _draw(self, done: int, total: int, text: str) -> None:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            self._bar = Progress(
                TextColumn(self._title, markup=False),
                BarColumn(BAR_WIDTH),
                TextColumn("{task.description}", markup=False),
                console=Console(stderr=True),
                refresh_per_second=4,
                redirect_stdout=False,
                transient=True,
            )
            self._bar.add_task(text)
            self._cleanup.enter_context(self._bar)
        self._bar.update(self._bar.task_ids[0], completed=done, total=total, description=text)
