"""The WFDB signal formats that the `wfdb` package unpacks: differences, 10 bits and FLAC.

It is shown a header of ours in a temporary folder, so that it neither refuses the real one's
spelling nor follows that one's paths.
"""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore.readers.errors import RecordingError, library_errors
from featurestore.readers.formats.wfdb.header import SignalSpec
from featurestore.readers.sources.content import Content, ContentStream

DIFFERENCES = 8
FLAC_SIGNATURE = b"fLaC"
# The count of samples is the last 36 bits of these bytes, in the stream's first block.
FLAC_LENGTH_BYTES, FLAC_LENGTH_BITS = slice(21, 26), 36
# Even silence takes some bytes for each block of up to 65,535 samples.
MOST_FLAC_SAMPLES_PER_BYTE = 8192


def flac_frames(content: Content, spec: SignalSpec) -> int:
    """Return how many frames a compressed signal file holds."""
    start = content.read(0, FLAC_LENGTH_BYTES.stop)
    if not start.startswith(FLAC_SIGNATURE):
        raise RecordingError(f"{content.path} isn't FLAC, as its header says; copy it again.")
    claimed = int.from_bytes(start[FLAC_LENGTH_BYTES]) % 2**FLAC_LENGTH_BITS
    n_samples = min(claimed, content.size * MOST_FLAC_SAMPLES_PER_BYTE)
    return max(n_samples - spec.byte_offset, 0) // spec.samples_per_frame


def library_reader(
    content: Content, group: Sequence[SignalSpec], position: int, n_frames: int
) -> Callable[[int, int], NDArray[np.integer[Any]]]:
    """Return a function from a range of frames to the digital samples of one signal of a file."""
    folder = Path(tempfile.mkdtemp(prefix="featurestore-"))

    def read_frames(first_frame: int, last_frame: int) -> NDArray[np.integer[Any]]:
        import wfdb

        if first_frame >= last_frame:
            return np.empty(0, np.int64)
        # A difference means nothing without all those before it.
        start = 0 if group[0].format == DIFFERENCES else first_frame
        with library_errors(content.path, f"in format {group[0].format}"):
            if not (folder / "copy.hea").exists():
                _stage(folder, content, group, n_frames)
            record = wfdb.rdrecord(
                str(folder / "copy"),
                sampfrom=start,
                sampto=last_frame,
                channels=[position],
                physical=False,
                smooth_frames=False,
            )
        return record.e_d_signal[0][(first_frame - start) * group[position].samples_per_frame :]

    weakref.finalize(read_frames, shutil.rmtree, folder, ignore_errors=True)
    return read_frames


def _stage(folder: Path, content: Content, group: Sequence[SignalSpec], n_frames: int) -> None:
    if content.local_path and os.name == "posix":
        (folder / "copy.dat").symlink_to(content.local_path)
    else:
        with (folder / "copy.dat").open("wb") as copy:
            shutil.copyfileobj(ContentStream(content), copy, 2**23)
    lines = [f"copy {len(group)} 1 {n_frames}"]
    lines += [
        f"copy.dat {spec.format}x{spec.samples_per_frame}+{group[0].byte_offset} "
        f"1 0 0 {spec.initial_value} 0 0 signal{index}"
        for index, spec in enumerate(group)
    ]
    (folder / "copy.hea").write_text("\n".join(lines) + "\n")
