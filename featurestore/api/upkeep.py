"""Keeping a store small, whole and private."""

from featurestore.api.base import StoreBase


class Upkeep(StoreBase):
    """Keeping a store small, whole and private."""
