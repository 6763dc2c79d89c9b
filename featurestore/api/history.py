"""A store's versions."""

from featurestore.api.base import StoreBase


class History(StoreBase):
    """A store's versions."""
