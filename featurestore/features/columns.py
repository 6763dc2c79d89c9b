"""Columns from the named tuples that kernels return, so that each value is bound by its name.

A set is one named tuple, whose fields may be further ones. `columns_of` lists its columns in the
order in which `flatten` lays out its values, and no other list of either exists.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, get_type_hints

from featurestore._jit.arrays import Floats
from featurestore.features.framework.declaration import FLOAT32, INT32, Column
from featurestore.features.framework.rows import Matrix


class Columns(tuple[Column, ...]):
    """The columns of a named tuple."""

    @cached_property
    def names(self) -> list[str]:
        """Their names, in order."""
        return [column.name for column in self]

    def row(self, values: Floats) -> Matrix:
        """Return a flattened tuple of numbers by name."""
        return Matrix(self.names, values.reshape(len(self)))

    def rows(self, values: Floats) -> Matrix:
        """Return a flattened tuple of equally long arrays by name."""
        return Matrix(self.names, values.reshape(len(self), -1))


def columns_of(group: type, name: str = "{}", subject: str = "") -> Columns:
    """Return the columns of a named tuple's fields.

    A field is a named tuple itself, or is `Annotated` with its description or with its columns.
    Where a group is measured on several subjects, `name` is a pattern for each field's, and
    `subject` fills the `{}` of each description.
    """
    hints = get_type_hints(group, include_extras=True)
    return Columns(
        column
        for field, hint in hints.items()
        for column in _field_columns(name.format(field), hint, subject)
    )


def columns_at(points: Iterable[int], name: str, description: str) -> Columns:
    """Return a column for each of several times or levels, which fills the `{}` of both texts."""
    return Columns(Column(name.format(point), description.format(point)) for point in points)


def _field_columns(name: str, hint: Any, subject: str) -> Iterator[Column]:
    if not hasattr(hint, "__metadata__"):
        yield from columns_of(hint)
    elif isinstance(note := hint.__metadata__[0], str):
        yield Column(name, note.format(subject), INT32 if name.endswith("_count") else FLOAT32)
    else:
        yield from note
