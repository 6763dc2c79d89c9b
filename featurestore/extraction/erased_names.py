"""The ids in a label file that mean erased recordings, whose rows must go to no other."""

import posixpath
import warnings
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.errors import FeatureStoreWarning, counted, listed
from featurestore.readers.registry import FORMAT_BY_SUFFIX
from featurestore.store.erased import Erased, endings, loosely

EXAMPLES = 3


def erased_among(written: pa.ChunkedArray, folder: str, dataset: str, erased: Erased) -> list[str]:
    """Return the erased recordings that ids may mean, with more folders or a suffix."""
    forms: set[str] = set()
    for text in pc.unique(written).to_pylist() if erased else ():
        for path in _paths(text):
            forms.update(endings(posixpath.join(folder, path)))
    return [form for form in forms if erased.has_record(dataset, form)]


def without_short_names(
    rows: pa.Table, record_ids: Sequence[str], folder: str, dataset: str, erased: Erased
) -> pa.Table:
    """Return the rows less those whose id is the end of an erased recording's, and none's whole.

    An erased subject's rows stay: they store nothing, and keep out a recording that has moved.
    """
    written = pc.unique(rows["record_id"]).to_pylist() if erased else ()
    short = [text for text in written if any(erased.has_ending(dataset, p) for p in _paths(text))]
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
    left_out: pa.ChunkedArray, record_ids: Sequence[str], dataset: str, erased: Erased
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


def _paths(text: str) -> list[str]:
    """Return an id as a plain path, and then without its extension if it has one of ours."""
    path = posixpath.normpath(text.replace("\\", "/"))
    stem, suffix = posixpath.splitext(path)
    return [path, stem] if suffix.lower() in FORMAT_BY_SUFFIX else [path]


def _spellings(text: str, *folders: str) -> set[str]:
    return {loosely(posixpath.join(folder, path)) for folder in folders for path in _paths(text)}
