"""What a version consists of, and its form on disk. docs/store-format.md describes each field."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any, Self

from featurestore.errors import StoreError
from featurestore.store import layout
from featurestore.store.objects import DamagedFileError, Ledger, Stored, checksum, encode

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
    def stored(self) -> Stored:
        """The file's key, size and checksum."""
        return Stored(self.key, self.size_bytes, self.sha256)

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
    schema: Stored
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
    blobs: Mapping[str, bytes | Stored] = field(default_factory=dict)
    pins: int | None = None
    holds_samples: bool = False
    trained_on: Mapping[str, Any] = field(default_factory=dict)
    erased_recordings: int = 0

    @property
    def stored(self) -> dict[str, Stored]:
        """Those of the blobs that are in the store."""
        return {name: blob for name, blob in self.blobs.items() if isinstance(blob, Stored)}

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> Self:
        """Return the artifact that a ledger's entry describes."""
        blobs = {name: Stored(**blob) for name, blob in entry["blobs"].items()}
        return cls(**{**entry, "blobs": blobs})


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
        replacements: For each file that held erased rows, the one that stands in for it, or null.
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

    def to_bytes(self) -> bytes:
        """Return the manifest's file."""
        return envelope("manifest", asdict(self) | {"time": self.time.isoformat()})

    @classmethod
    def from_bytes(cls, file: bytes, address: str) -> Self:
        """Return the manifest in a file, checked against its own checksum."""
        content = read_envelope(file, address, "manifest")
        retention, erasures = content["retention"], content["erasures"]
        parsed: dict[str, Any] = {
            "time": datetime.fromisoformat(content["time"]),
            "tables": {name: _table(state) for name, state in content["tables"].items()},
            "artifacts": _ledger(content["artifacts"]),
            "retention": Retention(
                retention["kept_from"],
                tuple(retention["kept_before"]),
                tuple(retention["revoked_leases"]),
            ),
            "erasures": Erasures(
                tuple(erasures["datasets"]),
                _ledger(erasures["hashes"]),
                _ledger(erasures["replacements"]),
                erasures["delta_versions"],
            ),
        }
        return cls(**content | parsed)


def envelope(kind: str, content: Mapping[str, Any]) -> bytes:
    """Return a file that states its format and carries its own checksum."""
    as_read = json.loads(encode(content))
    return encode({"format": layout.FORMAT, "sha256": checksum(encode(as_read)), kind: as_read})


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


def _ledger(chunks: list[dict[str, Any]]) -> Ledger:
    return tuple(Stored(**chunk) for chunk in chunks)


def _table(state: dict[str, Any]) -> TableState:
    parsed: dict[str, Any] = {"schema": Stored(**state["schema"]), "files": _ledger(state["files"])}
    return TableState(**state | parsed)
