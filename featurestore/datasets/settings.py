"""A dataset's settings, which say how its files are read and cut, now and when opened again.

Beside them, the variants of feature sets that `--define` made.
"""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from featurestore.datasets import records
from featurestore.errors import (
    FeatureStoreWarning,
    NotFoundError,
    ReadError,
    StoreError,
    UsageError,
    from_stored,
    listed,
    unknown,
)
from featurestore.features.framework.segment_table import DEFAULT_SEGMENT_S, DEFAULT_SPLIT_ABOVE_S
from featurestore.readers.leads import same_lead
from featurestore.readers.listing import find_entry
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import Recording, open_recording
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.format.layout import DATASETS
from featurestore.store.snapshot import Snapshot

if TYPE_CHECKING:
    from featurestore.features.framework.declaration import FeatureSet
    from featurestore.readers.labels.read import LabelOptions

DEFINITIONS = "definitions"
# These apply to the files that state none, so each recording remembers its own.
PER_RECORDING = ("fs", "unit")
READ_SETTINGS = [
    each.name for each in dataclasses.fields(ReadOptions) if each.name not in PER_RECORDING
]
# The first release reads exactly these. Any other is stored only where it is set.
ALWAYS_STORED = ("root", "lead", "segment_s", "annotations")


@dataclass(frozen=True)
class DatasetSettings:
    """The recordings below one root, all read in the same way.

    Attributes:
        name: Its name in the column `dataset`.
        root: The folder or address that its record ids start from.
        read: The options that all of its files are read with; none of `PER_RECORDING`.
        segment_s: The length of the segments of its long recordings.
        annotations: The suffix of the annotation files that are imported, if any are.
        split_above_s: The length above which a recording is cut, if not the usual two minutes.
        spans: Whether any of its recordings was cut by spans, which `records` holds.
        header_labels: Whether labels are taken from the files' headers.
        subject_from_header: Whether subjects are.
        label_map: The labels that each code in a header stands for.
    """

    name: str
    root: str
    read: ReadOptions
    segment_s: float
    annotations: str | None = None
    split_above_s: float | None = None
    spans: bool = False
    header_labels: bool = False
    subject_from_header: bool = False
    label_map: Mapping[str, Sequence[str]] | None = None

    @property
    def longest_uncut_s(self) -> float:
        """The length up to which a recording is one segment."""
        return DEFAULT_SPLIT_ABOVE_S if self.split_above_s is None else self.split_above_s

    @property
    def needs_format(self) -> int:
        """The store format that has these settings. The first release refuses a later one."""
        return 1 if _to_document(self).keys() <= set(ALWAYS_STORED) else 2

    def read_options(self, given: ReadOptions) -> ReadOptions:
        """Return the given options, with those that the dataset remembers filled in."""
        return dataclasses.replace(given, **_set_options(self.read))

    def check_same_reading(self, asked: DatasetSettings, moved: bool) -> None:
        """Refuse to add rows that were read from another place or in another way."""
        if not moved and not same_root(self.root, asked.root):
            raise StoreError(
                f"The dataset {self.name!r} comes from {self.root}, not {asked.root}; "
                "give another --dataset, or --moved if its files have moved there."
            )
        for name in READ_SETTINGS:
            had, wanted, option = getattr(self.read, name), getattr(asked.read, name), f"--{name}"
            if had != wanted and not (name == "lead" and had and wanted and same_lead(had, wanted)):
                before = f"with {option} {_as_given(had)}" if had else f"without {option}"
                raise StoreError(
                    f"The dataset {self.name!r} was read {before}; "
                    f"give another --dataset for {name} {_as_given(wanted)}."
                )
        if self.segment_s != asked.segment_s:
            raise StoreError(
                f"The dataset {self.name!r} was cut with --segment-s {self.segment_s:g}; "
                f"give another --dataset for segments of {asked.segment_s:g} s."
            )
        if self.split_above_s != asked.split_above_s:
            raise StoreError(
                f"The dataset {self.name!r} was cut with --split-above-s {self.longest_uncut_s:g}; "
                f"give another --dataset for {asked.longest_uncut_s:g} s."
            )


def resolve_settings(
    name: str,
    root: str,
    known: DatasetSettings | None,
    read: ReadOptions,
    *,
    moved: bool = False,
    segment_s: float | None = None,
    annotations: str | None = None,
    split_above_s: float | None = None,
    spans: bool = False,
    header_labels: bool = False,
    subject_from_header: bool = False,
    label_options: LabelOptions | None = None,
) -> DatasetSettings:
    """Return a run's settings: those given, else those that are `known`, else the defaults."""
    from featurestore.features.framework.segmenting import check_segment_s

    usual = known or DatasetSettings(name, root, ReadOptions(), DEFAULT_SEGMENT_S)
    if split_above_s is None:
        split_above_s = usual.longest_uncut_s
    header_labels = header_labels or usual.header_labels
    label_map = label_options.read_map() if header_labels and label_options else None
    asked = DatasetSettings(
        name,
        root,
        dataclasses.replace(usual.read, **_set_options(read)),
        segment_s=usual.segment_s if segment_s is None else float(segment_s),
        annotations=(annotations or "").lstrip(".") or usual.annotations,
        split_above_s=None if split_above_s == DEFAULT_SPLIT_ABOVE_S else float(split_above_s),
        spans=spans or usual.spans,
        header_labels=header_labels,
        subject_from_header=subject_from_header or usual.subject_from_header,
        label_map=label_map.labels if label_map else usual.label_map,
    )
    check_segment_s(asked.segment_s, asked.longest_uncut_s)
    if known is None:
        return asked
    known.check_same_reading(asked, moved)
    return dataclasses.replace(asked, root=root if moved else known.root, read=known.read)


def load_datasets(snapshot: Snapshot) -> dict[str, DatasetSettings]:
    """Return the store's datasets by name."""
    stored = snapshot.documents.get(DATASETS, {})
    return {name: _from_document(name, settings) for name, settings in stored.items()}


def choose_dataset(snapshot: Snapshot, name: str | None) -> DatasetSettings:
    """Return the dataset of that name or, given none, the only one."""
    datasets = load_datasets(snapshot)
    if not datasets:
        raise NotFoundError("The store has no dataset yet; run `featurestore extract` first.")
    if name is None and len(datasets) > 1:
        raise UsageError(f"Say which --dataset is meant: {listed(sorted(datasets))}.")
    if name is not None and name not in datasets:
        raise NotFoundError(unknown("dataset", name, datasets))
    return datasets[name] if name is not None else next(iter(datasets.values()))


def datasets_document(snapshot: Snapshot, dataset: DatasetSettings) -> dict[str, object]:
    """Return the document of datasets with this one in it."""
    return {**snapshot.documents.get(DATASETS, {}), dataset.name: _to_document(dataset)}


def load_definitions(snapshot: Snapshot) -> dict[str, str]:
    """Return the text that defines each variant, such as "short=windows:m=5", by its name."""
    return dict(snapshot.documents.get(DEFINITIONS, {}))


def definitions_document(snapshot: Snapshot, sets: Iterable[FeatureSet]) -> dict[str, str]:
    """Return the document of definitions with these sets in it. No table may mix parameters."""
    definitions = load_definitions(snapshot)
    for declared in sets:
        known = definitions.pop(declared.name, None)
        table = snapshot.tables.get(declared.name)
        if known != declared.definition and table is not None and table.rows:
            raise StoreError(
                f"The table {declared.name!r} holds rows of {known or 'another feature set'}; "
                "give the new definition another name."
            )
        if declared.definition is not None:
            definitions[declared.name] = declared.definition
    return definitions


def same_root(first: str, second: str) -> bool:
    """Return whether two roots are one place, be it through a link."""
    if "://" in first or "://" in second:
        return first == second
    return os.path.realpath(first) == os.path.realpath(second)


def reopen_recording(snapshot: Snapshot, dataset: str | None, record_id: str) -> Recording:
    """Return the recording, with a warning if its file is no longer what was extracted."""
    settings = choose_dataset(snapshot, dataset)
    query = "SELECT * FROM records WHERE dataset = ? AND record_id = ?"
    record = next(records.from_table(snapshot.sql(query, [settings.name, record_id])), None)
    if record is None:
        raise NotFoundError(
            f"The dataset {settings.name!r} has no recording {record_id!r}; "
            "see the table records for its ids."
        )
    source = RecordingSource(settings.root)
    if source.info(str(record.source)) is None:
        raise ReadError(
            f"{settings.root}/{record.source} is gone; if the files have moved, "
            "run `featurestore extract` on their new folder with --dataset and --moved."
        )
    options = dataclasses.replace(settings.read, fs=record.given_fs_hz, unit=record.given_unit)
    entry = find_entry(settings.root, str(record.source), record_id, options)
    recording = open_recording(source, entry, options)
    if record.content_hash not in (None, recording.content_hash()):
        warnings.warn(
            f"{record.source} has changed since it was read; run `featurestore extract` again.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    return recording


def _set_options(read: ReadOptions) -> dict[str, Any]:
    return {name: value for name in READ_SETTINGS if (value := getattr(read, name))}


def _as_given(value: object) -> object:
    return ",".join(value) if isinstance(value, tuple) else value


def _to_document(dataset: DatasetSettings) -> dict[str, Any]:
    """Return the settings as one flat mapping, as JSON gives it back."""
    flat = {name: value for name, value in vars(dataset).items() if name not in ("name", "read")}
    flat |= {name: getattr(dataset.read, name) for name in READ_SETTINGS}
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in flat.items()
        if name in ALWAYS_STORED or not (value is None or value is False)
    }


def _from_document(name: str, stored: Mapping[str, Any]) -> DatasetSettings:
    flat: dict[str, Any] = {
        key: tuple(each) if isinstance(each, list) else each for key, each in stored.items()
    }
    read = ReadOptions(**{key: flat.pop(key) for key in READ_SETTINGS if key in flat})
    return from_stored(
        DatasetSettings, {"name": name, "read": read, **flat}, f"The dataset {name!r}"
    )
