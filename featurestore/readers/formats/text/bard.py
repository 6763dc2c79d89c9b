"""The text export of Bard's LabSystem Pro: a `[Header]` that labels the channels, then `[Data]`.

The samples are 16-bit counts, whose full scale is the channel's `Range:`.
"""

import functools
import re

from featurestore.readers.channels import Channel, Contents, Samples, scaled
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.tabular.lines import TableText, numbers_in
from featurestore.readers.tabular.numbers import parse_measure, parse_rate_hz
from featurestore.readers.tabular.text import find_separator
from featurestore.readers.units import millivolts_per

TITLE_LINES = 10
FULL_SCALE = 2**15
PADDING = ' \t,;"'
SETTING = re.compile(r"([A-Za-z #]+?)\s*:[\s,;\"]*(.*)")


def recognises(text: TableText) -> bool:
    """Return whether a header with labelled channels stands above the data."""
    if not any(line.strip(PADDING).lower() == "[header]" for line in text.head[:TITLE_LINES]):
        return False
    return bool(_settings(text)[0].get("label"))


def read(text: TableText) -> Contents:
    """Return the surface and intracardiac channels."""
    settings, first_line = _settings(text)
    labels, ranges = settings["label"], settings.get("range", [])
    fs_hz = parse_rate_hz(settings.get("sample rate", [""])[0])
    separator = find_separator(text.head[first_line:]) or ","
    claimed = parse_measure(settings.get("samples per channel", [""])[0])

    def open_channel(index: int, gain: float) -> Samples:
        counts = numbers_in(text.cells(first_line, separator, len(labels), index), text.path)
        if claimed and counts.length < claimed[0]:
            raise RecordingError(
                f"{text.path} holds {counts.length:,} of the {claimed[0]:,.0f} samples that its "
                "header claims; it was cut short, so copy it again.",
                FailureCause.TRUNCATED,
            )
        return scaled(counts.whole(), gain)._replace(notes=counts.notes)

    channels = []
    for index, label in enumerate(labels):
        span = (
            parse_measure(ranges[index].replace(",", ".")) if len(ranges) == len(labels) else None
        )
        span_mv = span[0] * (millivolts_per(span[1]) or 0) if span else 0
        samples = functools.partial(open_channel, index, span_mv / FULL_SCALE or 1.0)
        channels.append(
            Channel(label or f"channel {index + 1}", "mV" if span_mv else None, fs_hz, samples)
        )
    return Contents("Bard LabSystem Pro", channels, "the header")


def _settings(text: TableText) -> tuple[dict[str, list[str]], int]:
    """Return each key's values in their order, and the number of lines above the samples."""
    settings: dict[str, list[str]] = {}
    for number, line in enumerate(text.head, 1):
        line = line.strip(PADDING)[:80]
        if line.lower() == "[data]":
            return settings, number
        if setting := SETTING.fullmatch(line):
            settings.setdefault(setting[1].lower(), []).append(setting[2].strip(PADDING))
    return {}, 0
