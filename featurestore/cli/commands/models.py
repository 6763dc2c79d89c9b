"""Commands that train and use a model."""

import contextlib
import json
from typing import Annotated, Any

import typer
from typer import Argument, Option

import featurestore
from featurestore.cli import options
from featurestore.cli.output.console import ExitStatus, note, print_json, say
from featurestore.cli.output.formats import (
    Format,
    FormatOption,
    JsonOption,
    OutputOption,
    choose_format,
    write_result,
)
from featurestore.cli.output.progress import progress_bar
from featurestore.errors import UsageError, counted
from featurestore.execution.options import DEFAULT_TIMEOUT_S
from featurestore.models.options import (
    DEFAULT_MAX_ROWS,
    LABEL_TARGET,
    Balance,
    SeveralLabels,
    Vote,
)

commands = typer.Typer()

ROWS, LEARNING, TESTING = "What to learn from", "How to learn", "How to test"
MOST_FAILURES_SHOWN = 5

Model = Annotated[
    str,
    Argument(
        metavar="MODEL[@VERSION|@ALIAS]",
        help="A bare name means the champion, else the newest version that no gate refused.",
    ),
]
Where = Annotated[
    str | None,
    Option("--where", metavar="SQL", help="Only rows of the view `features` that meet this."),
]


Datasets = list[str] | None


def datasets_option(default: str) -> Any:
    """Return `--dataset`, which takes several: with commas between them, or repeated."""
    return Option("--dataset", metavar="A,B", help=f"One dataset, or several. {default}")


def _option(panel: str, text: str, metavar: str | None = None) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel=panel)


@commands.command()
def train(
    model: Annotated[str, Argument(metavar="MODEL", help="The name of the model.")],
    dataset: Annotated[Datasets, datasets_option("Not needed where only one has labels.")] = None,
    features: Annotated[
        str | None,
        _option(
            ROWS, "Sets, SET.SUBSET, SET.COLUMN or labels.COLUMN. Default: the usual sets.", "A,B"
        ),
    ] = None,
    target: Annotated[
        str, _option(ROWS, "A column of the labels, or beats: a frame's annotated beats.", "NAME")
    ] = LABEL_TARGET,
    where: Annotated[
        str | None, _option(ROWS, "The cohort: a condition on the view `features`.", "SQL")
    ] = None,
    several_labels: Annotated[
        SeveralLabels,
        _option(ROWS, "Of several, use the first, skip them, or learn all: multi-label."),
    ] = "first",
    regression: Annotated[
        bool, Option("--regression", help="Predict the target as a number.", rich_help_panel=ROWS)
    ] = False,
    max_rows: Annotated[
        int, _option(ROWS, "Above so many rows, take a sample of whole subjects.", "N")
    ] = DEFAULT_MAX_ROWS,
    learner: Annotated[
        str,
        _option(
            LEARNING,
            "lightgbm, tree, adaboost-m2, forest, logistic, xgboost, mlp, knn-dtw, cnn or cnn-gru.",
            "NAME",
        ),
    ] = "lightgbm",
    param: Annotated[
        list[str] | None,
        _option(LEARNING, "A hyperparameter of the learner; repeatable.", "KEY=VALUE"),
    ] = None,
    search: Annotated[
        int, _option(LEARNING, "Try so many settings, inside the training folds.", "TRIALS")
    ] = 0,
    balance: Annotated[
        Balance | None, _option(LEARNING, "How rare classes are helped. Default: by learner.")
    ] = None,
    vote: Annotated[Vote, _option(LEARNING, "How a segment's windows decide.")] = "mean",
    noise_label: Annotated[
        str | None,
        _option(LEARNING, "The prediction for unusable segments. Default: ~ if a class.", "CLASS"),
    ] = None,
    seed: Annotated[int, _option(LEARNING, "Seeds the learner and the folds.", "N")] = 0,
    threads: Annotated[
        int | None, _option(LEARNING, "Threads to train with. Default: one a usable core.", "N")
    ] = None,
    holdout: Annotated[
        float | None,
        _option(TESTING, "Share of subjects to test on. Default: the model's, else 0.2.", "SHARE"),
    ] = None,
    test_where: Annotated[
        str | None, _option(TESTING, "Test on the rows that meet this, instead of a share.", "SQL")
    ] = None,
    cv: Annotated[
        str | None,
        _option(
            TESTING,
            "Cross-validate in K folds, or leaving out each subject or value.",
            "K|subject|COLUMN",
        ),
    ] = None,
    like: Annotated[
        str | None, Option(metavar="MODEL@VERSION", help="Repeat the training of this version.")
    ] = None,
    at: options.At = None,
    store: options.StorePath = None,
    as_json: options.Json = False,
) -> None:
    """Train a new version of a model on stored features."""
    from featurestore.models.evaluation.display import training_summary

    version = featurestore.train(
        model,
        store,
        dataset=dataset,
        features=features,
        learner=learner,
        parameters={key: _value(text) for key, text in _pairs("--param", param).items()},
        target=target,
        where=where,
        several_labels=several_labels,
        noise_label=noise_label,
        holdout=holdout,
        cv=int(cv) if cv and cv.isdecimal() else cv,
        vote=vote,
        balance=balance,
        search=search,
        max_rows=max_rows,
        seed=seed,
        regression=regression,
        test_where=test_where,
        threads=threads,
        at=at,
        like=like,
    )
    if as_json:
        print_json(version)
    else:
        say(training_summary(version))


@commands.command()
def evaluate(
    model: Model,
    dataset: Annotated[Datasets, datasets_option("Default: the model's own.")] = None,
    where: Where = None,
    rename: Annotated[
        list[str] | None,
        Option(metavar="LABEL=CLASS", help="Count a label as one of the model's; repeatable."),
    ] = None,
    mistakes: Annotated[
        int, Option(metavar="N", help="List the N wrong predictions that the model was surest of.")
    ] = 0,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Also score each site, sex, device or the like.")
    ] = None,
    at: options.At = None,
    store: options.StorePath = None,
    as_json: options.Json = False,
) -> None:
    """Score a model on its hold-out, or on another dataset."""
    evaluation = featurestore.evaluate(
        model,
        store,
        dataset=dataset,
        where=where,
        rename=_pairs("--rename", rename),
        mistakes=mistakes,
        by=by,
        at=at,
    )
    if as_json:
        print_json(evaluation)
    else:
        say(str(evaluation))


@commands.command()
def predict(
    model: Model,
    source: Annotated[
        str, Argument(metavar="SOURCE", help="A file, a folder, a glob or an s3:// address.")
    ],
    explain: Annotated[
        bool, Option("--explain", help="Give the features that moved each prediction most.")
    ] = False,
    summary: Annotated[
        bool, Option("--summary", help="Give a row a recording, with its AF episodes and burden.")
    ] = False,
    af_label: Annotated[
        str | None, Option(metavar="CLASS", help="The class that --summary takes for AF.")
    ] = None,
    labels: Annotated[
        str | None, Option(metavar="FILE", help="The columns of the labels that the model reads.")
    ] = None,
    id_column: options.IdColumn = None,
    format_: FormatOption = None,
    output: OutputOption = None,
    as_json: JsonOption = False,
    lead: Annotated[
        str | None,
        _option(
            options.READING, "The channel to read. Default: as for the model's dataset.", "NAME"
        ),
    ] = None,
    leads: options.Leads = None,
    beats: options.Beats = None,
    fs: options.Fs = None,
    unit: options.Unit = None,
    segment_s: Annotated[
        float | None,
        _option(
            options.READING,
            "Length of long recordings' segments. Default: as for the model's dataset.",
            "SECONDS",
        ),
    ] = None,
    split_above_s: Annotated[
        float | None,
        _option(options.READING, "Cut only longer recordings. Default: likewise.", "SECONDS"),
    ] = None,
    modules: options.Modules = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    dashboard: options.Dashboard = False,
    timeout_s: options.TimeoutS = DEFAULT_TIMEOUT_S,
    memory_limit: options.MemoryLimit = None,
    store: options.StorePath = None,
) -> None:
    """Predict for new recordings, a row for each segment."""
    from featurestore.cli.output.predictions import readable

    chosen = choose_format(format_, output, as_json)
    with progress_bar("Predicting") as progress:
        predictions = featurestore.predict(
            model,
            source,
            store,
            lead=lead,
            leads=leads,
            beats=beats,
            fs=fs,
            unit=unit,
            segment_s=segment_s,
            split_above_s=split_above_s,
            modules=modules or (),
            labels=labels,
            id_column=id_column,
            explain=explain,
            summary=summary,
            af_label=af_label,
            workers=workers,
            scheduler=scheduler,
            dashboard=dashboard,
            timeout_s=timeout_s,
            memory_limit=memory_limit,
            progress=progress,
        )
    write_result(readable(predictions) if chosen is Format.TABLE else predictions, chosen, output)
    if summary:
        note(
            "These episodes are only as fine as the segments. For onsets to the beat, and with no "
            "model, run `featurestore extract` and read the tables summary and episodes."
        )
    if errors := predictions["error"].drop_null().to_pylist():
        note(f"{counted(len(errors), 'recording')} failed:")
        for error in errors[:MOST_FAILURES_SHOWN]:
            note(f"  {error}")
        raise typer.Exit(ExitStatus.SOME_FAILED)


def _pairs(option: str, texts: list[str] | None) -> dict[str, str]:
    pairs = {}
    for text in texts or ():
        key, _, value = text.rpartition("=")
        if not key or not value:
            raise UsageError(f"{option} takes two things with = between them, not {text!r}.")
        pairs[key.strip()] = value.strip()
    return pairs


def _value(text: str) -> object:
    """Return a number or a truth value as one, and anything else as text."""
    with contextlib.suppress(ValueError):
        return float(text) if text.startswith(".") else json.loads(text.lower())
    return text
