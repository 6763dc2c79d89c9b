"""Adding recordings and labels."""

from featurestore.api.base import StoreBase


class Labelling(StoreBase):
    """Adding recordings and labels."""
