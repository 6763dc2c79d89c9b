"""Reading a job file, and saying all that is wrong with one before anything runs."""

import os
import tomllib
import warnings
from datetime import UTC, datetime
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from featurestore.errors import FeatureStoreWarning, ReadError, UsageError
from featurestore.readers.tabular.text import decode, is_in_unknown_code_page
from featurestore.workflows.cron import doubt
from featurestore.workflows.job import Job


def load_job(path: str | os.PathLike[str]) -> Job:
    """Return the job that a TOML file describes, with its paths made absolute."""
    file = Path(os.path.abspath(os.path.expanduser(path)))
    try:
        data = file.read_bytes()
    except OSError as error:
        raise ReadError(
            f"The job file {path} can't be read ({error.strerror}); check its path, "
            "or start one with `featurestore template`."
        ) from error
    if is_in_unknown_code_page(data):
        raise UsageError(f"{path} is neither Unicode nor Western European text; save it as UTF-8.")
    try:
        table = tomllib.loads(decode(data))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(
            f"{path} is not valid TOML: {error}; put text in quotes, "
            "and a path with backslashes in single ones."
        ) from error
    try:
        context = {"file": file, "folder": file.parent}
        job = Job.model_validate({"name": file.stem, **table}, context=context)
    except ValidationError as error:
        faults = dict.fromkeys(_fault(details) for details in error.errors())
        raise UsageError("\n".join(f"{path}: {fault}" for fault in faults)) from None
    if job.schedule and (
        text := doubt(job.schedule.cron, job.schedule.timezone, datetime.now(UTC))
    ):
        warnings.warn(f"{path}: schedule.cron: {text}", FeatureStoreWarning, stacklevel=2)
    return job


def _fault(details: ErrorDetails) -> str:
    """Return one of pydantic's findings as a sentence that starts with the key at fault."""
    # Its locations also name the members of unions, and the `options` that the file doesn't have.
    keys = [
        key
        for key in details["loc"]
        if isinstance(key, str) and key.isidentifier() and key not in ("options", "int")
    ]
    place = f"{'.'.join(keys)}: " if keys else ""
    if details["type"] == "value_error":
        return f"{place}{details['ctx']['error']}"
    if details["type"] == "missing":
        return f"{place}This key is needed; add it."
    if details["type"] in ("model_type", "dataclass_type"):
        return f"{place}This is a table; write [{keys[-1]}] on a line, and its keys below."
    return f"{place}{details['msg'].replace('Input', 'The value')}, not {details['input']!r}."
