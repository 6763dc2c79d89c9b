"""A column together with its formula, so that a name and its value can't drift apart."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import pyarrow as pa

from featurestore.features.declaration import FLOAT32, Column

Subject = TypeVar("Subject")


@dataclass(frozen=True)
class Measure(Generic[Subject]):
    """One number, read from a subject such as a series of intervals. NaN is stored as null."""

    name: str
    description: str
    read: Callable[[Subject], float]
    type: pa.DataType = FLOAT32

    @property
    def column(self) -> Column:
        """The column that holds it."""
        return Column(self.name, self.description, self.type)


Measures = tuple[Measure[Subject], ...]


def read_all(measures: Measures[Subject], subject: Subject) -> dict[str, float]:
    """Return each measure of the subject by its name."""
    return {each.name: each.read(subject) for each in measures}


def worded(measures: Iterable[Measure[Subject]], name: str, phrase: str) -> Measures[Subject]:
    """Return the measures for one of several like subjects, with each `{}` filled in."""
    return tuple(
        Measure(each.name.format(name), each.description.format(phrase), each.read, each.type)
        for each in measures
    )
