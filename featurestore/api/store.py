"""`Store`: one handle for everything that a store can do."""

from featurestore.api.extraction import Labelling
from featurestore.api.history import History
from featurestore.api.jobs import Jobs
from featurestore.api.pictures import Pictures
from featurestore.api.registry import Registry
from featurestore.api.tables import Tables
from featurestore.api.upkeep import Upkeep


class Store(Tables, History, Upkeep, Labelling, Registry, Jobs, Pictures):
    """A feature store in a folder or at an `s3://` address."""
