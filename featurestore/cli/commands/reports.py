"""Commands that draw."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import featurestore
from featurestore.cli import options
from featurestore.cli.output.console import note

commands = typer.Typer()


@commands.command()
def plot(
    record: Annotated[str, Argument(help="A record_id in the store, or a recording's file.")],
    output: Annotated[Path, Option(metavar="FILE", help="The picture: .png, .svg or .pdf.")],
    dataset: options.Dataset = None,
    model: Annotated[
        str | None,
        Option(
            metavar="MODEL[@VERSION|@ALIAS]",
            help="Show its predictions. Default: the dataset's only model.",
        ),
    ] = None,
    start: Annotated[float, Option(metavar="SECONDS", help="Where the paper begins.")] = 0.0,
    duration: Annotated[
        float | None, Option(metavar="SECONDS", help="How much the paper shows. Default: 30.")
    ] = None,
    lead: options.Lead = None,
    fs: options.Fs = None,
    unit: options.Unit = None,
    leads: options.Leads = None,
    beats: options.Beats = None,
    store: options.StorePath = None,
) -> None:
    """Draw a recording on ECG paper, with its waves, intervals and predictions."""
    featurestore.Store(store).plot(
        record,
        output,
        dataset=dataset,
        model=model,
        start=start,
        duration=duration,
        lead=lead,
        fs=fs,
        unit=unit,
        leads=leads,
        beats=beats,
    )
    note(f"Wrote {output}.")


@commands.command()
def report(
    output: Annotated[Path, Option(metavar="FILE", help="The HTML file.")] = Path("report.html"),
    dataset: Annotated[str | None, Option(metavar="NAME", help="Only this dataset.")] = None,
    model: Annotated[str | None, Option(metavar="NAME", help="Only this model.")] = None,
    record: Annotated[
        str | None,
        Option(metavar="ID", help="Write this recording's page instead, as for a Holter."),
    ] = None,
    show_ids: Annotated[
        bool, Option("--show-ids", help="Include errors and cohorts, which may name subjects.")
    ] = False,
    store: options.StorePath = None,
) -> None:
    """Write one HTML page on the datasets and models, or on one recording."""
    featurestore.Store(store).report(
        output, dataset=dataset, model=model, show_ids=show_ids, record=record
    )
    note(f"Wrote {output}.")
