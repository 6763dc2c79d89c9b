"""HDF5 files. Links and datasets that point into other files are never followed."""

import functools
import io
import re
from typing import Any

import numpy as np

from featurestore.errors import FeatureStoreError, import_extra
from featurestore.readers.channels import Contents, Samples, in_memory
from featurestore.readers.errors import RecordingError, library_errors
from featurestore.readers.formats.arrays.containers import Recordings, list_members, read_member
from featurestore.readers.formats.arrays.named import recordings_in
from featurestore.readers.formats.plux import device_channels
from featurestore.readers.sources.content import Content, ContentStream, RecordFiles
from featurestore.readers.tabular.datetimes import parse_time_day_first
from featurestore.readers.tabular.numbers import parse_rate_hz

BUFFER_BYTES = 2**18
# What gzip makes of a constant. A dataset that claims more was never written.
MOST_COMPRESSION = 1100
OPENSIGNALS_SENSOR = re.compile(r"([^/]+)/raw/channel_(\d{1,2})/sensor")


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
    variables = variables_in(content)
    if any(OPENSIGNALS_SENSOR.fullmatch(name) for name in variables):
        return {None: functools.partial(_opensignals, variables, content.path)}
    return recordings_in(variables, content.path, "HDF5")


def _opensignals(variables: dict[str, Any], path: str) -> Contents:
    """Return the raw channels of each device. The other groups hold events, and plots' previews."""

    def setting(name: str) -> str:
        value = np.ravel(variables.get(name, ""))[0]
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def values(name: str) -> Samples:
        with library_errors(path, "an OpenSignals file"):
            return in_memory(np.ravel(variables[name][()]))

    found = [each for each in map(OPENSIGNALS_SENSOR.fullmatch, variables) if each]
    channels = []
    with library_errors(path, "an OpenSignals file"):
        for device in dict.fromkeys(each[1] for each in found):
            numbers = sorted(int(each[2]) for each in found if each[1] == device)
            names = [f"{device}/raw/channel_{number}" for number in numbers]
            resolutions = np.ravel(variables.get(f"{device}/resolution", [0] * len(names)))
            sensors = [
                (setting(f"{name}/sensor")[:40], int(bits), functools.partial(values, name))
                for name, bits in zip(names, resolutions[-len(names) :], strict=True)
            ]
            counter = f"{device}/raw/nSeq"
            channels += device_channels(
                setting(f"{device}/device"),
                parse_rate_hz(setting(f"{device}/sampling rate")),
                sensors,
                functools.partial(values, counter) if counter in variables else None,
            )
        start = f"{setting(f'{found[0][1]}/date')} {setting(f'{found[0][1]}/time')}"
    recorded_at = parse_time_day_first(start)
    return Contents("OpenSignals, HDF5", channels, "the attributes", recorded_at=recorded_at)
