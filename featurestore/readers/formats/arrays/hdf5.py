"""HDF5 files. Links and datasets that point into other files are never followed."""

import io
from typing import Any

import numpy as np

from featurestore.errors import FeatureStoreError, import_extra
from featurestore.readers.channels import Contents
from featurestore.readers.errors import RecordingError, library_errors
from featurestore.readers.formats.arrays.containers import Recordings, list_members, read_member
from featurestore.readers.formats.arrays.named import recordings_in
from featurestore.readers.sources.content import Content, ContentStream, RecordFiles

BUFFER_BYTES = 2**18
# What gzip makes of a constant. A dataset that claims more was never written.
MOST_COMPRESSION = 1100


def members(files: RecordFiles) -> list[str | None]:
    """Return the names of the file's recordings."""
    return list_members(files, _open)


def read(files: RecordFiles) -> Contents:
    """Return one of them."""
    return read_member(files, _open)


def variables_in(content: Content) -> dict[str, Any]:
    """Return the datasets, unread, and the attributes as if they were datasets below them."""
    try:
        h5py = import_extra("h5py", "hdf5")
    except FeatureStoreError as error:
        raise RecordingError(f"{content.path} is HDF5. {error}") from None
    variables: dict[str, Any] = {}

    def visit(name: str, item: Any) -> None:
        for key in item.attrs:
            variables[f"{name}/{key}".lstrip("/")] = np.asarray(item.attrs[key])
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or not item.size:
            return
        if item.nbytes > MOST_COMPRESSION * content.size:
            raise RecordingError(
                f"{content.path} claims more values than it holds; export it again."
            )
        if item.dtype.names:
            rows = item[()]
            variables.update({f"{name}/{field}": rows[field] for field in item.dtype.names})
        else:
            variables[name] = item

    with library_errors(content.path, "HDF5"):
        file = h5py.File(io.BufferedReader(ContentStream(content), BUFFER_BYTES), "r")
        visit("", file)
        file.visititems(visit)
    return variables


def _open(content: Content) -> Recordings:
    return recordings_in(variables_in(content), content.path, "HDF5")
