"""The description of a trained model version. It holds no record or subject id."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

from featurestore.errors import FeatureStoreWarning, counted, from_stored, listed
from featurestore.features.framework.segment_table import DEFAULT_SPLIT_ABOVE_S
from featurestore.features.registry import BUILT_IN, built_in, parse_definition
from featurestore.models.metrics import Metrics
from featurestore.models.options import BEATS_TARGET, TrainOptions
from featurestore.models.tasks import (
    Task,
)
from featurestore.store.format.layout import LABELS

CHAMPION = "champion"
# `records.lead` of a recording of beats alone.
NO_LEAD = "none"
# These are null without a signal too, though they don't need that of `--lead`.
SIGNAL_SETS = ("leads", "multilead", "lead_waveforms")

Parsed = TypeVar("Parsed")


@dataclass(frozen=True)
class Input:
    """The columns that a model reads from one table, and the feature set that makes them.

    Attributes:
        table: The name of the table and of its set, or `labels`.
        grain: What a row of it stands for: a recording, segment, lead, beat, window or frame.
        revision: The set's version, as `records` notes it for each recording.
        definition: For a set made with `--define`, the text that makes it again.
        columns: The columns, in the model's order.
        widths: How many numbers each holds: more than one for a list.
        is_waveform: Whether the one column is a signal of any length.
        leads: For a table with a row for each lead, those whose rows stand side by side.
        categories: For each column of text, the values that become a column of 0 and 1 each.
    """

    table: str
    grain: str
    revision: str
    definition: str | None
    columns: tuple[str, ...]
    widths: tuple[int, ...] = field(repr=False)
    is_waveform: bool = field(default=False, repr=False)
    leads: tuple[str, ...] = ()
    categories: Mapping[str, list[str]] = field(default_factory=dict)

    @property
    def is_labels(self) -> bool:
        """Whether the columns are those of a label file, which no feature set computes."""
        return self.table == LABELS

    @property
    def counter(self) -> str | None:
        """The column that numbers the rows within a segment, if there can be several."""
        return None if self.grain in ("recording", "segment", "lead") else f"{self.grain}_number"

    @property
    def leads_axis(self) -> tuple[int, ...]:
        """The length of the input's axis of leads, which only several waveforms have."""
        return (len(self.leads),) if self.is_waveform and len(self.leads) > 1 else ()

    @property
    def names(self) -> list[str]:
        """A name for each number: `table.column`, with `[3]`, ` = F` or ` in V2` after it."""
        names = []
        for column, width in zip(self.columns, self.widths, strict=True):
            endings = [f"[{place}]" for place in range(width)] if width > 1 else [""]
            if column in self.categories:
                endings = [f" = {value}" for value in self.categories[column]]
            names += [f"{self.table}.{column}{ending}" for ending in endings]
        return [f"{name} in {lead}" for lead in self.leads for name in names] or names


@dataclass(frozen=True)
class Lineage:
    """All that is needed to train a version again, and to treat new files as its own were.

    `options` has every default filled in. `digest` changes whenever the rows, labels or features
    that the options select do. The settings for reading are those of the first dataset.
    `fewest_leads` is how many leads every training segment had, if the model reads several.
    """

    store_version: int
    options: TrainOptions
    inputs: tuple[Input, ...]
    digest: str
    lead_option: str | None
    leads: tuple[str, ...]
    segment_s: float
    libraries: Mapping[str, str]
    datasets: tuple[str, ...] = ()
    leads_option: str | None = None
    fewest_leads: int = 0
    split_above_s: float = DEFAULT_SPLIT_ABOVE_S
    header_labels: bool = False

    @property
    def columns(self) -> list[str]:
        """The model's inputs in order, each as `table.column`."""
        return [name for part in self.inputs for name in part.names]

    @property
    def grain(self) -> str:
        """What one row of the estimator's input stands for."""
        return next((part.grain for part in self.inputs if part.counter), "segment")

    @staticmethod
    def from_json(fields: Mapping[str, Any]) -> Lineage:
        """Return the lineage that `dataclasses.asdict` described."""
        parts: dict[str, Any] = {
            "options": _parsed(TrainOptions, fields["options"]),
            "inputs": tuple(_parsed(Input, part) for part in fields["inputs"]),
        }
        return _parsed(Lineage, {**fields, **parts})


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

    @staticmethod
    def from_json(fields: dict[str, Any]) -> Promotion:
        """Return the move that `to_json` described."""
        time: dict[str, Any] = {
            "promoted_at": datetime.datetime.fromisoformat(fields["promoted_at"])
        }
        return _parsed(Promotion, fields | time)

    def to_json(self) -> dict[str, Any]:
        """Return the move as plain values."""
        return asdict(self) | {"promoted_at": self.promoted_at.isoformat()}


@dataclass(frozen=True, repr=False)
class ModelVersion:
    """A trained model: what it was made from, how it decides and how well it did.

    Attributes:
        name: The model's name.
        version: Its number among the versions of that name, from 1.
        created_at: When it was stored.
        dataset: The dataset that it was trained on, or several as "a,b".
        learner: The learning algorithm.
        classes: Its labels, in the order of its probabilities; a regression has none.
        noise_label: Its prediction for an unusable segment; None if it gives none.
        class_factors: The class weights, which multiply the probabilities before the largest wins.
        parameters: Every hyperparameter of the learner, as given, searched for or by default.
        trained_on: How many subjects, recordings and rows it learned from.
        holdout: Its scores on the hold-out when it was trained, if there was one.
        cv: The scores of cross-validation, if that was asked for.
        training_s: The time that fitting it took, reading and cross-validation aside.
        size_bytes: The size of its files.
        lineage: What it was made from.
        importances: Each input's share in its decisions, where the learner can tell.
        aliases: Its other names: `champion`, if it is.
        verdict: What a gate said of it, if one did.
        erased_recordings: How many of its training recordings have been erased since.
        thresholds: For a multi-label model, the probability from which each class is predicted.
    """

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
    importances: Mapping[str, float]
    aliases: tuple[str, ...] = ()
    verdict: Verdict | None = None
    erased_recordings: int = 0
    thresholds: tuple[float, ...] = ()

    def __repr__(self) -> str:
        scores = [
            f"{test} {metrics.headline} {metrics.score:.3f}"
            for test, metrics in (("cv", self.cv), ("holdout", self.holdout))
            if metrics and metrics.score is not None
        ]
        facts = [f"{self.learner} on {self.dataset}", *scores, *self.states]
        return f"<ModelVersion {self.reference}: {', '.join(facts)}>"

    @property
    def reference(self) -> str:
        """The name by which commands know this version: `vote@3`."""
        return f"{self.name}@{self.version}"

    @property
    def task(self) -> Task:
        """What it predicts: "multiclass", "multilabel" or "regression"."""
        return self.lineage.options.task

    @property
    def datasets(self) -> tuple[str, ...]:
        """The names of the datasets that it was trained on."""
        return self.lineage.datasets or (self.dataset,)

    @property
    def feature_inputs(self) -> list[Input]:
        """The inputs that feature sets compute: all but the columns of the labels."""
        return [part for part in self.lineage.inputs if not part.is_labels]

    @property
    def signal_inputs(self) -> list[Input]:
        """The inputs that beats alone can't give, unless it has learned from such recordings."""

        def needs_signal(part: Input) -> bool:
            name = parse_definition(part.definition)[1] if part.definition else part.table
            return name in SIGNAL_SETS or (name in BUILT_IN and built_in(name).needs_signal)

        return (
            [] if NO_LEAD in self.lineage.leads else list(filter(needs_signal, self.feature_inputs))
        )

    @property
    def label_input(self) -> Input | None:
        """The columns of the labels that it reads, if any."""
        return next((part for part in self.lineage.inputs if part.is_labels), None)

    @property
    def feature_tables(self) -> list[str]:
        """The names of the feature sets that it reads."""
        return [part.table for part in self.feature_inputs]

    @property
    def refused(self) -> bool:
        """Whether a gate refused this version."""
        return self.verdict is not None and not self.verdict.passed

    @property
    def states(self) -> list[str]:
        """Its aliases, and whatever speaks against using it."""
        erased = f"{counted(self.erased_recordings, 'training recording')} erased"
        remarks = {"refused": self.refused, erased: self.erased_recordings}
        return [*self.aliases, *(remark for remark, holds in remarks.items() if holds)]

    @property
    def counts_beats(self) -> bool:
        """Whether it predicts for each frame, rather than for each segment."""
        return self.lineage.options.target == BEATS_TARGET

    @property
    def unit(self) -> str:
        """What it gives one prediction for."""
        return "frame" if self.counts_beats else "segment"

    @staticmethod
    def from_json(fields: Mapping[str, Any]) -> ModelVersion:
        """Return the version that `to_json` described."""
        parts: dict[str, Any] = {
            "created_at": datetime.datetime.fromisoformat(fields["created_at"]),
            "holdout": fields["holdout"] and Metrics.from_json(fields["holdout"]),
            "cv": fields["cv"] and Metrics.from_json(fields["cv"]),
            "verdict": fields["verdict"] and _parsed(Verdict, fields["verdict"]),
            "lineage": Lineage.from_json(fields["lineage"]),
        }
        return _parsed(ModelVersion, {**fields, **parts})

    def to_json(self) -> dict[str, Any]:
        """Return the description as plain values."""
        return asdict(self) | {"created_at": self.created_at.isoformat()}


def warn_of_other_revisions(version: ModelVersion, revisions: Mapping[str, Iterable[str]]) -> None:
    """Warn of the sets whose rows come from other revisions than the version learned from."""
    others = [
        f"version {part.revision} of {part.table} (given version {listed(found)})"
        for part in version.feature_inputs
        if (found := sorted(set(revisions[part.table]) - {part.revision}))
    ]
    if others:
        warnings.warn(
            f"{version.reference} learned from {listed(others)}, so its predictions may "
            "be worse; train it again.",
            FeatureStoreWarning,
            stacklevel=2,
        )


def _parsed(kind: type[Parsed], fields: Mapping[str, Any]) -> Parsed:
    """Return a dataclass from its stored fields, with JSON's lists turned back into tuples."""
    frozen = {key: tuple(each) if isinstance(each, list) else each for key, each in fields.items()}
    return from_stored(kind, frozen, "A model")
