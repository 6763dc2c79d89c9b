"""Erasing a subject or a recording from every version of a store.

Each file that holds the ids is written again without them. One commit then publishes the ids'
keyed hashes, and for each such file the one that replaces it; readers of any version go
through that list. Last, the old files are deleted. Cut short before the commit, an erasure has
changed nothing; after it, running it again deletes what is left.
"""

import dataclasses
import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from featurestore.errors import counted
from featurestore.store.catalog import Catalog
from featurestore.store.erasure.plan import ErasurePlan, ErasureRequest, make_plan
from featurestore.store.format import delta_log, layout, objects
from featurestore.store.format.manifest import (
    Artifact,
    DataFile,
    Erasures,
    Retention,
    check_none_hidden,
)
from featurestore.store.format.parquet import ParquetWriter
from featurestore.store.format.tombstones import Tombstones
from featurestore.store.io.storage import TEMPORARY_SUFFIX
from featurestore.store.maintenance.vacuum import held_versions, sweep
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.change import Change, Map
from featurestore.store.transaction.lease import read_leases
from featurestore.store.transaction.scrub import Scrubbed, scrub

logger = logging.getLogger("featurestore")


@dataclass(frozen=True)
class EraseResult:
    """What an erasure did, or in a dry run would do.

    Attributes:
        version: The store's version afterwards.
        dataset: The dataset that the id belongs to.
        recordings: How many recordings went.
        reassigned: Recordings that stay, since they now belong to another subject.
        models_marked: Model versions that were trained on those recordings, and stay.
        models_deleted: Those that held their samples, and are gone.
        dry_run: Whether the store was left as it was.
    """

    version: int
    dataset: str
    recordings: int
    reassigned: list[str]
    models_marked: list[str]
    models_deleted: list[str]
    dry_run: bool


def erase(
    catalog: Catalog, request: ErasureRequest, dry_run: bool = False, map_: Map = map
) -> EraseResult:
    """Remove a subject or a recording from every file of the store, for good."""
    check_none_hidden(catalog.storage)
    if dry_run:
        snapshot = catalog.snapshot()
        return _result(snapshot, make_plan(snapshot, request), dry_run=True)
    with catalog.lease() as lease:
        erasure = _Erasure(request, lease.writer, map_)
        version = catalog.commit("erase", erasure.build)
    # What a half-written file holds can't be seen. If its writer is alive, it writes it again.
    listed = catalog.storage.list(layout.TABLES)
    catalog.storage.delete(key for key in listed if key.endswith(TEMPORARY_SUFFIX))
    sweep(catalog)
    if running := len(read_leases(catalog.storage)):
        logger.info(
            "%s may still be running. Should one have died, erase again an hour after it did.",
            counted(running, "job"),
        )
    return dataclasses.replace(erasure.result, version=version)


class _Erasure:
    """Builds the change. After a lost race, it reads only the files that it hasn't seen."""

    result: EraseResult

    def __init__(self, request: ErasureRequest, writer: ParquetWriter, map_: Map) -> None:
        self._request = request
        self._writer = writer
        self._map = map_
        self._seen: dict[DataFile | str, Scrubbed | None] = {}
        self._seen_for: Tombstones | None = None

    def build(self, snapshot: Snapshot) -> Change:
        plan = make_plan(snapshot, self._request)
        self.result = _result(snapshot, plan, dry_run=False)
        replacements = self._replace_files(plan)
        newest = [file for table in snapshot.tables for file in snapshot.files(table)]
        replaced = [file for file in newest if file.key in replacements]
        return Change(
            remove=replaced,
            add=[new for file in replaced if (new := replacements[file.key])],
            artifacts=self._artifacts(snapshot, plan),
            erasures=self._erasures(snapshot, plan, replacements),
            retention=_without_strays(snapshot),
            summary={
                "dataset": plan.dataset,
                "recordings": len(plan.records),
                "models": len(plan.trained),
            },
        )

    def _replace_files(self, plan: ErasurePlan) -> dict[str, DataFile | None]:
        if plan.erased != self._seen_for:
            self._seen, self._seen_for = {}, plan.erased
        unseen = [file for file in plan.files if file not in self._seen]
        results = self._map(partial(_scrub_or_give_up, self._writer, plan.erased), unseen)
        self._seen.update(zip(unseen, results, strict=True))
        scrubbed = filter(None, (self._seen[file] for file in plan.files))
        return {result.key: result.replacement for result in scrubbed}

    def _erasures(
        self, snapshot: Snapshot, plan: ErasurePlan, replacements: Mapping[str, DataFile | None]
    ) -> Erasures:
        old = snapshot.newest.erasures
        extended = partial(objects.update_ledger, snapshot.storage, self._writer.lease)
        hashes = dict.fromkeys(sorted(plan.erased.hashes - snapshot.erased.hashes))
        entries = {key: new and new.to_entry() for key, new in replacements.items()}
        erasures = dataclasses.replace(
            old,
            datasets=tuple(sorted({*old.datasets, plan.dataset})),
            hashes=extended(old.hashes, hashes),
            replacements=extended(old.replacements, entries),
        )
        if not replacements:
            return erasures
        newest = dataclasses.replace(snapshot.newest, erasures=erasures)
        afterwards = dataclasses.replace(snapshot, newest=newest)
        return dataclasses.replace(erasures, delta_versions=_delta_versions(afterwards))

    def _artifacts(self, snapshot: Snapshot, plan: ErasurePlan) -> dict[str, Artifact]:
        ids = filter(None, [self._request.subject, self._request.record, *plan.records])
        mention = re.compile(rf"(?<!\w)({'|'.join(_as_in_sql(text) for text in ids)})(?!\w)")
        artifacts = {}
        for name, artifact in snapshot.artifacts.items():
            blobs, lost = artifact.stored, plan.trained.get(name, 0)
            for blob in [blob for blob in blobs if blob.endswith(layout.SQL_SUFFIX)]:
                if mention.search(objects.get(snapshot.storage, blobs[blob]).decode()):
                    del blobs[blob]
            artifacts[name] = dataclasses.replace(
                artifact,
                blobs={} if lost and artifact.holds_samples else blobs,
                erased_recordings=artifact.erased_recordings + lost,
            )
        return artifacts


def _scrub_or_give_up(
    writer: ParquetWriter, erased: Tombstones, file: DataFile | str
) -> Scrubbed | None:
    """Scrub a file. One that no version names may be gone by now, or must go if unreadable."""
    if isinstance(file, DataFile):
        return scrub(writer, erased, file)
    try:
        return scrub(writer, erased, file)
    except (objects.MissingFileError, FileNotFoundError):
        return None
    except objects.DamagedFileError:
        # Given no replacement, a job that meant to commit it fails, and doesn't lose rows unseen.
        writer.storage.delete([file])
        return None


def _as_in_sql(text: str) -> str:
    return re.escape(text.replace("'", "''"))


def _delta_versions(snapshot: Snapshot) -> dict[str, int]:
    """Give other engines a Delta version for each tagged or pinned table that lost rows."""
    known, found = snapshot.newest.erasures.delta_versions, {}
    for version in sorted(held_versions(snapshot)):
        held = snapshot.at(version)
        for table in held.tables:
            if (name := held.name_after_erasure(table)) and name not in found:
                found[name] = known.get(name) or delta_log.bring_to(
                    snapshot.storage, table, held.schema(table), held.files(table)
                )
    return found


def _without_strays(snapshot: Snapshot) -> Retention:
    """Revoke the leases whose files may hold the subject where it can't be seen, so that they go.

    A dead job has written rows without saying whose they are. A commit may have written a model
    and not published it: if alive, it is about to lose the race to this one, and starts again.
    """
    artifacts = snapshot.artifacts.values()
    needed = {blob.key for artifact in artifacts for blob in artifact.stored.values()}
    writers = {layout.lease_of(key) for key in snapshot.storage.list(layout.BLOBS).keys() - needed}
    old = snapshot.newest.retention
    leases = read_leases(snapshot.storage)
    strays = {name for name, lease in leases.items() if lease.has_expired or name in writers}
    return dataclasses.replace(old, revoked_leases=tuple(sorted({*old.revoked_leases, *strays})))


def _result(snapshot: Snapshot, plan: ErasurePlan, dry_run: bool) -> EraseResult:
    holds_samples = {
        "{model}@{model_version}".format_map(artifact.trained_on): artifact.holds_samples
        for name, artifact in snapshot.artifacts.items()
        if name in plan.trained
    }
    return EraseResult(
        version=snapshot.version,
        dataset=plan.dataset,
        recordings=len(plan.records),
        reassigned=plan.reassigned,
        models_marked=sorted(model for model, holds in holds_samples.items() if not holds),
        models_deleted=sorted(model for model, holds in holds_samples.items() if holds),
        dry_run=dry_run,
    )
