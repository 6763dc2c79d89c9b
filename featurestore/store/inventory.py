"""Every file that the versions which are still kept depend on."""

from dataclasses import dataclass, field

from featurestore.store import objects, versions
from featurestore.store.manifest import DataFile, Manifest
from featurestore.store.objects import Stored
from featurestore.store.snapshot import Snapshot, stand_in


@dataclass
class Inventory:
    """Files by key. Versions share most of theirs, so each ledger chunk is read once."""

    snapshot: Snapshot
    objects: dict[str, Stored] = field(default_factory=dict)
    data: dict[str, DataFile] = field(default_factory=dict)

    def add_manifest(self, manifest: Manifest) -> list[tuple[str, Stored]]:
        """Note a version's own objects; return the chunks of file lists that are new, by table."""
        chunks = [(name, chunk) for name, state in manifest.tables.items() for chunk in state.files]
        unseen = [(table, chunk) for table, chunk in chunks if chunk.key not in self.objects]
        own = [
            *(state.schema for state in manifest.tables.values()),
            *(chunk for _, chunk in chunks),
            *manifest.artifacts,
            *manifest.erasures.hashes,
            *manifest.erasures.replacements,
        ]
        self.objects.update({stored.key: stored for stored in own})
        return unseen

    def add_chunk(self, table: str, chunk: Stored) -> None:
        """Note the files that a chunk lists, or those that stand in for them."""
        for entry in objects.read_ledger(self.snapshot.storage, (chunk,)).values():
            if file := stand_in(DataFile.from_entry(table, entry), self.snapshot.replacements):
                self.data[file.key] = file

    def add_blobs(self) -> None:
        """Note the files of the artifacts that exist now."""
        for artifact in self.snapshot.artifacts.values():
            self.objects.update({blob.key: blob for blob in artifact.stored.values()})


def kept_versions(newest: Manifest) -> list[int]:
    """Return the numbers of the versions that can be read, oldest first."""
    return [*newest.retention.kept_before, *range(newest.retention.kept_from, newest.version + 1)]


def take_inventory(snapshot: Snapshot) -> Inventory:
    """Return all that the kept versions need. Any doubt is an error, since deletions follow."""
    inventory = Inventory(snapshot)
    for version in kept_versions(snapshot.newest):
        for table, chunk in inventory.add_manifest(
            versions.read_manifest(snapshot.storage, version)
        ):
            inventory.add_chunk(table, chunk)
    inventory.add_blobs()
    return inventory


def held_versions(snapshot: Snapshot) -> set[int]:
    """Return the versions that a tag names or a model was trained on."""
    pinned = (artifact.pins for artifact in snapshot.artifacts.values())
    return {*snapshot.newest.tags.values(), *(version for version in pinned if version)}
