"""The one way in which this package compiles a function.

On a version of Numba whose internals `kernel_cache` and `linking` were written for, they are used.
On any other a kernel is a stock `numba.njit`, which gives the same values but compiles for twice
as long.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import numba
from llvmlite import binding as llvm

from featurestore._jit.cache import STOCK_VARIABLE, stock_cache_folder

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

KNOWN_NUMBA_VERSIONS = ("0.68",)


def kernel(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Compile on first call, cached on disk, with the GIL released and NumPy's division by zero."""
    return _compiled(function, fastmath=False)


def vector_kernel(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Compile as `kernel` does, but let sums be reordered and fused, so that they vectorise.

    NaN and infinity keep their meaning.
    """
    return _compiled(function, fastmath={"reassoc", "contract", "nsz"})


def recurrence_kernel(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Compile as `kernel` does, but fuse products with sums, which stay in the order written."""
    return _compiled(function, fastmath={"contract"})


def has_wide_registers() -> bool:
    """Return whether kernels are compiled for the 32 registers of 512 bits of AVX-512."""
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM can't tell on every platform.
            return False
    return "+avx512f" in features


def uses_stock_numba() -> bool:
    """Return whether Numba's internals are left alone: its version is unknown, or the user asks."""
    version = ".".join(numba.__version__.split(".")[:2])
    return version not in KNOWN_NUMBA_VERSIONS or os.environ.get(STOCK_VARIABLE) == "1"


def _compiled(
    function: Callable[Parameters, Result], fastmath: bool | set[str]
) -> Callable[Parameters, Result]:
    if numba.config.DISABLE_JIT:
        return function
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    if uses_stock_numba():
        return cast("Callable[Parameters, Result]", _stock_kernel(function, options))
    from featurestore._jit.kernel_cache import CachedKernel

    return cast("Callable[Parameters, Result]", CachedKernel(function, options))


def _stock_kernel(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    if folder := stock_cache_folder():
        # Numba refuses to cache a function that has no source file.
        with _numba_caching_in(str(folder)), contextlib.suppress(RuntimeError):
            return numba.njit(function, cache=True, **options)
    return numba.njit(function, **options)


@contextlib.contextmanager
def _numba_caching_in(folder: str) -> Iterator[None]:
    """Numba reads the setting as it decorates, so other packages' functions keep their own."""
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        yield
    finally:
        numba.config.CACHE_DIR = usual
