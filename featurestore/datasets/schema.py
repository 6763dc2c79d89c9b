"""The core tables, which describe recordings: `records`, `labels` and `annotations`."""

import pyarrow as pa

from featurestore.store.format import layout

RECORDS = layout.RECORDS
LABELS = layout.LABELS
ANNOTATIONS = "annotations"

TIME = pa.timestamp("us", tz="UTC")


def _column(name: str, kind: pa.DataType, description: str) -> pa.Field:
    return pa.field(name, kind, metadata={"description": description})


def _bookkeeping(name: str, kind: pa.DataType, description: str) -> pa.Field:
    """Return a column that the view `features` and `diff` leave out."""
    return pa.field(name, kind, metadata={"description": description, "bookkeeping": "true"})


_KEYS = [
    _column("dataset", pa.string(), "The dataset's name."),
    _column("record_id", pa.string(), "Path below the dataset's root, without its extension."),
]

RECORDS_SCHEMA = pa.schema(
    [
        *_KEYS,
        _column(
            "subject_id", pa.string(), "Who was recorded, by a label file, its path or header."
        ),
        _column("recorded_at", TIME, "When it began: as a label file says, else as its header."),
        _column("fs_hz", pa.float64(), "Sampling rate of the channel that was read."),
        _column("lead", pa.string(), "Name of the channel that was read."),
        _column("duration_s", pa.float64(), "Length of the recording."),
        _column("status", pa.string(), "ok, unusable (no rhythm to measure) or failed (not read)."),
        _column("error", pa.string(), "For a failed recording: the file, cause and remedy."),
        _bookkeeping(
            "error_kind", pa.string(), "The cause in a few words, the same for like failures."
        ),
        _column("calibrated", pa.bool_(), "Whether the unit is known; if not, no amplitude is."),
        _column("source", pa.string(), "Path of its main file, below the dataset's root."),
        _bookkeeping("source_format", pa.string(), "The format that the file was read as."),
        _bookkeeping("source_member", pa.string(), "Its name within a file of many recordings."),
        _bookkeeping("source_recorded_at", TIME, "When it began, as the file itself says."),
        _bookkeeping("given_fs_hz", pa.float64(), "The rate given, where the file states none."),
        _bookkeeping("given_unit", pa.string(), "The unit given, where the file states none."),
        _bookkeeping("fingerprint", pa.string(), "Digest of its files' names, sizes and times."),
        _bookkeeping("content_hash", pa.string(), "Digest of the bytes that were read."),
        _bookkeeping("annotations_hash", pa.string(), "Digest of the annotation file imported."),
        _bookkeeping(
            "distant_files", pa.string(), "JSON: files it reads that a listing can't foresee."
        ),
        _bookkeeping(
            "set_versions", pa.string(), "JSON: the version of each set that made its rows."
        ),
        _bookkeeping("set_errors", pa.string(), "JSON: what each set that failed on it raised."),
        _bookkeeping(
            "held_fingerprint",
            pa.string(),
            "Fingerprint at which it crashed or hung: it waits for a change or --retry-failed.",
        ),
        _bookkeeping("signal_hash", pa.string(), "Digest of its samples, the same for duplicates."),
        _bookkeeping("spans", pa.string(), "JSON: the spans that it was cut by, with --spans."),
        _bookkeeping("header_hash", pa.string(), "Digest of what was imported from its header."),
    ]
)

LABELS_SCHEMA = pa.schema(
    [
        *_KEYS,
        _column("label", pa.string(), "The class of the recording, or of a span of it."),
        _column("rank", pa.int32(), "Place among the labels of the same span; 0 is the first."),
        _column("start_s", pa.float64(), "Start of the span; null for the whole recording."),
        _column("end_s", pa.float64(), "End of the span; null for the whole recording."),
    ]
)

ANNOTATIONS_SCHEMA = pa.schema(
    [
        *_KEYS,
        _column("segment", pa.int32(), "The segment that the mark falls in."),
        _column("time_s", pa.float64(), "Time of the mark from the start of the recording."),
        _column("symbol", pa.string(), "The WFDB beat symbol, such as N, V or A."),
    ]
)

SCHEMAS = {RECORDS: RECORDS_SCHEMA, LABELS: LABELS_SCHEMA, ANNOTATIONS: ANNOTATIONS_SCHEMA}
GRAINS = {RECORDS: "recording", LABELS: "label", ANNOTATIONS: "mark"}
