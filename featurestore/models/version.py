"""The description of a trained model version. It holds no record or subject id."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from featurestore.models.metrics import Metrics
from featurestore.models.options import TrainOptions

CHAMPION = "champion"


@dataclass(frozen=True)
class Input:
    """The columns that a model reads from one table, and the feature set that makes them."""

    table: str
    version: int
    definition: Mapping[str, Any]
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Lineage:
    """All that is needed to train a version again, and to treat new files as its own were.

    `options` has every default filled in. `digest` changes whenever the rows, labels or features
    that the options select do.
    """

    store_version: int
    options: TrainOptions
    inputs: tuple[Input, ...]
    grain: str
    digest: str
    lead_option: str | None
    leads: tuple[str, ...]
    segment_s: float | None
    libraries: Mapping[str, str]

    @property
    def columns(self) -> list[str]:
        """The model's inputs in order, each as `table.column`."""
        return [f"{part.table}.{column}" for part in self.inputs for column in part.columns]


@dataclass(frozen=True)
class Verdict:
    """What a gate said of a version. `figures` is any JSON without ids."""

    passed: bool
    reasons: tuple[str, ...] = ()
    figures: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Promotion:
    """One move of a model's `champion`."""

    model: str
    version: int
    previous: int | None
    promoted_at: datetime.datetime
    reason: str


@dataclass(frozen=True)
class ModelVersion:
    """A trained model: what it was made from, how it decides and how well it did."""

    name: str
    version: int
    created_at: datetime.datetime
    dataset: str
    learner: str
    classes: tuple[str, ...]
    noise_label: str | None
    class_factors: tuple[float, ...]
    parameters: Mapping[str, Any]
    trained_on: Mapping[str, int]
    holdout: Metrics | None
    cv: Metrics | None
    training_s: float
    size_bytes: int
    lineage: Lineage
    importances: Mapping[str, float] = field(repr=False)
    aliases: tuple[str, ...] = ()
    verdict: Verdict | None = None
    trained_on_erased: bool = False

    @property
    def reference(self) -> str:
        """The name by which commands know this version: `vote@3`."""
        return f"{self.name}@{self.version}"

    @property
    def refused(self) -> bool:
        """Whether a gate refused this version."""
        return self.verdict is not None and not self.verdict.passed
