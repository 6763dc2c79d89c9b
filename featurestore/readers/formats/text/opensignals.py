"""OpenSignals text files, from BITalino and biosignalsplux devices.

The second line is JSON that describes each device's columns. The samples are the converter's
counts, unless the file says that they were converted.
"""

import functools
import json
from typing import Any

import numpy as np

from featurestore.readers.channels import Channel, Contents, Samples, in_memory, with_gaps
from featurestore.readers.errors import RecordingError, library_errors
from featurestore.readers.formats.text.table import open_column, require_layout
from featurestore.readers.tabular.datetimes import DateOrder, parse_time
from featurestore.readers.tabular.layout import TableLayout
from featurestore.readers.tabular.lines import TableText

TITLE_LINES = 10
# From PLUX's transfer function, (count / 2^bits - 1/2) * supply / gain: the span in millivolts.
BITALINO_SPAN_MV = 3300 / 1100
BIOSIGNALSPLUX_SPAN_MV = 3000 / 1019
# BITalino numbers its frames in four bits.
BITALINO_FRAMES = 16
MOST_BITS = 32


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
    is_bitalino = "bitalino" in str(device.get("device")).lower()
    span_mv = BITALINO_SPAN_MV if is_bitalino else BIOSIGNALSPLUX_SPAN_MV
    counter = first if columns[0] == "nSeq" else None
    rate = device.get("sampling rate")

    channels = []
    for number, (sensor, bits) in enumerate(
        zip(sensors, resolutions[-len(sensors) :], strict=True)
    ):
        is_ecg = sensor.upper().startswith("ECG")
        is_converted = bool(device.get("convertedValues"))
        is_scaled = is_ecg and not is_converted and 0 < int(bits) <= MOST_BITS
        scale = (int(bits), span_mv) if is_scaled else None
        channels.append(
            Channel(
                sensor if sensors.count(sensor) == 1 else f"{sensor} {number + 1}",
                "mV" if is_scaled or (is_ecg and is_converted) else None,
                float(rate) if rate else None,
                functools.partial(
                    _open,
                    text,
                    layout,
                    first + first_analogue + number,
                    scale,
                    counter,
                    is_bitalino,
                ),
            )
        )
    return channels


def _open(
    text: TableText,
    layout: TableLayout,
    index: int,
    scale: tuple[int, float] | None,
    counter: int | None,
    wraps: bool,
) -> Samples:
    samples = open_column(text, layout, index)
    if scale:
        bits, span_mv = scale
        samples = in_memory((samples.whole() / 2**bits - 0.5) * span_mv, samples.notes)
    if counter is None:
        return samples

    with np.errstate(over="ignore", invalid="ignore"):
        lost = np.nan_to_num(np.diff(open_column(text, layout, counter).whole()) - 1)
    lost = (lost % BITALINO_FRAMES if wraps else lost.clip(0, 2**MOST_BITS)).astype(np.int64)
    # A counter that mostly doesn't count says nothing of lost frames.
    if not 0 < np.count_nonzero(lost) < len(lost) / 10:
        return samples
    rows = [0, *(np.flatnonzero(lost) + 1).tolist()]
    starts = (rows + np.cumsum([0, *lost[lost > 0]])).tolist()
    return with_gaps(samples, rows, starts)
