"""The tables of Shimmer's sensors, whose headings take two to four rows.

Consensys writes names like `Shimmer_B64E_ECG_LL-RA_24BIT_CAL` above a row of units. Older programs
put the sensor's name, the signal's, `CAL` or `RAW`, and the unit each in a row.
"""

import functools
import re

from featurestore.readers.channels import Contents
from featurestore.readers.formats.text.table import require_layout
from featurestore.readers.tabular.columns import NumericColumn, Stated, contents_of
from featurestore.readers.tabular.layout import Cell
from featurestore.readers.tabular.lines import TableText, open_column
from featurestore.readers.tabular.text import DECORATION, split_line
from featurestore.readers.units import millivolts_per, seconds_per

TITLE_LINES = 10
CALIBRATION = re.compile(r"(?<![A-Za-z])(?:CAL|UNCAL|RAW)(?![A-Za-z])")
# The sensor's own name, which its owner chooses, is left out.
LEAD = re.compile(r"ECG[ _]((?:LL|LA|Vx)[-_](?:RA|LA|RL))")
TIME = re.compile(r"(?i)time_?\s?stamp")


def recognises(text: TableText) -> bool:
    """Return whether an ECG is among the signals, as Shimmer names them."""
    head = "\n".join(line[:8000] for line in text.head[:TITLE_LINES])
    return bool(LEAD.search(head) and CALIBRATION.search(head))


def read(text: TableText) -> Contents:
    """Return the leads; of one that is there twice, the calibrated."""
    layout = require_layout(text)
    lines = (line for line in text.head[: layout.first_line] if not DECORATION.match(line))
    rows = [split_line(line, layout.separator) for line in lines if re.search(r"\w", line)][-4:]
    columns = []
    for index, field in enumerate(layout.fields):
        cells = [row[index] if index < len(row) else "" for row in rows] or [""]
        heading, unit = " ".join(cells), cells[-1].strip("*")
        samples = functools.partial(open_column, text, layout, index)
        is_calibrated = "CAL" in CALIBRATION.findall(heading)
        if lead := LEAD.search(heading):
            column = NumericColumn(
                f"ECG {lead[1]}", unit if millivolts_per(unit) else None, samples
            )
        elif TIME.search(heading) and is_calibrated:
            is_clock = field.holds is Cell.CLOCK
            column = NumericColumn("time", unit if seconds_per(unit) else None, samples, is_clock)
        else:
            continue
        columns.append((column.name != "time", not is_calibrated, index, column))
    raw_doubles = {column.name for _, is_raw, _, column in columns if not is_raw}
    kept = [c for _, is_raw, _, c in sorted(columns) if not (is_raw and c.name in raw_doubles)]
    return contents_of("Shimmer", "the headings", kept, Stated())
