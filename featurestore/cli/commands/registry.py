"""Commands on a store's trained models."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import featurestore
from featurestore.cli import options
from featurestore.cli.commands.models import Datasets, Model, Where, datasets_option
from featurestore.cli.output.console import print_json, print_rows, say
from featurestore.cli.output.progress import progress_bar
from featurestore.errors import counted

if TYPE_CHECKING:
    from featurestore.models.metrics import Metrics
    from featurestore.models.version import ModelVersion

commands = typer.Typer()


@commands.command()
def models(
    model: Annotated[
        str | None,
        Argument(metavar="[MODEL[@VERSION]]", help="One model, or the whole lineage of a version."),
    ] = None,
    store: options.StorePath = None,
    as_json: options.Json = False,
) -> None:
    """List the versions of models, with their scores, aliases and lineage."""
    from featurestore.models.evaluation.display import lineage_summary

    opened = featurestore.Store(store)
    versions = opened.models(model)
    if as_json:
        print_json(versions)
    elif not versions:
        say("There is no model yet; make one with `featurestore train NAME`.")
    elif model and "@" in model:
        say(lineage_summary(versions[0]))
    else:
        header = ["model", "trained", "dataset", "store", "learner", "features", "metric"]
        print_rows([*header, "hold-out", "cv", "state"], map(_row, versions))
        if model and (moves := opened.promotions(model)):
            say()
            print_rows(
                ["promoted", "champion", "before", "why"],
                ([move.promoted_at, move.version, move.previous, move.reason] for move in moves),
            )


@commands.command()
def promote(
    model: Annotated[str, Argument(metavar="MODEL@VERSION", help="The new champion.")],
    store: options.StorePath = None,
    as_json: options.Json = False,
) -> None:
    """Make a version its model's champion. Promoting an older one is the rollback."""
    move = featurestore.Store(store).promote(model)
    if as_json:
        print_json(move)
    elif move.previous == move.version:
        say(f"{move.model}@{move.version} is the champion already.")
    else:
        before = f", in place of {move.model}@{move.previous}" if move.previous else ""
        say(f"{move.model}@{move.version} is now the champion{before}.")


@commands.command()
def compare(
    models: Annotated[
        list[str], Argument(metavar="MODEL...", help="The models; the first is the baseline.")
    ],
    dataset: Annotated[Datasets, datasets_option("Default: the first model's own.")] = None,
    where: Where = None,
    at: options.At = None,
    store: options.StorePath = None,
    as_json: options.Json = False,
) -> None:
    """Score models side by side, on recordings that none of them has learned from."""
    comparison = featurestore.Store(store).compare(models, dataset=dataset, where=where, at=at)
    if as_json:
        print_json(comparison)
    else:
        say(str(comparison))


@commands.command()
def score(
    model: Model,
    dataset: Annotated[Datasets, datasets_option("Default: the model's own.")] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    dashboard: options.Dashboard = False,
    store: options.StorePath = None,
    as_json: options.Json = False,
) -> None:
    """Write a model's predictions for a stored dataset to the table `predictions`."""
    with progress_bar("Scoring") as progress:
        done = featurestore.Store(store).score(
            model,
            dataset=dataset,
            workers=workers,
            scheduler=scheduler,
            dashboard=dashboard,
            progress=progress,
        )
    if as_json:
        print_json(done)
    else:
        say(
            f"{done.model} scored {counted(done.scored, 'segment')} of {done.dataset}; "
            f"{done.skipped:,} had its prediction already. The store is at version {done.version}."
        )


@commands.command()
def export(
    model: Model,
    output: Annotated[Path, Option("--output", metavar="FILE.onnx", help="The file to write.")],
    store: options.StorePath = None,
    as_json: options.Json = False,
) -> None:
    """Write a model as an ONNX file, after checking it in onnxruntime."""
    done = featurestore.Store(store).export(model, output)
    if as_json:
        print_json(done)
    else:
        say(
            f"Wrote {done.model} to {done.output} ({done.size_bytes / 1e3:,.0f} kB). On "
            f"{counted(done.rows_checked, 'row')}, onnxruntime gave the same predictions, "
            f"within {done.largest_difference:.1e}."
        )


def _row(version: ModelVersion) -> list[object]:
    lineage, scores = version.lineage, version.holdout or version.cv
    return [
        version.reference,
        f"{version.created_at:%Y-%m-%d %H:%M}",
        version.dataset,
        lineage.store_version,
        version.learner,
        ",".join(lineage.options.features),
        scores.headline if scores else None,
        _headline(version.holdout, scores),
        _headline(version.cv, scores),
        version.states,
    ]


def _headline(metrics: Metrics | None, named_by: Metrics | None) -> str | None:
    value = getattr(metrics, named_by.headline) if metrics and named_by else None
    return None if value is None else f"{value:.3f}"
