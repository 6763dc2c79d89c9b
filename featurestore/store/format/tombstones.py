"""Tombstones: the keyed hashes of erased ids, and taking their rows out of a table."""

import hashlib
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

HASH_BYTES = 16
ID_COLUMNS = ("dataset", "record_id", "subject_id")
# In a label file's own columns, shorter text is more likely a code, such as F or 12, than an id.
SHORTEST_MENTION = 4


@dataclass(frozen=True)
class Tombstones:
    """The recordings and subjects that a store must not hold. False if there are none."""

    key: bytes = field(repr=False)
    hashes: frozenset[str] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.hashes)

    def has_record(self, dataset: str, record_id: str) -> bool:
        """Return whether the recording was erased, alone or with its subject."""
        return bool(self) and self._hash(b"record", dataset, record_id) in self.hashes

    def has_ending(self, dataset: str, path: str) -> bool:
        """Return whether an erased recording's id is this path or ends in it, `loosely` spelled."""
        return bool(self) and self._hash(b"ending", dataset, loosely(path)) in self.hashes

    def has_subject(self, dataset: str, subject_id: str | None) -> bool:
        """Return whether the subject was erased."""
        if not self or subject_id is None:
            return False
        return self._hash(b"subject", dataset, subject_id) in self.hashes

    def including(
        self, records: Iterable[tuple[str, str]] = (), subjects: Iterable[tuple[str, str]] = ()
    ) -> "Tombstones":
        """Return these ids and more, each given as (dataset, id)."""
        more = {self._hash(b"subject", *subject) for subject in subjects}
        for dataset, record_id in records:
            more.add(self._hash(b"record", dataset, record_id))
            # A label file may name it without its folders, and a hash can't be searched for that.
            more.update(self._hash(b"ending", dataset, end) for end in endings(loosely(record_id)))
        return Tombstones(self.key, self.hashes | more)

    def of_records(self, rows: pa.Table) -> np.ndarray:
        """Return which rows belong to an erased recording."""
        return rows_where(rows, "record_id", self.has_record)

    def of_subjects(self, rows: pa.Table) -> np.ndarray:
        """Return which rows name an erased subject."""
        if "subject_id" not in rows.column_names:
            return np.zeros(len(rows), dtype=bool)
        return rows_where(rows, "subject_id", self.has_subject)

    def without(self, rows: pa.Table) -> pa.Table:
        """Return the rows that name no erased recording or subject."""
        return rows.filter(~(self.of_records(rows) | self.of_subjects(rows))) if self else rows

    def mentions(self, labels: pa.Table) -> dict[str, np.ndarray]:
        """Return which cells hold an erased id, for those of a label file's columns that do."""

        def is_erased(dataset: str, text: str | None) -> bool:
            if text is None or len(text) < SHORTEST_MENTION:
                return False
            return self.has_record(dataset, text) or self.has_subject(dataset, text)

        texts = [column.name for column in labels.schema if column.type == pa.string()]
        others = [name for name in texts if name not in (*ID_COLUMNS, "label")]
        cells = {name: rows_where(labels, name, is_erased) for name in others}
        return {name: found for name, found in cells.items() if found.any()}

    def _hash(self, kind: bytes, dataset: str, identifier: str) -> str:
        message = f"{len(dataset)}:{dataset}{identifier}".encode(errors="surrogatepass")
        digest = hashlib.blake2b(message, key=self.key, person=kind, digest_size=HASH_BYTES)
        return digest.hexdigest()


def loosely(path: str) -> str:
    """Return a path without what label files get wrong: letter case, and a number's zeros."""
    folder, slash, name = unicodedata.normalize("NFC", path).casefold().rpartition("/")
    if name.isdecimal():
        name = name.lstrip("0") or "0"
    return folder + slash + name


def endings(path: str) -> list[str]:
    """Return the path, the path less one folder, less two, and so on."""
    parts = path.split("/")
    return ["/".join(parts[first:]) for first in range(len(parts))]


def rows_where(rows: pa.Table, column: str, test: Callable[[str, str], bool]) -> np.ndarray:
    """Return which rows pass `test(dataset, id)`, which is asked once for each distinct pair."""
    datasets, ids = (
        rows[name].combine_chunks().dictionary_encode("encode") for name in ("dataset", column)
    )
    dataset_values, id_values = datasets.dictionary.to_pylist(), ids.dictionary.to_pylist()
    codes = np.from_dlpack(datasets.indices).astype(np.int64) * len(id_values)
    pairs, pair_of_row = np.unique(codes + np.from_dlpack(ids.indices), return_inverse=True)
    positions = (divmod(pair, len(id_values)) for pair in pairs.tolist())
    passed = [test(dataset_values[dataset], id_values[index]) for dataset, index in positions]
    return np.array(passed, dtype=bool)[pair_of_row]
