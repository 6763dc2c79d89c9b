"""The command that shows how a file is understood."""

from typing import TYPE_CHECKING, Annotated

import typer

import featurestore
from featurestore.cli import options
from featurestore.cli.output.console import ExitStatus, note, print_json, print_rows, say
from featurestore.errors import counted, listed

if TYPE_CHECKING:
    from featurestore.api.inspection import Inspection

commands = typer.Typer()


@commands.command()
def inspect(
    file: Annotated[str, typer.Argument(help="A recording, or a folder for its first.")],
    lead: options.Lead = None,
    fs: options.Fs = None,
    unit: options.Unit = None,
    beats: options.Beats = None,
    leads: options.Leads = None,
    store: Annotated[str | None, typer.Option("--store", hidden=True)] = None,
    json: options.Json = False,
) -> None:
    """Show how a file is understood: format, channels, rate, unit and length."""
    found = featurestore.inspect(file, lead=lead, fs=fs, unit=unit, beats=beats, leads=leads)
    if json:
        print_json(found)
    else:
        _describe(found)
    if found.error:
        note(f"Error: {found.error}")
        raise typer.Exit(ExitStatus.ERROR)


def _describe(found: "Inspection") -> None:
    first_of = f"the first of {found.recordings:,}" if found.recordings > 1 else None
    facts = [("Recording", found.record_id, first_of), ("Files", listed(found.files, most=6), None)]
    if found.format:
        facts.append(("Format", found.format, None))
    if found.has_signal:
        facts += [
            ("Lead", found.lead or "", found.lead_from),
            ("Rate", f"{found.fs_hz:g} Hz", f"from {found.fs_from}"),
            ("Unit", found.unit or "not stated", found.unit_from and f"from {found.unit_from}"),
        ]
    if found.leads:
        derived = f"{', '.join(found.derived_leads)} derived" if found.derived_leads else None
        facts.append(("Leads", ", ".join(found.leads), derived))
    if found.n_beats is not None:
        facts.append(("Beats", f"{found.n_beats:,}", None if found.has_signal else "no signal"))
    if found.n_samples is not None:
        start = found.recorded_at and f"{found.recorded_at:%Y-%m-%d %H:%M:%S} UTC"
        samples = counted(found.n_samples, "sample") if found.has_signal else None
        facts += [
            ("Length", f"{found.duration_s:,.1f} s", samples),
            ("Recorded", start or "not stated", None),
        ]
    for name, value, remark in facts:
        say(f"{name:<10} {value}" + (f" ({remark})" if remark else ""))
    if found.channels:
        say()
        print_rows(
            ["channel", "unit", "fs_hz"], [(c.name, c.unit, c.fs_hz) for c in found.channels]
        )
    for text in found.notes:
        note(f"Note: {text}")
