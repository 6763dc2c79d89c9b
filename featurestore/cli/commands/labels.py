"""The command that adds and corrects labels."""

from typing import Annotated

import typer
from typer import Argument

from featurestore.api.store import Store
from featurestore.cli import options
from featurestore.cli.output.console import print_json, say
from featurestore.errors import counted

commands = typer.Typer()


@commands.command()
def label(
    file: Annotated[str, Argument(help="A CSV or Excel file with a row for each label.")],
    store: options.StorePath = None,
    dataset: options.Dataset = None,
    as_json: options.Json = False,
    id_column: options.IdColumn = None,
    label_column: options.LabelColumn = None,
    subject_column: options.SubjectColumn = None,
    time_column: options.TimeColumn = None,
    start_column: options.StartColumn = None,
    end_column: options.EndColumn = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    span_clock: options.SpanClock = False,
    label_map: options.LabelMap = None,
    map_to: options.MapTo = None,
) -> None:
    """Add or correct labels, subjects and times. No feature is computed again."""
    result = Store(store).label(
        file,
        dataset,
        id_column=id_column,
        label_column=label_column,
        subject_column=subject_column,
        time_column=time_column,
        start_column=start_column,
        end_column=end_column,
        date_order=date_order,
        encoding=encoding,
        sheet=sheet,
        span_clock=span_clock,
        label_map=label_map,
        map_to=map_to,
    )
    if as_json:
        print_json(result)
    else:
        say(
            f"{result.dataset}: {counted(result.matched, 'recording')} matched, "
            f"{result.changed:,} changed, {result.labelled:,} labelled. "
            f"The store is at version {result.version}."
        )
