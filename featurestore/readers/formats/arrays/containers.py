"""Files that may hold many recordings."""

import collections
import threading
from collections.abc import Callable, Iterable, Mapping

from featurestore.readers.channels import Contents
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.sources.content import Content, RecordFiles
from featurestore.readers.tabular.text import cell_text

# Each recording's reader by its name. The only one in a file has the name None.
Recordings = Mapping[str | None, Callable[[], Contents]]
Opener = Callable[[Content], Recordings]

# The members of a file come one after another, and opening it for each would take quadratic time.
_last_opened = threading.local()


def list_members(files: RecordFiles, open_file: Opener) -> list[str | None]:
    """Return the names of a file's recordings."""
    return list(open_file(files.main()))


def read_member(files: RecordFiles, open_file: Opener) -> Contents:
    """Return the recording that the entry means."""
    member = files.entry.member
    if member is None:
        recordings = open_file(files.main())
    else:
        key = (files.file_system, files.entry.files[0])
        if getattr(_last_opened, "key", None) != key:
            _last_opened.recordings, _last_opened.key = open_file(files.main()), key
        recordings = _last_opened.recordings
    if not recordings:
        raise RecordingError(
            f"{files.path} holds no array of samples; save the signal as plain numbers.",
            FailureCause.EMPTY,
        )
    if member is None and None not in recordings:
        raise RecordingError(
            f"{files.path} holds many recordings, while the files that are named like it hold one "
            "each; give it a name of another kind."
        )
    if member not in recordings:
        raise RecordingError(f"{files.path} has changed since it was listed; run this again.")
    return recordings[member]()


def member_names(ids: Iterable[object], path: str) -> list[str]:
    """Return ids as text. Two recordings with one id are refused, never merged."""
    names = [cell_text(value).strip() for value in ids]
    n_repeated = sum(count for count in collections.Counter(names).values() if count > 1)
    if n_repeated or "" in names:
        raise RecordingError(
            f"{path} has recordings that share an id, or have none; give each its own.",
            FailureCause.BAD_ID,
        )
    return names
