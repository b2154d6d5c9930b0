"""``run``: stand in for an ADMB executable."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from admbpy import api
from admbpy.cli import admb_flags, executable_studies
from admbpy.cli.fitting import fitted
from admbpy.cli.flags import json_flag
from admbpy.cli.shared import show, takes_method, takes_request, warn
from admbpy.errors import InputError, listing
from admbpy.files import Changes, Content, same_file
from admbpy.fitting.search import Progress
from admbpy.objectives.job import Job, Request
from admbpy.reading import Notice, Start, read_starts
from admbpy.record.assemble import Method
from admbpy.record.fit import FitRecord
from admbpy.report import admb
from admbpy.results.fit import Fit
from admbpy.template.loading import OPENER
from admbpy.template.parameters import Parameters


class _Executable(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["admb"] = admb_flags.split(args)
        return super().parse_args(ctx, ctx.meta["admb"].others)


@click.command(cls=_Executable)
@takes_request()
@takes_method
@json_flag
def run(request: Request, method: Method, as_json: bool) -> None:
    """Behave as an ADMB executable does.

    Reads MODEL.dat, and MODEL.pin if there is one. Writes MODEL.par, .std, .cor, .rep and admodel.cov into the
    current folder. For a .tpl or its translation, the .rep and any other files are those that the template writes,
    -mceval runs its mceval_phase() code, and it may have flags of its own.

    \b
    -ind FILE    the data              -nohess, -est   no standard errors
    -ainp FILE   the starts            -noest          no estimation
    -phase N     start in phase N      -maxfn N        iterations in each phase
    -iprint N    show every Nth step   -crit X         warn if the gradient ends above X
    -mcmc [N]    sample with NUTS      -mcsave K       write N / K draws to MODEL.psv
    -mcseed N    the sampler's seed    -mceval         reports at those draws, to MODEL_mceval.csv
    -lprof       profiles, to NAME.plt
    -nox, -hess_step [N] and memory flags such as -gbs are accepted, and change nothing.
    """
    ctx = click.get_current_context()
    given: admb_flags.Split = ctx.meta["admb"]
    flags = given.flags
    if memory := [flag for flag in flags if flag in admb_flags.MEMORY]:
        click.echo(f"Note: {listing(memory)} not needed, since admbpy has no buffers to size.", err=True)
    method = replace(
        method,
        hessian="none" if "-nohess" in flags or "-est" in flags else method.hessian,
        max_iterations=0 if "-noest" in flags else flags.get("-maxfn", method.max_iterations),
        first_phase=flags.get("-phase", 1),
    )
    template = None
    if hasattr(request.model.function, OPENER):
        from admbpy.cli.executable_template import TemplateRun  # the code for templates loads only when it is used

        template = TemplateRun(request, given, ctx.params["data"], quiet=as_json)
        job = template.job
    elif given.unknown:
        raise admb_flags.refusal(given.unknown[0])
    else:
        job = _job(request, flags, data_given=ctx.params["data"] is not None)
    _keep_data(job, job.request.source.files_used() if template is None else template.data_files())
    mceval = partial(executable_studies.mceval, job, request.model.name) if template is None else template.mceval
    if "-mceval" in flags and "-mcmc" not in flags:
        return mceval()
    record = fitted(job, method, _every(flags["-iprint"]) if "-iprint" in flags else None)
    fit = Fit(record, job)
    limits = np.atleast_1d(flags.get("-crit", np.inf))  # one for each phase, and the last serves for any after it
    if fit.max_gradient > limits[min(job.last_phase, len(limits)) - 1]:
        warn([f"The largest gradient is {fit.max_gradient:.2g}, which is above -crit."])
    warn(problem.message for problem in fit.problems if problem.kind == "at_bound")
    try:
        show(fit, as_json)
    finally:
        if template is None:
            _write(record, job, {".par": admb.par(record, job), ".rep": admb.rep(record)})
        else:
            with template.reporting(record) as par:
                _write(record, job, {".par": par}, template.outputs.labels())
    only_evaluated = method.max_iterations == 0 and method.hessian == "none"
    sound = fit.sound or only_evaluated
    if "-lprof" in flags:
        sound &= executable_studies.lprof(fit, record, as_json, None if template is None else template.profiled())
    if "-mcmc" in flags:
        as_saved = None if template is None else template.as_saved
        sound &= executable_studies.mcmc(fit, job, flags, request.model.name, as_json, as_saved)
        if "-mceval" in flags and "-mcsave" in flags:
            mceval()
    ctx.exit(0 if sound else 1)


def _beside(request: Request, suffix: str) -> Path | None:
    """In the current folder, or else with the model file."""
    name = request.model.name + suffix
    return next((path for path in (Path(name), Path(request.model.filename).parent / name) if path.is_file()), None)


def _job(request: Request, flags: dict[str, Any], data_given: bool) -> Job:
    data = flags.get("-ind") or (None if data_given else _beside(request, ".dat"))
    if data is not None:
        request = replace(request, source=api.opened(data, request.options, admb=True))
    pin = flags.get("-ainp") or _beside(request, ".pin")
    records = []
    if pin is not None:
        notices: list[Notice] = list(request.overrides.notices)
        records = read_starts(pin, request.options, notices, admb=True)
        overrides = replace(request.overrides, starts=[records, *request.overrides.starts], notices=notices)
        request = replace(request, overrides=overrides)
    try:
        job = Job(request)
    except InputError as error:
        if data is None and not data_given:
            raise InputError(f"{error} There is no {request.model.name}.dat here; -ind names another file.") from error
        raise
    _check_order(records, job.parameters)
    return job


def _check_order(records: list[Start], table: Parameters) -> None:
    """ADMB goes by position and we by name, so a file in another order means one thing there and another here.

    Random effects may stand where the model declares them, or last as in ADMB.
    """
    declared = [name for name, item in table.layout.entries.items() if item.size]
    effects_last = sorted(declared, key=lambda name: bool(table.effects[table.layout.slices[name].start]))
    if declared != effects_last and any(record.name is None for record in records):
        order = listing(declared)
        warn([f"{records[0].place}: values without labels are read as {order}. ADMB has the random effects last."])
    if [record.name for record in records] == declared:
        return
    for record, name in zip(records, effects_last, strict=False):
        if record.complete and record.name != name:
            raise InputError(f"{record.place}: the file has {record.name} where the model has {name}.")


def _keep_data(job: Job, data: list[Path]) -> None:
    """ADMB's files are replaced without asking, as ADMB replaces them, unless one is this run's data."""
    stem = job.request.model.name
    suffixes = (".par", ".rep", ".std", ".cor", ".psv", "_mceval.csv")
    for name in (*(stem + suffix for suffix in suffixes), "admodel.cov"):
        if any(same_file(Path(name), path) for path in data):
            raise InputError(f"{name} is this run's data, and has the name of one of its outputs. Rename it.")


def _every(n: int) -> Progress:
    def report(stage: str, evaluations: int, objective: float, gradient: float) -> None:
        if n and evaluations % n == 0:
            click.echo(
                f"{stage}: {evaluations} evaluations, objective {objective:.8g}, gradient {gradient:.1e}", err=True
            )

    return report


def _write(fit: FitRecord, job: Job, by_suffix: dict[str, str], labels: list[str] | None = None) -> None:
    """These files, and those of the errors."""
    stem = job.request.model.name
    files: dict[str, Content] = {stem + suffix: text for suffix, text in by_suffix.items()}
    with_errors = f"{stem}.std", f"{stem}.cor", "admodel.cov"
    if fit.parameter_root is not None:
        errors = admb.Errors(fit, job, labels)
        files |= dict(zip(with_errors, (errors.std(), errors.cor(), errors.cov()), strict=True))
    # A script would read an earlier run's errors as this one's.
    outdated = [name for name in with_errors if name not in files and Path(name).is_file()]
    with Changes() as changes:
        for name in outdated:
            executable_studies.put_aside(changes, Path(name))
        for name, content in files.items():
            changes.write(Path(name), content)
    warn(f"This run has no standard errors, so the earlier {name} is now {name}.old." for name in outdated)
