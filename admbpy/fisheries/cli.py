"""``admbpy fisheries``."""

import click

from admbpy.fisheries.assessment import commands as assessment
from admbpy.fisheries.tagging import commands as tagging

fisheries = click.Group(
    "fisheries", [*tagging.COMMANDS, *assessment.COMMANDS], help="Fisheries methods that are not likelihood fits."
)
