"""The flags that commands have in common, and how a command ends."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn, Protocol

import click

from admbpy import api
from admbpy.cli.flags import debug_flag, remember
from admbpy.errors import FitWarning, InputError
from admbpy.files import json_text
from admbpy.objectives.job import Job, Request
from admbpy.record.assemble import HESSIANS, Method
from admbpy.report import saving
from admbpy.results.result import Result, save_result

Callback = Callable[..., object]  # a command's function, which click calls with its flags as keywords
Decorator = Callable[[Callback], Callback]


class Output(Protocol):
    """What a command prints and saves. ``str`` gives its text."""

    def to_dict(self) -> dict[str, Any]: ...

    def save(self, folder: Path, *, report: bool) -> None: ...


def stacked(*decorators: Decorator) -> Decorator:
    """One decorator that acts as these would, written one above the other."""

    def decorate(function: Callback) -> Callback:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


out_flag = stacked(
    click.option("--out", metavar="DIR", type=click.Path(path_type=Path), help="Save the results here."),
    click.option("--no-report", is_flag=True, expose_value=False, callback=remember, help="Save no report.html."),
)
set_flag = click.option("--set", "settings", multiple=True, metavar="OPTION=V", help="Give an option a value.")


def assignment(text: str, flag: str) -> tuple[str, str]:
    """Split ``NAME=V``. A label in brackets may hold an equals sign of its own."""
    at = text.find("=")
    if "]=" in text and text.find("[") < at:
        at = text.find("]=") + 1
    if at < 1:
        raise InputError(f"{flag} takes NAME=VALUE, not '{text}'.")
    return text[:at].strip(), text[at + 1 :].strip()


def options_of(settings: Iterable[str]) -> dict[str, str]:
    return dict(assignment(text, "--set") for text in settings)


def _valued(text: str, flag: str) -> dict[str, float]:
    name, value = assignment(text, flag)
    try:
        return {name: float(value)}
    except ValueError:
        raise InputError(f"{flag} {name}: '{value}' is not a number. Use a decimal point.") from None


def takes_request(*, switch: bool = True, data_required: bool = False) -> Decorator:
    """Adds MODEL, DATA and the flags that say what to fit, and passes them on as ``request``."""

    def decorate(function: Callback) -> Callback:
        @functools.wraps(function)
        def command(
            *,
            model: str,
            data: str | None,
            start: tuple[str, ...],
            fix: tuple[str, ...],
            free: tuple[str, ...],
            settings: tuple[str, ...],
            device: str | None,
            last_phase: int | None,
            strict: bool,
            robust: bool = False,
            standard: bool = False,
            **rest: object,
        ) -> object:
            if robust and standard:
                raise InputError("Choose --robust or --standard. admbpy compare fits both.")
            starts: list[api.StartLike] = [
                _valued(s, "--start") if "=" in s and not Path(s).exists() else s for s in start
            ]
            fixed: dict[str, float | None] = {}
            for text in fix:
                has_value = "=" in text and not text.endswith("]")
                fixed |= _valued(text, "--fix") if has_value else {text: None}
            switch = robust if robust or standard else None
            options = options_of(settings)
            click.get_current_context().meta["stdout"] = sys.stdout
            with contextlib.redirect_stdout(sys.stderr if rest.get("as_json") else sys.stdout):  # the model may print
                request = api.request(model, data, switch, starts, fixed, free, options, device, last_phase, strict)
                click.get_current_context().meta["request"] = request
                return function(request, **rest)

        switches = [
            click.option("--robust", is_flag=True, help="Swap each distribution for its robust form."),
            click.option("--standard", is_flag=True, help="Swap each distribution for its standard form."),
        ]
        return stacked(
            click.argument("model"),
            click.argument("data", required=data_required),
            *(switches if switch else []),
            click.option(
                "--start", multiple=True, metavar="FILE|NAME=V", help="Starts: a CSV, .pin, .par or saved fit."
            ),
            click.option("--fix", multiple=True, metavar="NAME[=V]", help="Hold a parameter, or NAME[label], fixed."),
            click.option("--free", multiple=True, metavar="NAME", help="Estimate a parameter that the model fixes."),
            set_flag,
            click.option("--device", type=click.Choice(["cpu", "gpu"]), help="By default JAX's first; for loops, cpu."),
            click.option("--last-phase", type=int, metavar="N", help="Stop after this phase."),
            click.option("--strict", is_flag=True, help="Values left unread in a .dat are an error."),
            debug_flag,
        )(command)

    return decorate


def takes_method(function: Callback) -> Callback:
    """Adds the flags that say how to fit, and passes them on as ``method``."""

    @functools.wraps(function)
    def command(
        request: Request, *, hessian: str, max_iterations: int | None, search: bool, seed: int, **rest: object
    ) -> object:
        return function(request, Method(hessian, max_iterations, search, seed), **rest)

    return stacked(
        click.option("--hessian", type=click.Choice(HESSIANS), default="auto", help="auto: differences, if accurate."),
        click.option("--max-iterations", type=int, metavar="N", help="For each phase."),
        click.option("--search", is_flag=True, help="Run a global search first."),
        click.option("--seed", type=int, default=0, help="For whatever draws random numbers."),
    )(command)


def warn(messages: Iterable[str]) -> None:
    for message in dict.fromkeys(messages):
        click.echo(f"Warning: {message}", err=True)


def show(result: Output, as_json: bool) -> None:
    if as_json:
        show_json(result.to_dict())
    else:
        click.echo(str(result))


def show_json(record: Mapping[str, object]) -> None:
    with contextlib.redirect_stdout(click.get_current_context().meta.get("stdout", sys.stdout)):
        click.echo(json_text(record))


def wants_report() -> bool:
    return not click.get_current_context().meta.get("no_report")


def check_out(out: Path | None, job: Job, studies: Iterable[str]) -> None:
    """Refuse before the fit, which may be long, if it could not be saved with the studies that have these keys."""
    if out is not None:
        effects = job.objective.has_random_effects
        saving.check_for_fit(out, studies, job.request.inputs(), effects=effects, report=wants_report())


def finish(result: Output, as_json: bool, out: Path | None, sound: bool, inputs: Sequence[Path] = ()) -> NoReturn:
    """Print before saving, so that a full disk does not lose the result; and save even if no one is reading.

    ``inputs`` are the files that a ``Result`` was made from. A fit knows its own.
    """
    try:
        show(result, as_json)
    finally:
        if out is not None:
            with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
                if isinstance(result, Result):
                    save_result(result, out, report=wants_report(), inputs=inputs)
                else:
                    result.save(out, report=wants_report())
            warn(str(warning.message) for warning in caught)
    click.get_current_context().exit(0 if sound else 1)
