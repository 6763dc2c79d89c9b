"""`Store`: one handle for everything that a store can do."""

from featurestore.api.history import History
from featurestore.api.jobs import Jobs
from featurestore.api.labels import Labelling
from featurestore.api.maintenance import Maintenance
from featurestore.api.registry import Registry
from featurestore.api.reports import Reports
from featurestore.api.tables import Tables


class Store(Tables, History, Maintenance, Labelling, Registry, Jobs, Reports):
    """A feature store in a folder or at an `s3://` address."""
