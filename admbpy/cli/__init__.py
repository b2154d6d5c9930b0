"""The ``admbpy`` command."""

import gc
import importlib
import sys
from typing import NamedTuple, NoReturn

import click

from admbpy.cli.failures import explain
from admbpy.progress import URGENT
from admbpy.version import __version__


class _Listed(NamedTuple):
    module: str  # of this package, imported only when the command is used
    summary: str  # the first sentence of the command's own help, so that listing it imports nothing


_COMMANDS = {
    "fit": _Listed("fitting", "Fit MODEL to DATA."),
    "check": _Listed("fitting", "Read the data and evaluate at the start, without fitting."),
    "compare": _Listed("fitting", "Fit MODEL in its standard and robust forms, side by side."),
    "predict": _Listed("predicting", "Fit MODEL to DATA, and predict for the data in NEW."),
    "profile": _Listed("studies", "The likelihood profile and interval of a parameter or report."),
    "contour": _Listed("studies", "The joint likelihood region of two parameters or reports."),
    "bootstrap": _Listed("studies", "Refit data sets that are simulated from the fit, or resampled."),
    "simtest": _Listed("studies", "Simulate and refit, for bias and the coverage of intervals."),
    "jitter": _Listed("studies", "Fit from many starts, and count the distinct optima."),
    "sample": _Listed("studies", "Sample the posterior with NUTS."),
    "sweep": _Listed("studies", "Fit at each value of a fixed parameter or an option."),
    "retrospective": _Listed("studies", "Fit without the last years, and give Mohn's rho."),
    "new": _Listed("starting", "Write a commented NAME.py, and data that it fits."),
    "models": _Listed("starting", "List the built-in models and the data that they need."),
    "copy": _Listed("starting", "Copy a built-in model and its example data into FOLDER, to edit."),
    "bench": _Listed("bench", "Time MODEL on this device, with the compilation cache off."),
    "run": _Listed("executable", "Behave as an ADMB executable does."),
    "port": _Listed("port", "Write an ADMB template as Python, and check it against ADMB."),
    "fisheries": _Listed("fisheries.group", "Fisheries methods that are not likelihood fits."),
}
_WITHOUT_JAX = "starting"  # the module whose commands only list and copy files
_MARGINS = 6  # characters that click leaves around the two columns of a list


def _load_library() -> None:
    """Run the part of admbpy/__init__.py that waits in the command's own process. It switches JAX to float64.

    Importing makes many objects that last and little garbage, so the collector is kept from searching them, both
    meanwhile and afterwards. None of the user's code has run yet, so none of their files can be left open by that.
    """
    package = sys.modules["admbpy"]
    if hasattr(package, "fit"):
        return
    gc.disable()
    try:
        importlib.reload(package)
    finally:
        gc.freeze()
        gc.enable()


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = _COMMANDS[cmd_name].module
        if module != _WITHOUT_JAX:
            _load_library()
        return getattr(importlib.import_module(f"admbpy.cli.{module}"), cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        room = formatter.width - _MARGINS - max(map(len, _COMMANDS))
        stand_ins = {name: click.Command(name, help=listed.summary) for name, listed in _COMMANDS.items()}
        with formatter.section("Commands"):
            formatter.write_dl([(name, stand_in.get_short_help_str(room)) for name, stand_in in stand_ins.items()])

    def invoke(self, ctx: click.Context) -> object:
        token = URGENT.set(lambda message: click.echo(f"Warning: {message}", err=True))
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            explain(error)
            ctx.exit(2)
        finally:
            URGENT.reset(token)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="admbpy")
def command() -> None:
    """Fit a model file to data, and get estimates, standard errors and a verdict.

    MODEL is a .py file, an ADMB .tpl or a built-in name. Exit status: 0 a sound result; 1 not converged or a
    parameter undetermined; 2 bad input or a broken model file.
    """


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    command(prog_name="admbpy")
    sys.exit(0)
