"""Adding and correcting the labels of a dataset, which touches no feature."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import pyarrow.compute as pc

from featurestore.datasets.label_files import match_label_files, read_label_files
from featurestore.datasets.schema import GRAINS
from featurestore.datasets.settings import choose_dataset
from featurestore.datasets.upsert import Edit, Upsert, merge
from featurestore.datasets.view import note_renamed
from featurestore.errors import MOST_REPORTED
from featurestore.readers.labels.read import LabelOptions
from featurestore.store.catalog import Catalog
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.change import Change

logger = logging.getLogger("featurestore")


@dataclass(frozen=True)
class LabelResult:
    """What labelling did.

    Attributes:
        version: The store's version afterwards; the same as before if nothing changed.
        dataset: The dataset that was labelled.
        matched: Recordings that the labels name.
        changed: Those of them whose labels, subject or time are now different.
        unmatched: Number of ids that name no recording.
        unmatched_ids: The first of those ids.
        labelled: Changed recordings that were given a label.
    """

    version: int
    dataset: str
    matched: int
    changed: int
    unmatched: int
    unmatched_ids: list[str]
    labelled: int = 0


def label_dataset(
    catalog: Catalog, path: str, dataset: str | None = None, options: LabelOptions | None = None
) -> LabelResult:
    """Store what a label file says of a dataset's recordings, as one version if it is news."""
    snapshot = catalog.snapshot()
    settings = choose_dataset(snapshot, dataset)
    name = settings.name
    files = read_label_files(path, None, options or LabelOptions())
    stored = snapshot.sql("SELECT record_id FROM records WHERE dataset = ? ORDER BY 1", [name])
    given = match_label_files(files, stored["record_id"], settings, snapshot)
    given.warn_of_erased_subjects(stored["record_id"], name, snapshot.erased)
    if settings.spans and given.labels["start_s"].null_count < len(given.labels):
        logger.info("The segments stay as they are; `extract --spans` cuts them by these spans.")
    edit = Edit()

    def build(newest: Snapshot) -> Change | None:
        nonlocal edit
        edit = merge(newest, Upsert(name, given=given))
        if not edit.matters:
            return None
        return Change(
            add=edit.write(lease.writer),
            delete=edit.delete,
            remove=edit.remove,
            grains=GRAINS,
            summary={"dataset": name, "labelled": edit.labelled, "changed": edit.changed},
        )

    with catalog.lease() as lease:
        version = catalog.commit("label", build)
    if edit.matters:
        note_renamed(catalog.snapshot())
    return LabelResult(
        version=version,
        dataset=name,
        matched=len(pc.unique(given.labels["record_id"])),
        changed=edit.changed,
        labelled=edit.labelled,
        unmatched=len(given.unmatched),
        unmatched_ids=list(given.unmatched[:MOST_REPORTED]),
    )
