"""Reading a store's tables."""

from featurestore.api.base import StoreBase


class Tables(StoreBase):
    """Reading a store's tables."""
