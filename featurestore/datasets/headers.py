"""Labels, other columns and subjects from the recordings' own files."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pyarrow as pa
import xxhash

from featurestore.datasets.ids import no_rows
from featurestore.datasets.labels import GIVEN_SCHEMA
from featurestore.datasets.records import HeaderLabels, RecordRow
from featurestore.datasets.settings import DatasetSettings
from featurestore.errors import FeatureStoreWarning, counted
from featurestore.readers.labels.codes import LabelMap
from featurestore.readers.labels.read import NO_LABEL

if TYPE_CHECKING:
    from featurestore.readers.header import HeaderFacts
    from featurestore.readers.recording import Recording


class HeaderImport:
    """What a dataset takes from each recording's header.

    A recording's `header_hash` is a digest of these settings and then of what they yielded. So
    other settings read its file again, and the same labels don't undo a correction made since.
    """

    def __init__(self, dataset: DatasetSettings) -> None:
        self._labels, self._subject = dataset.header_labels, dataset.subject_from_header
        self._map = LabelMap(dataset.label_map) if dataset.label_map else None
        self._revision = _digest([self._labels, self._subject, dataset.label_map])

    def is_due(self, header_hash: str | None) -> bool:
        """Return whether a stored recording's header must be read, even if unchanged."""
        is_wanted = self._labels or self._subject
        return is_wanted and not (header_hash or "").startswith(self._revision)

    def apply(
        self, record: RecordRow, recording: Recording
    ) -> tuple[RecordRow, HeaderLabels | None]:
        """Return the record with its subject and `header_hash`, and its `Attempt.header`."""
        if not (self._labels or self._subject):
            return record, None
        header = recording.header
        found = self._header_labels(header) if self._labels else None
        record = record._replace(
            subject_id=header.patient_id if self._subject else None,
            header_hash=f"{self._revision}:{_digest(found)}",
        )
        return record, found

    def _header_labels(self, header: HeaderFacts) -> HeaderLabels | None:
        labels, columns = list(header.labels), header_columns(header)
        if self._map and labels:
            labels = [label for code in labels for label in self._map.labels_of(code)] or [NO_LABEL]
        return HeaderLabels(list(dict.fromkeys(labels)), columns) if labels or columns else None


def same_import(old: RecordRow, new: RecordRow) -> bool:
    """Return whether two rows of a recording stand for the same labels from its header."""
    return (old.header_hash or "").partition(":")[2] == (new.header_hash or "").partition(":")[2]


def header_columns(header: HeaderFacts) -> dict[str, float | str]:
    """Return the age, the sex and the machine's measurements, as far as a header has them."""
    columns = {"age": header.age, "sex": header.sex, **header.measurements}
    return {
        name: value if isinstance(value, str) else float(value)
        for name, value in columns.items()
        if value is not None
    }


def header_rows(headers: Mapping[str, HeaderLabels]) -> pa.Table:
    """Return the labels of some recordings, by their ids, as rows to upsert."""
    if not headers:
        return no_rows(GIVEN_SCHEMA)
    rows = [
        {"record_id": record_id, "label": label, "rank": rank, **header.columns}
        for record_id, header in headers.items()
        for rank, label in enumerate(header.labels or [None])
    ]
    if {row["label"] for row in rows} - {None} == {NO_LABEL}:
        warnings.warn(
            f"The label map gives no label for any code in the headers of "
            f"{counted(len(headers), 'recording')}; see that its first column holds those codes.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    types = {
        name: pa.string() if isinstance(value, str) else pa.float64()
        for header in headers.values()
        for name, value in header.columns.items()
    }
    return pa.Table.from_pylist(rows, pa.schema([*GIVEN_SCHEMA, *types.items()]))


def _digest(value: object) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(value, sort_keys=True).encode())
