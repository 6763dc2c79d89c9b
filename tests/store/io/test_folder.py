"""A store on the file systems of clusters, shares and Macs, as their system calls answer."""

import errno
import fcntl
import os
import sys
from pathlib import Path

import pytest

from featurestore import Store
from featurestore.errors import StoreError
from featurestore.store.catalog import Catalog
from featurestore.store.io.export import output_file
from tests.store import toy


def failing(number):
    def fail(*_arguments, **_keywords):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("times", [2, 1000])
def test_a_stale_handle_of_the_hint_is_no_error(catalog, monkeypatch, times):
    toy.put(catalog, {"a": 1})
    read_bytes, stale = Path.read_bytes, iter(range(times))

    def as_on_nfs(path):
        if path.name == "newest" and next(stale, None) is not None:
            failing(errno.ESTALE)()
        return read_bytes(path)

    monkeypatch.setattr(Path, "read_bytes", as_on_nfs)
    assert toy.put(catalog, {"b": 2}) == 2
    if times == 2:
        stale = iter(range(times))
        assert catalog.storage.read("versions/newest") == b"2"


@pytest.mark.parametrize("number", [errno.EOPNOTSUPP, errno.ENOSYS, errno.EPERM])
def test_a_file_system_without_modes_holds_a_store_and_an_export(tmp_path, monkeypatch, number):
    monkeypatch.setattr(Path, "chmod", failing(number))
    catalog = Catalog.create(tmp_path / "store")
    toy.put(catalog, {"a": 1})
    assert toy.values(catalog) == {"a": 1}

    (tmp_path / "rows.csv").write_text("old")
    with output_file(tmp_path / "rows.csv") as file:
        file.write(b"new")
    assert (tmp_path / "rows.csv").read_text() == "new"


def test_the_loser_of_a_race_knows_it_where_all_inodes_are_alike(catalog, monkeypatch):
    monkeypatch.setattr(os.path, "samestat", lambda *_: True)
    assert catalog.storage.create("versions/x", b"first")
    assert not catalog.storage.create("versions/x", b"second")


@pytest.mark.parametrize("name", ["a\\b", "a\tb", "a%20b"])
def test_a_path_that_delta_misreads_is_refused_before_any_work(catalog, tmp_path, name):
    with pytest.raises(StoreError, match="would misread"):
        Catalog.create(tmp_path / name)
    assert not (tmp_path / name).exists()

    toy.put(catalog, {"a": 1})
    os.rename(catalog.path, tmp_path / name)
    assert len(Store(tmp_path / name).read("hrv")) == 1
    with pytest.raises(StoreError, match="would misread"):
        Catalog.open(tmp_path / name).lease().__enter__()


def test_on_macos_the_drive_is_flushed_before_and_after_a_version_appears(catalog, monkeypatch):
    toy.put(catalog, {"a": 1})
    published = []
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        patch.setattr(fcntl, "fcntl", lambda _file, _request: published.append(catalog.version()))
        toy.put(catalog, {"b": 2})
        assert published[-2:] == [1, 2]

        patch.setattr(fcntl, "fcntl", failing(errno.ENOTSUP))
        assert toy.put(catalog, {"c": 3}) == 3
