"""Commands that add recordings and labels."""

import typer

commands = typer.Typer()
