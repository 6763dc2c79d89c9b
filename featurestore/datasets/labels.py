"""The labels, subjects and times that are to be stored, of recordings known by their ids."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.datasets.ids import Ids, concatenated, no_rows, not_of, of
from featurestore.datasets.schema import LABELS_SCHEMA, RECORDS_SCHEMA
from featurestore.datasets.spans import SPANS_SCHEMA
from featurestore.errors import FeatureStoreWarning, UsageError, counted, listed
from featurestore.readers.labels.match import PathPattern
from featurestore.store.format.tombstones import Tombstones

EXAMPLES = 3
FACTS_SCHEMA = pa.schema(map(RECORDS_SCHEMA.field, ("record_id", "subject_id", "recorded_at")))
GIVEN_SCHEMA = LABELS_SCHEMA.remove(LABELS_SCHEMA.get_field_index("dataset"))


@dataclass(frozen=True)
class GivenLabels:
    """Labels, subjects and times to be stored.

    Attributes:
        labels: The columns of `labels` but `dataset`, then any others. A row with no label
            states only those others.
        facts: `record_id`, each once, with its `subject_id` and `recorded_at`, or null.
        unmatched: The ids in a label file that name no recording.
        span_labels: As `labels`, of the file that `--spans` names.
        spans: `record_id`, each once, with the `spans` to cut it by, as `records` holds them.
        span_clock: Whether the spans of `labels` and `span_labels` go by the clock.
        has_label_column: Whether a null in `labels` stands for an empty cell.
    """

    labels: pa.Table = field(default_factory=lambda: no_rows(GIVEN_SCHEMA))
    facts: pa.Table = field(default_factory=lambda: no_rows(FACTS_SCHEMA))
    unmatched: Sequence[str] = ()
    span_labels: pa.Table = field(default_factory=lambda: no_rows(GIVEN_SCHEMA))
    spans: pa.Table = field(default_factory=lambda: no_rows(SPANS_SCHEMA))
    span_clock: bool = False
    has_label_column: bool = False

    TABLES: ClassVar = ("labels", "facts", "span_labels", "spans")

    def __bool__(self) -> bool:
        return any(len(getattr(self, name)) for name in self.TABLES)

    def about(self, record_ids: Ids) -> GivenLabels:
        """Return what is said of these recordings."""
        return self._with_tables(lambda rows: of(rows, record_ids))

    def apart_from(self, record_ids: Ids) -> GivenLabels:
        """Return what is said of all other recordings."""
        return self._with_tables(lambda rows: not_of(rows, record_ids))

    def between(self, first: str | None, stop: str | None) -> GivenLabels:
        """Return what is said of the ids from `first` up to `stop`; None leaves an end open."""
        within = pc.scalar(True)
        if first is not None:
            within &= pc.field("record_id") >= first
        if stop is not None:
            within &= pc.field("record_id") < stop
        return self._with_tables(lambda rows: rows.filter(within))

    @staticmethod
    def concat(parts: Iterable[GivenLabels]) -> GivenLabels:
        """Return the rows of all the parts, which must be about different recordings."""
        every = [GivenLabels(), *parts]
        tables: dict[str, Any] = {
            name: concatenated(getattr(part, name) for part in every) for name in GivenLabels.TABLES
        }
        return GivenLabels(
            **tables,
            span_clock=any(part.span_clock for part in every),
            has_label_column=any(part.has_label_column for part in every),
        )

    def of_erased_subjects(self, dataset: str, erased: Tombstones) -> pa.Array:
        """Return the ids of the recordings that are said to be an erased subject's."""
        subjects = pc.unique(self.facts["subject_id"]).to_pylist() if erased else []
        gone = [subject for subject in subjects if erased.has_subject(dataset, subject)]
        is_gone = pc.is_in(self.facts["subject_id"], pa.array(gone, pa.string()))
        return self.facts["record_id"].filter(is_gone)

    def warn_of_erased_subjects(self, stored_ids: Ids, dataset: str, erased: Tombstones) -> None:
        """Warn of stored recordings that turn out to be an erased subject's, and so were missed."""
        if not erased:
            return
        named = self.about(stored_ids).of_erased_subjects(dataset, erased).to_pylist()
        if named:
            warnings.warn(
                f"The store still holds {counted(len(named), 'recording')} said to be an erased "
                f"subject's ({listed(named)}); remove each with `featurestore erase --record`.",
                FeatureStoreWarning,
                stacklevel=2,
            )

    def with_paths(
        self, record_ids: pa.ChunkedArray, subjects: PathPattern | None, labels: PathPattern | None
    ) -> GivenLabels:
        """Return these labels and, where they are silent, what the patterns find in the ids."""
        given = self
        if labels is not None:
            found = _find(labels, "label", "--label-from", record_ids)
            found = found.append_column("rank", pa.repeat(pa.scalar(0, pa.int32()), len(found)))
            labelled = self.labels.filter(pc.field("label").is_valid())["record_id"]
            given = replace(given, labels=concatenated([self.labels, not_of(found, labelled)]))
        if subjects is not None:
            found = _find(subjects, "subject_id", "--subject-from", record_ids)
            given = replace(given, facts=first_facts(concatenated([self.facts, found])))
        return given

    def _with_tables(self, select: Callable[[pa.Table], pa.Table]) -> GivenLabels:
        tables: dict[str, Any] = {name: select(getattr(self, name)) for name in self.TABLES}
        return replace(self, **tables)


def first_facts(facts: pa.Table) -> pa.Table:
    """Return a row for each recording, with the first subject and time that aren't null."""
    if not len(facts):
        return facts
    firsts = [("subject_id", "first"), ("recorded_at", "first")]
    grouped = facts.group_by("record_id", use_threads=False).aggregate(firsts)
    columns = ["record_id", "subject_id_first", "recorded_at_first"]
    return grouped.select(columns).rename_columns(FACTS_SCHEMA.names)


def _find(pattern: PathPattern, column: str, option: str, record_ids: pa.ChunkedArray) -> pa.Table:
    """Return the ids in which the pattern finds something, and what it finds."""
    chunks = (map(pattern.find, chunk.to_pylist()) for chunk in record_ids.chunks)
    found = pa.chunked_array([pa.array(chunk, pa.string()) for chunk in chunks], pa.string())
    if found.null_count:
        missed = listed(record_ids.filter(pc.is_null(found))[:EXAMPLES].to_pylist())
        if found.null_count == len(found):
            raise UsageError(f"{option} matches no recording's path, such as {missed}; mend it.")
        warnings.warn(
            f"{option} doesn't match {counted(found.null_count, 'recording')}, such as {missed}.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    return pa.table({"record_id": record_ids, column: found}).drop_null()
