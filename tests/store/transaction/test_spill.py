import os
import pickle
from pathlib import Path

import pyarrow as pa
import pytest

from featurestore.store.catalog import Catalog
from featurestore.store.format.objects import DamagedFileError
from featurestore.store.transaction.spill import MOST_INLINE_BYTES, SpillArea

LARGE = {"record_id": "patient-4711", "noise": os.urandom(2 * MOST_INLINE_BYTES)}


@pytest.fixture
def area(tmp_path):
    with Catalog.create(str(tmp_path / "store")).lease() as lease:
        yield SpillArea(lease.writer)


def files(area):
    return list(Path(area.writer.storage.root).rglob("*.bin"))


def test_a_large_value_waits_in_the_store_unreadable_and_a_small_reference_travels(area):
    reference = pickle.dumps(area.put(LARGE))
    assert len(reference) < 1000
    assert pickle.loads(reference).load() == LARGE
    [content] = map(Path.read_bytes, files(area))
    # zstd stores noise as it is, so only encryption hides it.
    assert LARGE["noise"][:32] in pa.compress(pickle.dumps(LARGE), "zstd", asbytes=True)
    assert LARGE["noise"][:32] not in content
    area.clear()
    assert not files(area)


def test_a_small_value_and_any_without_a_store_travel_in_the_reference(area):
    assert (area.put("a").load(), SpillArea().put(LARGE).load()) == ("a", LARGE)
    assert not files(area)
    shared = area.share(SpillArea().put(LARGE))
    assert (area.share(shared).load(), len(files(area))) == (LARGE, 1)


def test_a_file_that_was_changed_is_not_unpickled(area):
    spilled = area.put(LARGE)
    files(area)[0].write_bytes(pickle.dumps("planted"))
    with pytest.raises(DamagedFileError):
        spilled.load()
