"""The rows of one partition on their way into Parquet files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from featurestore.extraction.datasets import Dataset
from featurestore.extraction.tables import ANNOTATIONS, ANNOTATIONS_SCHEMA
from featurestore.features.arrow import number_array, text_array
from featurestore.features.declaration import FeatureSet
from featurestore.features.rows import Keys
from featurestore.features.runner import Batch, Outcome, Short, Tables
from featurestore.features.segmenting import Readable, is_short
from featurestore.store.manifest import DataFile
from featurestore.store.writer import Writer

if TYPE_CHECKING:
    from featurestore.readers.annotations import Annotations
    from featurestore.readers.recording import Recording

# Rows are written once they take this much, which bounds a worker's memory whatever the sets.
FLUSH_BYTES = 64 * 2**20


class Output:
    """Collects rows, and writes a file for each table whenever asked."""

    def __init__(self, dataset: Dataset, sets: Sequence[FeatureSet], writer: Writer) -> None:
        self._dataset = dataset
        self._writer = writer
        self._batch = Batch(sets, dataset.segment_s)
        self._marks: list[pa.Table] = []
        self._marks_bytes = 0
        self._files: list[DataFile] = []
        self._spilled: dict[str, list[DataFile]] = {}
        self._added_last: str | None = None
        self._withdrawn: list[str] = []

    @property
    def is_full(self) -> bool:
        """Whether it is time to flush."""
        return self._batch.size_bytes + self._marks_bytes > FLUSH_BYTES

    def add(self, record_id: str, recording: Readable, tables: Sequence[str]) -> Outcome:
        """Compute a recording's rows of these tables. A long one gets files of its own."""

        def spill(rows: Tables) -> None:
            self._spilled.setdefault(record_id, []).extend(self._write(rows.items()))

        outcome = self._batch.add(self.keys(record_id), recording, tables, spill)
        self._added_last = record_id
        if outcome.failures and (spilled := self._spilled.get(record_id)):
            self._writer.discard([file for file in spilled if file.table in outcome.failures])
            spilled[:] = [file for file in spilled if file.table not in outcome.failures]
        return outcome

    def add_together(
        self, group: Sequence[Short], announce: Callable[[int], object]
    ) -> list[Outcome | Exception]:
        """Compute the rows of some short recordings; see `Batch.add_together`."""
        return self._batch.add_together(group, announce)

    def keys(self, record_id: str) -> Keys:
        """Return the keys of a recording's rows."""
        return {"dataset": self._dataset.name, "record_id": record_id}

    def marks_of(self, recording: Recording, annotations: Annotations) -> pa.Table:
        """Return a recording's beat marks as rows of `annotations`."""
        count, time_s = len(annotations.time_s), annotations.time_s
        segments = np.zeros(count) if is_short(recording) else time_s // self._dataset.segment_s
        columns = [
            text_array([self._dataset.name], [count]),
            text_array([recording.record_id], [count]),
            number_array(segments, pa.int32()),
            number_array(time_s, pa.float64()),
            text_array(annotations.symbol),
        ]
        return pa.Table.from_arrays(columns, schema=ANNOTATIONS_SCHEMA)

    def add_marks(self, marks: pa.Table) -> None:
        """Add such rows."""
        self._marks.append(marks)
        self._marks_bytes += marks.nbytes

    def withdraw(self, record_id: str) -> None:
        """Take back whatever `add` made of a recording that has failed after all."""
        self._writer.discard(self._spilled.pop(record_id, []))
        if record_id == self._added_last:
            self._withdrawn.append(record_id)

    def flush(self) -> None:
        """Write the rows that are held."""
        tables = self._batch.take()
        if self._withdrawn:
            import pyarrow.compute as pc

            is_kept = ~pc.field("record_id").isin(self._withdrawn)
            tables = {name: rows.filter(is_kept) for name, rows in tables.items()}
        if self._marks:
            tables[ANNOTATIONS] = pa.concat_tables(self._marks)
        self._files += self._write(tables.items())
        self._marks, self._marks_bytes, self._withdrawn = [], 0, []

    def finish(self) -> list[DataFile]:
        """Write what is left, and return every file."""
        self.flush()
        return [*self._files, *(file for files in self._spilled.values() for file in files)]

    def _write(self, tables: Iterable[tuple[str, pa.Table]]) -> list[DataFile]:
        return [self._writer.write(name, rows) for name, rows in tables if len(rows)]
