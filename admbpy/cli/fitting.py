"""``fit``, ``check`` and ``compare``."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from admbpy import api
from admbpy.cli.flags import debug_flag, json_flag
from admbpy.cli.shared import check_out, finish, out_flag, show_json, takes_method, takes_request, wants_report, warn
from admbpy.cli.watching import watchable
from admbpy.errors import FitWarning, InputError
from admbpy.files import same_file
from admbpy.fitting.search import Progress
from admbpy.objectives.job import Job, Request
from admbpy.progress import Display
from admbpy.record import derived
from admbpy.record.assemble import Method, fit_job
from admbpy.record.fit import FitRecord
from admbpy.record.problems import ABOUT_ERRORS, ABOUT_LIKELIHOOD, UNSOUND
from admbpy.report import saving
from admbpy.report.names import MAIN
from admbpy.results.comparison import Comparison
from admbpy.results.fit import Fit
from admbpy.results.result import Result


def fitted(job: Job, method: Method, progress: Progress | None = None) -> FitRecord:
    """Fit with progress. What is wrong with the input is said before a long fit, and the verdict after it."""
    warn(notice.message for notice in job.notices)
    with Display() as display:
        record = fit_job(job, method, progress or display.fitting)
    warn(problem.message for problem in record.problems if problem.kind in UNSOUND | ABOUT_ERRORS | ABOUT_LIKELIHOOD)
    return record


@click.command()
@watchable
@takes_request()
@takes_method
@click.option("--bias-correction", is_flag=True, help="Random effects: give each report's mean given the data.")
@click.option("--laplace-check", is_flag=True, help="Random effects: check the approximation.")
@click.option("--one-step-residuals", is_flag=True, help="Random effects: one-step-ahead residuals.")
@out_flag
@json_flag
def fit(request: Request, method: Method, out: Path | None, as_json: bool, **studies: bool) -> None:
    """Fit MODEL to DATA."""
    job = Job(request)
    check_out(out, job, filter(studies.get, studies))
    if any(studies.values()):
        from admbpy.studies.effects import require_effects

        require_effects(job)
    result = Fit(fitted(job, method), job)
    makers: dict[str, Callable[[], Result]] = {
        "bias_correction": result.bias_correction,
        "laplace_check": partial(result.laplace_check, seed=method.seed),
        "one_step_residuals": partial(result.one_step_residuals, seed=method.seed),
    }
    try:
        for name in filter(studies.get, makers):
            if not result.converged:
                warn([f"--{name.replace('_', '-')} is left out, since the fit has not converged."])
                continue
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                warn(problem.message for problem in makers[name]().problems)
    except (InputError, KeyboardInterrupt):
        with contextlib.suppress(click.exceptions.Exit):  # the fit is not lost with its study
            finish(_WithStudies(result), as_json, out, False)
        raise
    finish(_WithStudies(result), as_json, out, result.sound)


@dataclass
class _WithStudies:
    """A fit that prints its studies after itself."""

    fit: Fit

    def to_dict(self) -> dict[str, Any]:
        return self.fit.to_dict() | {key: study.to_dict() for key, study in self.fit.studies.items()}

    def save(self, folder: Path, *, report: bool) -> None:
        self.fit.save(folder, report=report)

    def __str__(self) -> str:
        return "\n\n".join(map(str, [self.fit, *self.fit.studies.values()]))


@click.command()
@watchable
@takes_request()
@json_flag
def check(request: Request, as_json: bool) -> None:
    """Read the data and evaluate at the start, without fitting."""
    from admbpy.studies import check as checking

    record = checking.check(Job(request))
    warn(problem.message for problem in record.problems)
    if as_json:
        show_json(derived.check_dict(record))
    else:
        from admbpy.report.text import check_text

        click.echo(check_text(record))
    click.get_current_context().exit(0 if derived.gradient_agrees(record) else 1)


class _Compare(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Saved fits, in place of MODEL and DATA, go to a command of their own."""
        saved = any(Path(arg, MAIN).is_file() for arg in args[:1])
        ctx.meta["compare"] = _compare_saved if saved else self
        return click.Command.parse_args(ctx.meta["compare"], ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        return click.Command.invoke(ctx.meta["compare"], ctx)


@click.command()
@click.argument("folders", nargs=-1)
@out_flag
@json_flag
@debug_flag
def _compare_saved(folders: tuple[str, ...], out: Path | None, as_json: bool) -> None:
    names = [Path(folder).resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = [f"{name}_{i}" for i, name in enumerate(names, 1)]
    if out is not None:
        # A fit may be saved again in its own folder, but not in the place of another that is being compared.
        moved = [folder for name, folder in zip(names, folders, strict=True) if not same_file(Path(folder), out / name)]
        inputs = [Path(folder, MAIN) for folder in moved]
        saving.check_for_comparison(out, names, inputs, effects=False, report=wants_report())
    result = Comparison({name: api.load(folder) for name, folder in zip(names, folders, strict=True)})
    finish(result, as_json, out, all(fit.sound for fit in result.fits.values()))


@click.command(cls=_Compare)
@takes_request(switch=False)
@takes_method
@out_flag
@json_flag
def compare(request: Request, method: Method, out: Path | None, as_json: bool) -> None:
    """Fit MODEL in its standard and robust forms, side by side.

    Or give the folders of two or more saved fits, for the same table and likelihood-ratio tests.
    """
    jobs = {"standard": Job(replace(request, robust=False)), "robust": Job(replace(request, robust=True))}
    if out is not None:
        effects = jobs["standard"].objective.has_random_effects
        saving.check_for_comparison(out, jobs, request.inputs(), effects=effects, report=wants_report())
    result = Comparison({name: Fit(fitted(job, method), job) for name, job in jobs.items()})
    finish(result, as_json, out, all(fit.sound for fit in result.fits.values()))
