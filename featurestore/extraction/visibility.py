"""The check that a worker on another machine sees what the driver sees."""

from collections.abc import Sequence

from featurestore.errors import ReadError
from featurestore.readers.source import Source
from featurestore.store.writer import Writer


def check_visible(root: str, some_files: Sequence[str], writer: Writer) -> None:
    """Raise unless this machine sees the source, by some of its files, and the store."""
    check_source_visible(root, some_files)
    writer.check()


def check_source_visible(root: str, some_files: Sequence[str]) -> None:
    """Raise unless this machine sees any of these files below the root."""
    source = Source(root)
    if some_files and not any(map(source.info, some_files)):
        raise ReadError(
            f"The source {root} isn't visible there; mount it at the same path on all machines, "
            "or put it on s3://."
        )
