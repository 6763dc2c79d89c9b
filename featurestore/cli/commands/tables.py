"""Commands that read tables."""

from typing import Annotated

import typer
from rich import filesize

import featurestore
from featurestore.cli import options
from featurestore.cli.output.console import print_json, print_rows, say
from featurestore.cli.output.formats import (
    FormatOption,
    JsonOption,
    OutputOption,
    choose_format,
    write_result,
)

commands = typer.Typer()


@commands.command()
def query(
    sql: Annotated[str, typer.Argument(metavar="SQL", help="A SELECT, in DuckDB's SQL.")],
    at: options.At = None,
    format_: FormatOption = None,
    output: OutputOption = None,
    json: JsonOption = False,
    store: options.StorePath = None,
) -> None:
    """Run SQL on the tables and the view `features`."""
    chosen = choose_format(format_, output, json)
    write_result(featurestore.Store(store).query(sql, at), chosen, output)


@commands.command()
def tables(
    at: options.At = None, json: options.Json = False, store: options.StorePath = None
) -> None:
    """List the tables, with the path and Delta version at which other engines read them."""
    found = featurestore.Store(store).tables(at)
    if json:
        print_json(found)
        return
    print_rows(
        ["table", "row per", "rows", "columns", "files", "size", "delta version", "path"],
        (
            [
                t.name,
                t.grain,
                t.rows,
                t.columns,
                t.files,
                filesize.decimal(t.size_bytes),
                t.delta_version,
                t.path,
            ]
            for t in found
        ),
    )
    say("\nThe view `features` joins records, segments, labels and the tables of segments.")


@commands.command()
def describe(
    table: Annotated[str, typer.Argument(metavar="TABLE", help="A table, or `features`.")],
    at: options.At = None,
    json: options.Json = False,
    store: options.StorePath = None,
) -> None:
    """List a table's columns, and what each means."""
    columns = featurestore.Store(store).describe(table, at)
    if json:
        print_json(columns)
        return
    rows = ([column.name, column.type, column.description] for column in columns)
    print_rows(["column", "type", "description"], rows)
