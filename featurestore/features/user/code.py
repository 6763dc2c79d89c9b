"""A user's function: a hash that notices a change in it, and a way to reach workers without it."""

import dis
import functools
import hashlib
import inspect
import io
import marshal
import pickle
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from featurestore.errors import UsageError

PLAIN_TYPES = (bool, int, float, complex, str, bytes, PurePath, np.generic, type(None))
CACHED_FUNCTION = type(functools.cache(len))


def code_hash(function: Callable[..., Any]) -> str:
    """Return a hash of the function, and of the user's own functions and constants that it uses.

    Comments, docstrings and the rest of its file leave the hash as it is. So do installed
    libraries, and any data that the function reads. Another minor version of Python changes it.
    """
    texts = _Walk(function).texts
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:12]


def pickled_by_value(function: Callable[..., Any]) -> bytes:
    """Return a pickle that holds the function's code, and that of the user's modules it uses."""
    registered = cloudpickle.list_registry_pickle_by_value()
    names = _Walk(function).module_names - registered
    modules = [sys.modules[name] for name in names if name in sys.modules]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    file = io.BytesIO()
    try:
        _Pickler(file).dump(function)
    except (pickle.PicklingError, TypeError) as error:
        raise UsageError(
            f"The function {function.__name__} can't be sent to workers ({error}); open files and "
            "connections inside it, or run with --workers 0."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        # Left to itself, a function under `functools.cache` would travel as its name alone.
        if isinstance(value, CACHED_FUNCTION) and is_users_file(inspect.getfile(value.__wrapped__)):
            return _cache_again, (value.__wrapped__, value.cache_parameters()["maxsize"])
        # cloudpickle drops the name of the file, which the report of an exception needs.
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def _cache_again(function: Callable[..., Any], most_results: int | None) -> Callable[..., Any]:
    return functools.lru_cache(most_results)(function)


def explain(error: BaseException) -> str:
    """Return an exception as part of a sentence, with the last line of a user's code it passed."""
    text = f"{type(error).__name__}: {error}".removesuffix(": ").rstrip(".")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if is_users_file(frame.filename)]
    return f"{text} ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else text


def is_users_file(file: str | None) -> bool:
    """Return whether a source file is neither Python's, nor an installed package's, nor ours."""
    if file is None or file.startswith("<frozen"):
        return False
    path = Path(file)
    libraries = (Path(traceback.__file__).parent, Path(__file__).parents[2])
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return not is_installed and not any(path.is_relative_to(folder) for folder in libraries)


class _Walk:
    """Follows the names that a function uses, as far as they lead through the user's own code."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.texts: list[str] = []
        self.module_names: set[str] = set()
        self._seen: dict[int, object] = {}
        # The function's own package counts as the user's even where it is installed.
        self._package = function.__module__.partition(".")[0]
        self._visit(function, ())

    def _visit(self, value: object, attributes: tuple[str, ...]) -> None:
        if isinstance(value, PLAIN_TYPES):
            self.texts.append(repr(value))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.texts.append(f"{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}")
        elif isinstance(value, ModuleType):
            self._visit_module(value, attributes)
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            for part in self._parts(value):
                self._visit(part, attributes)

    def _visit_module(self, module: ModuleType, attributes: tuple[str, ...]) -> None:
        if self._is_own(module.__name__):
            self.module_names.add(module.__name__)
            for name in attributes:
                if name in vars(module):
                    rest = tuple(other for other in attributes if other != name)
                    self._visit(vars(module)[name], rest)

    def _parts(self, value: Any) -> list[object]:
        """Describe a function or class of the user's. Of anything else, return what it holds."""
        if isinstance(value, Mapping):
            return [*value.keys(), *value.values()]
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, FunctionType) and self._is_own(value.__globals__.get("__name__", "")):
            self._visit_function(value)
            return []
        if isinstance(value, type):
            if not self._is_own(value.__module__):
                return []
            self.module_names.add(value.__module__)
            members = vars(value).items()
            return [each for name, each in members if callable(each) or not name.startswith("_")]
        # Decorators, properties, partials and other feature sets each keep a function somewhere.
        holders = ("__wrapped__", "__func__", "fget", "func", "keywords", "function")
        parts = [getattr(value, name, None) for name in holders]
        if self._is_own(type(value).__module__):
            parts += [type(value), getattr(value, "__dict__", None)]
        return [part for part in parts if part is not None]

    def _visit_function(self, function: FunctionType) -> None:
        self.module_names.add(function.__globals__["__name__"])
        self.texts += _instructions(function.__code__)
        names = tuple(dict.fromkeys(_names(function.__code__)))
        outside = [function.__globals__[name] for name in names if name in function.__globals__]
        enclosed = inspect.getclosurevars(function).nonlocals
        for value in (function.__defaults__, function.__kwdefaults__, enclosed, *outside):
            self._visit(value, names)

    def _is_own(self, module_name: str) -> bool:
        file = getattr(sys.modules.get(module_name), "__file__", None)
        return module_name.partition(".")[0] == self._package or is_users_file(file)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _instructions(code: CodeType) -> Iterator[str]:
    """Describe the code that will run. Its file may have been edited since it was imported."""
    yield repr(code.co_varnames)
    for instruction in dis.get_instructions(code):
        argument = instruction.argval
        if isinstance(argument, CodeType):
            yield from _instructions(argument)
        elif isinstance(argument, frozenset):
            # A set's order differs from one process to the next.
            yield from sorted(map(repr, argument))
        elif instruction.opname != "NOP":
            yield f"{instruction.opname} {argument!r}"
