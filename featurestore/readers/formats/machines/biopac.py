"""Biopac's AcqKnowledge files, through `bioread`, which is given none that claim too much."""

import functools
import io
import math
import zlib
from typing import Any

import numpy as np

from featurestore.readers.channels import Channel, Contents, Samples, scaled
from featurestore.readers.errors import FailureCause, RecordingError, library_errors, silenced
from featurestore.readers.formats.machines.strips import malformed, number_in
from featurestore.readers.limits import MEBIBYTE, MOST_CHANNELS
from featurestore.readers.sources.archives import most_unpacked_bytes
from featurestore.readers.sources.content import (
    Content,
    ContentStream,
    RecordFiles,
    check_loadable,
)

FORMAT = "an AcqKnowledge file"
# The library lays out how channels of unlike rates take turns, for one whole cycle.
LONGEST_CYCLE = 2**20
# The library takes half a millisecond for each header, and a marker has one.
FEWEST_READS, MOST_READS, BYTES_A_READ = 50, 20_000, 32
APPENDED = "It was paused and continued, and its parts are read as if no time lay between them."


class _Rationed(io.BufferedReader):
    """A file that ends the library's loop over headers that claim to be billions, and empty."""

    def __init__(self, content: Content) -> None:
        super().__init__(ContentStream(content))
        self._content = content
        self.reads_left: float = min(FEWEST_READS + content.size // BYTES_A_READ, MOST_READS)
        self._bytes_left = 4 * content.size + MEBIBYTE

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(-1 if size is None else min(size, self._content.size))
        self.reads_left -= 1
        self._bytes_left -= len(data) if self.reads_left < math.inf else 0
        if min(self.reads_left, self._bytes_left) < 0:
            # The library then goes on without the markers, if the samples don't lie beyond them.
            raise ValueError("too many headers")
        return data


def read(files: RecordFiles) -> Contents:
    """Return the channels, each at its own rate."""
    import bioread

    content = files.main()
    with library_errors(content.path, FORMAT), silenced("bioread"):
        reader = bioread.reader_for_streaming(stream := _Rationed(content))
        stream.reads_left = math.inf
        datafile = reader.datafile
        _check_claims(reader, content)
        channels = [
            Channel(
                channel.name.strip() or f"channel {index + 1}",
                channel.units.strip() or None,
                number_in(channel.samples_per_second),
                functools.partial(_open, reader, index, content),
            )
            for index, channel in enumerate(datafile.channels)
        ]
        markers = datafile.event_markers or ()
        was_paused = any(each.type_code == "apnd" and each.sample_index > 0 for each in markers)
        start = datafile.earliest_marker_created_at
    return Contents("Biopac", channels, "the header", None, start, (APPENDED,) * was_paused)


def _check_claims(reader: Any, content: Content) -> None:
    channels = reader.datafile.channels
    cycle = math.lcm(*(channel.frequency_divider for channel in channels))
    is_sane = len(channels) <= MOST_CHANNELS and 0 < cycle * len(channels) <= LONGEST_CYCLE
    if not is_sane or any(min(each.point_count, each.frequency_divider) < 0 for each in channels):
        raise malformed(content.path, "claims impossible channels")
    claimed = sum(channel.data_length for channel in channels)
    room = content.size - reader.data_start_offset
    if claimed > (most_unpacked_bytes(room) if reader.is_compressed else room):
        raise RecordingError(
            f"{content.path} holds less than it claims; it was cut short, so copy it again.",
            FailureCause.TRUNCATED,
        )


def _open(reader: Any, index: int, content: Content) -> Samples:
    from bioread.data_reader import DataReader

    channel = reader.datafile.channels[index]
    check_loadable(content.path, channel.data_length)
    with library_errors(content.path, FORMAT), silenced("bioread"):
        if reader.is_compressed:
            # The library would unpack however much there is.
            place = reader.channel_compression_headers[index]
            start = place.compressed_data_offset
            packed = content.read(start, start + place.compressed_data_len)
            data = zlib.decompressobj().decompress(packed, channel.data_length + 1)
            # Packed samples are little-endian, even in a file that isn't.
            values = np.frombuffer(data, channel.dtype.newbyteorder("<"), channel.point_count)
        else:
            DataReader(reader.acq_file, reader.datafile, reader.data_start_offset).read_data(
                [index]
            )
            values = channel.raw_data
    if values.dtype.kind == "f":
        return scaled(values, 1.0)
    gain, offset = number_in(channel.raw_scale_factor), number_in(channel.raw_offset)
    if gain is None or offset is None:
        raise malformed(content.path, "has an impossible scale")
    return scaled(values, gain, offset)
