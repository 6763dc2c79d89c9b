"""NumPy's .npy and .npz files. Arrays of objects are pickles, and are never loaded."""

import io
import math
import zipfile
from pathlib import PurePosixPath
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from featurestore.readers.channels import Contents
from featurestore.readers.errors import FailureCause, RecordingError, library_errors
from featurestore.readers.formats.arrays.containers import Recordings, list_members, read_member
from featurestore.readers.formats.arrays.named import NOT_SIGNAL, recordings_in
from featurestore.readers.sources.content import KEPT_BYTES, Content, RecordFiles, check_loadable
from featurestore.readers.tabular import headers

ZIP_SIGNATURE = b"PK"
LONGEST_HEADER_BYTES = 2**16


def members(files: RecordFiles) -> list[str | None]:
    """Return the names of the file's recordings."""
    # A lone array has no name but its file's: y_train.npy holds labels.
    if headers.means(NOT_SIGNAL, PurePosixPath(files.path.removesuffix(".gz")).stem):
        return []
    return list_members(files, _open)


def read(files: RecordFiles) -> Contents:
    """Return one of them."""
    return read_member(files, _open)


def _open(content: Content) -> Recordings:
    with library_errors(content.path, "a NumPy file"):
        is_archive = content.read(0, len(ZIP_SIGNATURE)) == ZIP_SIGNATURE
        arrays = _archive(content) if is_archive else {"": _single(content)}
    variables: dict[str, Any] = {}
    for name, array in arrays.items():
        if array is not None and array.dtype.names:
            variables |= {
                f"{name}/{field}".lstrip("/"): array[field] for field in array.dtype.names
            }
        elif array is not None:
            variables[name] = array
    recordings = recordings_in(variables, content.path, "NumPy")
    if not recordings and any(array is None for array in arrays.values()):
        raise RecordingError(
            f"{content.path} holds pickled objects, which could run code and are never loaded; "
            "save plain arrays of numbers."
        )
    return recordings


def _single(content: Content) -> Any:
    if content.local_path is None or content.size <= KEPT_BYTES:
        return _load(io.BytesIO(content.whole()), content.size, content.path)
    header = io.BytesIO(content.read(0, LONGEST_HEADER_BYTES))
    is_plain = _check_header(header, content.size, content.path)
    return np.load(content.local_path, mmap_mode="r", allow_pickle=False) if is_plain else None


def _archive(content: Content) -> dict[str, Any]:
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(content.whole())) as archive:
        parts = [part for part in archive.infolist() if part.filename.endswith(".npy")]
        check_loadable(content.path, sum(part.file_size for part in parts))
        for part in parts:
            with archive.open(part) as stream:
                name = part.filename.removesuffix(".npy").strip("/")
                arrays[name] = _load(stream, part.file_size, content.path)
    return arrays


def _load(stream: IO[bytes], n_bytes: int, path: str) -> Any:
    if not _check_header(stream, n_bytes, path):
        return None
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _check_header(stream: IO[bytes], n_bytes: int, path: str) -> bool:
    """Return whether the array is of plain values, once the file has proved to hold them all."""
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if not dtype.hasobject and math.prod(shape) * max(dtype.itemsize, 1) > n_bytes - stream.tell():
        raise RecordingError(
            f"{path} holds less than its header claims; it was cut short, so copy it again.",
            FailureCause.TRUNCATED,
        )
    return not dtype.hasobject
