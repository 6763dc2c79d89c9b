"""Manifests: what a version consists of, how one is found, and how the next is published.

docs/store-format.md describes each field.
"""

import bisect
import contextlib
import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import UTC, date, datetime, time
from typing import Any, Self, TypeAlias

from featurestore.errors import NotFoundError, StoreError, UsageError, from_stored, unknown
from featurestore.store.format import layout
from featurestore.store.format.objects import (
    DamagedFileError,
    Ledger,
    MissingFileError,
    StoredObject,
    checksum,
    encode,
)
from featurestore.store.io.storage import Storage

At: TypeAlias = int | str | date | None
"""A version number, a tag or a time; None is the newest version."""

VERSION_NUMBER = re.compile(r"-?[0-9]+")
BEFORE_ANY_VERSION = datetime.fromtimestamp(0, UTC)


@dataclass(frozen=True)
class DataFile:
    """A Parquet file of a table. `layout` is the same for files with the same columns."""

    table: str
    name: str
    rows: int
    size_bytes: int
    sha256: str
    layout: str
    datasets: tuple[str, ...]

    @property
    def key(self) -> str:
        """Where the file is, below the store's root."""
        return f"{layout.TABLES}/{self.table}/{self.name}"

    @property
    def stored(self) -> StoredObject:
        """The file's key, size and checksum."""
        return StoredObject(self.key, self.size_bytes, self.sha256)

    def to_entry(self) -> list[Any]:
        """Return the file's entry in a ledger."""
        return [self.name, self.rows, self.size_bytes, self.sha256, self.layout, self.datasets]

    @classmethod
    def from_entry(cls, table: str, entry: list[Any]) -> Self:
        """Return the file that a ledger's entry describes."""
        name, rows, size_bytes, sha256, columns, datasets = entry
        return cls(table, name, rows, size_bytes, sha256, columns, tuple(datasets))


@dataclass(frozen=True)
class TableState:
    """A table in one version. The counts are those at the time of its commit."""

    grain: str
    delta_version: int
    schema: StoredObject
    files: Ledger
    n_files: int
    rows: int
    size_bytes: int


@dataclass(frozen=True)
class Artifact:
    """Something kept beside the tables, such as a model version. It holds no ids.

    Attributes:
        description: Any JSON.
        blobs: Named files: bytes when handed in, their descriptions when read back.
        pins: A version that `vacuum` must keep for as long as the artifact exists.
        holds_samples: Whether the blobs hold training rows, and so must go when one is erased.
        trained_on: The column values that select its training rows in the table `splits`.
        erased_recordings: How many of those have been erased since.
    """

    description: Mapping[str, Any]
    blobs: Mapping[str, bytes | StoredObject] = field(default_factory=dict)
    pins: int | None = None
    holds_samples: bool = False
    trained_on: Mapping[str, Any] = field(default_factory=dict)
    erased_recordings: int = 0

    @property
    def stored(self) -> dict[str, StoredObject]:
        """Those of the blobs that are in the store."""
        return {name: blob for name, blob in self.blobs.items() if isinstance(blob, StoredObject)}

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> Self:
        """Return the artifact that a ledger's entry describes."""
        blobs = {name: _object(blob) for name, blob in entry["blobs"].items()}
        return from_stored(cls, {**entry, "blobs": blobs}, "A model")


@dataclass(frozen=True)
class Retention:
    """Which versions `vacuum` has kept, and the expired leases whose files it has deleted."""

    kept_from: int = 1
    kept_before: tuple[int, ...] = ()
    revoked_leases: tuple[str, ...] = ()

    def keeps(self, version: int) -> bool:
        """Return whether the version can still be read."""
        return version >= self.kept_from or version in (0, *self.kept_before)


@dataclass(frozen=True)
class Erasures:
    """What erasures have done to every version.

    Attributes:
        datasets: The datasets that they were from.
        hashes: The keyed hashes of erased ids.
        replacements: For each file that held erased rows, the one that replaces it, or null.
        delta_versions: Delta versions made for older versions' tables, by
            `Snapshot.name_after_erasure`.
    """

    datasets: tuple[str, ...] = ()
    hashes: Ledger = ()
    replacements: Ledger = ()
    delta_versions: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Manifest:
    """One version of a store. Version 0 is the empty store, and has no file.

    Tables and documents belong to the version. Of artifacts, tags, retention and erasures, only
    the newest manifest's count, whichever version is read.
    """

    version: int = 0
    time: datetime = BEFORE_ANY_VERSION
    operation: str = "create"
    summary: Mapping[str, Any] = field(default_factory=dict)
    product_version: str = ""
    lease: str = ""
    tables: Mapping[str, TableState] = field(default_factory=dict)
    documents: Mapping[str, Any] = field(default_factory=dict)
    artifacts: Ledger = ()
    tags: Mapping[str, int] = field(default_factory=dict)
    retention: Retention = Retention()
    erasures: Erasures = field(default_factory=Erasures)
    format: int = layout.FIRST_FORMAT

    def to_bytes(self) -> bytes:
        """Return the manifest's file."""
        content = asdict(self) | {"time": self.time.isoformat()}
        if self.format == layout.FIRST_FORMAT:
            del content["format"]  # Releases of that format know no such field.
        return envelope("manifest", content, self.format)

    @classmethod
    def from_bytes(cls, file: bytes, address: str) -> Self:
        """Return the manifest in a file, checked against its own checksum."""
        content = read_envelope(file, address, "manifest")
        parsed: dict[str, Any] = {
            "time": datetime.fromisoformat(content["time"]),
            "tables": {name: _table(state) for name, state in content["tables"].items()},
            "artifacts": _ledger(content["artifacts"]),
            "retention": _retention(content["retention"]),
            "erasures": _erasures(content["erasures"]),
        }
        return from_stored(cls, content | parsed, address)


def envelope(kind: str, content: Mapping[str, Any], format_: int = layout.FIRST_FORMAT) -> bytes:
    """Return a file that states its format and carries its own checksum."""
    as_read = json.loads(encode(content))
    return encode({"format": format_, "sha256": checksum(encode(as_read)), kind: as_read})


def read_envelope(file: bytes, address: str, kind: str) -> dict[str, Any]:
    """Return what `envelope` was given, or refuse a damaged file or a newer format."""
    try:
        parsed = json.loads(file)
        if parsed["format"] > layout.FORMAT:
            raise StoreError(
                f"{address} has store format {parsed['format']}, and this release reads formats "
                f"up to {layout.FORMAT}; upgrade featurestore."
            )
        if checksum(encode(parsed[kind])) == parsed["sha256"]:
            return parsed[kind]
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(address) from error
    raise DamagedFileError(address)


def newest_version(storage: Storage) -> int:
    """Return the number of the newest version, without listing any.

    The hint is right unless its writer died or was overtaken. From there, steps double until one
    finds no version, and bisection does the rest.
    """
    known, step = _hint(storage), 1
    while storage.exists(layout.version_key(known + step)):
        known, step = known + step, step * 2
    while step > 1:
        step //= 2
        if storage.exists(layout.version_key(known + step)):
            known += step
    return known


def check_none_hidden(storage: Storage) -> None:
    """Raise if a lost manifest hides later ones from the search for the newest."""
    listed = storage.list(layout.VERSIONS)
    following = layout.version_key(newest_version(storage) + 1)
    if any(key > following and key.endswith(".json") for key in listed):
        raise MissingFileError(storage.address(following))


def read_manifest(storage: Storage, version: int) -> Manifest:
    """Return the manifest of a version that was published."""
    if version == 0:
        return Manifest()
    key = layout.version_key(version)
    try:
        return Manifest.from_bytes(storage.read(key), storage.address(key))
    except FileNotFoundError:
        raise MissingFileError(storage.address(key)) from None


def newest_manifest(storage: Storage) -> Manifest:
    """Return the manifest of the newest version."""
    return read_manifest(storage, newest_version(storage))


def publish(storage: Storage, manifest: Manifest) -> bool:
    """Make a version visible, in one write; return False if another writer took its number."""
    if not storage.create(layout.version_key(manifest.version), manifest.to_bytes()):
        return False
    with contextlib.suppress(StoreError, OSError):
        storage.write(layout.NEWEST_HINT, str(manifest.version).encode())
    return True


def resolve_version(storage: Storage, newest: Manifest, at: At) -> int:
    """Return the number of the version that `at` means, if it can still be read."""
    if at is None:
        return newest.version
    if isinstance(at, str) and at in newest.tags:
        return newest.tags[at]
    if VERSION_NUMBER.fullmatch(str(at)):
        version = int(str(at))
    else:
        version = _version_at(storage, newest, _moment(at, newest))
    if not 0 <= version <= newest.version:
        raise NotFoundError(
            f"There is no version {version}; the newest is {newest.version}, "
            "and `featurestore log` lists the others."
        )
    if not newest.retention.keeps(version):
        raise NotFoundError(
            f"Version {version} was removed by vacuum; "
            f"use a tag, or version {newest.retention.kept_from} or later."
        )
    return version


def _hint(storage: Storage) -> int:
    try:
        return max(int(storage.read(layout.NEWEST_HINT)), 0)
    except (OSError, ValueError):
        return 0


def _moment(at: At, newest: Manifest) -> datetime:
    """Return the time that `at` states. With no zone it is UTC, and a day means its start."""
    if isinstance(at, str):
        try:
            at = datetime.fromisoformat(at)
        except ValueError:
            if str(at)[:1].isalpha():
                raise NotFoundError(unknown("tag", str(at), newest.tags)) from None
    if not isinstance(at, date):
        raise UsageError(
            f"{at!r} is no version, tag or time; write a time like 2026-03-01T14:30:00Z."
        )
    moment = at if isinstance(at, datetime) else datetime.combine(at, time())
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _version_at(storage: Storage, newest: Manifest, moment: datetime) -> int:
    def published(version: int) -> datetime:
        # `log` prints whole seconds, and a time copied from there must find its version.
        exact = read_manifest(storage, version).time
        return exact if moment.microsecond else exact.replace(microsecond=0)

    version = bisect.bisect_right(range(1, newest.version + 1), moment, key=published)
    if version == 0:
        raise NotFoundError(
            f"The store had no version yet at {moment.isoformat(sep=' ')}; "
            "`featurestore log` shows when each was made, in UTC."
        )
    return version


def _object(stored: dict[str, Any]) -> StoredObject:
    return from_stored(StoredObject, stored, "A file")


def _ledger(chunks: list[dict[str, Any]]) -> Ledger:
    return tuple(_object(chunk) for chunk in chunks)


def _retention(stored: dict[str, Any]) -> Retention:
    lists = {name: tuple(stored[name]) for name in ("kept_before", "revoked_leases")}
    return from_stored(Retention, stored | lists, "The list of kept versions")


def _erasures(stored: dict[str, Any]) -> Erasures:
    ledgers = {name: _ledger(stored[name]) for name in ("hashes", "replacements")}
    parsed = stored | ledgers | {"datasets": tuple(stored["datasets"])}
    return from_stored(Erasures, parsed, "The list of erasures")


def _table(state: dict[str, Any]) -> TableState:
    parsed: dict[str, Any] = {
        "schema": _object(state["schema"]),
        "files": _ledger(state["files"]),
    }
    return from_stored(TableState, state | parsed, "A table")
