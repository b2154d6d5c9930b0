"""The assessment subcommands of ``admbpy fisheries``."""

import click

COMMANDS: list[click.Command] = []
