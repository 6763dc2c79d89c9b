"""The command that shows how a file is understood."""

import typer

commands = typer.Typer()
