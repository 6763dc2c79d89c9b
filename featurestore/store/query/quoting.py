"""Putting names and values into SQL as text."""

from collections.abc import Iterable


def identifier(name: str) -> str:
    """Return the name of a table or column as SQL."""
    return '"' + name.replace('"', '""') + '"'


def identifiers(names: Iterable[str]) -> str:
    """Return names as an SQL list, without brackets."""
    return ", ".join(identifier(name) for name in names)


def literal(text: str) -> str:
    """Return a text value as SQL."""
    return "'" + text.replace("'", "''") + "'"


def literals(texts: Iterable[str]) -> str:
    """Return text values as an SQL list, without brackets."""
    return ", ".join(literal(text) for text in texts)
