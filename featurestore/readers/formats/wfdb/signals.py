"""WFDB signal files, as signal(5) specifies them.

The formats of fixed width are unpacked here, a range at a time, which is 30 times faster for a
short record than the `wfdb` package. The rest go to that package.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from featurestore.readers.channels import ReadRows, Samples, Signal
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.integers import unpack_24_bits
from featurestore.readers.formats.wfdb.header import Header, SignalSpec
from featurestore.readers.sources.content import Content

Integers = NDArray[np.integer[Any]]


class Packing(NamedTuple):
    """A format: `n_samples` take `n_bytes`, and the value `invalid` marks a missing sample."""

    n_samples: int
    n_bytes: int
    invalid: int | None
    unpack: Callable[[bytes], Integers] | None


def _unpack_212(data: bytes) -> Integers:
    triples = np.frombuffer(data + bytes(-len(data) % 3), np.uint8).reshape(-1, 3)
    first, shared, second = triples.T.astype(np.int16)
    pairs = np.empty((len(triples), 2), np.int16)
    pairs[:, 0] = first | (shared & 0x0F) << 8
    pairs[:, 1] = second | (shared & 0xF0) << 4
    # Up to the top of 16 bits and back again spreads the sign of the 12.
    return (pairs.ravel() << 4) >> 4


COMPRESSED = 0
PACKINGS = {
    16: Packing(1, 2, -(2**15), lambda data: np.frombuffer(data, "<i2")),
    212: Packing(2, 3, -(2**11), _unpack_212),
    24: Packing(1, 3, -(2**23), unpack_24_bits),
    32: Packing(1, 4, -(2**31), lambda data: np.frombuffer(data, "<i4")),
    61: Packing(1, 2, -(2**15), lambda data: np.frombuffer(data, ">i2")),
    80: Packing(1, 1, -(2**7), lambda data: np.frombuffer(data, "u1").astype("i2") - 2**7),
    160: Packing(1, 2, -(2**15), lambda data: np.frombuffer(data, "<u2").astype("i4") - 2**15),
    8: Packing(1, 1, None, None),
    310: Packing(3, 4, -(2**9), None),
    311: Packing(3, 4, -(2**9), None),
    508: Packing(1, COMPRESSED, -(2**7), None),
    516: Packing(1, COMPRESSED, -(2**15), None),
    524: Packing(1, COMPRESSED, -(2**23), None),
}


def open_signal(header: Header, index: int, content: Content) -> Samples:
    """Return a signal in its own unit and at its own rate, once its file has proved long enough."""
    spec = header.signals[index]
    before = [other for other in header.signals[:index] if other.file_name == spec.file_name]
    group = before + [
        other for other in header.signals[index:] if other.file_name == spec.file_name
    ]
    packing = PACKINGS.get(spec.format)
    if packing is None or any(other.format != spec.format for other in group):
        raise RecordingError(
            f"{header.path} gives {content.path} an unknown format, or several; "
            f"mend it to one of {', '.join(map(str, sorted(PACKINGS)))}."
        )
    n_frames = _count_frames(header, group, packing, content)
    if packing.unpack is None:
        from featurestore.readers.formats.wfdb.library import library_reader

        read_digital = library_reader(content, group, len(before), n_frames)
    else:
        read_digital = _own_reader(content, group, len(before), packing, packing.unpack)
    per_frame = spec.samples_per_frame

    def read(start: int, stop: int) -> Signal:
        # A skewed signal is stored late, and its last samples lie beyond the record's end.
        first_frame = min(start // per_frame + spec.skew, n_frames)
        last_frame = min(-(-stop // per_frame) + spec.skew, n_frames)
        digital = read_digital(first_frame, last_frame)[start % per_frame :][: stop - start]
        samples = _physical(digital, spec, packing.invalid)
        if len(samples) < stop - start:
            return np.concatenate([samples, np.full(stop - start - len(samples), np.nan)])
        return samples

    return Samples(n_frames * per_frame, read)


def open_frames(header: Header, indices: Sequence[int], content: Content) -> ReadRows | None:
    """Return what unpacks several signals at once, if all lie plainly side by side in this file."""
    group, first = header.signals, header.signals[0]
    packing = PACKINGS.get(first.format)
    layouts = {(spec.file_name, spec.format, spec.samples_per_frame, spec.skew) for spec in group}
    if not (packing and packing.unpack) or layouts != {(first.file_name, first.format, 1, 0)}:
        return None
    _count_frames(header, group, packing, content)
    frame = first._replace(samples_per_frame=len(group))
    read_frames = _own_reader(content, [frame], 0, packing, packing.unpack)
    baselines, gains = np.array([(group[i].baseline, group[i].gain) for i in indices]).T[:, :, None]
    columns = slice(None) if list(indices) == list(range(len(group))) else list(indices)

    def read(start: int, stop: int) -> Signal:
        digital = read_frames(start, stop)
        counts = digital.reshape(-1, len(group)).T[columns]
        rows = counts.astype(np.float64, order="C")
        if baselines.any():
            rows -= baselines
        rows /= gains
        if len(digital) and digital[digital.argmin()] == packing.invalid:
            rows[counts == packing.invalid] = np.nan
        return rows

    return read


def _count_frames(
    header: Header, group: Sequence[SignalSpec], packing: Packing, content: Content
) -> int:
    if packing.n_bytes == COMPRESSED:
        from featurestore.readers.formats.wfdb.library import flac_frames

        held = flac_frames(content, group[0])
    else:
        n_samples = (content.size - group[0].byte_offset) * packing.n_samples // packing.n_bytes
        held = max(n_samples, 0) // sum([spec.samples_per_frame for spec in group])
    if header.n_frames is not None and held < header.n_frames:
        extent = f"holds {held:,}" if content.size else "is empty: it holds none"
        raise RecordingError(
            f"{content.path} {extent} of the {header.n_frames:,} samples that {header.path} "
            "claims; it was cut short, so copy it again.",
            FailureCause.TRUNCATED,
        )
    return header.n_frames or held


def _own_reader(
    content: Content,
    group: Sequence[SignalSpec],
    position: int,
    packing: Packing,
    unpack: Callable[[bytes], Integers],
) -> Callable[[int, int], Integers]:
    widths = [spec.samples_per_frame for spec in group]
    frame_width, column = sum(widths), sum(widths[:position])
    offset = group[0].byte_offset

    def read_frames(first_frame: int, last_frame: int) -> Integers:
        first, last = first_frame * frame_width, last_frame * frame_width
        first_block, skipped = divmod(first, packing.n_samples)
        last_block = -(-last // packing.n_samples)
        data = content.read(
            offset + first_block * packing.n_bytes, offset + last_block * packing.n_bytes
        )
        values = unpack(data)[skipped : skipped + last - first]
        if len(group) == 1:
            return values
        return values.reshape(-1, frame_width)[:, column : column + widths[position]].ravel()

    return read_frames


def _physical(digital: Integers, spec: SignalSpec, invalid: int | None) -> Signal:
    samples = digital.astype(np.float64)
    if spec.baseline:
        samples -= spec.baseline
    samples /= spec.gain
    # The mark of an invalid sample is its format's lowest value, and argmin is the fastest search.
    if len(digital) and digital[digital.argmin()] == invalid:
        samples[digital == invalid] = np.nan
    return samples
