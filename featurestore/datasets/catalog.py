"""Opening a store so that its queries have the view `features`."""

from featurestore.datasets.view import FEATURES_VIEW
from featurestore.store.catalog import Catalog


def open_catalog(path: str) -> Catalog:
    """Return the store at the path."""
    return Catalog.open(path, FEATURES_VIEW)


def create_catalog(path: str, group: bool = False) -> Catalog:
    """Return the store at the path, made first if there is none; see `Catalog.create`."""
    return Catalog.create(path, group, FEATURES_VIEW)
