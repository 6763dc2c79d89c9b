"""The upsert: turning finished work and given labels into one change to the store.

It is merged into whichever version is newest at the commit, and merged again if another writer
comes first. So two runs at once lose nothing and double nothing.
"""

from __future__ import annotations

import collections
from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.datasets import records
from featurestore.datasets.headers import header_rows, same_import
from featurestore.datasets.ids import Ids, all_ids, concatenated, no_rows, not_of, of
from featurestore.datasets.label_upsert import Layer, upsert_labels
from featurestore.datasets.labels import GIVEN_SCHEMA, GivenLabels
from featurestore.datasets.records import Attempt, HeaderLabels, RecordRow
from featurestore.datasets.schema import LABELS, RECORDS, RECORDS_SCHEMA
from featurestore.datasets.spans import placed
from featurestore.store.format.manifest import DataFile
from featurestore.store.format.parquet import ParquetWriter
from featurestore.store.format.schemas import conformed
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.change import Delete

# Files that were only touched are hashed again by every run until their new times are stored.
# Below this many, that is cheaper than a version in which nothing has changed.
MOST_TOUCHED_UNRECORDED = 1000


@dataclass(frozen=True)
class Upsert:
    """What is to enter, and leave, one dataset."""

    dataset: str
    attempts: Sequence[Attempt] = ()
    given: GivenLabels = field(default_factory=GivenLabels)
    pruned: Sequence[str] = ()


@dataclass
class Edit:
    """The rows that an upsert adds to and takes from one version.

    Attributes:
        tables: Rows that are still to be written, by table.
        delete: Rows that they, and the rows that the attempts computed, replace.
        remove: Whole files that they replace.
        changed: How many recordings' labels, other columns, subjects or times change.
        labelled: How many of those were given a label.
        matters: Whether it is worth a version of its own.
    """

    tables: dict[str, pa.Table] = field(default_factory=dict)
    delete: list[Delete] = field(default_factory=list)
    remove: list[DataFile] = field(default_factory=list)
    changed: int = 0
    labelled: int = 0
    matters: bool = False

    def write(self, writer: ParquetWriter) -> list[DataFile]:
        """Write its rows, and return their files."""
        return [writer.write(name, rows) for name, rows in self.tables.items() if len(rows)]


def merge(snapshot: Snapshot, upsert: Upsert) -> Edit:
    """Return what the upsert does to this version."""
    edit = Edit(matters=bool(upsert.pruned))
    if upsert.attempts or upsert.given:
        _Merge(snapshot, upsert, edit).run()
    if upsert.pruned:
        keys = _keys(upsert.dataset, upsert.pruned)
        edit.delete.append(Delete.but_for_splits(snapshot.tables, keys))
    return edit


class _Merge:
    def __init__(self, snapshot: Snapshot, upsert: Upsert, edit: Edit) -> None:
        self._snapshot = snapshot
        self._upsert = upsert
        self._edit = edit
        self._annotated: list[Attempt] = []
        self._headers: dict[str, HeaderLabels] = {}

    def run(self) -> None:
        upsert, given = self._upsert, self._upsert.given
        attempted = _ids([attempt.record.record_id for attempt in upsert.attempts])
        stored = self._stored_records(all_ids(attempted, given.facts["record_id"]))
        updated = records.to_table(self._updates(of(stored, attempted)))
        # A row that names an erased subject tells the commit to drop the recording's new files.
        updated, restated = _with_facts(updated, given.facts)

        given = given.apart_from(given.of_erased_subjects(upsert.dataset, self._snapshot.erased))
        others, corrected = _with_facts(not_of(stored, updated["record_id"]), given.facts)
        rows = self._edit.tables[RECORDS] = concatenated([updated, of(others, corrected)])
        self._delete([RECORDS], of(stored, rows["record_id"])["record_id"])

        relabelled = self._relabel(given, rows)
        self._edit.changed = len(pc.unique(all_ids(restated, corrected, relabelled)))
        self._edit.matters |= self._edit.changed > 0

    def _stored_records(self, record_ids: Ids, *columns: str) -> pa.Table:
        """Return these columns, or all, of the stored rows of some recordings."""
        schema = pa.schema(map(RECORDS_SCHEMA.field, columns or RECORDS_SCHEMA.names))
        if RECORDS not in self._snapshot.tables or not len(record_ids):
            return no_rows(schema)
        rows = self._snapshot.sql(
            f"SELECT {', '.join(columns) or '*'} FROM records SEMI JOIN _ids USING (record_id) "
            "WHERE dataset = $dataset",
            {"dataset": self._upsert.dataset},
            {"_ids": pa.table({"record_id": record_ids})},
        )
        return conformed(rows, schema)

    def _updates(self, stored: pa.Table) -> list[RecordRow]:
        """Return the rows of `records` that the attempts change, and delete what is stale."""
        old_by_id = {record.record_id: record for record in records.from_table(stored)}
        ids_by_stale = collections.defaultdict(list)
        changed, touched = [], 0
        for attempt in self._upsert.attempts:
            old = old_by_id.get(attempt.record.record_id)
            update = records.update(old, attempt)
            if update is None:
                continue
            # Labels that were imported before may have been corrected since.
            if attempt.spans and (
                not old or old.annotations_hash != update.record.annotations_hash
            ):
                self._annotated.append(attempt)
            if attempt.header and not (old and same_import(old, update.record)):
                self._headers[update.record.record_id] = attempt.header
            if update.stale_tables:
                ids_by_stale[update.stale_tables].append(update.record.record_id)
            if update.record != old:
                changed.append(update.record)
                touched += old is not None and not old.differs_in_substance(update.record)
        for tables, record_ids in ids_by_stale.items():
            self._delete(sorted(tables), record_ids)
        self._edit.matters |= len(changed) > touched or touched > MOST_TOUCHED_UNRECORDED
        return sorted(changed, key=lambda record: record.record_id)

    def _relabel(self, given: GivenLabels, new_records: pa.Table) -> Ids:
        """Add the change of labels to the edit, and return the ids that it concerns."""
        layers = [
            Layer(header_rows(self._headers), nulls_clear=False),
            Layer(_spans(self._annotated)),
            Layer(given.labels, has_label_column=given.has_label_column),
            Layer(given.span_labels),
        ]
        named = all_ids(*(layer.rows["record_id"] for layer in layers))
        if not len(named):
            return named
        dataset, columns = self._upsert.dataset, ["record_id", "recorded_at", "duration_s"]
        present = self._stored_records(named, *columns)
        current = concatenated([new_records.select(columns), present])
        # A recording may have been pruned, dropped or erased since its labels were matched.
        layers[2:] = [
            layer._replace(
                rows=placed(of(layer.rows, current["record_id"]), current, given.span_clock)
            )
            for layer in layers[2:]
        ]
        change = upsert_labels(self._snapshot, dataset, [each for each in layers if len(each.rows)])
        self._edit.labelled = len(change.labelled)
        self._edit.tables[LABELS] = change.rows
        if change.replaces_all:
            self._edit.remove += self._snapshot.files(LABELS)
            # Pruning deletes published rows, and would miss their copies in the new table.
            is_pruned = pc.field("record_id").isin(_ids(self._upsert.pruned))
            is_pruned &= pc.field("dataset") == dataset
            self._edit.tables[LABELS] = change.rows.filter(~is_pruned)
        else:
            self._delete([LABELS], of(present, change.changed)["record_id"])
        return change.changed

    def _delete(self, tables: Sequence[str], record_ids: Sequence[str] | Ids) -> None:
        if len(record_ids):
            self._edit.delete.append(Delete(tables, _keys(self._upsert.dataset, record_ids)))


def count_duplicates(snapshot: Snapshot, dataset: str) -> int:
    """Return how many of a dataset's recordings repeat the samples of another of them."""
    if "signal_hash" not in snapshot.schema(RECORDS).names:
        return 0
    query = "SELECT count(signal_hash) - count(DISTINCT signal_hash) FROM records WHERE dataset = ?"
    return int(snapshot.sql(query, [dataset])[0][0].as_py())


def _with_facts(rows: pa.Table, facts: pa.Table) -> tuple[pa.Table, Ids]:
    """Return rows of `records` with the subjects and times given, and the ids that changed."""
    said = facts.take(pc.index_in(rows["record_id"], facts["record_id"]))
    differences = []
    for name in ("subject_id", "recorded_at"):
        old, new = rows[name], pc.coalesce(said[name], rows[name])
        differences.append(pc.coalesce(pc.not_equal(old, new), pc.is_valid(new)))
        place = rows.schema.get_field_index(name)
        rows = rows.set_column(place, rows.field(place), new)
    return rows, rows["record_id"].filter(pc.or_(*differences))


def _spans(annotated: Sequence[Attempt]) -> pa.Table:
    rows = [
        dict(zip(GIVEN_SCHEMA.names, (attempt.record.record_id, label, 0, start, end), strict=True))
        for attempt in annotated
        for start, end, label in attempt.spans or ()
    ]
    return pa.Table.from_pylist(rows, GIVEN_SCHEMA) if rows else no_rows(GIVEN_SCHEMA)


def _ids(record_ids: Sequence[str]) -> pa.Array:
    return pa.array(record_ids, pa.string())


def _keys(dataset: str, record_ids: Sequence[str] | Ids) -> pa.Table:
    return pa.table({"dataset": pa.repeat(dataset, len(record_ids)), "record_id": record_ids})
