"""A store's trained models."""

from featurestore.api.base import StoreBase


class Registry(StoreBase):
    """A store's trained models."""
