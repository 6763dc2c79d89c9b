"""Commands on a store's versions."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

import typer

import featurestore
from featurestore.cli import options
from featurestore.cli.output.console import print_json, print_rows, say
from featurestore.errors import counted, listed

if TYPE_CHECKING:
    from featurestore.store.query.diff import Diff, TableDiff

RECORDINGS_SHOWN = 10
COLUMNS_SHOWN = 6
WHEN = "A version, a tag or a time."

commands = typer.Typer()


class Droppable(enum.StrEnum):
    """What `drop` removes."""

    DATASET = "dataset"
    MODEL = "model"


@commands.command()
def log(
    limit: Annotated[int | None, typer.Option(metavar="N", help="Only the newest N.")] = None,
    json: options.Json = False,
    store: options.StorePath = None,
) -> None:
    """List the versions, newest first."""
    entries = featurestore.Store(store).log(limit)
    if json:
        print_json(entries)
        return
    rows = (
        [
            entry.version,
            entry.time,
            entry.operation if entry.readable else f"{entry.operation} (vacuumed)",
            entry.tags,
            entry.product_version,
            _in_words(entry.summary),
        ]
        for entry in entries
    )
    print_rows(["version", "time", "operation", "tags", "release", "summary"], rows)


@commands.command()
def tag(
    name: Annotated[str, typer.Argument(metavar="NAME", help="It starts with a letter.")],
    at: Annotated[
        str | None,
        typer.Option(metavar="VERSION|TAG|TIME", help="The version to name. Default: the newest."),
    ] = None,
    move: Annotated[bool, typer.Option("--move", help="Move a tag that exists.")] = False,
    delete: Annotated[bool, typer.Option("--delete", help="Remove the tag.")] = False,
    json: options.Json = False,
    store: options.StorePath = None,
) -> None:
    """Name a version, and keep it from vacuum."""
    result = featurestore.Store(store).tag(name, at, move=move, delete=delete)
    if json:
        print_json(result)
    else:
        say(f"{result.name} {'no longer names' if delete else 'names'} version {result.version}.")


@commands.command()
def diff(
    before: Annotated[str, typer.Argument(metavar="A", help=WHEN)],
    after: Annotated[str | None, typer.Argument(metavar="[B]", help="Default: the newest.")] = None,
    json: options.Json = False,
    store: options.StorePath = None,
) -> None:
    """Show the recordings added, changed and removed from A to B, and the columns that moved."""
    result = featurestore.Store(store).diff(before, after)
    if json:
        print_json(result)
    else:
        _print_diff(result)


@commands.command()
def restore(
    version: Annotated[str, typer.Argument(metavar="VERSION", help=WHEN)],
    json: options.Json = False,
    store: options.StorePath = None,
) -> None:
    """Make a new version with an older one's tables. Models, tags and erasures stay."""
    result = featurestore.Store(store).restore(version)
    if json:
        print_json(result)
    else:
        say(f"Version {result.version} has the tables of version {result.restored_version}.")


@commands.command()
def drop(
    kind: Annotated[Droppable, typer.Argument(metavar="dataset|model", help="What to drop.")],
    name: Annotated[str, typer.Argument(metavar="NAME", help="Its name.")],
    json: options.Json = False,
    store: options.StorePath = None,
) -> None:
    """Make a new version without a dataset, or remove a model for good."""
    result = featurestore.Store(store).drop(kind.value, name)
    if json:
        print_json(result)
        return
    say(f"Dropped the {result.kind} {result.name} in version {result.version}.")
    if kind is Droppable.DATASET:
        say(f"`featurestore restore {result.version - 1}` brings it back, until vacuum frees it.")


def _in_words(summary: Mapping[str, object]) -> str:
    return ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in summary.items())


def _print_diff(result: Diff) -> None:
    say(
        f"From version {result.from_version} to {result.to_version}: "
        f"{counted(result.added, 'recording')} added, "
        f"{result.changed:,} changed, {result.removed:,} removed."
    )
    if result.tables:
        say()
        print_rows(
            ["table", "rows before", "rows after", "recordings", "columns that moved"],
            (
                [t.table, t.rows_before, t.rows_after, t.recordings, _moved(t)]
                for t in result.tables
            ),
        )
    if len(result.recordings):
        say()
        first = result.recordings.slice(0, RECORDINGS_SHOWN).to_pylist()
        print_rows(result.recordings.column_names, (list(row.values()) for row in first))
    if (more := len(result.recordings) - RECORDINGS_SHOWN) > 0:
        say(f"and {more:,} more; --json lists them all.")


def _moved(table: TableDiff) -> str:
    names = [
        *(f"+{name}" for name in table.columns_added),
        *(f"-{name}" for name in table.columns_removed),
    ]
    others = [
        name for name in table.columns if name not in table.columns_added + table.columns_removed
    ]
    return listed([*names, *others], COLUMNS_SHOWN)
