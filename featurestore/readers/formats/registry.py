"""The formats that are read. A new one is a module in `formats/`, and a line here.

The module has `read(files: RecordFiles) -> Contents`, and
`members(files) -> list[str | None]`, which the listing calls to learn what a file holds: no
recording (`[]`), one (`[None]`), or many, by name. A machine's format has its signature in
`signatures.py` in place of `members`.
"""

import functools
import importlib
import posixpath
from types import ModuleType

from featurestore.readers.channels import Contents
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.signatures import SNIFFED_BYTES, Unread, identify
from featurestore.readers.sources.archives import GZIP
from featurestore.readers.sources.content import RecordFiles

# For these the suffix only says that a file is worth opening: its content says what it is.
SUFFIXES_BY_MACHINE_FORMAT = {
    "xml": (".xml",),
    "dicom": (".dcm", ".dicom", ".ima"),
    "scp": (".scp",),
    "ishne": (".ecg", ".ishne"),
    "alivecor": (".atc",),
    "biopac": (".acq",),
}
SUFFIXES_BY_FORMAT = {
    "wfdb": (".hea",),
    "edf": (".edf", ".bdf", ".rec"),
    "table": (".csv", ".tsv", ".txt", ".tab", ".asc", ".dat", ".xlsx", ".xls", ".ods"),
    "matlab": (".mat",),
    "numpy": (".npy", ".npz"),
    "parquet": (".parquet", ".pq"),
    "hdf5": (".h5", ".hdf5", ".hdf"),
    **SUFFIXES_BY_MACHINE_FORMAT,
}
# The format of an entry that is a file of `--beats`, with no recording beside it.
BEATS_ALONE = "beats"
# Tables that a device wrote. These modules have `recognises(text)` and `read(text)`.
DEVICES = ("opensignals", "polar", "apple_watch", "labchart", "bard", "shimmer", "openbci")
MACHINES = ("muse", "cardiosoft", "philips", "aecg", "dicom", "scp", "ishne", "alivecor", "biopac")
MODULES = {
    "wfdb": "wfdb.record",
    "edf": "edf",
    **{name: f"text.{name}" for name in ("table", *DEVICES)},
    **{name: f"arrays.{name}" for name in ("matlab", "numpy", "parquet", "hdf5")},
    **{name: f"machines.{name}" for name in MACHINES},
}
FORMAT_BY_SUFFIX = {
    suffix: name for name, suffixes in SUFFIXES_BY_FORMAT.items() for suffix in suffixes
}


@functools.cache
def reader(format_name: str) -> ModuleType:
    """Return a format's module, which is imported only once a file needs it."""
    return importlib.import_module(f"featurestore.readers.formats.{MODULES[format_name]}")


def format_by_content(files: RecordFiles) -> str | Unread | None:
    """Return the machine's format that the entry's file is of, if any."""
    return identify(files.main().read(0, SNIFFED_BYTES), _suffix(files.path))


def read_contents(files: RecordFiles) -> Contents:
    """Return what an entry's files say of it."""
    if files.entry.problem:
        raise RecordingError(files.entry.problem, FailureCause.BAD_ID)
    name = files.entry.format
    if name == BEATS_ALONE:
        return Contents("Beats", [], "the beats")
    # A file that is named on the command line is tried as a table, whatever its suffix.
    is_untold = name == "table" and _suffix(files.path) not in FORMAT_BY_SUFFIX
    found = format_by_content(files) if is_untold or name in SUFFIXES_BY_MACHINE_FORMAT else name
    if isinstance(found, Unread):
        raise RecordingError(
            f"{files.path} is {found.cause}; {found.remedy}.", FailureCause.UNREAD_FORMAT
        )
    if found is None and not is_untold:
        raise RecordingError(
            f"{files.path} doesn't begin as a file of its kind does; copy or export it again."
        )
    return reader(found or name).read(files)


def _suffix(path: str) -> str:
    return posixpath.splitext(path.lower().removesuffix(GZIP))[1]
