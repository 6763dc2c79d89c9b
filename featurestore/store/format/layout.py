"""Where things are in a store. Every key is relative to its root, so a store can be moved."""

import re

from featurestore.errors import UsageError
from featurestore.store.io.storage import random_name

FIRST_FORMAT = 1
FORMAT = 2
"""The newest that this release reads. A store has the oldest that will do for what it holds."""

NEWEST_HINT = "versions/newest"
VERSIONS = "versions"
TABLES = "tables"
OBJECTS = "objects"
BLOBS = "blobs"
LEASES = "leases"
DELTA_LOG = "_delta_log"

RECORDS = "records"
LABELS = "labels"
SPLITS = "splits"
PREDICTIONS = "predictions"
MODELS = "models"
DATASETS = "datasets"
"""The document that holds each dataset's settings, by its name."""
SQL_SUFFIX = ".sql"
"""Ends the name of a blob that holds a user's SQL. Erasure deletes it if it names an id."""
COHORT_BLOB = f"cohort{SQL_SUFFIX}"
TABLE_NAME = re.compile(r"[a-z][a-z0-9_]*")

# A file that a lease wrote, or the temporary file that was to become one.
_LEASED_NAME = re.compile(r"\.?([0-9a-f]{16})-[0-9a-f]{16}\.")


def version_key(version: int) -> str:
    """Return the key of a version's manifest."""
    return f"{VERSIONS}/{version:010d}.json"


def table_key(table: str) -> str:
    """Return the folder of a Delta table."""
    if not TABLE_NAME.fullmatch(table):
        raise UsageError(
            f"{table!r} can't name a table; use lower-case letters, digits and underscores, "
            "and start with a letter."
        )
    return f"{TABLES}/{table}"


def table_of(key: str) -> str:
    """Return the table that a file below `tables/` belongs to."""
    return key.split("/")[1]


def model_of(artifact: str) -> str | None:
    """Return the model that an artifact named `models/<name>/...` belongs to."""
    kind, _, rest = artifact.partition("/")
    return rest.partition("/")[0] if kind == MODELS else None


def delta_commit_key(table: str, delta_version: int) -> str:
    """Return the key of one commit in a table's Delta log."""
    return f"{table_key(table)}/{DELTA_LOG}/{delta_version:020d}.json"


def lease_key(lease: str) -> str:
    """Return the key of the file that says until when a lease lasts."""
    return f"{LEASES}/{lease}.json"


def new_name(lease: str, extension: str) -> str:
    """Return a new file name that says which lease wrote it."""
    return f"{lease}-{random_name()}.{extension}"


def lease_of(key: str) -> str | None:
    """Return the lease that wrote a file; None for a file that isn't ours to delete."""
    found = _LEASED_NAME.match(key.rpartition("/")[2])
    return found[1] if found else None
