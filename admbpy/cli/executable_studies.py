"""What ``run`` does for ``-mcmc``, ``-mceval`` and ``-lprof``."""

import math
import re
import shutil
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from admbpy.cli.shared import warn
from admbpy.errors import FitWarning, InputError, listing
from admbpy.files import Changes, Content, same_file
from admbpy.objectives.job import Job
from admbpy.record.fit import FitRecord
from admbpy.record.quantities import Quantities
from admbpy.report import admb, admb_studies
from admbpy.results.fit import Fit
from admbpy.results.result import Result, record_of

_CHAINS = 4
_FEWEST_DRAWS = 250  # from each chain, so that R-hat and the effective size mean something
_MOST_UNSAVED = 1000  # draws from each chain, which is enough for the summary when no .psv is wanted
_CURVE_POINTS = 60  # of the widest profile, whose curve the .plt has
_LIMIT_POINTS = 10  # of the others, which give only their limits
_MOST_THINNING = 5  # NUTS's draws are nearly independent, unlike those of the random walk for which -mcsave was set
_PLT_LETTERS = 8  # ADMB cuts the name of a .plt to this many, and R2admb looks for it there
_DECISIVE = 10.0  # a difference in the objective, summed over the draws, that settles the order of a .psv's columns


def put_aside(changes: Changes, path: Path) -> None:
    """Give an earlier run's file the suffix ``.old``."""
    changes.write(Path(f"{path}.old"), partial(shutil.copyfile, path))
    changes.remove(path)


def _write(name: str, content: Content) -> None:
    with Changes(assurance="") as changes:  # the run's other files have been written by now
        changes.write(Path(name), content)


def _columns(job: Job) -> np.ndarray:
    """The position of the element that each column of a .psv holds. The order is that of the .std."""
    order = admb.in_admb_order(job.parameters)
    return order[admb.varied(job)[order]]


def _shown(result: Result, quiet: bool) -> bool:
    warn(problem.message for problem in result.problems)
    click.echo(f"\n{result}", err=quiet)
    return result.sound


def mcmc(
    fit: Fit,
    job: Job,
    flags: dict[str, Any],
    stem: str,
    quiet: bool,
    as_saved: Callable[[np.ndarray], np.ndarray] | None,
) -> bool:
    """As many draws as ADMB would save, from several chains laid end to end. ``as_saved`` may change each ``theta``."""
    every = flags.get("-mcsave")
    total = min(flags["-mcmc"], _MOST_UNSAVED * _CHAINS) if every is None else math.ceil(flags["-mcmc"] / every)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        draws = max(math.ceil(total / _CHAINS), _FEWEST_DRAWS)
        tree = fit.sample(draws, chains=_CHAINS, thin=min(every or 1, _MOST_THINNING), seed=flags.get("-mcseed", 0))
    result = fit.studies["sample"]
    if every is None:
        warn([f"No {stem}.psv is written without -mcsave."])
    else:
        drawn = [array.to_numpy().reshape(_CHAINS * draws, -1) for array in tree["posterior"].data_vars.values()]
        # The posterior has the whole of each array that is drawn at all, and then the reports.
        saved = admb.varied(job)
        kept = np.concatenate([saved[where] for where in job.parameters.layout.slices.values() if saved[where].any()])
        as_declared = np.hstack(drawn)[:total, np.flatnonzero(kept)]
        thetas = _placed(job, as_declared, np.flatnonzero(saved))
        _write(f"{stem}.psv", admb_studies.psv((thetas if as_saved is None else as_saved(thetas))[:, _columns(job)]))
    return _shown(result, quiet)


def saved_draws(job: Job, name: str) -> np.ndarray:
    """A ``theta`` for each draw in a .psv."""
    try:
        draws = admb_studies.read_psv(Path(name).read_bytes(), name, len(_columns(job)))
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}. -mcmc N -mcsave K writes it.") from None
    return _placed(job, draws, _columns_of(job, draws, name))


def mceval(job: Job, stem: str) -> None:
    """The objective and every report at each draw in the .psv."""
    import pandas as pd

    name = f"{stem}.psv"
    thetas = saved_draws(job, name)
    centred = _centred(job, thetas)
    if not np.allclose(centred, thetas, rtol=0, atol=1e-8, equal_nan=True):
        warn([f"The deviations in {name} do not sum to zero, as ADMB's need not. They are centred here."])
    point = job.compiled.each(centred)
    if broken := int(np.sum(~np.isfinite(point.value))):
        warn([f"The objective is not finite at {broken} of the draws in {name}. Are they of this model?"])
    columns = ["objective", *job.compiled.reports.names]
    _write(f"{stem}_mceval.csv", pd.DataFrame(np.column_stack([point.value, point.reports]), columns=columns))
    click.echo(f"The reports at {len(thetas)} draws are in {stem}_mceval.csv.", err=True)


def _placed(job: Job, draws: np.ndarray, columns: np.ndarray) -> np.ndarray:
    thetas = np.tile(job.parameters.start, (len(draws), 1))
    thetas[:, columns] = draws
    return thetas


def _centred(job: Job, thetas: np.ndarray) -> np.ndarray:
    movable = admb.varied(job)
    return np.array([job.parameters.with_sums_restored(theta, movable) for theta in thetas])


def _columns_of(job: Job, draws: np.ndarray, name: str) -> np.ndarray:
    """A .psv may have the random effects last, or where the model declares them, and has no room to say which.

    The draws tell. Swapping columns keeps volumes, so by Gibbs' inequality it can only raise the mean objective of
    draws from the posterior.
    """
    usual = _columns(job)
    declared = np.sort(usual)
    if (usual == declared).all():
        return usual
    as_usual, as_declared = (_objectives(job, _placed(job, draws, columns)) for columns in (usual, declared))
    possible = np.isfinite(as_usual) & np.isfinite(as_declared)
    more_impossible = int(np.isfinite(as_declared).sum() - np.isfinite(as_usual).sum())
    evidence = more_impossible * _DECISIVE + float(np.sum(as_usual[possible] - as_declared[possible]))
    order = "where the model declares them" if evidence > 0 else "last"
    if abs(evidence) < _DECISIVE:
        warn([f"The draws in {name} do not show which columns are the random effects. They are taken to be {order}."])
    elif evidence > 0:
        click.echo(f"Note: {name} has the random effects {order}, not last, and is read so.", err=True)
    return declared if evidence > 0 else usual


def _objectives(job: Job, thetas: np.ndarray) -> np.ndarray:
    """Infinite for a draw that the model does not allow."""
    inside = ((thetas >= job.parameters.lower) & (thetas <= job.parameters.upper)).all(axis=1)
    try:
        return np.where(inside, job.compiled.each(_centred(job, thetas)).value, np.inf)
    except InputError:  # proportions that cannot be made to sum to 1
        return np.full(len(thetas), np.inf)


def lprof(fit: Fit, record: FitRecord, quiet: bool, names: list[str] | None) -> bool:
    """Of these. By default, of each report that is one number, or else of each such parameter."""
    from admbpy.studies.targets import everything

    known = everything(record)

    def single(part: Quantities) -> list[str]:
        names = [name for name, item in part.layout.entries.items() if not item.shape]
        return [name for name in names if known.status[known.layout.slices[name].start] != "fixed"]

    names = names or single(record.reports) or single(record.parameters)
    if not names:
        raise InputError("-lprof needs a report or parameter that is one number. admbpy profile takes NAME[label].")
    widest = max(admb_studies.LEVELS)
    sound = True
    written: list[Path] = []
    for name in names:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            profiles = [
                fit.profile(name, level, points=_CURVE_POINTS if level == widest else _LIMIT_POINTS)
                for level in admb_studies.LEVELS
            ]
        written += _write_plt(name, admb_studies.plt([record_of(one) for one in profiles]), names, written)
        sound &= _shown(profiles[admb_studies.LEVELS.index(0.95)], quiet)
    return sound


def _plt_stem(name: str) -> str:
    return re.sub(r"\W", "_", name)


def _write_plt(name: str, text: str, profiled: list[str], written: list[Path]) -> list[Path]:
    """Write it under its whole name, and also under ADMB's short one unless another profile has a claim to that."""
    stem = _plt_stem(name)
    whole = Path(f"{stem}.plt")
    while any(same_file(whole, path) for path in written):
        whole = Path(f"{whole.stem}_{len(written) + 1}.plt")
    short = Path(f"{stem[:_PLT_LETTERS]}.plt")
    rivals = [other for other in profiled if _plt_stem(other)[:_PLT_LETTERS].casefold() == short.stem.casefold()]
    is_long = len(stem) > _PLT_LETTERS
    short_is_taken = any(len(_plt_stem(other)) <= _PLT_LETTERS for other in rivals)
    with Changes(assurance="") as changes:
        changes.write(whole, text)
        if is_long and len(rivals) == 1:
            changes.write(short, text)
        elif is_long and not short_is_taken and short.is_file():
            put_aside(changes, short)  # a script would read it as this run's
    if whole.stem != stem or (is_long and len(rivals) > 1):
        warn([f"{listing(rivals)} would share {short}, so the profile of {name} is only in {whole}."])
    return [whole]
