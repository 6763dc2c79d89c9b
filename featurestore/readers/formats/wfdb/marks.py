"""The marks in WFDB annotation files, as annot(5) specifies them."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.sources.content import Content
from featurestore.readers.tabular.text import decode

# The codes that mark a beat, in ecgcodes.h.
BEAT_SYMBOLS = dict(enumerate("NLRaVFJASEj/Q", 1)) | {25: "B", 30: "?", 34: "e", 35: "n"}
BEAT_SYMBOLS |= {38: "f", 41: "r"}
VF_ONSET, VF_END, WAVE_ONSET, WAVE_END = 32, 33, 39, 40
NOTE, RHYTHM_CHANGE, SKIP, AUXILIARY = 22, 28, 59, 63
# Each word has a code in its top six bits, and a time since the last or a length in the rest.
VALUE_BITS = 10
TIME_RESOLUTION = re.compile(r"## time resolution: (\d{1,9}(?:\.\d+)?)")


class Mark(NamedTuple):
    """An annotation: its time, its code in ecgcodes.h, and the text that goes with it."""

    tick: int
    code: int
    text: str = ""


def read_marks(content: Content) -> list[Mark]:
    """Return a file's marks, in its order."""
    return list(_marks(content))


def tick_rate_hz(marks: Sequence[Mark]) -> float | None:
    """Return the rate of the marks' own clock, if they state one."""
    notes = (TIME_RESOLUTION.match(mark.text) for mark in marks if mark.code == NOTE)
    return next((float(found[1]) or None for found in notes if found), None)


def _marks(content: Content) -> Iterator[Mark]:
    data = content.whole()
    words = np.frombuffer(data, "<u2", len(data) // 2).tolist()
    position, tick, last = 0, 0, None
    while position < len(words) and words[position]:
        code, value = divmod(words[position], 2**VALUE_BITS)
        position += 1
        n_following = 2 if code == SKIP else -(-value // 2) if code == AUXILIARY else 0
        if position + n_following > len(words):
            raise RecordingError(
                f"{content.path} ends within an annotation; it was cut short, so copy it again.",
                FailureCause.TRUNCATED,
            )
        if code == SKIP:
            # A signed 32-bit interval, its high word first.
            tick += ((words[position] << 16 | words[position + 1]) ^ 2**31) - 2**31
        elif code == AUXILIARY and last:
            last = last._replace(text=decode(data[2 * position : 2 * position + value], "utf-8"))
        elif code < SKIP:
            if last:
                yield last
            tick += value
            last = Mark(tick, code)
        position += n_following
    if last:
        yield last
