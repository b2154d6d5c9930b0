"""Look a model over at its start, without fitting it."""

import numpy as np

from admbpy.errors import listing
from admbpy.fitting.search import Search
from admbpy.fitting.tolerances import rounding_error
from admbpy.fitting.transform import Transform
from admbpy.objectives.diagnosis import check_start
from admbpy.objectives.job import Job
from admbpy.record.check import CheckRecord
from admbpy.record.problems import Problem
from admbpy.record.quantities import Quantities, effects_of, without

_MOST_COMPARED = 500  # coordinates whose gradient is compared, evenly spaced, since each costs several evaluations
_RELATIVE_STEPS = (1e-5, 1e-7, 1e-9, 1e-11)  # the shorter ones are for a sharply curved objective
_DISAGREEMENT = 1e-3  # relative: more than a difference's own error, and less than that of a kink or a wrong rule
_AGREEMENT = 1e-6  # so close that no shorter step is tried
_NEARBY = (0.3, 0.1, 0.01)  # distances at which an effect is sought; the objective may not be finite at the longer


def check(job: Job) -> CheckRecord:
    """The last phase's objective, its gradient against finite differences, and the parameters without effect."""
    table, objective = job.parameters, job.objective
    search = Search(job, table.start)
    point = check_start(objective, job, table.start, search.active)
    transform = search.transform(logarithmic=False)
    status = np.where(search.active, "free", "fixed")
    starts = Quantities(table.layout, table.start, np.full(status.size, np.nan), status)
    effects = effects_of(table, objective.with_modes(table.start), np.nan, "free")
    laplace = objective.laplace_summary()

    gradient = transform.chain_rule(transform.x0, table.start, point.gradient)
    errors = np.zeros(transform.size)
    with np.errstate(all="ignore"):
        for i in np.unique(np.linspace(0, transform.size - 1, min(transform.size, _MOST_COMPARED)).astype(int)):
            errors[i] = _gradient_error(search, transform, i, float(point.value), gradient[i])
        no_effect = (gradient == 0) & (errors < _DISAGREEMENT) & _no_effect_nearby(search, transform)
    problems = [Problem(notice.kind, [], notice.message) for notice in job.notices]
    findings = {
        "gradient": (
            errors >= _DISAGREEMENT,
            "The gradient disagrees with finite differences for {}. Look for a kink or a jump at the start "
            "(abs, max, round, a where), a stop_gradient, or a wrong custom derivative.",
        ),
        "no_effect": (no_effect, "No effect on the objective, at the start or near it: {}."),
    }
    for kind, (flags, message) in findings.items():
        if names := [table.layout.names[i] for i in np.flatnonzero(transform.elements(flags))]:
            problems.append(Problem(kind, names, message.format(listing(names))))
    return CheckRecord(
        objective=float(point.value),
        components=dict(zip(objective.components, point.components.tolist(), strict=True)),
        n_parameters=transform.size,
        n_observations=sum(term.count for term in job.declared.terms if term.kind == "observe"),
        gradient_error=float(errors.max(initial=0)),
        parameters=without(starts, effects),
        effects=effects,
        reports=Quantities(
            objective.reports, point.reports, point.reports * np.nan, np.full(len(point.reports), "free")
        ),
        laplace=laplace,
        problems=problems,
    )


def _gradient_error(search: Search, transform: Transform, i: int, value: float, derivative: float) -> float:
    """The relative disagreement that rounding cannot explain, at the best of several steps."""
    x = transform.x0
    best = np.inf
    for relative in _RELATIVE_STEPS:
        h = min(relative * max(abs(x[i]), 1), (transform.upper[i] - transform.lower[i]) / 4)
        # Two points, one on each side unless a bound is in the way.
        if x[i] + h > transform.upper[i]:
            a, b = -h, -2 * h
        elif x[i] - h < transform.lower[i]:
            a, b = h, 2 * h
        else:
            a, b = h, -h
        thetas = transform.theta(x + np.outer([a, b], np.arange(transform.size) == i))
        rise = search.objective.each(thetas).value - value
        estimate = (rise[0] / a * b - rise[1] / b * a) / (b - a)
        rounding = rounding_error(value) / h
        size = max(abs(estimate), abs(derivative))
        if np.isfinite(best) and rounding > _DISAGREEMENT * size:
            break
        best = np.fmin(best, max(abs(estimate - derivative) - rounding, 0) / size if size else 0)
        if best < _AGREEMENT:
            break
    return float(best) if np.isfinite(best) else 0.0


def _no_effect_nearby(search: Search, transform: Transform) -> np.ndarray:
    """A gradient can be zero at the start by chance, as that of Linf is while K is 0."""
    no_effect = np.ones(transform.size, bool)
    rng = np.random.default_rng(0)
    for spread in _NEARBY:
        x = transform.x0 + spread * rng.uniform(-1, 1, transform.size)
        inward = np.where((x <= transform.lower) | (x >= transform.upper), 2 * transform.x0 - x, x)
        no_effect &= ~(abs(search.at(transform, np.clip(inward, transform.lower, transform.upper)).gradient) > 0)
    return no_effect
