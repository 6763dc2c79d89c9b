import pytest

from featurestore import Store
from featurestore.datasets.catalog import create_catalog


@pytest.fixture
def catalog(tmp_path):
    return create_catalog(tmp_path / "store")


@pytest.fixture
def store(catalog):
    return Store(catalog.path)
