"""Commands that keep a store small, sound, and free of those who asked to be forgotten."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated

import typer
from rich import filesize

import featurestore
from featurestore.api.maintenance import KEEP_DAYS
from featurestore.cli import options
from featurestore.cli.output.console import ExitStatus, note, print_json, print_rows, say, warn
from featurestore.errors import FeatureStoreError, counted, listed

if TYPE_CHECKING:
    from featurestore.store.erasure.erase import EraseResult


DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would be done, and do nothing.")]

commands = typer.Typer()


@commands.command()
def compact(
    tables: Annotated[
        str | None, typer.Option(metavar="A,B", help="Only these tables. Default: all.")
    ] = None,
    json: options.Json = False,
    store: options.StorePath = None,
) -> None:
    """Merge small files, so that queries open fewer. No row changes."""
    result = featurestore.Store(store).compact(options.names(tables))
    if json:
        print_json(result)
    elif result.files_merged:
        say(
            f"Merged {result.files_merged:,} files into {result.files_written:,}, as version "
            f"{result.version}. Older versions keep the small ones until vacuum frees them."
        )
    else:
        say("There are no small files to merge.")


@commands.command()
def vacuum(
    keep_days: Annotated[
        float,
        typer.Option(metavar="DAYS", help="Keep a version for this long after it is replaced."),
    ] = KEEP_DAYS,
    dry_run: DryRun = False,
    json: options.Json = False,
    store: options.StorePath = None,
) -> None:
    """Free the files that no kept version, tag, model or running job needs."""
    result = featurestore.Store(store).vacuum(keep_days, dry_run=dry_run)
    if json:
        print_json(result)
        return
    say(
        f"{'Would remove' if dry_run else 'Removed'} {counted(result.versions_removed, 'version')} "
        f"and {counted(result.files_removed, 'file')}, {filesize.decimal(result.freed_bytes)}."
    )
    if result.running_jobs:
        note(
            f"Spared what {counted(result.running_jobs, 'job')} may still need; "
            "a job counts as dead after an hour of silence."
        )


@commands.command()
def verify(json: options.Json = False, store: options.StorePath = None) -> None:
    """Check every file that a version names, and list those that are missing or damaged."""
    result = featurestore.Store(store).verify()
    if json:
        print_json(result)
    elif result.ok:
        say(
            f"All is sound: {counted(result.files_checked, 'file')} of "
            f"{counted(result.versions_checked, 'version')}, "
            f"{filesize.decimal(result.checked_bytes)}."
        )
    else:
        print_rows(["problem", "path"], ([fault.problem, fault.path] for fault in result.faults))
    if result.unfinished_erasure:
        warn("Warning: an erasure hasn't deleted its files yet; run that `erase` again.")
    if not result.ok:
        warn(f"Error: found {counted(len(result.faults), 'fault')}; copy these from a backup.")
        raise typer.Exit(ExitStatus.ERROR)


@commands.command()
def erase(
    subject: Annotated[
        str | None, typer.Option(metavar="ID", help="Erase this subject and all their recordings.")
    ] = None,
    record: Annotated[str | None, typer.Option(metavar="ID", help="Erase this recording.")] = None,
    dataset: options.Dataset = None,
    yes: Annotated[bool, typer.Option("--yes", help="Don't ask first.")] = False,
    dry_run: DryRun = False,
    json: options.Json = False,
    store: options.StorePath = None,
) -> None:
    """Remove a subject or a recording from every version, for good."""
    handle = featurestore.Store(store)
    if not (yes or dry_run):
        planned = handle.erase(subject, record=record, dataset=dataset, dry_run=True)
        _confirm(planned)
        dataset = planned.dataset
    result = handle.erase(subject, record=record, dataset=dataset, dry_run=dry_run)
    if json:
        print_json(result)
        return
    say(_erasure_in_words(result))
    if not dry_run:
        note("Source files, exports and backups are beyond its reach: erase those yourself.")


def _confirm(planned: EraseResult) -> None:
    note(_erasure_in_words(planned))
    print("This can't be undone. Erase? [y/N] ", end="", file=sys.stderr, flush=True)
    try:
        answer = input()
    except (EOFError, OSError):
        answer = ""
        note("")
    if answer.strip().lower() not in ("y", "yes"):
        raise FeatureStoreError("Nothing was erased; answer y, or add --yes.")


def _erasure_in_words(result: EraseResult) -> str:
    erased, marked, deleted = (
        ("Would erase", "Would mark", "Would delete")
        if result.dry_run
        else ("Erased", "Marked", "Deleted")
    )
    recordings = counted(result.recordings, "recording")
    lines = [f"{erased} {recordings} of {result.dataset} from every version."]
    if result.models_marked:
        models = ", ".join(result.models_marked)
        lines.append(f"{marked} the models that were trained on them: {models}.")
    if result.models_deleted:
        models = ", ".join(result.models_deleted)
        lines.append(f"{deleted} the models that hold their samples: {models}.")
    if result.reassigned:
        lines.append(
            f"These once had that subject and now have another, so they stay: "
            f"{listed(result.reassigned)}. To erase one, use --record."
        )
    return "\n".join(lines)
