"""The `featurestore` command: its subcommands, and how errors become sentences and statuses."""

import io
import logging
import sys
import warnings
from typing import Annotated

import typer

import featurestore
from featurestore.cli.commands import (
    demo,
    extraction,
    history,
    inspection,
    jobs,
    labels,
    maintenance,
    models,
    registry,
    reports,
    serving,
    tables,
)
from featurestore.cli.output.console import ExitStatus, manner, note, say, warn
from featurestore.errors import FeatureStoreError, FeatureStoreWarning, UsageError
from featurestore.execution.signals import sigterm_as_interrupt

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
PANELS = {
    "Extract": (demo, extraction, labels, inspection),
    "Query": (tables, reports),
    "Models": (models, registry, serving),
    "Jobs": (jobs,),
    "History and maintenance": (history, maintenance),
}
for panel, modules in PANELS.items():
    for module in modules:
        for command in module.commands.registered_commands:
            command.rich_help_panel = panel
        app.add_typer(module.commands)


def _print_version(wanted: bool) -> None:
    if wanted:
        say(f"featurestore {featurestore.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Extract ECG features once, query them with SQL, and train rhythm classifiers on them."""


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        (warn if record.levelno >= logging.WARNING else note)(record.getMessage())


def _show_warning(message: Warning | str, *_where: object) -> None:
    warn(f"Warning: {message}")


def main(arguments: list[str] | None = None) -> None:
    """Run one command and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not lose a result.
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, notes = logging.getLogger("featurestore"), _Notes()
    logger.setLevel(logging.INFO)
    logger.addHandler(notes)
    try:
        with warnings.catch_warnings(), sigterm_as_interrupt():
            warnings.simplefilter("always", FeatureStoreWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            app(arguments, prog_name="featurestore")
    except (FeatureStoreError, OSError) as error:
        warn(f"Error: {error}")
        sys.exit(ExitStatus.WRONG_CALL if isinstance(error, UsageError) else ExitStatus.ERROR)
    finally:
        logger.removeHandler(notes)
        manner.quiet = manner.stamped = False
