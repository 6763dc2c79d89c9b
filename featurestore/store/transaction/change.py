"""What a writer asks of a commit."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import pyarrow as pa

from featurestore.store.format.layout import FIRST_FORMAT, SPLITS
from featurestore.store.format.manifest import Artifact, DataFile, Erasures, Manifest, Retention

Map: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like the built-in `map`, results in order. Function and items can be pickled."""


@dataclass(frozen=True)
class Delete:
    """The published rows of some tables that equal a row of `keys` in all of its columns."""

    tables: Sequence[str]
    keys: pa.Table

    @classmethod
    def but_for_splits(cls, tables: Iterable[str], keys: pa.Table) -> Self:
        """Return a deletion that spares `splits`, which must know a recording that comes back."""
        return cls([table for table in tables if table != SPLITS], keys)


@dataclass(frozen=True)
class Change:
    """The difference between a version and the next.

    Attributes:
        add: Files written under a lease that is still held.
        delete: Rows to take out, before those are added.
        remove: Whole files to take out.
        grains: What a row stands for, of each table that may be new.
        documents: Small JSON values to set, or with None to remove.
        artifacts: Artifacts to set, or with None to remove.
        tags: Tags to set, or with None to remove.
        summary: What the log shows. It must hold no ids.
        changes_rows: False where the added files hold exactly the rows of those removed.
        needs_format: The oldest format whose releases can work with this. A store keeps it.
        reset_to: A version whose tables and documents come back.
        retention: Set by `vacuum`.
        erasures: Set by `erase`.
    """

    add: Sequence[DataFile] = ()
    delete: Sequence[Delete] = ()
    remove: Sequence[DataFile] = ()
    grains: Mapping[str, str] = field(default_factory=dict)
    documents: Mapping[str, Any] = field(default_factory=dict)
    artifacts: Mapping[str, Artifact | None] = field(default_factory=dict)
    tags: Mapping[str, int | None] = field(default_factory=dict)
    summary: Mapping[str, Any] = field(default_factory=dict)
    changes_rows: bool = True
    needs_format: int = FIRST_FORMAT
    reset_to: Manifest | None = None
    retention: Retention | None = None
    erasures: Erasures | None = None
