"""What every part of `Store` shares: where the store is."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from featurestore.store.catalog import Catalog

PATH_VARIABLE = "FEATURESTORE_PATH"
DEFAULT_PATH = "store"

PathLike: TypeAlias = "str | os.PathLike[str]"
StoreLike: TypeAlias = "PathLike | StoreBase | None"


class StoreBase:
    """A handle on a store. It holds no state, so it always shows the newest version."""

    def __init__(self, path: PathLike | None = None) -> None:
        """Name a folder or an `s3://` address; by default `FEATURESTORE_PATH`, else ./store."""
        self.path = store_path(path)
        self._named = path is not None

    def __repr__(self) -> str:
        return f"Store({self.path!r})"

    @property
    def _catalog(self) -> Catalog:
        return open_catalog(self)


def store_path(store: StoreLike) -> str:
    """Return the address or the absolute folder that a `store` argument means."""
    if isinstance(store, StoreBase):
        return store.path
    path = os.fspath(store or os.environ.get(PATH_VARIABLE) or DEFAULT_PATH)
    return path if "://" in path else os.path.abspath(os.path.expanduser(path))


def open_catalog(store: StoreLike) -> Catalog:
    """Return the catalog of a store that exists."""
    from featurestore.datasets import catalog

    return catalog.open_catalog(store_path(store))
