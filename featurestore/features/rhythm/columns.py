"""Columns from the named tuples that kernels return, so that names and values can't drift apart.

One call computes them all, since a call from Python costs more than most columns do.
"""

from collections.abc import Iterable
from typing import get_type_hints

from featurestore.features.framework.declaration import FLOAT32, INT32, Column


def columns_of(group: type, name: str = "{}", subject: str = "") -> list[Column]:
    """Return a column for each field, whose type is `Annotated` with its description.

    Where a group is measured on several subjects, `name` is a pattern for the field's, and
    `subject` fills the `{}` of each description.
    """
    return [
        Column(
            name.format(field),
            hint.__metadata__[0].format(subject),
            INT32 if field.endswith("_count") else FLOAT32,
        )
        for field, hint in get_type_hints(group, include_extras=True).items()
    ]


def columns_at(points: Iterable[int], name: str, description: str) -> list[Column]:
    """Return a column for each of several times or levels, which fills the `{}` of both texts."""
    return [Column(name.format(point), description.format(point)) for point in points]
