"""Commands on a store's trained models."""

import typer

commands = typer.Typer()
