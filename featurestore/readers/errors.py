"""Why a recording can't be read."""

import contextlib
import enum
import logging
import warnings
from collections.abc import Iterator

from featurestore.errors import FeatureStoreError, ReadError


class FailureCause(enum.StrEnum):
    """The kinds of failure, by which reports count them."""

    MISSING_FILE = "missing file"
    UNREACHABLE = "unreachable file"
    EMPTY = "empty"
    TRUNCATED = "truncated"
    MALFORMED = "malformed"
    OVER_LIMIT = "over a limit"
    NO_RATE = "no sampling rate"
    NO_LEAD = "no such lead"
    UNREAD_FORMAT = "format that isn't read"
    BAD_ID = "unusable id"


class RecordingError(ReadError):
    """A recording that can't be read. The message quotes nothing that could identify a person."""

    def __init__(self, message: str, kind: FailureCause = FailureCause.MALFORMED) -> None:
        super().__init__(message)
        self.kind = kind


@contextlib.contextmanager
def library_errors(path: str, format_name: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into our error.

    Its own message is dropped, because it may quote the file.
    """
    try:
        yield
    except FeatureStoreError:
        raise
    except BaseException as error:
        # A panic in a library that is written in Rust is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise RecordingError(
            f"{path} is damaged or isn't {format_name} ({type(error).__name__}); "
            "copy or export it again."
        ) from None


@contextlib.contextmanager
def silenced(library: str) -> Iterator[None]:
    """Drop a library's warnings and log lines, which may quote a patient's name."""
    logger = logging.getLogger(library)
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
