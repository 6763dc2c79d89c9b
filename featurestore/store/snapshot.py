"""One version of a store, which never changes while it is read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import pyarrow as pa

from featurestore.errors import NotFoundError, StoreError, UsageError, unknown
from featurestore.store.format import layout, objects, schemas
from featurestore.store.format.manifest import (
    Artifact,
    At,
    DataFile,
    Manifest,
    TableState,
    read_manifest,
    resolve_version,
)
from featurestore.store.format.parquet import read_columns
from featurestore.store.format.tombstones import Tombstones
from featurestore.store.io.storage import Storage
from featurestore.store.query.quoting import identifier, identifiers
from featurestore.store.query.version import Parameters, View

BATCH_ROWS = 65_536


@dataclass(frozen=True)
class TableInfo:
    """A table, and the path and Delta version at which other engines find the same rows.

    `delta_version` is None in an old version that lost rows to an erasure, unless a tag or a model
    held that version at the time.
    """

    name: str
    grain: str
    rows: int
    columns: int
    files: int
    size_bytes: int
    path: str
    delta_version: int | None


@dataclass(frozen=True)
class ColumnInfo:
    """A column, with its type in SQL."""

    name: str
    type: str
    description: str


@dataclass(frozen=True)
class Snapshot:
    """A version's tables and documents, less whatever has been erased since.

    `newest` is the manifest that was newest when the snapshot was taken. Artifacts, tags and
    erasures come from there.
    """

    storage: Storage
    manifest: Manifest
    newest: Manifest
    erasure_key: bytes = field(repr=False)
    view: View | None = None
    only_file: DataFile | None = None

    @property
    def version(self) -> int:
        """The version's number."""
        return self.manifest.version

    @property
    def time(self) -> datetime:
        """When the version was published, in UTC."""
        return self.manifest.time

    @property
    def tables(self) -> Mapping[str, TableState]:
        """The tables, by name."""
        return self.manifest.tables

    @property
    def documents(self) -> Mapping[str, Any]:
        """Small JSON values, by name."""
        return self.manifest.documents

    @cached_property
    def artifacts(self) -> dict[str, Artifact]:
        """The newest artifacts, by name."""
        entries = objects.read_ledger(self.storage, self.newest.artifacts)
        return {name: Artifact.from_entry(entry) for name, entry in entries.items()}

    @cached_property
    def erased(self) -> Tombstones:
        """The ids that were erased."""
        hashes = objects.read_ledger(self.storage, self.newest.erasures.hashes)
        return Tombstones(self.erasure_key, frozenset(hashes))

    @cached_property
    def replacements(self) -> dict[str, Any]:
        """For the key of each file that held erased rows, the entry of its replacement, or None."""
        return objects.read_ledger(self.storage, self.newest.erasures.replacements)

    @cached_property
    def _schemas(self) -> dict[str, pa.Schema]:
        return {}

    def at(self, at: At) -> Snapshot:
        """Time travel: return another version, as it was known when this snapshot was taken."""
        version = resolve_version(self.storage, self.newest, at)
        is_newest = version == self.newest.version
        manifest = self.newest if is_newest else read_manifest(self.storage, version)
        return Snapshot(self.storage, manifest, self.newest, self.erasure_key, self.view)

    def narrowed_to(self, file: DataFile) -> Snapshot:
        """Return the snapshot with this one file standing for the whole of its table."""
        return replace(self, only_file=file)

    def blobs(self, artifact: str) -> dict[str, bytes]:
        """Return the content of an artifact's files, by name."""
        found = self.artifacts[artifact]
        if found.holds_samples and found.erased_recordings:
            raise StoreError(
                f"{artifact} held samples of an erased recording, and was deleted; train it again."
            )
        return {name: objects.get(self.storage, blob) for name, blob in found.stored.items()}

    def schema(self, table: str) -> pa.Schema:
        """Return the columns of a table or of the view, with their descriptions."""
        if self.view and table == self.view.name:
            return self.view.schema(self)
        if table not in self.tables:
            if self.view and table in self.view.base_schemas:
                return self.view.base_schemas[table]
            raise NotFoundError(unknown("table", table, self.table_names()))
        if table not in self._schemas:
            content = objects.get(self.storage, self.tables[table].schema)
            self._schemas[table] = pa.ipc.read_schema(pa.py_buffer(content))
        return self._schemas[table]

    def selected(self, table: str, columns: Sequence[str] | None) -> pa.Schema:
        """Return the schema of some of a table's columns, or with None of all."""
        schema = self.schema(table)
        if columns is None:
            return schema
        names = set(schema.names)
        for name in columns:
            if name not in names:
                raise NotFoundError(unknown(f"column of {table} named", name, names))
        return pa.schema([schema.field(name) for name in columns])

    def table_names(self) -> list[str]:
        """Return every name that a query can read from."""
        of_view = [self.view.name, *self.view.base_schemas] if self.view else []
        return sorted({*self.tables, *of_view})

    def files(self, table: str) -> list[DataFile]:
        """Return the files of a table; none if there is no such table."""
        if self.only_file and self.only_file.table == table:
            return [self.only_file]
        return self.after_erasures(self._committed_files(table))

    def delta_version(self, table: str) -> int | None:
        """Return the Delta version that has these rows; None if an erasure has left none."""
        name = self.name_after_erasure(table)
        if name is None:
            return self.tables[table].delta_version
        return self.newest.erasures.delta_versions.get(name)

    def name_after_erasure(self, table: str) -> str | None:
        """Return a name for what erasures have made of a table; None if they haven't touched it."""
        committed = self._committed_files(table)
        standing = self.after_erasures(committed)
        if standing == committed:
            return None
        content = [self.tables[table].schema.sha256, *sorted(file.name for file in standing)]
        return f"{table}/{objects.checksum(objects.encode(content))}"

    def after_erasures(self, files: Sequence[DataFile]) -> list[DataFile]:
        """Return the files, with those that held erased rows replaced or left out."""
        standing = (replacement_of(file, self.replacements) for file in files)
        return [file for file in standing if file is not None]

    def read_file(self, file: DataFile, columns: Sequence[str] | None = None) -> pa.Table:
        """Return the rows of one file. A column that the table got later is null."""
        schema = self.selected(file.table, columns)
        return schemas.conformed(read_columns(self.storage, file.key, schema.names), schema)

    def read(
        self, table: str, columns: Sequence[str] | None = None, where: str | None = None
    ) -> pa.Table:
        """Return the rows for which the SQL condition `where` holds."""
        if not isinstance(where, str | None):
            raise UsageError("""where must be SQL text, such as "label = 'A'".""")
        schema = self.selected(table, columns)
        condition = f" WHERE ({where}\n)" if where else ""
        rows = self.sql(f"SELECT {identifiers(schema.names)} FROM {identifier(table)}{condition}")
        return rows.cast(schema)

    def sql(
        self,
        query: str,
        parameters: Parameters = None,
        inputs: Mapping[str, pa.Table] | None = None,
    ) -> pa.Table:
        """Return the result of a query, which may also read the Arrow tables in `inputs`."""
        return self.batches(query, parameters, inputs).read_all()

    def batches(
        self,
        query: str,
        parameters: Parameters = None,
        inputs: Mapping[str, pa.Table] | None = None,
        batch_rows: int = BATCH_ROWS,
    ) -> pa.RecordBatchReader:
        """Return the result of a query as a stream, which may be larger than memory."""
        from featurestore.store.query import sql

        return sql.run(self, query, parameters, inputs or {}, batch_rows)

    def _committed_files(self, table: str) -> list[DataFile]:
        ledger = self.tables[table].files if table in self.tables else ()
        entries = objects.read_ledger(self.storage, ledger).values()
        return [DataFile.from_entry(table, entry) for entry in entries]


def replacement_of(file: DataFile, replacements: Mapping[str, Any]) -> DataFile | None:
    """Return the file that holds what erasures have left of a file; None if they left nothing."""
    while file.key in replacements:
        if (entry := replacements[file.key]) is None:
            return None
        file = DataFile.from_entry(file.table, entry)
    return file


def describe_tables(snapshot: Snapshot) -> list[TableInfo]:
    """Return the stored tables, by name. The view is not one of them."""
    return [_table_info(snapshot, name) for name in sorted(snapshot.tables)]


def describe_columns(snapshot: Snapshot, table: str) -> list[ColumnInfo]:
    """Return the columns of a table or of the view, in order."""
    return [
        ColumnInfo(column.name, schemas.sql_type(column.type), schemas.description(column))
        for column in snapshot.schema(table)
    ]


def _table_info(snapshot: Snapshot, name: str) -> TableInfo:
    files = snapshot.files(name)
    return TableInfo(
        name=name,
        grain=snapshot.tables[name].grain,
        rows=sum(file.rows for file in files),
        columns=len(snapshot.schema(name)),
        files=len(files),
        size_bytes=sum(file.size_bytes for file in files),
        path=snapshot.storage.address(layout.table_key(name)),
        delta_version=snapshot.delta_version(name),
    )
