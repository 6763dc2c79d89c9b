"""A store's versions."""

from __future__ import annotations

from typing import TYPE_CHECKING

from featurestore.api.base import StoreBase
from featurestore.arguments import checks_types
from featurestore.errors import UsageError

if TYPE_CHECKING:
    from featurestore.store.format.manifest import At
    from featurestore.store.maintenance.history import DropResult, LogEntry, RestoreResult, Tag
    from featurestore.store.query.diff import Diff


class History(StoreBase):
    """A store's versions. Wherever one is asked for, a tag or a time will do."""

    @property
    def version(self) -> int:
        """The number of the newest version."""
        return self._catalog.version()

    @checks_types
    def log(self, limit: int | None = None) -> list[LogEntry]:
        """Return when and how each version was made, newest first."""
        from featurestore.store.maintenance import history

        return history.log(self._catalog, limit)

    @checks_types
    def tag(self, name: str, at: At = None, *, move: bool = False, delete: bool = False) -> Tag:
        """Name the newest version or the one `at`, so that `vacuum` keeps it.

        A tag that exists changes only with `move`, and goes with `delete`.
        """
        from featurestore.store.maintenance import history

        if not delete:
            return history.tag(self._catalog, name, at, move)
        if move or at is not None:
            raise UsageError("--delete takes the tag's name alone; leave out --at and --move.")
        return history.delete_tag(self._catalog, name)

    def diff(self, before: At, after: At = None) -> Diff:
        """Return the recordings added, changed and removed, and the columns that moved."""
        from featurestore.store.query.diff import diff

        newest = self._catalog.snapshot()
        return diff(newest.at(before), newest.at(after))

    def restore(self, version: At) -> RestoreResult:
        """Make a new version with an older one's tables. Models, tags and erasures stay."""
        from featurestore.store.maintenance import history

        return history.restore(self._catalog, version)

    @checks_types
    def drop(self, kind: str, name: str) -> DropResult:
        """Make a new version without a "dataset", or remove a "model" for good."""
        from featurestore.store.maintenance import history

        drops = {"dataset": history.drop_dataset, "model": history.drop_model}
        if kind not in drops:
            raise UsageError(f"Only a dataset or a model can be dropped, not a {kind!r}.")
        return drops[kind](self._catalog, name)
