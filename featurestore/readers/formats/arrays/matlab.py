"""MATLAB files of versions 4 to 7.3: plain arrays, structs and cells, and CPSC 2018's struct."""

import functools
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from featurestore.readers.channels import Contents
from featurestore.readers.errors import library_errors
from featurestore.readers.formats.arrays import hdf5
from featurestore.readers.formats.arrays.containers import Recordings, list_members, read_member
from featurestore.readers.formats.arrays.named import recordings_in
from featurestore.readers.header import HeaderFacts, header_facts, stated_age
from featurestore.readers.sources.content import Content, RecordFiles

# Version 7.3 is HDF5 behind a header of 512 bytes.
HDF5_SIGNATURE, HDF5_START = b"\x89HDF", 512
DEEPEST_NESTING = 8
# The files of the China Physiological Signal Challenge 2018 state neither rate nor unit: its
# description of the data does.
CPSC_VARIABLES = frozenset({"ECG/sex", "ECG/age", "ECG/data"})
CPSC_SETTINGS = {"fs": np.array(500.0), "unit": np.array("mV")}


def members(files: RecordFiles) -> list[str | None]:
    """Return the names of the file's recordings."""
    return list_members(files, _open)


def read(files: RecordFiles) -> Contents:
    """Return one of them."""
    return read_member(files, _open)


def _open(content: Content) -> Recordings:
    is_hdf5 = content.read(HDF5_START, HDF5_START + len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
    variables = _version_7_3(content) if is_hdf5 else _earlier_version(content)
    if variables.keys() != CPSC_VARIABLES:
        return recordings_in(variables, content.path, "MATLAB")
    recordings = recordings_in(variables | CPSC_SETTINGS, content.path, "MATLAB, CPSC 2018")
    return {name: functools.partial(_as_cpsc, read, variables) for name, read in recordings.items()}


def _as_cpsc(read_plain: Callable[[], Contents], variables: dict[str, Any]) -> Contents:
    def facts() -> HeaderFacts:
        age, sex = ("".join(map(str, variables[f"ECG/{key}"].flat[:1])) for key in ("age", "sex"))
        return header_facts(age=stated_age(age), sex=sex)

    return read_plain()._replace(origin="the challenge's description of its data", header=facts)


def _earlier_version(content: Content) -> dict[str, Any]:
    from scipy.io import loadmat

    with library_errors(content.path, "a MATLAB file"), warnings.catch_warnings(action="ignore"):
        loaded = loadmat(io.BytesIO(content.whole()))
    named = (_flattened(name, value, 0) for name, value in loaded.items() if name[:2] != "__")
    return {name: array for arrays in named for name, array in arrays}


def _flattened(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield the plain arrays within a value. Elements are numbered from 1, as in MATLAB."""
    if not isinstance(value, np.ndarray) or depth > DEEPEST_NESTING:
        return
    if value.dtype.kind == "U":
        yield name, np.char.strip(value)
    elif not value.dtype.hasobject:
        yield name, value
    elif not value.dtype.names and value.size and all(map(_is_text, value.flat)):
        yield name, np.array([text.item() for text in value.flat])
    else:
        for number, element in enumerate(value.flat, 1):
            path = name if value.size == 1 else f"{name}/{number}"
            if not value.dtype.names:
                yield from _flattened(f"{path}/data", element, depth + 1)
            for field in value.dtype.names or ():
                yield from _flattened(f"{path}/{field}", element[field], depth + 1)


def _is_text(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.size == 1


def _version_7_3(content: Content) -> dict[str, Any]:
    stored = hdf5.variables_in(content)
    variables: dict[str, Any] = {}
    with library_errors(content.path, "a MATLAB file"):
        for name, dataset in stored.items():
            if hasattr(dataset, "attrs") and not name.startswith("#"):
                variables.update(_flattened(name, _as_earlier(dataset, 0), 0))
    return variables


def _as_earlier(dataset: Any, depth: int) -> Any:
    """Return a dataset as an earlier version would hold it: version 7.3 stores it transposed."""
    if not hasattr(dataset, "dtype") or dataset.external or dataset.is_virtual:
        return None
    values = np.asarray(dataset[()]).T
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)])
    if not values.dtype.hasobject or depth > DEEPEST_NESTING:
        return values
    cells = np.empty(values.size, object)
    for index, reference in enumerate(values.flat):
        cells[index] = _as_earlier(dataset.file[reference], depth + 1)
    return cells
