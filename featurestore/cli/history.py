"""Commands on a store's versions."""

import typer

commands = typer.Typer()
