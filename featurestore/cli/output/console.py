"""Printing. Results go to standard output, everything else to standard error.

Users' text is never read as terminal markup, and its control characters are shown escaped.
"""

import dataclasses
import datetime
import enum
import json
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, TextIO

from typer import Option

CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
COLUMN_GAP = "  "


class ExitStatus(enum.IntEnum):
    """What a command tells the shell."""

    DONE = 0
    ERROR = 1
    WRONG_CALL = 2
    SOME_FAILED = 3
    REFUSED = 4
    INTERRUPTED = 130


@dataclasses.dataclass
class Manner:
    """How the command in hand prints.

    Attributes:
        quiet: Leave only warnings, errors and JSON.
        stamped: Begin each line that doesn't go to a terminal with the time.
    """

    quiet: bool = False
    stamped: bool = False


manner = Manner()
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]


def say(text: str = "") -> None:
    """Print a result."""
    if not manner.quiet:
        _print(text, sys.stdout)


def note(text: str) -> None:
    """Print progress or a remark."""
    if not manner.quiet:
        _print(text, sys.stderr)


def warn(text: str) -> None:
    """Print a warning or an error, which `--quiet` leaves."""
    _print(text, sys.stderr)


def print_json(value: object) -> None:
    """Print dataclasses, Arrow tables, times and plain values as one JSON document."""
    print(json.dumps(value, default=_plain, indent=2, allow_nan=False))


def print_rows(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns, numbers to the right. No value is cut short or wrapped."""
    body = [list(row) for row in rows]
    numeric = [any(_is_number(row[i]) for row in body) for i in range(len(header))]
    rows = [header, *body]
    lines = [[_cell(value) for value in row] for row in rows]
    widths = [max(len(line[i]) for line in lines) for i in range(len(header))]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = (
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(line, widths, numeric, strict=True)
        )
        print(COLUMN_GAP.join(cells).rstrip())


def printable(text: str) -> str:
    """Return the text with the characters that could steer a terminal escaped."""
    return CONTROL_CHARACTERS.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


def _print(text: str, stream: TextIO) -> None:
    text = printable(text)
    if manner.stamped and not stream.isatty():
        now = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
        text = "\n".join(f"{now} {line}" for line in text.split("\n"))
    print(text, file=stream, flush=True)


def _cell(value: object) -> str:
    match value:
        case None:
            return ""
        case float():
            return f"{value:.6g}" if abs(value) < 1e3 else f"{value:.3f}".rstrip("0").rstrip(".")
        case datetime.datetime():
            return value.isoformat(sep=" ", timespec="seconds")
        case list() | tuple():
            return ", ".join(_cell(item) for item in value)
        case _:
            return printable(str(value)).replace("\n", "\\n").replace("\t", "\\t")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _plain(value: Any) -> object:
    if dataclasses.is_dataclass(value):
        shown = (field.name for field in dataclasses.fields(value) if field.repr)
        return {name: getattr(value, name) for name in shown}
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if hasattr(value, "to_pylist"):
        return value.to_pylist()
    if hasattr(value, "tolist"):
        return value.tolist()
    return str(value)
