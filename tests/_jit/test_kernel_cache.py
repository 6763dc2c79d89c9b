import collections
import gc
import logging
import sys
from pathlib import Path

import numpy as np
import pytest

from featurestore._jit import cache, jit

if jit.uses_stock_numba():
    pytest.skip("stock Numba keeps its own cache", allow_module_level=True)

from featurestore._jit import kernel_cache


@pytest.fixture
def places(tmp_path, monkeypatch):
    """Give the package, the home and the temporary folder new and empty places."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(cache, "PACKAGE", tmp_path / "package")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path / "temporary"))
    for name in ("package", "home", "temporary"):
        (tmp_path / name).mkdir()
    cache.cache_folder.cache_clear()
    kernel_cache._announce_compilation.cache_clear()
    yield tmp_path
    cache.cache_folder.cache_clear()


def forbid(*folders):
    """Put a file in each folder's place: unlike a permission, that stops root too."""
    for folder in folders:
        folder.rmdir()
        folder.touch()


def new_process(factor=2):
    """Return a kernel, as yet uncompiled, that calls one of another module, with its constant."""
    callee = {"__name__": "callee", "kernel": jit.kernel, "FACTOR": factor}
    exec("@kernel\ndef scale(x):\n    return FACTOR * x", callee)
    caller = {"__name__": "caller", "kernel": jit.kernel, "scale": callee["scale"]}
    exec("@kernel\ndef run(x):\n    return scale(x) + 1", caller)
    return caller["run"]


def test_a_kernel_is_compiled_once_and_says_so(places, caplog):
    with caplog.at_level(logging.INFO, "featurestore"):
        first, second = new_process(), new_process()
        assert first(3) == second(3) == 7
    assert (len(first.stats.cache_misses), len(second.stats.cache_misses)) == (1, 0)
    assert caplog.text.count("Compiling") == 1


def test_a_change_in_another_module_is_noticed_and_old_code_removed(places):
    assert new_process(factor=2)(3) == 7
    assert new_process(factor=5)(3) == 16
    assert len(list(places.rglob("*.kernel"))) == 1


DAMAGES = {
    "cut short": lambda stored: stored[:100],
    "empty": lambda stored: b"",
    "a zeroed page": lambda stored: stored[:1024] + bytes(4096) + stored[5120:],
    "one flipped bit": lambda stored: stored[:900] + bytes([stored[900] ^ 1]) + stored[901:],
}


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
def test_a_damaged_kernel_is_compiled_again_once(places, damage):
    new_process()(3)
    [path] = places.rglob("*.kernel")
    path.write_bytes(damage(path.read_bytes()))
    second, third = new_process(), new_process()
    assert second(3) == third(3) == 7
    assert (len(second.stats.cache_misses), len(third.stats.cache_misses)) == (1, 0)


@pytest.mark.parametrize(
    ("forbidden", "used"), [(["package"], "home"), (["package", "home"], "temporary")]
)
def test_the_cache_moves_where_folders_are_read_only(places, forbidden, used):
    forbid(*(places / name for name in forbidden))
    assert new_process()(3) == 7
    assert list((places / used).rglob("*.kernel"))


def test_kernels_run_where_nothing_can_be_written(places, caplog):
    forbid(*places.iterdir())
    with caplog.at_level(logging.INFO, "featurestore"):
        assert new_process()(3) == 7
    assert "NUMBA_CACHE_DIR" in caplog.text


@pytest.mark.skipif(sys.platform == "win32", reason="each user has a temporary folder")
def test_code_is_never_loaded_from_a_folder_that_others_can_write(places):
    forbid(places / "package", places / "home")
    Path(cache._private_temporary_folder()).chmod(0o777)
    assert cache.cache_folder() is None


def test_a_warm_up_runs_once_for_each_purpose_and_source(places):
    calls = []

    def warm_up(purpose):
        return cache.compile_once(purpose, lambda: calls.append(purpose))

    assert [warm_up("hrv"), warm_up("hrv"), warm_up("af")] == [True, False, True]
    (places / "package" / "signal").mkdir()
    (places / "package" / "signal" / "new.py").touch()
    assert warm_up("hrv")
    assert calls == ["hrv", "af", "hrv"]


def test_returned_arrays_and_named_tuples_outlive_many_calls(places):
    pair = collections.namedtuple("pair", "first second")

    @jit.kernel
    def halves(values):
        return pair(values[:2].copy(), values[2:])

    @jit.kernel
    def doubled_halves(values):
        return halves(2 * values)

    results = [doubled_halves(np.arange(4.0) + k) for k in range(1000)]
    assert results[1].first.tolist() == [2, 4]
    assert results[-1].second.tolist() == [2002, 2004]
    assert gc.isenabled()
