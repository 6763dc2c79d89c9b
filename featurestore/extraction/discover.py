"""All that a run finds out about its source before it changes anything."""

from __future__ import annotations

import dataclasses
import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.datasets.ids import all_ids, not_of
from featurestore.datasets.labels import GivenLabels, match_label_file
from featurestore.errors import FeatureStoreWarning, counted, listed
from featurestore.extraction.inventory import CHUNK_ENTRIES, SEPARATOR, guarded_peek, take_inventory
from featurestore.extraction.options import ExtractOptions
from featurestore.extraction.plan import (
    ExtractionPlan,
    find_gone,
    make_plan,
)
from featurestore.extraction.request import ExtractionRequest
from featurestore.readers.labels.match import PathPattern
from featurestore.readers.labels.read import read_labels
from featurestore.readers.listing import Listing
from featurestore.store.format.tombstones import Tombstones
from featurestore.store.snapshot import Snapshot

logger = logging.getLogger("featurestore")


@dataclass(frozen=True)
class Discovery:
    """What is to be done, and what was seen on the way."""

    plan: ExtractionPlan
    given: GivenLabels
    found: int
    passed_over: int
    gone: list[str]
    pruned: list[str]


def discover(
    request: ExtractionRequest,
    snapshot: Snapshot | None,
    options: ExtractOptions,
    expect: Callable[[pa.ChunkedArray], None],
) -> Discovery:
    """List the source and plan the work. `expect` hears early the sizes of new recordings."""
    patterns = [
        PathPattern(text, option=option) if text is not None else None
        for text, option in [
            (options.subject_from, "--subject-from"),
            (options.label_from, "--label-from"),
        ]
    ]
    label_rows = None
    if options.labels is not None:
        label_rows = read_labels(options.labels, options.label_options)
    with guarded_peek(options.cluster) as peek:
        excluded = filter(None, [options.labels])
        listing = Listing(request.source, request.dataset.annotations, excluded, peek)
        inventory = _list(listing, len(request.stored), expect)
    if options.annotations:
        _warn_if_unannotated(inventory, str(request.dataset.annotations))
    gone = find_gone(inventory, request.stored, request.source, listing.unreadable)
    pruned = gone if options.prune or request.starts_afresh else []

    given = GivenLabels()
    erased = snapshot.erased if snapshot else Tombstones(key=b"")
    if label_rows is not None:
        stored_only = not_of(request.stored, inventory["record_id"])["record_id"]
        ids = all_ids(inventory["record_id"], stored_only)
        dataset = dataclasses.replace(request.dataset, root=request.source.root)
        given = match_label_file(label_rows, str(options.labels), ids, dataset, erased)
    given = given.with_paths(inventory["record_id"], *patterns)
    if pruned:
        given = given.apart_from(pa.array(pruned))
    if erased:
        name = request.dataset.name
        given.warn_of_erased_subjects(request.stored["record_id"], name, erased)
        skipped = _erased_ids(inventory, given, name, erased)
        inventory, given = not_of(inventory, skipped), given.apart_from(skipped)

    revisions = {name: request.revisions[name] for name in request.wanted}
    plan = make_plan(inventory, request.stored, revisions, request.source, options)
    return Discovery(plan, given, listing.found, listing.passed_over.total(), gone, pruned)


def _list(listing: Listing, known: int, expect: Callable[[pa.ChunkedArray], None]) -> pa.Table:
    batches = []
    for batch in take_inventory(listing):
        batches.append(batch)
        # A shorter listing is over before a process could have started.
        if len(batch) == CHUNK_ENTRIES and listing.found > known:
            expect(pa.chunked_array([batch["size_bytes"]])[: listing.found - known])
    if listing.unreadable:
        warnings.warn(
            f"{counted(len(listing.unreadable), 'folder')} can't be opened "
            f"({listed(listing.unreadable, 5)}); check the permissions.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    if not batches:
        raise listing.nothing_found()
    if listing.passed_over:
        logger.info("Passed over %s.", listing.describe_passed_over())
    return pa.Table.from_batches(batches)


def _warn_if_unannotated(inventory: pa.Table, suffix: str) -> None:
    has_file = pc.match_substring(inventory["entry"], f".{suffix}{SEPARATOR}", ignore_case=True)
    if not pc.any(has_file).as_py():
        warnings.warn(
            f"No recording has a .{suffix} file beside its WFDB header; check --annotations.",
            FeatureStoreWarning,
            stacklevel=2,
        )


def _erased_ids(
    inventory: pa.Table, given: GivenLabels, dataset: str, erased: Tombstones
) -> pa.Array:
    """Return the ids of the recordings that were erased, or are said to be an erased subject's."""
    found = given.of_erased_subjects(dataset, erased).to_pylist()
    for chunk in inventory["record_id"].chunks:
        found += [each for each in chunk.to_pylist() if erased.has_record(dataset, each)]
    return pa.array(found, pa.string())
