import pytest

from tests.extraction.conftest import Site


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)
