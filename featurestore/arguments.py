"""Checking a public function's arguments against its annotations, before any work is done."""

import functools
import inspect
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

from featurestore.errors import UsageError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Real) and value % 1 == 0


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_text(value: object) -> bool:
    return isinstance(value, str)


def _all_are(kind: Callable[[object], bool]) -> Callable[[object], bool]:
    """Return the test for a collection of that kind. An iterator would be used up by a look."""
    return lambda value: (
        isinstance(value, Iterable) and (iter(value) is value or all(map(kind, value)))
    )


# What each annotation admits, and how a message says so. One that isn't here admits anything.
KINDS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "None": (lambda value: value is None, ""),
    "bool": (lambda value: _is_whole(value) and value in (0, 1), "True or False"),
    "int": (_is_whole, "a whole number"),
    "float": (lambda value: isinstance(value, numbers.Real), "a number"),
    "str": (_is_text, "text"),
    "Folds": (lambda value: _is_whole(value) or _is_text(value), "a whole number or text"),
    "PathLike": (_is_path, "a path"),
    "StoreLike": (
        lambda value: value is None or _is_path(value) or hasattr(type(value), "_catalog"),
        "a Store or a path",
    ),
    "Sequence[str]": (_all_are(_is_text), "a list of names"),
    "Sequence[PathLike]": (_all_are(_is_path), "a list of paths"),
    "Mapping[str, Any]": (
        lambda value: isinstance(value, Mapping) and all(map(_is_text, value)),
        "a dict by name",
    ),
    "Mapping[str, str]": (
        lambda value: isinstance(value, Mapping) and all(map(_is_text, [*value, *value.values()])),
        "a dict of texts",
    ),
    "Callable[[int, int], None]": (callable, "a function"),
}


def checks_types(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make the function raise `UsageError` for an argument of the wrong type.

    NumPy's numbers become Python's. The annotations are read as text, so nothing is imported.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        bound = signature.bind(*args, **kwargs)
        for name, value in bound.arguments.items():
            kinds = str(signature.parameters[name].annotation).split(" | ")
            if all(kind in KINDS for kind in kinds):
                bound.arguments[name] = _checked(name, value, kinds)
        return function(*bound.args, **bound.kwargs)

    return checked


def _checked(name: str, value: Any, kinds: list[str]) -> object:
    if getattr(value, "shape", None) == ():
        value = value.item()
    for kind in kinds:
        if KINDS[kind][0](value):
            return int(value) if kind in ("int", "Folds") and _is_whole(value) else value
    wanted = " or ".join(filter(None, (KINDS[kind][1] for kind in kinds)))
    raise UsageError(f"{name} must be {wanted}, not {value!r:.60}.")
