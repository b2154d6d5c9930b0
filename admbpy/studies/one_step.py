"""One-step-ahead residuals (Thygesen et al. 2017): each observation against its distribution given those before it.

Given the earlier observations the effects are taken as normal, as in the Laplace approximation. The observation's own
CDF is then averaged over the one direction in them that it responds to. That is exact for a linear Gaussian model, and
leaves the observation free to be discrete, skewed or heavy-tailed.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from admbpy.errors import InputError, listing, suggest
from admbpy.objectives.job import Job
from admbpy.record.fit import FitRecord
from admbpy.record.problems import Problem
from admbpy.record.result import ResultRecord
from admbpy.studies.effects import require_effects
from admbpy.studies.forecasts import Forecaster, Shapes
from admbpy.studies.simulation import observation_shape, observed_terms
from admbpy.template.declarations import Term

_COLUMNS = ["observed", "expected", "sd", "residual"]
_FEWEST_TO_TEST = 3  # residuals, for the Shapiro-Wilk test
_MOST_TO_TEST = 5000  # beyond which its p-value is not accurate, so they are thinned


def one_step_residuals(fit: FitRecord, job: Job, order: Mapping[str, ArrayLike] | None, seed: int) -> ResultRecord:
    if seed < 0:
        raise InputError(f"The seed cannot be negative, but it is {seed}.")
    marginal = require_effects(job)
    terms = marginal.compiled.trace.declared.terms
    shapes = {i: observation_shape(job, i) for i in observed_terms(job) if terms[i].values is not None}
    if not shapes:
        raise InputError("One-step-ahead residuals need an m.observe line whose values are data.")
    forecaster = Forecaster(marginal, fit.parameters.estimate, shapes)
    sequence = _sequence(terms, shapes, order)
    rng = np.random.default_rng(seed)
    # Each of these has a row for each observation of a term, and a row may have several cells.
    counts = {i: math.prod(shape) for i, shape in shapes.items()}
    uniform = {i: rng.uniform(size=count) for i, count in counts.items()}
    observed = {i: np.reshape(np.asarray(terms[i].values), (count, -1)) for i, count in counts.items()}
    labels = {i: np.reshape(terms[i].entry.labels, (count, -1)) for i, count in counts.items()}
    found = {i: np.full((*observed[i].shape, len(_COLUMNS)), np.nan) for i in shapes}
    for i, place in reversed(sequence):  # from the last, so that each solve starts near its answer
        forecaster.forget(i, place)
        found[i][place, :, 0] = observed[i][place]
        found[i][place, :, 1:] = forecaster.forecast(i, place, uniform[i][place])
    rows = [
        (terms[i].entry.name, str(label), *numbers)
        for i, place in sequence
        for label, numbers in zip(labels[i][place], found[i][place], strict=True)
        if not np.isnan(numbers[0])  # a row may have gaps
    ]
    table = pd.DataFrame(rows, columns=["term", "label", *_COLUMNS])
    problems = []
    if skipped := [terms[i].entry.name for i in shapes if not forecaster.can_forecast(i)]:
        message = (
            f"Only single values and MultivariateNormal rows have these residuals, so {listing(skipped)} has none."
        )
        problems.append(Problem("one_step", [], message))
    if weighted := [terms[i].entry.name for i in shapes if terms[i].weighted]:
        problems.append(Problem("one_step", [], f"A forecast ignores its observation's weight: {listing(weighted)}."))
    if forecaster.failures:
        message = (
            f"{forecaster.failures} observations have no residual, since those before them give the effects no mode. "
            "That is usual for the first few where the states have a flat start."
        )
        problems.append(Problem("one_step", forecaster.marginal.explain_failure()[0], message))
    lines = ["If the model is right they are independent and standard normal. The p-values test that."]
    tables = {"summary": _summary(table), "residuals": table}
    return ResultRecord("one_step_residuals", "One-step-ahead residuals", {}, tables, problems, lines, ["summary"])


def _sequence(terms: list[Term], shapes: Shapes, order: Mapping[str, ArrayLike] | None) -> list[tuple[int, int]]:
    """The term and place of each observation that is present, in the order in which they are revealed."""
    names = {terms[i].entry.name for i in shapes}
    if order is not None and set(order) != names:
        name = min(set(order) ^ names)
        if name not in names:
            raise InputError(f"The order names '{name}', which is not an observed term. {suggest(name, names)}")
        raise InputError(f"The order must give times for every observed term, but it lacks '{name}'.")
    timed = []
    for i, shape in shapes.items():
        name, present = terms[i].entry.name, terms[i].present
        try:
            times = np.broadcast_to(np.asarray(0 if order is None else order[name], float), shape).ravel()
        except (TypeError, ValueError):
            raise InputError(f"The order of '{name}' must be numbers that fit its shape, {shape}.") from None
        places = np.arange(len(times)) if present is None else np.flatnonzero(present)
        if np.isnan(times[places]).any():
            raise InputError(f"The order of '{name}' has a missing value.")
        timed += [(times[k], i, int(k)) for k in places]
    return [(i, k) for _, i, k in sorted(timed)]


def _summary(table: pd.DataFrame) -> pd.DataFrame:
    from scipy import stats

    rows = []
    for term, group in table.dropna(subset="residual").groupby("term", sort=False):
        residuals = group["residual"].to_numpy()
        n, mean = len(residuals), residuals.mean()
        autocorrelation = p_normal = np.nan
        if n >= _FEWEST_TO_TEST and np.ptp(residuals) > 0:
            centred = residuals - mean
            autocorrelation = centred[1:] @ centred[:-1] / np.square(centred).sum()
            p_normal = stats.shapiro(residuals[:: math.ceil(n / _MOST_TO_TEST)]).pvalue
        p_mean, p_lag = 2 * ndtr(-abs(np.array([mean, autocorrelation])) * n**0.5)
        rows.append([term, n, mean, residuals.std(), autocorrelation, p_mean, p_lag, p_normal])
    return pd.DataFrame(rows, columns=["term", "n", "mean", "sd", "lag_1", "p_mean", "p_lag_1", "p_normal"])
