"""What label files and paths say of recordings, matched to their ids."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.errors import FeatureStoreWarning, ReadError, UsageError, counted, listed
from featurestore.extraction.datasets import Dataset
from featurestore.extraction.erased_names import erased_among, without_short_names
from featurestore.extraction.selecting import Ids, joined, not_of, of
from featurestore.extraction.tables import LABELS_SCHEMA, RECORDS_SCHEMA
from featurestore.readers.matching import match_labels
from featurestore.readers.patterns import PathPattern
from featurestore.readers.source import absolute, split
from featurestore.store.erased import Erased
from featurestore.store.scrub import blanked

FACTS_SCHEMA = pa.schema(map(RECORDS_SCHEMA.field, ("record_id", "subject_id", "recorded_at")))
STATED_SCHEMA = LABELS_SCHEMA.remove(LABELS_SCHEMA.get_field_index("dataset"))
EXAMPLES = 3


@dataclass(frozen=True)
class Statements:
    """Labels, subjects and times to be stored.

    Attributes:
        labels: The columns of `labels` but `dataset`, then any others. A row with no label
            states only those others.
        facts: `record_id`, each once, with its `subject_id` and `recorded_at`, or null.
        unmatched: The ids in a label file that name no recording.
    """

    labels: pa.Table = field(default_factory=lambda: pa.Table.from_batches([], STATED_SCHEMA))
    facts: pa.Table = field(default_factory=lambda: pa.Table.from_batches([], FACTS_SCHEMA))
    unmatched: Sequence[str] = ()

    def __bool__(self) -> bool:
        return bool(len(self.labels) or len(self.facts))

    def about(self, record_ids: Ids) -> Statements:
        """Return what is said of these recordings."""
        return replace(self, labels=of(self.labels, record_ids), facts=of(self.facts, record_ids))

    def apart_from(self, record_ids: Ids) -> Statements:
        """Return what is said of all other recordings."""
        return replace(
            self, labels=not_of(self.labels, record_ids), facts=not_of(self.facts, record_ids)
        )

    def of_erased_subjects(self, dataset: str, erased: Erased) -> pa.Array:
        """Return the ids of the recordings that are said to be an erased subject's."""
        subjects = pc.unique(self.facts["subject_id"]).to_pylist() if erased else []
        gone = [subject for subject in subjects if erased.has_subject(dataset, subject)]
        is_gone = pc.is_in(self.facts["subject_id"], pa.array(gone, pa.string()))
        return self.facts["record_id"].filter(is_gone)

    def warn_of_erased_subjects(self, stored_ids: Ids, dataset: str, erased: Erased) -> None:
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
    ) -> Statements:
        """Return these statements and, where they are silent, what the patterns find in the ids."""
        stated = self
        if labels is not None:
            found = _find(labels, "label", "--label-from", record_ids)
            found = found.append_column("rank", pa.repeat(pa.scalar(0, pa.int32()), len(found)))
            labelled = self.labels.filter(pc.field("label").is_valid())["record_id"]
            stated = replace(stated, labels=joined([self.labels, not_of(found, labelled)]))
        if subjects is not None:
            found = _find(subjects, "subject_id", "--subject-from", record_ids)
            stated = replace(stated, facts=_first_facts(joined([self.facts, found])))
        return stated


def match_statements(
    label_rows: pa.Table, path: str, record_ids: pa.ChunkedArray, dataset: Dataset, erased: Erased
) -> Statements:
    """Return what the rows of a label file say of the recordings; refuse one that names none."""
    root = dataset.root
    folder, below = split(absolute(path))[0], root.rstrip("/") + "/"
    folder = folder.removeprefix(below) if folder.startswith(below) else ""
    # Erased recordings take part, or their rows would go to others of a similar name.
    gone = erased_among(label_rows["record_id"], folder, dataset.name, erased)
    known = [*record_ids.to_pylist(), *gone]
    clear = without_short_names(label_rows, known, folder, dataset.name, erased)
    matched = match_labels(clear, known, folder)
    if not len(matched.table) and len(clear) == len(label_rows):
        raise ReadError(
            f"No id in {path} ({listed(matched.unmatched, EXAMPLES)}) names a recording in {root} "
            f"({listed(record_ids[:EXAMPLES].to_pylist())}); check the file, or name its column "
            "of ids with --id-column."
        )
    if matched.unmatched:
        warnings.warn(
            f"{counted(len(matched.unmatched), 'id')} in {path} matched no recording: "
            f"{listed(matched.unmatched, 5)}.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    rows = not_of(matched.table, pa.array(gone, pa.string())) if gone else matched.table
    facts = rows.select(FACTS_SCHEMA.names)
    says_something = pc.or_(pc.is_valid(facts["subject_id"]), pc.is_valid(facts["recorded_at"]))
    labels = rows.drop_columns(["subject_id", "recorded_at"])
    if erased:
        keyed = labels.append_column("dataset", pa.repeat(dataset.name, len(labels)))
        labels = blanked(labels, erased.mentions(keyed))
    return Statements(labels, _first_facts(facts.filter(says_something)), matched.unmatched)


def _first_facts(facts: pa.Table) -> pa.Table:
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
