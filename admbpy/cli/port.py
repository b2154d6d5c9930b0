"""``port``: write a template as Python, and set its fit beside ADMB's."""

import contextlib
import sys
from pathlib import Path

import click
import numpy as np

from admbpy import api
from admbpy.cli.fitting import fitted
from admbpy.cli.flags import debug_flag, json_flag
from admbpy.cli.shared import options_of, set_flag, show_json, warn
from admbpy.errors import InputError, listing
from admbpy.files import FORMAT, Changes, same_file
from admbpy.objectives.job import Job, Request
from admbpy.porting.loading import from_translation
from admbpy.porting.running import answers, bridge
from admbpy.porting.running.bridge import Bridge, Row
from admbpy.porting.running.source import TemplateFiles
from admbpy.porting.translation import translate
from admbpy.record.assemble import Method

_TITLES = {"estimates": "Estimates", "errors": "Their errors", "sdreport": "sdreport values"}
_TITLES["sdreport_errors"] = "Their errors"
_MOST_ROWS = 5  # that differ, in each part of the printout. --json has them all
_UNCONVERGED = 0.01  # a gradient a hundred times ADMB's usual criterion
_FILE = click.Path(path_type=Path)


@click.command()
@click.argument("template", type=_FILE)
@click.argument("data", required=False)
@click.option("-ind", "named_data", metavar="FILE", help="The data, as ADMB names them.")
@click.option("--out", metavar="NAME.py", type=_FILE, help="Where to write. By default NAME.py, here.")
@click.option("--force", is_flag=True, help="Replace a file that has other content.")
@click.option("--par", metavar="FILE", type=_FILE, help="ADMB's estimates. By default NAME.par, if there is one.")
@set_flag
@json_flag
@debug_flag
def port(
    template: Path,
    data: str | None,
    named_data: str | None,
    out: Path | None,
    force: bool,
    par: Path | None,
    settings: tuple[str, ...],
    as_json: bool,
) -> None:
    """Write an ADMB template as Python, and check it against ADMB.

    Where ADMB's NAME.par is at hand, this evaluates there, fits from ADMB's own starts, and sets the results beside
    those in NAME.par and NAME.std. The exit status is 1 if they differ.
    """
    if template.suffix.lower() != ".tpl":
        raise InputError(f"port takes an ADMB template, whose name ends in .tpl, not '{template}'.")
    if data is not None and named_data is not None:
        raise InputError("Give the data once: as DATA, or with -ind.")
    translation = translate(template)
    model, options = from_translation(template, translation), options_of(settings)
    files = api.opened_for(model, data or named_data, options)
    assert isinstance(files, TemplateFiles)
    out = out or Path(f"{template.stem}.py")
    _write(out, translation.text, force, [*files.files_used(), Path(files.data)])
    click.echo(f"Wrote {out}.", err=as_json)
    warn(translation.warnings)

    ctx = click.get_current_context()
    ctx.meta["stdout"] = sys.stdout
    par = par or files.find(f"{template.stem}.par")
    said, found = list(translation.warnings), None
    with contextlib.redirect_stdout(sys.stderr):
        if par is not None or Path(files.data).is_file():
            job = Job(Request(model, files, options=options))
            job.notices = [notice for notice in job.notices if notice.message not in said]
            if par is None:
                warn(notice.message for notice in job.notices)
                said += [notice.message for notice in job.notices]
            else:
                found, problems = _compared(job, par)
                said += problems
    if as_json:
        comparison = None if found is None else found.to_dict()
        where = {"python": str(out), "par": None if par is None else str(par)}
        show_json({"format": FORMAT, **where, "warnings": said, "comparison": comparison})
    elif found is None:
        click.echo(f"It is not checked against ADMB, since there is no {template.stem}.par. --par names another file.")
    else:
        click.echo(f"\n{_text(found, str(par))}")
    ctx.exit(0 if found is None or found.agrees else 1)


def _write(out: Path, text: str, force: bool, inputs: list[Path]) -> None:
    if out.suffix != ".py" or any(same_file(out, path) for path in inputs):
        raise InputError(f"--out must name a .py file that is none of the inputs, not '{out}'.")
    if out.is_file() and not force and out.read_bytes().replace(b"\r\n", b"\n") != text.encode():
        raise InputError(
            f"{out} exists, and differs from this translation. --force replaces it, and --out names another."
        )
    with Changes() as changes:
        changes.write(out, text.encode())


def _compared(job: Job, path: Path) -> tuple[Bridge, list[str]]:
    """With the fit's problems."""
    par = answers.read_par(path)
    theta = bridge.in_declared_order(job, par, str(path))
    name = f"{path.stem}.std".casefold()
    beside = sorted(other for other in path.parent.iterdir() if other.name.casefold() == name)
    exact = path.with_suffix(".std")
    std = answers.read_std(exact if exact in beside else beside[0]) if beside else None
    try:
        fit = fitted(job, Method())
    except InputError:
        there = bridge.objective_at(job, par, theta)
        click.echo(
            f"At ADMB's estimates the objective is {there.ours:.12g}, and {path} has {there.admb:.12g}.", err=True
        )
        raise
    # Only now, so that the search for the modes of random effects has had no help from ADMB's answer.
    there = bridge.objective_at(job, par, theta)
    return bridge.bridge(job, fit, par, theta, there, std), [problem.message for problem in fit.problems]


def _text(found: Bridge, par: str) -> str:
    sections = [("Objective", [found.at_admb_estimates, found.at_own_estimates])]
    for part, rows in found.parts.items():
        compared = [row for row in rows if not np.isnan(row.allowed)]
        furthest = sorted(compared, key=lambda row: -row.excess)
        n_differing = sum(not row.agrees for row in compared)
        title = f"{_TITLES[part]}: {len(compared) - n_differing} of {len(compared)} agree"
        if len(compared) < len(rows):
            title += f"; {len(rows) - len(compared)} more are undetermined or on a bound"
        if rows:
            sections.append((f"{title}. Furthest apart:", furthest[: int(np.clip(n_differing, 1, _MOST_ROWS))]))
    width = max(len(row.name) for _, rows in sections for row in rows)
    lines = [f"  {'':<{width}}  {'ADMB':>17}  {'admbpy':>17}  {'difference':>10}  {'allowed':>8}"]
    for title, rows in sections:
        lines += [title, *(_line(row, width) for row in rows)]
    if "errors" not in found.parts:
        lines.append(f"Errors and sdreport values are not compared, since there is no .std beside {par}.")
    if found.unmatched:
        lines.append(f"The .std has other elements than the template for {listing(found.unmatched)}.")
    lines += ["", _conclusion(found, par)]
    if not found.agrees and found.admb_gradient > _UNCONVERGED:
        lines.append(f"ADMB's largest gradient was {found.admb_gradient:.2g}, so its search may have stopped short.")
    return "\n".join(lines)


def _line(row: Row, width: int) -> str:
    numbers = f"{row.admb:>17.12g}  {row.ours:>17.12g}  {row.ours - row.admb:>10.1e}  {row.allowed:>8.1e}"
    return f"  {row.name:<{width}}  {numbers}{'' if row.agrees else '  differs'}"


def _conclusion(found: Bridge, par: str) -> str:
    if found.agrees:
        return "The results are the same as ADMB's."
    if not found.at_admb_estimates.agrees:
        return f"The objective differs at ADMB's own estimates. Check that {par} is from this template and these data."
    agreed = "The objective agrees at ADMB's estimates"
    if found.lower is not None:
        gap = abs(found.at_own_estimates.ours - found.at_own_estimates.admb)
        return f"{agreed}, but the search has ended at another optimum. {found.lower}'s is lower, by {gap:.6g}."
    if not found.is_same_optimum:
        return f"{agreed} and is as low at ours, but some estimates differ."
    return f"{agreed}, and so do the estimates, but what is in the .std does not."
