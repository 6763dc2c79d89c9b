"""Commands for jobs that run unattended."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import featurestore
from featurestore.cli import options
from featurestore.cli.commands.models import Model
from featurestore.cli.output.console import (
    ExitStatus,
    Quiet,
    manner,
    note,
    print_json,
    print_rows,
    say,
    warn,
)
from featurestore.cli.output.progress import progress_bar
from featurestore.errors import counted, listed

if TYPE_CHECKING:
    from featurestore.workflows.runs import Run

commands = typer.Typer()

JobStore = Annotated[
    str | None,
    Option(
        "--store",
        metavar="PATH",
        help="The store. Default: the job's, else FEATURESTORE_PATH, else ./store.",
    ),
]


@commands.command()
def run(
    job: Annotated[Path, Argument(metavar="JOB.toml", help="The job file.")],
    if_due: Annotated[
        bool, Option("--if-due", help="Only if its schedule has come due since its last run.")
    ] = False,
    store: JobStore = None,
    quiet: Quiet = False,
    as_json: options.Json = False,
) -> None:
    """Run a job once: extract, label, train, gate, check drift, score and report.

    The exit status is 4 if the gate refused a model, else 3 if some recordings failed.
    """
    manner.quiet, manner.stamped = quiet, True
    with progress_bar("Extracting") as progress:
        shown = None if quiet else progress
        result = featurestore.Store(store).run(job, if_due=if_due, progress=shown)
    if as_json:
        print_json(result)
    if result is None:
        note(f"{job} is not due.")
        return
    status = ExitStatus.SOME_FAILED if result.failed else ExitStatus.DONE
    if result.status == "refused":
        status = ExitStatus.REFUSED
    if status and (quiet or as_json):
        warn(_outcome(result))
    elif not as_json:
        say(_outcome(result))
    raise typer.Exit(status)


def _outcome(run: "Run") -> str:
    refused = [step.of for step in run.steps if step.status == "refused"]
    sentences = [f"{run.job}, run {run.number}: {run.status}."]
    if refused:
        sentences.append(f"The gate refused {listed(refused)}.")
    if run.failed:
        sentences.append(f"{counted(run.failed, 'recording')} failed.")
    elif all(step.status == "skipped" for step in run.steps):
        sentences.append("There was nothing to do.")
    return " ".join([*sentences, f"The store is at version {run.version}."])


@commands.command()
def schedule(
    jobs: Annotated[list[Path], Argument(metavar="JOB.toml...", help="The job files.")],
    store: JobStore = None,
    quiet: Quiet = False,
) -> None:
    """Run jobs at their times, until SIGTERM or Ctrl-C."""
    manner.quiet, manner.stamped = quiet, True
    featurestore.Store(store).schedule(jobs, quiet=quiet)


@commands.command()
def runs(
    job: Annotated[str | None, Argument(help="A job's name or file. Default: all jobs.")] = None,
    limit: Annotated[int, Option(metavar="N", help="The newest N of each job.")] = 20,
    store: JobStore = None,
    as_json: options.Json = False,
) -> None:
    """Show what the runs of jobs did, newest first."""
    found = featurestore.Store(store).runs(job, limit=limit)
    if as_json:
        print_json(found)
        return
    rows: list[list[object]] = []
    for each in found:
        worked = [step for step in each.steps if step.status != "skipped"]
        lines = [f"{step.name}: {step.detail}" for step in worked] or [""]
        rows.append([each.job, each.number, each.started_at, each.status, lines[0]])
        rows += [[None, None, None, None, line] for line in lines[1:]]
    print_rows(["job", "run", "started_at", "status", "steps"], rows)


@commands.command()
def drift(
    model: Model,
    dataset: Annotated[
        str | None, Option(metavar="NAME", help="The new recordings. Default: the model's dataset.")
    ] = None,
    where: Annotated[
        str | None, Option(metavar="SQL", help="Only these rows of the view `features`.")
    ] = None,
    store: options.StorePath = None,
    as_json: options.Json = False,
) -> None:
    """Compare recordings that a model didn't learn from with those it did."""
    found = featurestore.Store(store).drift(model, dataset=dataset, where=where)
    if as_json:
        print_json(found)
        return
    say(str(found))
    if found.shifts:
        say()
        rows = [
            [each.kind, each.name, each.trained, each.new, each.distance] for each in found.shifts
        ]
        print_rows(["kind", "name", "trained", "new", "distance"], rows)


@commands.command()
def template(
    name: Annotated[str | None, Argument(help="Which one. Default: list them.")] = None,
) -> None:
    """Print a ready job file, or an example for cron, systemd or a cluster."""
    say(featurestore.Store.template(name).rstrip("\n"))
