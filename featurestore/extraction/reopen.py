"""Opening a stored recording's files again, as they were read when it was extracted."""

import warnings

from featurestore.errors import FeatureStoreWarning, NotFoundError, ReadError
from featurestore.extraction import records
from featurestore.extraction.datasets import choose_dataset
from featurestore.readers.listing import find_entry
from featurestore.readers.recording import ReadOptions, Recording, open_recording
from featurestore.readers.source import Source
from featurestore.store.snapshot import Snapshot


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
    source = Source(settings.root)
    if source.info(str(record.source)) is None:
        raise ReadError(
            f"{settings.root}/{record.source} is gone; if the files have moved, "
            "run `featurestore extract` on their new folder with --dataset and --moved."
        )
    entry = find_entry(settings.root, str(record.source), record_id)
    options = ReadOptions(settings.lead, record.given_fs_hz, record.given_unit)
    recording = open_recording(source, entry, options)
    if record.content_hash not in (None, recording.content_hash()):
        warnings.warn(
            f"{record.source} has changed since it was read; run `featurestore extract` again.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    return recording
