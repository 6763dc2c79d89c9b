"""Reading label files, and matching their ids to a dataset's recordings, erased ones included."""

from __future__ import annotations

import posixpath
import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.datasets.ids import concatenated, not_of
from featurestore.datasets.labels import (
    EXAMPLES,
    FACTS_SCHEMA,
    GIVEN_SCHEMA,
    GivenLabels,
    first_facts,
)
from featurestore.datasets.schema import RECORDS
from featurestore.datasets.settings import DatasetSettings
from featurestore.datasets.spans import is_span, spans_by_record
from featurestore.errors import FeatureStoreWarning, ReadError, UsageError, counted, listed
from featurestore.readers.labels.codes import UnknownCodesError
from featurestore.readers.labels.match import match_labels, path_forms
from featurestore.readers.labels.read import LabelOptions, read_labels
from featurestore.readers.sources.source import absolute, split
from featurestore.store.format.tombstones import Tombstones, endings, loosely
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.scrub import blanked


class LabelFile(NamedTuple):
    """A file's rows, under the ids that it writes. If it `cuts`, its spans become segments."""

    path: str
    rows: pa.Table
    span_clock: bool = False
    cuts: bool = False


def read_label_files(
    labels: str | None, spans: str | None, options: LabelOptions, header_labels: bool = False
) -> list[LabelFile]:
    """Return the files that `--labels` and `--spans` name.

    Where there are two, the options that describe spans go to the second and the others to the
    first. With `header_labels`, a label map may be meant for the headers alone.
    """
    if labels is None and spans is None:
        if options.span_clock:
            raise UsageError("--span-clock says how to read a file of spans; give --spans FILE.")
        if options.label_map and not header_labels:
            raise UsageError("--label-map needs labels to map; give --labels or --header-labels.")
    files = []
    if labels is not None and labels != spans:
        own = replace(options, start_column=None, end_column=None) if spans else options
        files.append(LabelFile(labels, _read(labels, own, header_labels), options.span_clock))
    if spans is not None:
        if files:
            shared = ("start_column", "end_column", "date_order", "encoding", "span_clock")
            options = LabelOptions(**{name: getattr(options, name) for name in shared})
        rows = _read(spans, options, header_labels)
        if rows["start_s"].null_count == len(rows):
            raise ReadError(
                f"{spans} holds no spans; give it the columns start_s and end_s, name them with "
                "--start-column and --end-column, or add --span-clock if they hold dates."
            )
        files.append(LabelFile(spans, rows, options.span_clock, cuts=True))
    return files


def match_label_files(
    files: Sequence[LabelFile],
    record_ids: pa.ChunkedArray,
    dataset: DatasetSettings,
    snapshot: Snapshot | None,
) -> GivenLabels:
    """Return what the files say of the recordings; refuse a file that names none."""
    erased = snapshot.erased if snapshot else Tombstones(key=b"")
    given = GivenLabels()
    for file in files:
        labels, facts, unmatched = _match(file, record_ids, dataset, erased)
        given = replace(
            given,
            facts=first_facts(concatenated([given.facts, facts])),
            unmatched=list(dict.fromkeys([*given.unmatched, *unmatched])),
            span_clock=file.span_clock,
        )
        if not file.cuts:
            has_column = file.rows["label"].type != pa.null()
            given = replace(given, labels=labels, has_label_column=has_column)
            continue
        recorded_at = _given_times(given.facts, dataset.name, snapshot) if file.span_clock else {}
        given = replace(
            given, span_labels=labels, spans=spans_by_record(labels, file.span_clock, recorded_at)
        )
        uncut = not_of(pa.table({"record_id": record_ids}), given.spans["record_id"])["record_id"]
        if len(uncut):
            warnings.warn(
                f"{file.path} gives no span for {counted(len(uncut), 'recording')}, such as "
                f"{listed(uncut[:EXAMPLES].to_pylist())}; one that never had any is cut as usual.",
                FeatureStoreWarning,
                stacklevel=2,
            )
    return given


def label_columns(
    path: str, record_ids: Sequence[str], options: LabelOptions | None = None
) -> pa.Table:
    """Return `record_id` and a label file's other columns, a row for each recording it names."""
    rows = match_labels(read_labels(path, options), record_ids).table
    rows = concatenated([rows.filter(~is_span()), rows.filter(is_span())])
    firsts = pc.index_in(pc.unique(rows["record_id"]), rows["record_id"])
    return rows.take(firsts).drop_columns([*GIVEN_SCHEMA.names[1:], *FACTS_SCHEMA.names[1:]])


def _read(path: str, options: LabelOptions, map_is_optional: bool) -> pa.Table:
    try:
        return read_labels(path, options)
    except UnknownCodesError:
        if not map_is_optional:
            raise
    return read_labels(path, replace(options, label_map=None, map_to=None))


def _given_times(facts: pa.Table, dataset: str, snapshot: Snapshot | None) -> dict[str, datetime]:
    """Return the start times that label files have given, now or before."""
    tables = [facts.select(["record_id", "recorded_at"]).drop_null()]
    if snapshot is not None and RECORDS in snapshot.tables:
        query = (
            "SELECT record_id, recorded_at FROM records "
            "WHERE dataset = ? AND recorded_at IS DISTINCT FROM source_recorded_at"
        )
        tables.insert(0, snapshot.sql(query, [dataset]))
    return {row["record_id"]: row["recorded_at"] for rows in tables for row in rows.to_pylist()}


def _match(
    file: LabelFile, record_ids: pa.ChunkedArray, dataset: DatasetSettings, erased: Tombstones
) -> tuple[pa.Table, pa.Table, list[str]]:
    """Return a file's labels, its subjects and times, and the ids that name no recording."""
    path, label_rows = file.path, file.rows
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
    labels = labels.set_column(1, "label", labels["label"].cast(pa.string()))
    if erased:
        keyed = labels.append_column("dataset", pa.repeat(dataset.name, len(labels)))
        labels = blanked(labels, erased.mentions(keyed))
    return labels, facts.filter(says_something), matched.unmatched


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
