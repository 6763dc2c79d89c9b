"""The rows of one partition on their way into Parquet files."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from featurestore.extraction.datasets import Dataset
from featurestore.extraction.tables import ANNOTATIONS, ANNOTATIONS_SCHEMA
from featurestore.features.arrow import number_array, text_array
from featurestore.features.declaration import FeatureSet
from featurestore.features.runner import Batch, Outcome, Tables
from featurestore.features.segmenting import LONGEST_UNCUT_S, Readable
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

        keys = {"dataset": self._dataset.name, "record_id": record_id}
        outcome = self._batch.add(keys, recording, tables, spill)
        self._added_last = record_id
        if outcome.failures and (spilled := self._spilled.get(record_id)):
            self._writer.discard([file for file in spilled if file.table in outcome.failures])
            spilled[:] = [file for file in spilled if file.table not in outcome.failures]
        return outcome

    def add_marks(self, recording: Recording, annotations: Annotations) -> None:
        """Add a recording's beat marks."""
        count = len(annotations.time_s)
        segments = np.zeros(count)
        if recording.duration_s > LONGEST_UNCUT_S:
            segments = annotations.time_s // self._dataset.segment_s
        columns = [
            text_array([self._dataset.name], [count]),
            text_array([recording.record_id], [count]),
            number_array(segments, pa.int32()),
            number_array(annotations.time_s, pa.float64()),
            text_array(annotations.symbol),
        ]
        self._marks.append(pa.Table.from_arrays(columns, schema=ANNOTATIONS_SCHEMA))
        self._marks_bytes += self._marks[-1].nbytes

    def withdraw(self, record_id: str) -> None:
        """Take back whatever was added of the recording in hand, which has failed after all."""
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
