"""A disk cache of machine code that follows each kernel's dependencies.

Numba's own judges a function by its file alone, so it goes on serving old code after a change in a
kernel or constant of another module. It also runs a damaged file. Here the key is a hash of all
that a kernel refers to, and a file is checked before it is loaded.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import types
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, registry, runtime, serialize

from featurestore._jit.cache import cache_folder, digest
from featurestore._jit.linking import LinkedKernel

# The modules that decide how every kernel is compiled and stored, and so are part of every key.
COMPILER_MODULES = ("kernel_cache.py", "linking.py", "simd.py", "tuples.py")
REVISION = digest([Path(__file__).with_name(name).read_bytes() for name in COMPILER_MODULES])
CHECKSUM_BYTES = hashlib.sha256().digest_size


class CachedKernel(LinkedKernel):
    """A kernel that is compiled only if the disk doesn't hold it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, options)
        self._cache = _DiskCache(self)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of the code, and of the constants and kernels that it refers to."""
        function = self.py_func
        code = list(_describe_code(function.__code__, function.__globals__))
        return digest(code, function.__defaults__, sorted(self.targetoptions["fastmath"] or ()))


def _describe_code(code: types.CodeType, namespace: dict[str, Any]) -> Iterator[object]:
    yield code.co_code, code.co_names, code.co_varnames
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _describe_code(constant, namespace)
        else:
            yield constant
    for name in code.co_names:
        if name in namespace and name != code.co_name:
            yield _describe_value(namespace[name], code.co_names)


def _describe_value(value: object, attributes: tuple[str, ...]) -> object:
    if isinstance(value, CachedKernel):
        return value.fingerprint
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, types.ModuleType) and value.__name__.startswith("featurestore."):
        used = [name for name in attributes if hasattr(value, name)]
        return [_describe_value(getattr(value, name), ()) for name in used]
    if isinstance(value, type):
        return value.__name__, getattr(value, "_fields", None)
    return getattr(value, "__name__", value)


class _DiskCache(caching.NullCache):  # type: ignore[misc]
    """One file for each kernel, signature and processor, so that writers need no lock."""

    def __init__(self, compiled: CachedKernel) -> None:
        self._kernel = compiled
        function = compiled.py_func
        processor = registry.cpu_target.target_context.codegen().magic_tuple()
        self._name = f"{function.__module__}.{function.__name__}-{digest(processor)}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's cache sets up the whole compiler here. Loading needs only the memory manager.
        runtime.rtsys.initialize(context)
        path = self._path(signature)
        if path and (content := _read_intact(path)):
            return compiler.CompileResult._rebuild(context, *pickle.loads(content))
        _announce_compilation()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature)
        if path is None or result.library.has_dynamic_globals:
            return
        content = serialize.dumps(result._reduce())
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        # A full disk costs the next run some time, and this one nothing.
        with contextlib.suppress(OSError):
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            os.replace(draft, path)
            for other in path.parent.glob(f"{self._name}-*"):
                if self._kernel.fingerprint not in other.name:
                    other.unlink()

    def _path(self, signature: Any) -> Path | None:
        folder = cache_folder()
        if folder is None:
            return None
        toolchain = (numba.__version__, np.__version__, numba.config.BOUNDSCHECK, REVISION)
        variant = digest(str(signature), toolchain)
        return folder / f"{self._name}-{self._kernel.fingerprint}-{variant}.kernel"


def _read_intact(path: Path) -> bytes | None:
    """Return what follows the checksum; None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


@functools.cache
def _announce_compilation() -> None:
    if cache_folder():
        outlook = "this takes about a minute, once"
    else:
        outlook = "set NUMBA_CACHE_DIR to a folder that can be written, or every run will"
    logging.getLogger("featurestore").info("Compiling the signal code; %s.", outlook)
