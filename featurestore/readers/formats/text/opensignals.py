"""OpenSignals text files, from BITalino and biosignalsplux devices.

The second line is JSON that describes each device's columns. The samples are the converter's
counts, unless the file says that they were converted.
"""

import functools
import json
from typing import Any

from featurestore.readers.channels import Channel, Contents
from featurestore.readers.errors import RecordingError, library_errors
from featurestore.readers.formats.plux import device_channels
from featurestore.readers.formats.text.table import require_layout
from featurestore.readers.tabular.datetimes import DateOrder, parse_time
from featurestore.readers.tabular.layout import TableLayout
from featurestore.readers.tabular.lines import TableText, open_column

TITLE_LINES = 10


def recognises(text: TableText) -> bool:
    """Return whether the file begins as OpenSignals begins its own."""
    return any("opensignals text file" in line.lower() for line in text.head[:TITLE_LINES])


def read(text: TableText) -> Contents:
    """Return every device's analogue channels; those with an ECG sensor are in millivolts."""
    layout = require_layout(text)
    with library_errors(text.path, "an OpenSignals file"):
        devices = sorted(_description(text).values(), key=lambda d: d.get("position", 0))
        channels, first_column = [], 0
        for device in devices:
            channels += _channels(text, layout, device, first_column)
            first_column += len(device["column"])
        start = f"{devices[0].get('date')} {devices[0].get('time')}"
    if first_column > len(layout.fields):
        raise RecordingError(
            f"{text.path} has fewer columns than its header describes; export it again."
        )
    recorded_at = parse_time(start, DateOrder.DAY_FIRST)
    return Contents("OpenSignals", channels, "the header", recorded_at=recorded_at)


def _description(text: TableText) -> dict[str, dict[str, Any]]:
    line = next(line for line in text.head[:TITLE_LINES] if "{" in line)
    description = line[line.index("{") : line.rindex("}") + 1]
    # A spreadsheet that saved the line as a cell has doubled its quotes.
    is_quoted = description.startswith('{""')
    return json.loads(description.replace('""', '"') if is_quoted else description)


def _channels(
    text: TableText, layout: TableLayout, device: dict[str, Any], first: int
) -> list[Channel]:
    columns, sensors = list(device["column"]), [str(sensor) for sensor in device["sensor"]]
    # The analogue channels come last, as do their resolutions where all columns have one.
    first_analogue = len(columns) - len(sensors)
    if first_analogue < 0:
        raise ValueError("more sensors than columns")
    resolutions = device.get("resolution") or [0] * len(sensors)
    column = functools.partial(functools.partial, open_column, text, layout)
    analogue = [
        (sensor, int(bits), column(first + first_analogue + number))
        for number, (sensor, bits) in enumerate(
            zip(sensors, resolutions[-len(sensors) :], strict=True)
        )
    ]
    return device_channels(
        str(device.get("device")),
        float(device.get("sampling rate") or 0) or None,
        analogue,
        column(first) if columns[0] == "nSeq" else None,
        bool(device.get("convertedValues")),
    )
