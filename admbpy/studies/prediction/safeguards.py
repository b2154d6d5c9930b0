"""Find out whether a model means the same on new data as on the fitted ones.

A model is free to centre a covariate, or to number its groups, from whatever data it is given. On new data that would
give other meanings to the fitted parameters. So the model is also run on both sets stacked: the fitted rows must keep
their expected values there, and the new rows must have those that they have alone.
"""

from functools import partial

import numpy as np

from admbpy.errors import InputError, listing
from admbpy.objectives.job import Job
from admbpy.record.problems import Problem
from admbpy.studies.prediction.matching import positions_in, resized_without_labels, taken
from admbpy.studies.prediction.readers import Noting, Replaying
from admbpy.studies.prediction.runs import Run
from admbpy.studies.prediction.stacking import Pairing, stacked
from admbpy.template.indexing import check_indices

Output = tuple[str, str]  # its kind and name
Values = dict[Output, np.ndarray]

_ROUNDING = 1e-7  # relative, between programs of different shapes, which may also solve equations to a tolerance
_SMALLEST = 1e-4  # of an array's typical size: a value nearer zero has the rounding of one this large
_SAME_PULL = 1e-4  # relative to the largest: the modes of the unseen effects are found only to a tolerance

_ADVICE = (
    "Whatever the model computes from a whole column, such as a mean to centre by, knots or the levels of a factor, "
    'must be that of the fit: write m.remember("centre", x.mean()). And parameters that go by group or by time need '
    "labels=, by which they are matched."
)


def stacked_run(job: Job, first: Noting, second: Noting, paired: Pairing) -> Run[Replaying] | None:
    """None if the model cannot be run on the two together."""
    try:
        run = Run(job, partial(Replaying, first.inner, stacked(first.answers, second.answers, paired)))
        check_indices(run.trace.jaxpr, run.trace.constants, run.trace.filename)
    except ValueError:  # as InputError is
        return None
    return run


def unchecked(job: Job, new: Run) -> list[Problem]:
    if resized := resized_without_labels(job.parameters.layout, new.table):
        raise InputError(
            f"On the new data {listing(resized)} has another shape, and no labels by which to match its elements with "
            "the fitted ones. Declare it with labels=."
        )
    message = (
        "The new data could not be stacked on the fitted ones, so it is not known that the model treats them alike. "
    )
    return [Problem("prediction", [], message + _ADVICE)]


def check_longer(old: Values, alone: Values) -> list[Problem]:
    """For new data that begin with the fitted rows."""
    judged = _judged(old, alone)
    changed = [key for key in judged if _without(alone[key], old[key]) is None]
    return _verdict([key for key in changed if len(alone[key]) > len(old[key]) or key[0] == "expected"])


def check_stacked(
    job: Job, theta: np.ndarray, paired: Pairing, runs: tuple[Run, Run], values: tuple[Values, Values, Values]
) -> list[Problem]:
    """``runs`` are on the fitted data and the new. ``values`` are from those two, and from both stacked."""
    old, alone, both = values
    disturbed: list[Output] = []  # the fitted rows have other values when stacked
    unlike: list[Output] = []  # the new rows have
    unclear: list[Output] = []
    for key in _judged(old, alone):
        together = both.get(key, np.zeros(0))
        rest = _without(together, old[key])
        if rest is not None and (_without(rest, alone[key]) is not None or agree(together, alone[key])):
            continue
        if len(together) < len(old[key]) + len(alone[key]):  # not a value for each row, but perhaps for each year
            unclear.append(key)
        else:
            (disturbed if rest is None else unlike).append(key)
    if unlike and not disturbed and _is_series(job, theta, paired, runs[0], old):
        message = (
            f"Each expected value of {_named(unlike)} depends on the rows before it, and the new data are taken as a "
            "series from its start. For a forecast, give the fitted rows followed by the new ones."
        )
        return [Problem("prediction", [name for _, name in unlike], message)]
    is_unclear = any(kind == "expected" for kind, _ in unclear)
    if unclear and not any(kind == "expected" for kind, _ in _judged(old, alone)):  # as when the data are in m.nll
        is_unclear = bool(resized_without_labels(job.parameters.layout, runs[1].table))
    return _verdict(disturbed + unlike) or (unchecked(job, runs[1]) if is_unclear else [])


def check_priors(job: Job, theta: np.ndarray, fitted: Run, host: Run, host_theta: np.ndarray) -> list[Problem]:
    """The run that gives the unseen effects must leave the fitted ones the density that they had.

    With the unseen ones at their modes, the priors then pull on the fitted ones just as they did.
    """
    table = job.parameters
    in_host = positions_in(host.table.layout, table.layout)[table.random]
    has_unseen = (positions_in(table.layout, host.table.layout) < 0).any()
    if not has_unseen or (in_host < 0).any():
        return []
    before = fitted.densities.at(theta).gradient[table.random]
    after = host.densities.at(host_theta).gradient[in_host]
    changed = abs(after - before) > _SAME_PULL * abs(before).max(initial=0) + _ROUNDING
    names = list(dict.fromkeys(table.layout.pairs[i][0] for i in np.flatnonzero(table.random)[changed]))
    message = f"The new data change the prior of the fitted {listing(names)}, so the unseen effects may be wrong. "
    return [Problem("prediction", names, message + _ADVICE)] if names else []


def _verdict(changed: list[Output]) -> list[Problem]:
    """A report may well depend on all the rows, as a share of their total does. An expected value should not."""
    if not changed:
        return []
    message = f"The values of {_named(changed)} for a row depend on which other rows the data have. {_ADVICE}"
    if any(kind == "expected" for kind, _ in changed):
        raise InputError(f"This model cannot predict as it is written. {message}")
    return [Problem("prediction", [name for _, name in changed], message)]


def _named(keys: list[Output]) -> str:
    return listing(f"'{name}'" for _, name in keys)


def _judged(old: Values, new: Values) -> list[Output]:
    """The expected values and the reports, where they are known."""
    return [key for key in new if key in old and np.isfinite(old[key]).any() and np.isfinite(new[key]).any()]


def _is_series(job: Job, theta: np.ndarray, paired: Pairing, fitted: Run, old: Values) -> bool:
    """Whether the fitted rows have other expected values when they come a second time, with the same parameters."""
    twice = stacked_run(job, fitted.reader, fitted.reader, paired)
    if twice is None or twice.table.layout.pairs != job.parameters.layout.pairs:
        return False
    values = twice.by_name(twice.carrier.at(taken(theta, positions_in(job.parameters.layout, twice.table.layout))))
    rests = ((_without(values[key], old[key]), old[key]) for key in old if key[0] == "expected" and key in values)
    return any(rest is not None and _without(rest, first) is None for rest, first in rests)


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    """A value that is unknown fits any."""
    with np.errstate(invalid="ignore"):
        return first.shape == second.shape and not (abs(first - second) > _tolerance(second)).any()


def _tolerance(values: np.ndarray) -> np.ndarray:
    finite = abs(values[np.isfinite(values)])
    return _ROUNDING * np.maximum(abs(values), _SMALLEST * (np.median(finite) if finite.size else 0) + 1e-300)


def _without(whole: np.ndarray, part: np.ndarray) -> np.ndarray | None:
    """What is left of ``whole`` if ``part`` lies in it, in order, or else None."""
    if agree(whole[: len(part)], part):
        return whole[len(part) :]
    # The model may put its rows in another order, such as fleet by fleet.
    known = np.isfinite(part)
    wanted, allowed = part[known].tolist(), _tolerance(part)[known].tolist()
    found, rest = 0, []
    for value in whole.tolist():
        if found < len(wanted) and abs(value - wanted[found]) <= allowed[found]:
            found += 1
        else:
            rest.append(value)
    return np.array(rest) if found == len(wanted) else None
