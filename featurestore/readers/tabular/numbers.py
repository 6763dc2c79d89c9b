"""Numbers as regional settings, spreadsheets and people write them."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from featurestore.readers.channels import Signal

MISSING = re.compile(
    r"|-+|–|\?|\.|[+-]?(?:nan|inf|infinity|∞)|n/?a|n\.a\.|<na>|nat|null|none|nil|missing|#[\w/]+[!?]?",
    re.IGNORECASE,
)
SIGNS_AND_MARKS = str.maketrans(
    {"–": "-", "\u2010": "-", "\u2019": "'", "\u066b": ".", "\u066c": "'"}
)
# A sign or an accountant's bracket, digits with their marks, an exponent, then perhaps a unit.
NUMBER = re.compile(
    r"(?P<sign>[-+(]?) ?(?P<digits>\d[\d.,' ]{0,60}?|[.,]\d{1,40})(?P<exponent>[eE][-+]?\d{1,3})?"
    r"(?P<after>[-)]?) ?(?P<unit>[^\W\d_]{1,12}|%)?"
)
# A mark that is the decimal one for certain: it can't be grouping thousands.
DECIMAL_EVIDENCE = {
    mark: re.compile(
        rf"(?<![\d.,])(?:0?|\d{{4,}})[{mark}]\d|[{mark}](?:\d{{1,2}}|\d{{4,}})(?![\d.,])"
        rf"|[{other}]\d{{3}}[.,]\d"
    )
    for mark, other in (".,", ",.")
}
BARE_INTEGER = re.compile(r"^\W*[1-9]\d{0,2}\W*$", re.MULTILINE)
# Among this many measurements, one with other than three decimals is all but certain.
ENOUGH_TO_TELL = 100


def is_missing(cell: str) -> bool:
    """Return whether a cell says that it has no value: empty, NaN, n/a, #DIV/0! and the like."""
    return MISSING.fullmatch(cell.strip()) is not None


def decimal_mark(cells: Sequence[str]) -> str | None:
    """Return a column's decimal mark, or None where every comma might be grouping thousands."""
    text = "\n".join(cells)
    if "," not in text and "." not in text:
        return "."
    for mark, evidence in DECIMAL_EVIDENCE.items():
        if evidence.search(text):
            return mark
    if len(cells) < ENOUGH_TO_TELL:
        return None if "," in text else "."
    # Three digits follow every mark: 998, 999, 1,000 groups thousands; 1,998, 1,999 doesn't.
    seen, other = ",." if "," in text else ".,"
    return other if BARE_INTEGER.search(text) else seen


def parse_number(cell: str, mark: str = ".") -> float | None:
    """Return the number in a cell, or None. A unit after it is not allowed."""
    measure = parse_measure(cell, mark)
    return measure[0] if measure and not measure[1] else None


def parse_measure(cell: str, mark: str = ".") -> tuple[float, str] | None:
    """Return a cell's number and the unit that follows it, if any; None for other text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(SIGNS_AND_MARKS)
    found = NUMBER.fullmatch(cell.strip(" \t'\""))
    if found is None or (found["sign"] == "(") != (found["after"] == ")"):
        return None
    digits = _ungrouped(found["digits"].strip(), mark)
    try:
        value = float(digits + (found["exponent"] or ""))
    except ValueError:
        return None
    is_negative = found["sign"] == "-" or found["after"]
    return (-value if is_negative else value, found["unit"] or "") if math.isfinite(value) else None


def parse_rate_hz(text: str) -> float | None:
    """Return the rate in a setting like "500", "1 kHz" or "250,Hz"; None for other text."""
    # No ECG has a rate of 1.000 Hz, so there the point groups thousands.
    mark = "," if re.fullmatch(r"\d\.\d00(?: ?[Hh]z)?", text) else "."
    measure = parse_measure(re.sub(r"[,;\t] *(?=\D)", " ", text), mark)
    if measure is None:
        return None
    factor = {"": 1, "hz": 1, "hertz": 1, "sps": 1, "khz": 1000}.get(measure[1].casefold())
    return measure[0] * factor if factor else None


def parse_column(cells: Sequence[str], mark: str, unit: str = "") -> tuple[Signal, int]:
    """Return the cells' numbers, NaN where there is none, and how many held other text."""
    text = "\n".join(cells)
    if "_" not in text and (mark == "." or "." not in text):
        try:
            plain = cells if mark == "." else text.replace(",", ".").split("\n")
            return np.array(plain if cells else [], np.float64), 0
        except ValueError:
            pass

    values, n_unreadable = np.full(len(cells), np.nan), 0
    known: dict[str, tuple[float, str] | None] = {}
    for row, cell in enumerate(cells):
        if cell not in known:
            known[cell] = parse_measure(cell, mark)
        measure = known[cell]
        if measure and measure[1] in ("", unit):
            values[row] = measure[0]
        elif not is_missing(cell):
            n_unreadable += 1
    return values, n_unreadable


def _ungrouped(digits: str, mark: str) -> str:
    whole, _, fraction = digits.partition(mark)
    if re.fullmatch(r"[1-9]\d{0,2}(?:(?:[.,' ]\d\d)*[.,' ]\d{3})+", whole):
        whole = re.sub(r"\D", "", whole)
    # A mark that neither groups nor is the column's own was typed by another hand.
    return f"{whole}.{fraction}" if fraction else whole.replace(",", ".")
