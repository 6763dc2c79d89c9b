"""The text files of OpenBCI's GUI: a counter, the EXG channels in microvolts, then other sensors.

Nothing says where the electrodes were, so the ECG is told by its looks.
"""

import functools
import re

from featurestore.readers.channels import Channel, Contents, Samples, with_lost_frames
from featurestore.readers.formats.text.table import require_layout
from featurestore.readers.tabular.columns import moment_at
from featurestore.readers.tabular.layout import Cell
from featurestore.readers.tabular.lines import TableText, open_column
from featurestore.readers.tabular.numbers import parse_number, parse_rate_hz
from featurestore.readers.tabular.text import split_line

TITLE_LINES = 12
RATE = re.compile(r"(?i)%\s*sample rate\s*=\s*([\d.,]+)")
N_CHANNELS = re.compile(r"(?i)%\s*number of channels\s*=\s*(\d{1,2})")
# Those of the Ganglion, the Cyton, and the Cyton with a Daisy.
BOARD_CHANNELS = (4, 8, 16)
# The Cyton counts its packets in a byte. The other boards' counters skip by design.
CYTON_CHANNELS, CYTON_PACKETS = 8, 256


def recognises(text: TableText) -> bool:
    """Return whether the file begins as the GUI begins its own."""
    return any("%openbci raw" in line[:40].lower() for line in text.head[:TITLE_LINES])


def read(text: TableText) -> Contents:
    """Return the EXG channels, numbered from 0 as the GUI heads them."""
    layout = require_layout(text)
    title = "\n".join(line[:2000] for line in text.head[:TITLE_LINES])
    rate, stated = RATE.search(title), N_CHANNELS.search(title)
    fs_hz = parse_rate_hz(rate[1].rstrip(",")) if rate else None
    n_after_counter = sum(field.holds is Cell.NUMBER for field in layout.fields[1:])
    # Versions before the fifth have no headings.
    n_fitting = max((count for count in BOARD_CHANNELS if count <= n_after_counter), default=0)
    n_channels = title.count("EXG Channel") or (int(stated[1]) if stated else n_fitting)

    def open_channel(column: int) -> Samples:
        samples = open_column(text, layout, column)
        if n_channels != CYTON_CHANNELS:
            return samples
        return with_lost_frames(samples, open_column(text, layout, 0).whole(), CYTON_PACKETS)

    channels = [
        Channel(f"EXG Channel {index}", "uV", fs_hz, functools.partial(open_channel, index + 1))
        for index in range(min(n_channels, len(layout.fields) - 1))
    ]
    first_row = split_line(text.head[layout.first_line], layout.separator)[n_channels + 1 :]
    stamps = [parse_number(cell) or 0 for cell in first_row]
    moments = (moment_at(stamp) or moment_at(stamp / 1000) for stamp in stamps)
    start = next(filter(None, moments), None)
    return Contents("OpenBCI", channels, "the header", recorded_at=start)
