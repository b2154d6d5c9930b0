"""``fit``, ``check`` and ``compare``."""

from dataclasses import replace
from pathlib import Path

import click

from admbpy.cli.shared import finish, json_flag, out_flag, takes_method, takes_request, warn
from admbpy.engine.job import Job, Request
from admbpy.optimise.descent import Progress
from admbpy.output.progress import Display
from admbpy.results import store
from admbpy.results.assemble import Method, fit_job
from admbpy.results.check import Check
from admbpy.results.comparison import Comparison
from admbpy.results.fit import Fit
from admbpy.results.problems import UNSOUND


def fitted(job: Job, method: Method, progress: Progress | None = None) -> Fit:
    """Fit with progress. What is wrong with the input is said before a long fit, and the verdict after it."""
    warn(notice.message for notice in job.notices)
    with Display() as display:
        result = fit_job(job, method, progress or display.fitting)
    warn(problem.message for problem in result.problems if problem.kind in UNSOUND)
    return result


@click.command()
@takes_request()
@takes_method
@out_flag
@json_flag
def fit(request: Request, method: Method, out: Path | None, as_json: bool) -> None:
    """Fit MODEL to DATA."""
    if out is not None:
        store.check_folder(out)
    result = fitted(Job(request), method)
    finish(result, as_json, out, result.sound)


@click.command()
@takes_request()
@json_flag
def check(request: Request, as_json: bool) -> None:
    """Read the data and evaluate at the start, without fitting."""
    result = Check(Job(request))
    warn(problem.message for problem in result.problems)
    finish(result, as_json, None, result.sound)


@click.command()
@takes_request(switch=False)
@takes_method
@out_flag
@json_flag
def compare(request: Request, method: Method, out: Path | None, as_json: bool) -> None:
    """Fit MODEL in its standard and robust forms, side by side."""
    jobs = {"standard": Job(replace(request, robust=False)), "robust": Job(replace(request, robust=True))}
    for name in jobs if out is not None else ():
        store.check_folder(Path(out or "", name))
    result = Comparison({name: fitted(job, method) for name, job in jobs.items()})
    finish(result, as_json, out, all(fit.sound for fit in result.fits.values()))
