"""Online lookups in the view `features`: of one recording, or of a subject's latest."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self, TypeAlias

import pyarrow as pa

from featurestore.datasets.view import FEATURES_VIEW, view_columns
from featurestore.errors import NotFoundError, UsageError, listed, unknown
from featurestore.features.framework.status import Status
from featurestore.store.format.layout import LABELS, RECORDS
from featurestore.store.io.json_rows import json_rows
from featurestore.store.query.lookup import Lookup
from featurestore.store.snapshot import Snapshot

Row: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class FeatureQuery:
    """Whose rows are wanted, and which columns; with None, all. A time with no zone is UTC."""

    dataset: str | None = None
    record_id: str | None = None
    subject_id: str | None = None
    as_of: datetime | None = None
    columns: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if (self.record_id is None) == (self.subject_id is None):
            raise UsageError("Say whose features you want, with either record_id or subject_id.")
        if self.as_of is not None and self.subject_id is None:
            raise UsageError("as_of chooses among a subject's recordings; give it with subject_id.")


class FeatureLookup:
    """Lookups in one version. It takes over what `earlier` has indexed."""

    def __init__(self, snapshot: Snapshot, earlier: Self | None = None) -> None:
        self._snapshot = snapshot
        self._lookup: Lookup = Lookup(snapshot, earlier._lookup if earlier else None)

    def rows(self, query: FeatureQuery) -> list[Row]:
        """Return a row of JSON for each segment, in order; none if there is no such recording."""
        dataset = self._dataset(query.dataset)
        names = list(dict.fromkeys(query.columns)) if query.columns else self._schema.names
        for name in set(names).difference(self._schema.names):
            raise NotFoundError(unknown("column of features named", name, self._schema.names))
        if query.record_id is not None:
            return self._segments(dataset, query.record_id, names)
        if latest := self._latest(dataset, query.subject_id or "", query.as_of):
            return self._segments(dataset, latest[0], names, begun_by_s=latest[1])
        return []

    @functools.cached_property
    def _schema(self) -> pa.Schema:
        return self._snapshot.schema(FEATURES_VIEW.name)

    @functools.cached_property
    def _names_in_view(self) -> dict[str, dict[str, str]]:
        return view_columns(self._snapshot)

    @functools.cached_property
    def _labels_query(self) -> str:
        """The view's own SQL for `segments` and `labels` alone."""
        of_labels = set(self._names_in_view[LABELS].values())
        return FEATURES_VIEW.definition(self._snapshot, of_labels.__contains__)[0]

    @functools.cached_property
    def _datasets(self) -> set[str]:
        return {name for file in self._snapshot.files(RECORDS) for name in file.datasets}

    def _dataset(self, name: str | None) -> str:
        if name is None:
            if len(self._datasets) > 1:
                raise UsageError(f"Give dataset: one of {listed(sorted(self._datasets))}.")
            return next(iter(self._datasets), "")
        if name not in self._datasets:
            raise NotFoundError(unknown("dataset", name, self._datasets))
        return name

    def _latest(
        self, dataset: str, subject_id: str, as_of: datetime | None
    ) -> tuple[str, float] | None:
        """Return the recording that began last by then, and how many seconds before it did."""
        columns = ["record_id", "recorded_at", "status"]
        found = self._lookup.rows(RECORDS, dataset, "subject_id", subject_id, columns, hold=True)
        read = [row for row in json_rows(found) if row["status"] != Status.FAILED]
        starts = [
            (datetime.fromisoformat(row["recorded_at"]), row["record_id"])
            for row in read
            if row["recorded_at"]
        ]
        if read and not starts:
            raise UsageError(
                "The subject's recordings have no recorded_at, so none is the latest; "
                "give their times in a label file, or ask by record_id."
            )
        if as_of is None:
            return (max(starts)[1], math.inf) if starts else None
        as_of = as_of if as_of.tzinfo else as_of.replace(tzinfo=UTC)
        latest = max((start for start in starts if start[0] <= as_of), default=None)
        return latest and (latest[1], (as_of - latest[0]).total_seconds())

    def _segments(
        self, dataset: str, record_id: str, names: list[str], begun_by_s: float = math.inf
    ) -> list[Row]:
        """Join as the view does. DuckDB would take longer to bind its columns than all the rest."""
        wanted, base = set(names), FEATURES_VIEW.base_table

        def read(table: str, columns: Sequence[str]) -> pa.Table:
            return self._lookup.rows(table, dataset, "record_id", record_id, columns)

        segments = read(base, self._snapshot.schema(base).names)
        begun = (row for row in json_rows(segments) if row["start_s"] <= begun_by_s)
        joined = {row["segment"]: dict.fromkeys(names) for row in begun}
        for table, shown in self._names_in_view.items():
            columns = {stored: name for stored, name in shown.items() if name in wanted}
            if not (columns and joined):
                continue
            if table == LABELS:
                labels = read(LABELS, self._snapshot.schema(LABELS).names)
                found = self._lookup.sql(self._labels_query, {base: segments, LABELS: labels})
                columns = {name: name for name in columns.values()}
            elif table == base:
                found = segments
            else:
                found = read(table, [*columns] if table == RECORDS else ["segment", *columns])
            for row in json_rows(found):
                values = {name: row[stored] for stored, name in columns.items()}
                for segment in joined if table == RECORDS else joined.keys() & {row["segment"]}:
                    joined[segment].update(values)
        return [joined[segment] for segment in sorted(joined)]
