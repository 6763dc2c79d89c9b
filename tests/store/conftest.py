import pytest

from featurestore import Store
from featurestore.store.catalog import Catalog


@pytest.fixture
def catalog(tmp_path):
    return Catalog.create(tmp_path / "store")


@pytest.fixture
def store(catalog):
    return Store(catalog.path)
