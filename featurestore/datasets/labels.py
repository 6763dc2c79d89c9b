"""The labels, subjects and times that label files and paths give, matched to recordings."""

from __future__ import annotations

import posixpath
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.datasets.ids import Ids, concatenated, not_of, of
from featurestore.datasets.schema import LABELS_SCHEMA, RECORDS_SCHEMA
from featurestore.datasets.settings import DatasetSettings
from featurestore.errors import FeatureStoreWarning, ReadError, UsageError, counted, listed
from featurestore.readers.labels.match import PathPattern, match_labels, path_forms
from featurestore.readers.sources.source import absolute, split
from featurestore.store.format.tombstones import Tombstones, endings, loosely
from featurestore.store.transaction.scrub import blanked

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
    """

    labels: pa.Table = field(default_factory=lambda: pa.Table.from_batches([], GIVEN_SCHEMA))
    facts: pa.Table = field(default_factory=lambda: pa.Table.from_batches([], FACTS_SCHEMA))
    unmatched: Sequence[str] = ()

    def __bool__(self) -> bool:
        return bool(len(self.labels) or len(self.facts))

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
        return GivenLabels(
            concatenated(part.labels for part in every), concatenated(part.facts for part in every)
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
            given = replace(given, facts=_first_facts(concatenated([self.facts, found])))
        return given

    def _with_tables(self, select: Callable[[pa.Table], pa.Table]) -> GivenLabels:
        return replace(self, labels=select(self.labels), facts=select(self.facts))


def match_label_file(
    label_rows: pa.Table,
    path: str,
    record_ids: pa.ChunkedArray,
    dataset: DatasetSettings,
    erased: Tombstones,
) -> GivenLabels:
    """Return what the rows of a label file say of the recordings; refuse one that names none."""
    root = dataset.root
    folder, below = split(absolute(path))[0], root.rstrip("/") + "/"
    folder = folder.removeprefix(below) if folder.startswith(below) else ""
    # Erased recordings take part, or their rows would go to others of a similar name.
    gone = _erased_among(label_rows["record_id"], folder, dataset.name, erased)
    known = [*record_ids.to_pylist(), *gone]
    clear = _without_short_names(label_rows, known, folder, dataset.name, erased)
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
    return GivenLabels(labels, _first_facts(facts.filter(says_something)), matched.unmatched)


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


def _erased_among(
    written: pa.ChunkedArray, folder: str, dataset: str, erased: Tombstones
) -> list[str]:
    """Return the erased recordings that ids may mean, with more folders or a suffix."""
    forms: set[str] = set()
    for text in pc.unique(written).to_pylist() if erased else ():
        for path in path_forms(text):
            forms.update(endings(posixpath.join(folder, path)))
    return [form for form in forms if erased.has_record(dataset, form)]


def _without_short_names(
    rows: pa.Table, record_ids: Sequence[str], folder: str, dataset: str, erased: Tombstones
) -> pa.Table:
    """Return the rows less those whose id is the end of an erased recording's, and none's whole.

    An erased subject's rows stay: they store nothing, and keep out a recording that has moved.
    """
    written = pc.unique(rows["record_id"]).to_pylist() if erased else ()
    short = [
        text for text in written if any(erased.has_ending(dataset, p) for p in path_forms(text))
    ]
    if not short:
        return rows
    whole = {loosely(record_id) for record_id in record_ids}
    short = [text for text in short if whole.isdisjoint(_spellings(text, "", folder))]
    subjects = pc.unique(rows["subject_id"]).to_pylist()
    gone = [subject for subject in subjects if erased.has_subject(dataset, subject)]
    left_out = pc.and_not(
        pc.is_in(rows["record_id"], pa.array(short, pa.string())),
        pc.is_in(rows["subject_id"], pa.array(gone, pa.string())),
    )
    _warn_of_namesakes(rows["record_id"].filter(left_out), record_ids, dataset, erased)
    return rows.filter(pc.invert(left_out))


def _warn_of_namesakes(
    left_out: pa.ChunkedArray, record_ids: Sequence[str], dataset: str, erased: Tombstones
) -> None:
    kept = (record_id for record_id in record_ids if not erased.has_record(dataset, record_id))
    names = {ending for record_id in kept for ending in endings(loosely(record_id))}
    unclear = [text for text in pc.unique(left_out).to_pylist() if names & _spellings(text, "")]
    if unclear:
        warnings.warn(
            f"Left out {counted(len(unclear), 'id')} that could mean an erased recording as well "
            f"as another ({listed(unclear, EXAMPLES)}); write them with their folders.",
            FeatureStoreWarning,
            stacklevel=2,
        )


def _spellings(text: str, *folders: str) -> set[str]:
    return {
        loosely(posixpath.join(folder, path)) for folder in folders for path in path_forms(text)
    }
