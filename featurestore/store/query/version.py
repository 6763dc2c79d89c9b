"""What a query needs of a version, and the view that a store may be opened with."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pyarrow as pa

from featurestore.store.format.manifest import DataFile, TableState
from featurestore.store.io.storage import Storage

Parameters: TypeAlias = Sequence[Any] | Mapping[str, Any] | None


class View(Protocol):
    """A query that reads like a table. It must pickle. Its methods are given a `Snapshot`."""

    @property
    def name(self) -> str:
        """What queries call it."""

    @property
    def base_table(self) -> str:
        """The table for each row of which it has one."""

    @property
    def base_schemas(self) -> Mapping[str, pa.Schema]:
        """The tables that it can't do without. Until one is written, it is empty and has these."""

    def schema(self, snapshot: Any) -> pa.Schema:
        """Return its columns."""

    def definition(self, snapshot: Any, wanted: Callable[[str], bool]) -> tuple[str, list[str]]:
        """Return SQL that gives at least the wanted columns, and the tables that this reads."""


class Version(Protocol):
    """The part of `Snapshot` that queries use. It describes each member."""

    # ruff: noqa: D102
    @property
    def storage(self) -> Storage: ...
    @property
    def version(self) -> int: ...
    @property
    def tables(self) -> Mapping[str, TableState]: ...
    @property
    def view(self) -> View | None: ...
    def table_names(self) -> list[str]: ...
    def files(self, table: str) -> list[DataFile]: ...
    def schema(self, table: str) -> pa.Schema: ...
    def selected(self, table: str, columns: Sequence[str] | None) -> pa.Schema: ...
    def sql(
        self,
        query: str,
        parameters: Parameters = None,
        inputs: Mapping[str, pa.Table] | None = None,
    ) -> pa.Table: ...
