"""Commands that train and use a model."""

import typer

commands = typer.Typer()
