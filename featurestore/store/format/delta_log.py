"""Keeping each table's Delta log, through which other engines read. Our readers never open it.

A Delta commit brings its table to a stated set of files, whatever unpublished commits came before.
The log holds file names, sizes and row counts: no statistics, since those would hold ids.
"""

import contextlib
import functools
import json
import re
import time
from collections.abc import Sequence, Set

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, Schema
from deltalake.exceptions import CommitFailedError, DeltaError, TableNotFoundError
from deltalake.transaction import (
    AddAction,
    CommitProperties,
    PostCommitHookProperties,
    RemoveAction,
    create_table_with_add_actions,
)

from featurestore.errors import StoreError
from featurestore.store.format import layout
from featurestore.store.format.manifest import DataFile
from featurestore.store.io.storage import Storage, random_name

CONFIGURATION = {
    "delta.enableExpiredLogCleanup": "false",
    # Told that no column has statistics, readers skip no file for the lack of them.
    "delta.dataSkippingNumIndexedCols": "0",
}
# Left to retry, deltalake would put our commit on top of one that we haven't seen.
NO_RETRY = CommitProperties(max_commit_retries=0)
NO_HOOKS = PostCommitHookProperties(create_checkpoint=False, cleanup_expired_logs=False)
CHECKPOINT_INTERVAL = 50
CHECKPOINT_SUFFIX = ".checkpoint.parquet"
LAST_CHECKPOINT = "_last_checkpoint"
MOST_ATTEMPTS = 200
FEW_RETRIES = {"max_retries": "3"}
EMPTY_COMMIT = b'{"commitInfo":{}}\n'
FULL_DISK = re.compile(r"No space left|quota exceeded|File too large", re.IGNORECASE)
# A server's own message may repeat the access key, so it is only searched.
REMOTE_CAUSES = {
    r"certificate|UnknownIssuer": ("the server's certificate isn't trusted", "AWS_CA_BUNDLE"),
    r"redirect|AuthorizationHeaderMalformed": ("the bucket is in another region", "AWS_REGION"),
    r"<Code>(\w+)</Code>": ("{}", "your AWS credentials and the bucket's policy"),
    r"timed out|error sending request": (
        "no connection to the server",
        "AWS_ENDPOINT_URL, AWS_CA_BUNDLE and your proxy",
    ),
}


def bring_to(
    storage: Storage,
    table: str,
    schema: pa.Schema | None,
    files: Sequence[DataFile],
    same_rows_as: Set[str] | None = None,
) -> int:
    """Return a Delta version of the table that has exactly this schema and these files.

    With no schema, the table keeps the one that it has. A commit from the files named in
    `same_rows_as` says that no data changed, so that streaming readers don't take the rows twice.
    """
    storage.prepare(f"{layout.table_key(table)}/{layout.DELTA_LOG}")
    address = storage.address(layout.table_key(table))
    try:
        log = _Log(storage, table, schema, files, same_rows_as)
        for _ in range(MOST_ATTEMPTS):
            if (version := log.step()) is not None:
                return version
    except (DeltaError, OSError) as error:
        raise _explained(address, error) from None
    raise StoreError(f"Other writers keep changing {address}; run the command again.")


def check_reachable(storage: Storage) -> None:
    """Raise unless deltalake, which has a client of its own, gets through to the store."""
    address = storage.address(f"{layout.TABLES}/{random_name()}")
    try:
        with contextlib.suppress(TableNotFoundError):
            DeltaTable(address, storage_options=storage.delta_options() | FEW_RETRIES)
    except (DeltaError, OSError) as error:
        raise _explained(storage.root, error) from None


def torn_checkpoints(storage: Storage, table: str) -> list[str]:
    """Return the keys of checkpoints that can't be read, and of a pointer to such or to none."""
    log = f"{layout.table_key(table)}/{layout.DELTA_LOG}"
    keys, pointer = storage.list(log), f"{log}/{LAST_CHECKPOINT}"
    checkpoints = {key for key in keys if key.endswith(CHECKPOINT_SUFFIX)}
    torn = sorted(key for key in checkpoints if not _is_parquet(storage.read(key)))
    # A pointer that can't be parsed is passed over by every reader.
    with contextlib.suppress(FileNotFoundError, ValueError, LookupError, TypeError):
        version = json.loads(storage.read(pointer))["version"]
        if _checkpoint_key(table, version) not in checkpoints.difference(torn):
            return [pointer, *torn]
    return torn


def file_names(storage: Storage, table: str, delta_version: int) -> set[str]:
    """Return the files that other engines find in a Delta version."""
    try:
        return _names(_open(storage, table, delta_version))
    except (DeltaError, OSError) as error:
        raise _explained(storage.address(layout.table_key(table)), error) from None


class _Log:
    def __init__(
        self,
        storage: Storage,
        table: str,
        schema: pa.Schema | None,
        files: Sequence[DataFile],
        same_rows_as: Set[str] | None,
    ) -> None:
        self._storage = storage
        self._table = table
        self._given_schema = schema
        self._same_rows_as = same_rows_as
        self._files = {file.name: file for file in files}

    def step(self) -> int | None:
        """Make one commit towards the goal; return the Delta version if the goal is reached."""
        try:
            return self._step()
        except (DeltaError, OSError):
            # deltalake doesn't sync, so a power cut can tear what it wrote last.
            if not (self._blank_torn_commit() or self._delete_torn_checkpoints()):
                raise
            return None

    @functools.cached_property
    def _schema(self) -> Schema:
        if self._given_schema is None:
            return _open(self._storage, self._table).schema()
        return Schema.from_arrow(self._given_schema)

    def _step(self) -> int | None:
        try:
            delta = _open(self._storage, self._table)
        except TableNotFoundError:
            return self._create()
        # Its writer may have died before making it durable, and ours must not outlast it.
        self._adopted(delta.version())
        try:
            if _columns(delta.schema()) != _columns(self._schema):
                self._change_schema(delta)
                return None
            return self._change_files(delta)
        except CommitFailedError:
            if not self._storage.exists(layout.delta_commit_key(self._table, delta.version() + 1)):
                raise
            return None

    def _blank_torn_commit(self) -> bool:
        """Make the last commit an empty one if it is torn. No manifest can name it."""
        keys = self._storage.list(f"{layout.table_key(self._table)}/{layout.DELTA_LOG}")
        last = max((key for key in keys if key.endswith(".json")), default=None)
        if last is None or _is_json_lines(self._storage.read(last)):
            return False
        if last == layout.delta_commit_key(self._table, 0):
            self._storage.delete([last])
        else:
            self._storage.write(last, EMPTY_COMMIT)
        return True

    def _delete_torn_checkpoints(self) -> bool:
        """A checkpoint only sums up the commits, all of which are kept."""
        torn = torn_checkpoints(self._storage, self._table)
        self._storage.delete(torn)
        return bool(torn)

    def _create(self) -> int | None:
        try:
            create_table_with_add_actions(
                self._storage.address(layout.table_key(self._table)),
                self._schema,
                [_added(file, data_change=True) for file in self._files.values()],
                name=self._table,
                configuration=CONFIGURATION,
                storage_options=self._storage.delta_options(),
                commit_properties=NO_RETRY,
                post_commithook_properties=NO_HOOKS,
            )
        except DeltaError:
            if not self._storage.exists(layout.delta_commit_key(self._table, 0)):
                raise
            return None
        return self._adopted(0)

    def _change_schema(self, delta: DeltaTable) -> None:
        version, old = delta.version() + 1, _columns(delta.schema())
        if _columns(self._schema)[: len(old)] == old:
            delta.alter.add_columns(
                self._schema.fields[len(old) :],
                commit_properties=NO_RETRY,
                post_commithook_properties=NO_HOOKS,
            )
        else:
            self._commit(delta, [], "overwrite")
        self._adopted(version)

    def _change_files(self, delta: DeltaTable) -> int:
        present = _names(delta)
        data_change = present != self._same_rows_as
        gone = sorted(present - set(self._files))
        new = [file for name, file in self._files.items() if name not in present]
        actions: list[AddAction | RemoveAction] = [
            *(RemoveAction(name, data_change, _now_ms()) for name in gone),
            *(_added(file, data_change) for file in new),
        ]
        version = delta.version()
        if not actions:
            return version
        if version and version % CHECKPOINT_INTERVAL == 0:
            delta.create_checkpoint()
            self._adopted(version)
        self._commit(delta, actions, "append")
        return self._adopted(version + 1)

    def _commit(
        self, delta: DeltaTable, actions: list[AddAction | RemoveAction], mode: str
    ) -> None:
        delta.create_write_transaction(
            actions,
            mode,
            self._schema,
            commit_properties=NO_RETRY,
            post_commithook_properties=NO_HOOKS,
        )

    def _adopted(self, version: int) -> int:
        commit = layout.delta_commit_key(self._table, version)
        keys = [commit]
        if version % CHECKPOINT_INTERVAL == 0:
            keys.append(_checkpoint_key(self._table, version))
            keys.append(f"{commit.rpartition('/')[0]}/{LAST_CHECKPOINT}")
        self._storage.adopt(keys)
        return version


def _open(storage: Storage, table: str, version: int | None = None) -> DeltaTable:
    address = storage.address(layout.table_key(table))
    return DeltaTable(address, version, storage_options=storage.delta_options())


def _checkpoint_key(table: str, version: int) -> str:
    return layout.delta_commit_key(table, version).removesuffix(".json") + CHECKPOINT_SUFFIX


def _is_parquet(content: bytes) -> bool:
    try:
        pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    except (pa.ArrowException, OSError):
        return False
    return True


def _is_json_lines(content: bytes) -> bool:
    try:
        return bool([json.loads(line) for line in content.splitlines()])
    except ValueError:
        return False


def _names(delta: DeltaTable) -> set[str]:
    return {address.rpartition("/")[2] for address in delta.file_uris()}


def _columns(schema: Schema) -> list[tuple[str, object]]:
    return [(column["name"], column["type"]) for column in json.loads(schema.to_json())["fields"]]


def _added(file: DataFile, data_change: bool) -> AddAction:
    statistics = json.dumps({"numRecords": file.rows})
    return AddAction(file.name, file.size_bytes, {}, _now_ms(), data_change, statistics)


def _now_ms() -> int:
    return int(time.time() * 1000)


def _explained(address: str, error: Exception) -> StoreError:
    if full := FULL_DISK.search(str(error)):
        cause, remedy = full[0], "free some space"
    elif "://" in address:
        cause, remedy = _remote_cause(error)
    else:
        cause, remedy = " ".join(str(error).split()), "see what `featurestore verify` says"
    return StoreError(
        f"The Delta log of {address} can't be written ({cause}); "
        f"{remedy}, and run the command again."
    )


def _remote_cause(error: Exception) -> tuple[str, str]:
    for pattern, (cause, setting) in REMOTE_CAUSES.items():
        if found := re.search(pattern, str(error), re.IGNORECASE):
            return cause.format(*found.groups()), f"check {setting}"
    return type(error).__name__, "check your AWS settings and `featurestore verify`"
