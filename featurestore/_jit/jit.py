"""The one way in which this package compiles a function.

Numba's own disk cache judges a function by its file alone, so it goes on serving old code after a
change in a kernel or constant of another module. It also refuses to work where neither the package
nor the home folder can be written. The cache here is keyed by all that a kernel refers to.
"""

import contextlib
import functools
import logging
import os
import pickle
import types
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, compiler, registry, runtime, serialize, typing

from featurestore._jit.cache import cache_folder, digest
from featurestore._jit.linking import REVISION, WholeCompiler, compile_part

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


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
    return "+avx512f" in _processor()[-1]


def _processor() -> tuple[str, str, str]:
    """Return the platform, the processor and its features, as compiled for."""
    return registry.cpu_target.target_context.codegen().magic_tuple()


def _compiled(
    function: Callable[Parameters, Result], fastmath: bool | set[str]
) -> Callable[Parameters, Result]:
    if numba.config.DISABLE_JIT:
        return function
    options = {
        "nopython": True,
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fastmath,
        "no_cfunc_wrapper": True,
    }
    return cast("Callable[Parameters, Result]", _Kernel(function, options))


class _Kernel(registry.CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, locals={}, targetoptions=options, pipeline_class=WholeCompiler)
        self._cache = _DiskCache(self)
        self._parts: dict[Any, Any] = {}

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Type a call from another kernel."""
        parameters, arguments = self._compiler.fold_argument_types(arguments, keywords)
        # Numba would compile the callee anew for each integer constant that a caller passes.
        arguments = tuple(map(numba.types.unliteral, arguments))
        if arguments not in self._parts:
            self._parts[arguments] = compile_part(self.py_func, arguments, self.targetoptions)
        name, signature = self.py_func.__name__, self._parts[arguments].signature
        return typing.make_concrete_template(name, name, [signature]), parameters, arguments, {}

    def get_overload(self, arguments: Any) -> Any:
        """Return the key under which Numba finds the code for a call from another kernel."""
        return self._parts[tuple(arguments)].fndesc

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
    if isinstance(value, _Kernel):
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

    def __init__(self, compiled: _Kernel) -> None:
        self._kernel = compiled
        function = compiled.py_func
        self._name = f"{function.__module__}.{function.__name__}-{digest(_processor())}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's cache sets up the whole compiler here. Loading needs only the memory manager.
        runtime.rtsys.initialize(context)
        if path := self._path(signature):
            # A file that is missing or cut short is compiled again.
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
                return compiler.CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
        _announce_compilation()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature)
        if path is None or result.library.has_dynamic_globals:
            return
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        # A full disk costs the next run some time, and this one nothing.
        with contextlib.suppress(OSError):
            draft.write_bytes(serialize.dumps(result._reduce()))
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


@functools.cache
def _announce_compilation() -> None:
    if cache_folder():
        outlook = "this takes up to a minute, once"
    else:
        outlook = "set NUMBA_CACHE_DIR to a folder that can be written, or every run will"
    logging.getLogger("featurestore").info("Compiling the signal code; %s.", outlook)
