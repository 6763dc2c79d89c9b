"""An evaluation, and how scores look in a terminal and in a notebook."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from featurestore.errors import counted, listed
from featurestore.models.metrics import CONFIDENCE, NO_PREDICTION_KEY, Metrics
from featurestore.models.version import ModelVersion

METRIC_TITLES = {
    "challenge_score": "Challenge score",
    "macro_f1": "Macro F1",
    "accuracy": "Accuracy",
}

Grid = list[list[str]]
"""A table of text whose first row is its header, and whose first column names the rows."""


class Displayable(ABC):
    """A result that prints as a title and tables, and shows as the same in a notebook."""

    def __repr__(self) -> str:
        return "\n\n".join([self._title(), *map(as_text, self._grids())])

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._title())}</p>" + "".join(map(_as_html, self._grids()))

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _grids(self) -> list[Grid]: ...


@dataclass(frozen=True)
class Mistake:
    """A case whose label isn't the model's prediction, and how sure the model was."""

    record_id: str
    segment: int
    start_s: float
    label: str
    predicted: str
    probability: float


@dataclass(frozen=True, repr=False)
class Evaluation(Displayable, Metrics):
    """A model version's scores on a dataset.

    Attributes:
        model: The version, as `name@number`.
        dataset: The dataset that it was scored on.
        store_version: The version of the store that the rows and labels are from.
        held_out: Whether the rows are its hold-out, rather than all labelled ones.
        unit: What `count` counts: segments or frames.
        mistakes: The wrong predictions that it was surest of, if they were asked for.
    """

    model: str
    dataset: str
    store_version: int
    held_out: bool
    unit: str
    mistakes: tuple[Mistake, ...]

    def _title(self) -> str:
        rows = "the hold-out" if self.held_out else "every labelled row"
        return f"{self.model} on {rows} of {self.dataset}: {extent(self, self.unit)}"

    def _grids(self) -> list[Grid]:
        grids = [scores_grid(self), classes_grid(self), _confusion_grid(self)]
        return [*grids, _mistakes_grid(self.mistakes)] if self.mistakes else grids


def training_summary(version: ModelVersion) -> str:
    """Return what a version learned from, and the scores that were measured then."""
    lineage, counts = version.lineage, version.trained_on
    parts = [
        f"{version.reference}: {version.learner} on {counted(len(lineage.columns), 'column')} of "
        f"{listed(lineage.options.features)}, from {counted(counts['recordings'], 'recording')} "
        f"of {version.dataset} at store version {lineage.store_version}"
    ]
    folds = lineage.options.cv
    method = "leaving one subject out" if folds == "subject" else f"{folds} folds"
    tests = {f"Cross-validation, {method}": version.cv, "Hold-out": version.holdout}
    for title, metrics in tests.items():
        if metrics:
            heading = f"{title}: {extent(metrics, version.unit)}"
            parts += [f"{heading}\n{as_text(scores_grid(metrics))}", as_text(classes_grid(metrics))]
    return "\n\n".join(parts)


def lineage_summary(version: ModelVersion) -> str:
    """Return `training_summary`, and all else that is known of how the version was made."""
    lineage, options = version.lineage, version.lineage.options
    sets = (f"{part.definition or part.table} (version {part.revision})" for part in lineage.inputs)
    factors = zip(version.classes, version.class_factors, strict=True)
    facts = {
        "trained": f"{version.created_at:%Y-%m-%d %H:%M:%S} UTC, in {version.training_s:,.1f} s",
        "state": listed(version.states),
        "gate": " ".join(version.verdict.reasons) if version.verdict else None,
        "learned from": _settings(version.trained_on),
        "cohort": options.where or "every labelled row",
        "target": options.target,
        "feature sets": listed(sets),
        "leads": listed(lineage.leads),
        "hold-out": f"{options.holdout:g}",
        "vote": options.vote if lineage.grain != version.unit else None,
        "balance": options.balance,
        "class weights": _settings({name: f"{factor:.3g}" for name, factor in factors}),
        "noise label": version.noise_label,
        "hyperparameters": _settings(version.parameters),
        "seed": str(options.seed),
        "libraries": _settings(lineage.libraries),
        "size": f"{version.size_bytes / 1e3:,.0f} kB",
    }
    width = max(map(len, facts))
    lines = (f"{name:{width}}  {text}" for name, text in facts.items() if text)
    return training_summary(version) + "\n\n" + "\n".join(lines)


def extent(metrics: Metrics, unit: str) -> str:
    """Return what was scored: "1,200 segments", and of how many subjects if those are fewer."""
    cases = counted(metrics.count, unit)
    if metrics.subjects == metrics.count:
        return cases
    return f"{cases} of {counted(metrics.subjects, 'subject')}"


def scores_grid(metrics: Metrics) -> Grid:
    """Return each metric with its interval."""
    rows = [
        [title, f"{getattr(metrics, name):.3f}", interval(*metrics.intervals[name])]
        for name, title in METRIC_TITLES.items()
        if name in metrics.intervals
    ]
    return [["", "score", f"{CONFIDENCE * 100:g} % confidence interval"], *rows]


def classes_grid(metrics: Metrics) -> Grid:
    """Return each class's scores."""
    rows = [
        [name, f"{of.precision:.3f}", f"{of.recall:.3f}", f"{of.f1:.3f}", f"{of.support:,}"]
        for name, of in metrics.per_class.items()
    ]
    return [["class", "precision", "recall", "F1", "count"], *rows]


def interval(low: float, high: float) -> str:
    """Return an interval as text."""
    return f"{low:.3f} to {high:.3f}"


def as_text(grid: Grid) -> str:
    """Return aligned columns: the first to the left, the others to the right."""
    cells = [[text if text.isprintable() else repr(text) for text in row] for row in grid]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])] for first, *others in cells
    ]
    return "\n".join("  ".join(line).rstrip() for line in lines)


def _settings(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())


def _confusion_grid(metrics: Metrics) -> Grid:
    predictions = next(iter(metrics.confusion.values()))
    header = ["(none)" if name == NO_PREDICTION_KEY else name for name in predictions]
    rows = [
        [name, *(f"{count:,}" for count in counts.values())]
        for name, counts in metrics.confusion.items()
    ]
    return [["label \\ predicted", *header], *rows]


def _mistakes_grid(mistakes: Sequence[Mistake]) -> Grid:
    rows = [
        [
            each.record_id,
            f"{each.start_s:.0f}",
            each.label,
            each.predicted,
            f"{each.probability:.3f}",
        ]
        for each in mistakes
    ]
    return [["surest mistakes", "start_s", "label", "predicted", "probability"], *rows]


def _as_html(grid: Grid) -> str:
    def row(texts: list[str], tag: str) -> str:
        first, *others = map(html.escape, texts)
        return f"<tr><th>{first}</th>{''.join(f'<{tag}>{text}</{tag}>' for text in others)}</tr>"

    body = "".join(row(texts, "td") for texts in grid[1:])
    return f"<table><thead>{row(grid[0], 'th')}</thead><tbody>{body}</tbody></table>"
