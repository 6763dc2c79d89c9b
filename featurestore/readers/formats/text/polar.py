"""The ECG files of Polar Sensor Logger.

Its versions differ in their columns, but all have the phone's time, which arrives with each
packet, and the sensor's own in nanoseconds, which gives the rate and shows lost packets.
"""

import re

from featurestore.readers.channels import Contents
from featurestore.readers.formats.text.table import read_table
from featurestore.readers.tabular.lines import TableText

HEADINGS = re.compile(r"(?=.*sensor[ _]timestamp)(?=.*ecg)", re.IGNORECASE)
TITLE_LINES = 10


def recognises(text: TableText) -> bool:
    """Return whether the headings are those of the ECG, and not of the logger's other files."""
    return _headings(text) is not None


def read(text: TableText) -> Contents:
    """Return the one channel, which is in microvolts."""
    contents = read_table(text, "Polar Sensor Logger", unit="uV")
    if "phone" in (_headings(text) or "").lower():
        return contents
    # The sensor counts from 2000, or from whenever it was last reset: that is no date.
    return contents._replace(recorded_at=None)


def _headings(text: TableText) -> str | None:
    return next((line for line in text.head[:TITLE_LINES] if HEADINGS.match(line[:500])), None)
