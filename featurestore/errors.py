"""The errors and warnings that users are meant to read, and the wording that they share."""

import dataclasses
import difflib
import importlib
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any, TypeVar

MOST_NAMES_LISTED = 20
# Lists in a result stop here, so that a run over millions still prints. The tables hold the rest.
MOST_REPORTED = 100

Stored = TypeVar("Stored")


class FeatureStoreError(Exception):
    """Something that the user can mend. The message names the cause and the remedy."""


class UsageError(FeatureStoreError, ValueError):
    """An argument or option that can't be right, whatever the files and the store hold."""


class NotFoundError(FeatureStoreError, LookupError):
    """A store, table, column, dataset, model or version that doesn't exist."""


class ReadError(FeatureStoreError):
    """A recording, label file or source that can't be read."""


class StoreError(FeatureStoreError):
    """A store that can't be read or changed as asked."""


class FeatureStoreWarning(UserWarning):
    """The work was done, but not quite as the user may expect."""


def listed(names: Iterable[object], most: int = MOST_NAMES_LISTED) -> str:
    """Return the names as part of a sentence: "a, b and 3 more"."""
    texts = [str(name) for name in names]
    shown = ", ".join(texts[:most])
    return f"{shown} and {len(texts) - most:,} more" if len(texts) > most else shown


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return the count with its noun: "1 recording", "6,822 recordings"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Return a sentence on a name that doesn't exist, with the nearest that does, or all."""
    choices = sorted(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(name.casefold(), by_folded, n=1):
        return f"There is no {kind} {name!r}; did you mean {by_folded[nearest[0]]!r}?"
    if choices:
        return f"There is no {kind} {name!r}; choose from {listed(choices)}."
    return f"There is no {kind} {name!r}, nor any other yet."


def import_extra(module: str, extra: str) -> ModuleType:
    """Return a module that comes with an extra, or raise the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise FeatureStoreError(
            f"This needs the package {error.name}, which isn't installed; "
            f'run pip install ".[{extra}]" in your copy of featurestore.'
        ) from error


def from_stored(kind: type[Stored], stored: Mapping[str, Any], what: str) -> Stored:
    """Return a dataclass from its stored fields, which a newer release may have added to.

    `what` is the subject of the refusal, such as "The dataset 'holter'".
    """
    known = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    if newer := sorted(stored.keys() - known):
        raise StoreError(
            f"{what} was stored by a newer release, with {listed(newer)}; upgrade featurestore."
        )
    return kind(**stored)
