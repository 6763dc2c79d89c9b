"""Reading a model's inputs from the store."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from featurestore.datasets.schema import LABELS
from featurestore.datasets.settings import DatasetSettings, choose_dataset, load_datasets
from featurestore.datasets.view import view_columns
from featurestore.models.data.matrix import FeatureMatrix, load_rows
from featurestore.models.version import Input
from featurestore.store.query.quoting import identifier, literals

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

VIEW = "features"
# A batch of waveforms this long is about 50 MB.
BATCH_ROWS = 4096


def choose_datasets(snapshot: Snapshot, names: str | None) -> tuple[DatasetSettings, ...]:
    """Return the datasets that "a,b" names or, given none, the only one."""
    if names is None or names in load_datasets(snapshot):
        return (choose_dataset(snapshot, names),)
    distinct = dict.fromkeys(name.strip() for name in names.split(","))
    return tuple(choose_dataset(snapshot, name) for name in distinct)


def in_datasets(names: Iterable[str]) -> str:
    """Return the SQL condition for rows of those datasets."""
    return f"dataset IN ({literals(list(names)) or 'NULL'})"


def reason_column(snapshot: Snapshot, source: str) -> str:
    """Return SQL for `reason` from `segments` or the view. Rows of older releases have none."""
    shown = view_columns(snapshot)["segments"].get("reason")
    if shown is None:
        return "NULL::VARCHAR AS reason"
    return f"{identifier(shown if source == VIEW else 'reason')} AS reason"


def label_value(snapshot: Snapshot, column: str, as_text: bool) -> str:
    """Return SQL for a column of the labels in the view: as text, or as a number if it is one."""
    shown = identifier(view_columns(snapshot)[LABELS][column])
    return f"{shown}::VARCHAR" if as_text else f"TRY_CAST({shown} AS DOUBLE)"


def stored_rows(snapshot: Snapshot, cases: pa.Table, inputs: Sequence[Input]) -> FeatureMatrix:
    """Return the estimator's input for the cases, streamed from the store."""
    own = in_datasets(cases["dataset"].unique().to_pylist())
    by_table = {part.table: part for part in inputs}

    def read(table: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        part = by_table[table]
        selected = (
            f"{label_value(snapshot, name, name in part.categories)} AS {identifier(name)}"
            if part.is_labels and name in part.columns
            else identifier(name)
            for name in columns
        )
        yield from snapshot.batches(
            f"SELECT {', '.join(selected)} FROM {VIEW if part.is_labels else identifier(table)} "
            f"WHERE {own} AND record_id IN (SELECT record_id FROM wanted)",
            inputs={"wanted": cases.select(["record_id"])},
            batch_rows=BATCH_ROWS,
        )

    return load_rows(cases, inputs, read)
