"""The check that a worker on another machine sees what the driver sees."""

import contextlib
import functools
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from featurestore.errors import ReadError
from featurestore.execution.executor import do_nothing
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.io.address import storage_at
from featurestore.store.io.storage import MARKER


def check_visible(
    root: str, some_files: Sequence[str], check_store: Callable[[], object] = do_nothing
) -> None:
    """Raise unless this machine sees the source, by any of these files, and the store."""
    source = RecordingSource(root)
    if some_files and not any(map(source.info, some_files)):
        raise ReadError(
            f"The source {root} isn't visible there; mount it at the same path on all machines, "
            "or put it on s3://."
        )
    check_store()


@contextlib.contextmanager
def check_of_future_store(store: str) -> Iterator[Callable[[], object]]:
    """Give a check that a machine sees the place where a store is yet to be made."""
    storage, path = storage_at(store), Path(store).absolute()
    folder = next(folder for folder in (path, *path.parents) if folder.is_dir())
    if "://" in store or not os.access(folder, os.W_OK):
        # A bucket that can't be reached raises; an unwritable folder does when the store is made.
        yield functools.partial(storage.exists, MARKER)
        return
    with tempfile.NamedTemporaryFile(prefix=".featurestore-", dir=folder) as probe:
        yield functools.partial(_check_probe, store, probe.name)


def _check_probe(store: str, probe: str) -> None:
    if not os.path.exists(probe):
        raise storage_at(store).invisible()
