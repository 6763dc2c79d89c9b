"""An evaluation, and how scores look in a terminal and in a notebook."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from featurestore.errors import counted, listed
from featurestore.models.metrics import Metrics
from featurestore.models.metrics.scores import CONFIDENCE, NO_PREDICTION_KEY, ClassScores
from featurestore.models.tasks import (
    REGRESSION,
)
from featurestore.models.version import ModelVersion

METRIC_TITLES = {
    "challenge_score": "Challenge score",
    "macro_f1": "Macro F1",
    "accuracy": "Accuracy",
    "macro_auroc": "Macro AUROC",
    "macro_average_precision": "Macro average precision",
    "mae": "MAE",
    "rmse": "RMSE",
    "r2": "R²",
}
# The scores of each class, in two tables: of the labels, and of the probabilities.
CLASS_TITLES = (
    {"precision": "precision", "recall": "recall", "specificity": "specificity", "f1": "F1"},
    {
        "auroc": "AUROC",
        "average_precision": "average precision",
        "calibration_error": "calibration error",
    },
)

Grid = list[list[str]]
"""A table of text whose first row is its header, and whose first column names the rows."""


class Displayable(ABC):
    """A result that prints as a title, tables and sentences, and shows so in a notebook."""

    def __repr__(self) -> str:
        return "\n\n".join(
            [
                self._title(),
                *(part if isinstance(part, str) else as_text(part) for part in self._parts()),
            ]
        )

    def _repr_html_(self) -> str:
        return "".join(
            f"<p>{html.escape(part)}</p>" if isinstance(part, str) else _as_html(part)
            for part in [self._title(), *self._parts()]
        )

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _parts(self) -> list[Grid | str]: ...


@dataclass(frozen=True)
class Mistake:
    """A case whose label isn't the model's prediction, and how sure the model was.

    Several labels stand with commas between them. A regression has numbers, and no probability.
    """

    record_id: str
    segment: int
    start_s: float
    label: str
    predicted: str
    probability: float | None
    dataset: str


@dataclass(frozen=True)
class Leakage:
    """The scored cases that are no fair test, since a model has learned from their like.

    Attributes:
        count: How many share a signal or a subject id with the training rows.
        same_signal: How many are of a recording with the samples of a training recording.
        same_subject: How many have the subject id of one.
        unchecked_recordings: Recordings of either side whose samples have no hash yet.
        scores_without: The scores of the other cases; None if those are all of them, or none.
    """

    count: int
    same_signal: int
    same_subject: int
    unchecked_recordings: int
    scores_without: Metrics | None

    def sentence(self, scored: int, unit: str) -> str:
        """Return what was found among so many scored cases, in words."""
        text = f"No scored {unit} shares a signal or a subject id with the training rows."
        if self.count:
            text = (
                f"Leakage: {self.count:,} of {counted(scored, unit)} scored share a signal "
                f"({self.same_signal:,}) or a subject id ({self.same_subject:,}) with the "
                "training rows"
            ) + (", which leaves no fair test." if self.count == scored else ".")
        if self.unchecked_recordings:
            text += (
                f" Of {counted(self.unchecked_recordings, 'recording')} from an older release, "
                "only copies of whole files can be found; extract them again."
            )
        return text


@dataclass(frozen=True, repr=False)
class Evaluation(Displayable, Metrics):
    """A model version's scores on a dataset.

    Attributes:
        model: The version, as `name@number`.
        dataset: The dataset that it was scored on, or several as "a,b".
        store_version: The version of the store that the rows and labels are from.
        held_out: Whether the rows are its hold-out, rather than rows outside its cohort.
        unit: What `count` counts: segments or frames.
        mistakes: The wrong predictions that it was surest of, if they were asked for.
        leakage: The scored cases that share a signal or a subject id with the training rows.
        by: The column that the subgroups go by, if one was given.
        subgroups: The scores for each of its values; "" stands for null.
    """

    model: str
    dataset: str
    store_version: int
    held_out: bool
    unit: str
    mistakes: tuple[Mistake, ...]
    leakage: Leakage
    by: str | None
    subgroups: Mapping[str, Metrics]

    def _title(self) -> str:
        rows = "the hold-out" if self.held_out else "the labelled rows"
        return f"{self.model} on {rows} of {self.dataset}: {extent(self, self.unit)}"

    def _parts(self) -> list[Grid | str]:
        without = self.leakage.scores_without
        parts: list[Grid | str] = [
            scores_grid(self, without),
            self.leakage.sentence(self.count, self.unit),
            *class_grids(self, with_intervals=True),
        ]
        if self.confusion:
            parts.append(_confusion_grid(self))
        if self.by:
            parts.append(_subgroups_grid(self.by, self))
        return [*parts, _mistakes_grid(self.mistakes)] if self.mistakes else parts


def training_summary(version: ModelVersion) -> str:
    """Return what a version learned from, and the scores that were measured then."""
    lineage, counts = version.lineage, version.trained_on
    parts = [
        f"{version.reference}: {version.learner} on {counted(len(lineage.columns), 'column')} of "
        f"{listed(lineage.options.features)}, from {counted(counts['recordings'], 'recording')} "
        f"of {version.dataset} at store version {lineage.store_version}"
    ]
    folds = lineage.options.cv
    method = f"{folds} folds" if isinstance(folds, int) else f"leaving one {folds} out"
    tests = {f"Cross-validation, {method}": version.cv, "Hold-out": version.holdout}
    for title, metrics in tests.items():
        if metrics:
            heading = f"{title}: {extent(metrics, version.unit)}"
            parts += [
                f"{heading}\n{as_text(scores_grid(metrics))}",
                *map(as_text, class_grids(metrics)),
            ]
    return "\n\n".join(parts)


def lineage_summary(version: ModelVersion) -> str:
    """Return `training_summary`, and all else that is known of how the version was made."""
    lineage, options = version.lineage, version.lineage.options
    sets = (
        f"{part.definition or part.table} (version {part.revision})"
        for part in version.feature_inputs
    )
    factors = zip(version.classes, version.class_factors, strict=True)
    thresholds = zip(version.classes, version.thresholds, strict=False)
    facts = {
        "trained": f"{version.created_at:%Y-%m-%d %H:%M:%S} UTC, in {version.training_s:,.1f} s",
        "state": listed(version.states),
        "gate": " ".join(version.verdict.reasons) if version.verdict else None,
        "learned from": _settings(version.trained_on),
        "cohort": options.where or "every labelled row",
        "target": f"{options.target} ({version.task})",
        "feature sets": listed(sets),
        "leads": listed(lineage.leads),
        "hold-out": options.test_where or f"{options.holdout:g}",
        "vote": options.vote if lineage.grain != version.unit else None,
        "balance": options.balance,
        "class weights": _settings(
            {name: f"{factor:.3g}" for name, factor in factors if not version.thresholds}
        ),
        "thresholds": _settings({name: f"{threshold:.3g}" for name, threshold in thresholds}),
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
    text = counted(metrics.count, unit)
    if metrics.subjects != metrics.count:
        text += f" of {counted(metrics.subjects, 'subject')}"
    if metrics.unpredicted:
        text += f" ({metrics.unpredicted:,} with no prediction)"
    return text


def scores_grid(metrics: Metrics, without_leakage: Metrics | None = None) -> Grid:
    """Return each metric with its confidence interval."""
    grid = [["", "score", f"{CONFIDENCE * 100:g} % confidence interval"]]
    names = [name for name in METRIC_TITLES if name in metrics.intervals]
    grid += [
        [METRIC_TITLES[name], number(getattr(metrics, name)), interval(*metrics.intervals[name])]
        for name in names
    ]
    if without_leakage:
        column = ["without leakage", *(_with_interval(without_leakage, name) for name in names)]
        grid = [[*row, text] for row, text in zip(grid, column, strict=True)]
    return grid


def class_grids(metrics: Metrics, with_intervals: bool = False) -> list[Grid]:
    """Return each class's scores: with their intervals in two tables, else in one."""
    of_labels, of_probabilities = CLASS_TITLES
    tables = CLASS_TITLES if with_intervals else (of_labels | of_probabilities,)

    def cell(scores: ClassScores, name: str) -> str:
        return _with_interval(scores, name) if with_intervals else number(getattr(scores, name))

    return [
        [
            ["class", *titles.values(), "count"],
            *(
                [name, *(cell(scores, each) for each in titles), f"{scores.support:,}"]
                for name, scores in metrics.per_class.items()
            ),
        ]
        for titles in tables
        if metrics.per_class
    ]


def number(value: float | None) -> str:
    """Return a score as text."""
    return "" if value is None else f"{value:.3f}"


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


def _with_interval(scores: Metrics | ClassScores, name: str) -> str:
    if name not in scores.intervals:
        return ""
    return f"{number(getattr(scores, name))} ({interval(*scores.intervals[name])})"


def _subgroups_grid(column: str, evaluation: Evaluation) -> Grid:
    second = "rmse" if evaluation.task == REGRESSION else "macro_auroc"
    names = [evaluation.headline, "macro_f1" if evaluation.headline == second else second]
    rows = [
        [value or "(null)", f"{scores.count:,}", *(_with_interval(scores, name) for name in names)]
        for value, scores in evaluation.subgroups.items()
    ]
    return [[column, "count", *(METRIC_TITLES[name] for name in names)], *rows]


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
            number(each.probability),
        ]
        for each in mistakes
    ]
    return [["worst mistakes", "start_s", "label", "predicted", "probability"], *rows]


def _as_html(grid: Grid) -> str:
    def row(texts: list[str], tag: str) -> str:
        first, *others = map(html.escape, texts)
        return f"<tr><th>{first}</th>{''.join(f'<{tag}>{text}</{tag}>' for text in others)}</tr>"

    body = "".join(row(texts, "td") for texts in grid[1:])
    return f"<table><thead>{row(grid[0], 'th')}</thead><tbody>{body}</tbody></table>"
