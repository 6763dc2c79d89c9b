"""Commands that keep a store small, whole and private."""

import typer

commands = typer.Typer()
