"""Saving a signal as a WFDB record, for the demo and for tests."""

import datetime
import os
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from featurestore.readers.formats.wfdb.marks import (
    AUXILIARY,
    BEAT_SYMBOLS,
    RHYTHM_CHANGE,
    SKIP,
    VALUE_BITS,
)

# One step is a microvolt, which leaves 16 bits a range of 32 mV either way.
GAIN_PER_MV = 1000
INVALID = -(2**15)
HIGHEST = 2**15 - 1


def write_wfdb(
    path: str | os.PathLike[str],
    signal_mv: ArrayLike | Mapping[str, ArrayLike],
    fs_hz: float,
    lead: str = "ECG",
    recorded_at: datetime.datetime | None = None,
) -> Path:
    """Write `path`.hea and `path`.dat in format 16, and return the header's path.

    Args:
        path: The record's name, with no extension. Missing folders are made.
        signal_mv: One lead, or several of one length by name. NaN marks an invalid sample.
        fs_hz: The sampling rate.
        lead: The name of a single lead.
        recorded_at: The start, written to the second.
    """
    record = Path(path)
    leads = signal_mv if isinstance(signal_mv, Mapping) else {lead: signal_mv}
    steps = np.rint(np.column_stack(list(leads.values())) * GAIN_PER_MV)
    digital = np.where(np.isnan(steps), INVALID, steps.clip(-HIGHEST, HIGHEST)).astype("<i2")

    if recorded_at and recorded_at.tzinfo:
        recorded_at = recorded_at.astimezone(datetime.UTC)
    start = f" {recorded_at:%H:%M:%S %d/%m/%Y}" if recorded_at else ""
    lines = [f"{record.name} {len(leads)} {fs_hz:.12g} {len(digital)}{start}"]
    for name, values in zip(leads, digital.T, strict=True):
        first, checksum = values[:1].sum(), values.sum(dtype=np.int16)
        lines.append(f"{record.name}.dat 16 {GAIN_PER_MV}/mV 16 0 {first} {checksum} 0 {name}")

    record.parent.mkdir(parents=True, exist_ok=True)
    Path(f"{record}.dat").write_bytes(digital.tobytes())
    header = Path(f"{record}.hea")
    header.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return header


def write_annotations(
    path: str | os.PathLike[str],
    suffix: str,
    samples: Iterable[int],
    symbols: Iterable[str],
    rhythms: Mapping[int, str] | None = None,
) -> Path:
    """Write a record's beats, and the rhythms that begin at given samples; return the file."""
    code_of = {symbol: code for code, symbol in BEAT_SYMBOLS.items()}
    marks = [(int(at), RHYTHM_CHANGE, f"({name}".encode()) for at, name in (rhythms or {}).items()]
    marks += [(int(at), code_of[symbol], b"") for at, symbol in zip(samples, symbols, strict=True)]
    data, previous = bytearray(), 0
    for sample, code, text in sorted(marks):
        interval, previous = sample - previous, sample
        if interval >= 2**VALUE_BITS:
            data += struct.pack("<3H", SKIP << VALUE_BITS, *divmod(interval, 2**16))
            interval = 0
        data += struct.pack("<H", code << VALUE_BITS | interval)
        if text:
            data += struct.pack("<H", AUXILIARY << VALUE_BITS | len(text))
            data += text + bytes(len(text) % 2)
    file = Path(f"{os.fspath(path)}.{suffix}")
    file.write_bytes(data + bytes(2))
    return file
