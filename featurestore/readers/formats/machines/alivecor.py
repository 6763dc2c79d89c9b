"""AliveCor's ATC files, from Kardia devices, by version 1.7 of their specification."""

import functools
import struct
import zlib

import numpy as np

from featurestore.readers.channels import Channel, Contents, Samples, scaled
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.machines.strips import malformed, no_rhythm_strip
from featurestore.readers.leads import TWELVE_LEADS
from featurestore.readers.sources.content import RecordFiles
from featurestore.readers.tabular.datetimes import parse_time_day_first

FILE_HEADER_BYTES, CHECKSUM_BYTES, DATE_BYTES = 12, 4, 32
# Before each block: its name, and the bytes of its data.
BLOCK = struct.Struct("<4sI")
# The kind of the samples, their rate, and the nanovolts of a step.
FORMAT = struct.Struct("<BHH")
SIGNED_WORDS = 1
LEAD_BY_BLOCK = {
    f"ecg{key}".encode(): lead for key, lead in zip(" 23456789abc", TWELVE_LEADS, strict=True)
}
MOST_BLOCKS = 256


def read(files: RecordFiles) -> Contents:
    """Return the one, six or twelve leads."""
    blocks = _blocks(files.main().whole(), files.path)
    settings = blocks.get(b"fmt ", b"")[BLOCK.size :]
    if len(settings) < FORMAT.size or settings[0] != SIGNED_WORDS:
        raise malformed(files.path, "doesn't say that its samples are of 16 bits")
    _, rate_hz, step_nv = FORMAT.unpack_from(settings)
    channels = [
        Channel(
            lead,
            "nV" if step_nv else None,
            float(rate_hz) or None,
            functools.partial(_open, blocks[name], step_nv or 1, files.path),
        )
        for name, lead in LEAD_BY_BLOCK.items()
        if name in blocks
    ]
    if not channels:
        raise no_rhythm_strip(files.path)
    date = blocks.get(b"info", b"")[BLOCK.size :][:DATE_BYTES].partition(b"\0")[0]
    start = parse_time_day_first(date.decode("latin-1"))
    return Contents("AliveCor ATC", channels, "the file", recorded_at=start)


def _blocks(data: bytes, path: str) -> dict[bytes, bytes]:
    """Return the blocks by name, each with its header and its checksum."""
    blocks, position = {}, FILE_HEADER_BYTES
    for _ in range(MOST_BLOCKS):
        if position + BLOCK.size > len(data):
            break
        name, n_bytes = BLOCK.unpack_from(data, position)
        stop = position + BLOCK.size + n_bytes + CHECKSUM_BYTES
        if stop > len(data) and name.strip(b"\0"):
            raise RecordingError(
                f"{path} ends within a block; it was cut short, so copy it again.",
                FailureCause.TRUNCATED,
            )
        blocks[name], position = data[position:stop], stop
    return blocks


def _open(block: bytes, step_nv: int, path: str) -> Samples:
    covered, checksum = block[:-CHECKSUM_BYTES], int.from_bytes(block[-CHECKSUM_BYTES:], "little")
    # The specification says CRC-32, and the devices write the sum of the bytes.
    total = int(np.frombuffer(covered, np.uint8).sum(dtype=np.uint64)) % 2**32
    if checksum not in (total, zlib.crc32(covered)):
        raise malformed(path, "has a lead whose checksum is wrong")
    return scaled(np.frombuffer(covered, "<i2", len(covered) // 2)[BLOCK.size // 2 :], step_nv)
