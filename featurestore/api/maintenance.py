"""Keeping a store small, sound, and free of those who asked to be forgotten."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from featurestore.api.base import StoreBase
from featurestore.arguments import checks_types

if TYPE_CHECKING:
    from featurestore.store.erasure.erase import EraseResult
    from featurestore.store.maintenance.compact import CompactResult
    from featurestore.store.maintenance.vacuum import VacuumResult
    from featurestore.store.maintenance.verify import VerifyResult

# Long enough to notice a mistake after a holiday, and restore.
KEEP_DAYS = 30.0


class Maintenance(StoreBase):
    """Keeping a store small, sound, and free of those who asked to be forgotten."""

    @checks_types
    def compact(self, tables: Sequence[str] | None = None) -> CompactResult:
        """Merge the small files of the tables, by default of all. No row changes."""
        from featurestore.store.io.storage import thread_map
        from featurestore.store.maintenance.compact import compact

        return compact(self._catalog, [tables] if isinstance(tables, str) else tables, thread_map)

    @checks_types
    def vacuum(self, keep_days: float = KEEP_DAYS, *, dry_run: bool = False) -> VacuumResult:
        """Free the files that no kept version, tag, model or running job needs.

        A version is kept until it has been out of date for `keep_days`.
        """
        from featurestore.store.maintenance.vacuum import vacuum

        return vacuum(self._catalog, keep_days, dry_run)

    def verify(self) -> VerifyResult:
        """Check every file that a kept version names, and return those missing or damaged."""
        from featurestore.store.maintenance.verify import verify

        return verify(self._catalog)

    @checks_types
    def erase(
        self,
        subject: str | int | None = None,
        *,
        record: str | int | None = None,
        dataset: str | None = None,
        dry_run: bool = False,
    ) -> EraseResult:
        """Remove a subject or a recording from every version, for good and without asking.

        Later runs of `extract` and `label` pass over it. Models trained on it are marked, and
        those that hold its samples are deleted. After an interruption, call it again.
        """
        from featurestore.store.erasure.erase import erase
        from featurestore.store.erasure.plan import ErasureRequest
        from featurestore.store.io.storage import thread_map

        subject, record = (None if given is None else str(given) for given in (subject, record))
        return erase(self._catalog, ErasureRequest(subject, record, dataset), dry_run, thread_map)
