"""The demo: the main job on simulated recordings, showing each command as it runs."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from featurestore.cli.output.console import say

commands = typer.Typer()

RECORDINGS = 400
QUERY = (
    "select label, count(*) as recordings, round(median(heart_rate_bpm)) as heart_rate_bpm, "
    "round(median(rmssd_ms)) as rmssd_ms from features group by label order by label"
)
TWELVE_LEAD_QUERY = (
    "select record_id, simulated_axis_deg, round(qrs_axis_deg) as qrs_axis_deg, "
    "round(global_qrs_ms) as qrs_ms, round(global_qt_ms) as qt_ms from features order by record_id"
)
REAL_DATA = """\
These recordings were simulated, so the scores say nothing about real ECG. For that, download
training2017.zip and REFERENCE-v3.csv from https://physionet.org/content/challenge-2017/1.0.0/,
unpack the first, and run:

  featurestore extract training2017 --labels REFERENCE-v3.csv
  featurestore train rhythm --cv 5"""


@commands.command()
def demo(
    context: typer.Context,
    folder: Annotated[
        Path, Option(metavar="PATH", help="Where the demo keeps everything that it makes.")
    ] = Path("featurestore-demo"),
    store: Annotated[
        str | None, Option(metavar="PATH", help="The store. Default: a new one in that folder.")
    ] = None,
) -> None:
    """Simulate recordings, then extract, query, train and evaluate."""
    from featurestore.workflows.demo import LABELS, write_simulated, write_twelve_leads

    recordings, store = folder / "simulated", store or str(folder / "store")
    say(f"Simulating {RECORDINGS} recordings in {recordings}: normal rhythm (N), atrial")
    say("fibrillation (A), ectopic beats (O) and noise (~).")
    write_simulated(recordings, RECORDINGS)
    steps = [
        ["extract", str(recordings), "--labels", str(recordings / LABELS)],
        ["query", QUERY],
        ["train", "demo", "--dataset", recordings.name],
        ["evaluate", "demo"],
        ["plot", "sim0001", "--output", str(folder / "sim0001.png")],
        ["report", "--output", str(folder / "report.html")],
    ]
    _show(context, steps, store)

    twelve = folder / "twelve-leads"
    say(f"\nSimulating 12-lead ECGs with known QRS axes in {twelve}.")
    write_twelve_leads(twelve)
    steps = [
        ["extract", str(twelve), "--leads", "all", "--labels", str(twelve / LABELS)],
        ["query", TWELVE_LEAD_QUERY],
        ["plot", "ecg1", "--output", str(folder / "ecg1.png")],
    ]
    _show(context, steps, str(folder / "twelve-leads-store"))
    say(f"\n{REAL_DATA}")


def _show(context: typer.Context, steps: list[list[str]], store: str) -> None:
    program = context.find_root().command
    for step in steps:
        arguments = [*step, "--store", store]
        say(f"\n$ featurestore {shlex.join(arguments)}")
        sys.stdout.flush()
        if status := program.main(arguments, "featurestore", standalone_mode=False):
            raise typer.Exit(status)
