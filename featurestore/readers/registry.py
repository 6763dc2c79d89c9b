"""The formats that are read. A new one is a module in `formats/`, and a line here.

The module has `read(files: RecordFiles) -> Contents`. It may also have
`members(files) -> list[str | None]`, which the listing calls to learn what a file holds: no
recording (`[]`), one (`[None]`), or many, by name.
"""

import functools
import importlib
from types import ModuleType

from featurestore.errors import ReadError
from featurestore.readers.channels import Contents
from featurestore.readers.content import RecordFiles

SUFFIXES_BY_FORMAT = {
    "wfdb": (".hea",),
}
FORMAT_BY_SUFFIX = {
    suffix: name for name, suffixes in SUFFIXES_BY_FORMAT.items() for suffix in suffixes
}


@functools.cache
def reader(format_name: str) -> ModuleType:
    """Return a format's module, which is imported only once a file needs it."""
    return importlib.import_module(f"featurestore.readers.formats.{format_name}")


def read_contents(files: RecordFiles) -> Contents:
    """Return what an entry's files say of it."""
    if files.entry.problem:
        raise ReadError(files.entry.problem)
    return reader(files.entry.format).read(files)
