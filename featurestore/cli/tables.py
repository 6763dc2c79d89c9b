"""Commands that read tables."""

import typer

commands = typer.Typer()
