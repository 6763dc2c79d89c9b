"""The formats that are read. A new one is a module in `formats/`, and a line here.

The module has `read(files: RecordFiles) -> Contents`, and
`members(files) -> list[str | None]`, which the listing calls to learn what a file holds: no
recording (`[]`), one (`[None]`), or many, by name.
"""

import functools
import importlib
from types import ModuleType

from featurestore.readers.channels import Contents
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.sources.content import RecordFiles

SUFFIXES_BY_FORMAT = {
    "wfdb": (".hea",),
    "edf": (".edf", ".bdf", ".rec"),
    "table": (".csv", ".tsv", ".txt", ".tab", ".asc", ".dat", ".xlsx", ".xls", ".ods"),
    "matlab": (".mat",),
    "numpy": (".npy", ".npz"),
    "parquet": (".parquet", ".pq"),
    "hdf5": (".h5", ".hdf5", ".hdf"),
}
# Tables that a device wrote. These modules have `recognises(text)` and `read(text)`.
DEVICES = ("opensignals", "polar", "apple_watch")
MODULES = {
    "wfdb": "wfdb.record",
    "edf": "edf",
    **{name: f"text.{name}" for name in ("table", *DEVICES)},
    **{name: f"arrays.{name}" for name in ("matlab", "numpy", "parquet", "hdf5")},
}
FORMAT_BY_SUFFIX = {
    suffix: name for name, suffixes in SUFFIXES_BY_FORMAT.items() for suffix in suffixes
}


@functools.cache
def reader(format_name: str) -> ModuleType:
    """Return a format's module, which is imported only once a file needs it."""
    return importlib.import_module(f"featurestore.readers.formats.{MODULES[format_name]}")


def read_contents(files: RecordFiles) -> Contents:
    """Return what an entry's files say of it."""
    if files.entry.problem:
        raise RecordingError(files.entry.problem, FailureCause.BAD_ID)
    return reader(files.entry.format).read(files)
