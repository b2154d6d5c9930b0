"""Set a template's fit beside ADMB's own, and say whether they are the same."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from admbpy.errors import InputError
from admbpy.objectives.job import Job
from admbpy.porting.running.answers import Par, Printed, StdRows
from admbpy.porting.running.declaring import MEANS
from admbpy.porting.running.outputs import centred
from admbpy.record.fit import FitRecord
from admbpy.record.quantities import Quantities

_OBJECTIVE_SHARE = 1e-9  # of the objective: sums in another order, and ADMB's own special functions
_OBJECTIVE_FLOOR = 1e-6
_LAPLACE_FLOOR = 1e-4  # ADMB finds the modes only to a tolerance, and its objective has penalties near the bounds
_LEAST_DISTANCE = 1e-3  # in standard errors: estimates this near are the same, however well ADMB has converged
_MOST_DISTANCE = 0.1  # and these are not, however early it has stopped
_ERROR_SHARE = 2e-3  # of a standard error, for ADMB's Hessian by differences
_NEAR_BOUND = 1e-3  # of the range: ADMB's transformation never quite reaches a bound
_NO_ERROR = 1e-7  # of a value: a smaller standard error is the rounding of zero


class Row(NamedTuple):
    name: str
    admb: float
    ours: float
    allowed: float  # NaN if the two cannot be compared

    @property
    def excess(self) -> float:
        """The difference as a multiple of what is allowed."""
        if np.isnan(self.allowed) or self.ours == self.admb or np.isnan([self.ours, self.admb]).all():
            return 0.0
        difference = abs(self.ours - self.admb)
        return float(difference / self.allowed) if self.allowed and np.isfinite(difference) else np.inf

    @property
    def agrees(self) -> bool:
        return self.excess <= 1


@dataclass(frozen=True)
class Bridge:
    at_admb_estimates: Row  # the objective
    at_own_estimates: Row
    parts: dict[str, list[Row]]  # estimates, errors, sdreport values and their errors
    admb_gradient: float
    unmatched: list[str]  # names that have other elements in the .std than here

    @property
    def is_same_optimum(self) -> bool:
        return self.at_own_estimates.agrees and all(row.agrees for row in self.parts["estimates"])

    @property
    def agrees(self) -> bool:
        rows = [self.at_admb_estimates, self.at_own_estimates, *(row for part in self.parts.values() for row in part)]
        return all(row.agrees for row in rows) and not self.unmatched

    @property
    def lower(self) -> str | None:
        """Whose optimum is the lower, if the objectives are the same function and the optima have other values."""
        if not self.at_admb_estimates.agrees or self.at_own_estimates.agrees:
            return None
        return "admbpy" if self.at_own_estimates.ours < self.at_own_estimates.admb else "ADMB"

    def to_dict(self) -> dict[str, Any]:
        def listed(row: Row) -> dict[str, object]:
            agrees = None if np.isnan(row.allowed) else row.agrees
            return {"name": row.name, "admb": row.admb, "admbpy": row.ours, "allowed": row.allowed, "agrees": agrees}

        return {
            "agrees": self.agrees,
            "same_optimum": self.is_same_optimum,
            "lower": self.lower,
            "objective_at_admb_estimates": listed(self.at_admb_estimates),
            "objective": listed(self.at_own_estimates),
            **{name: [listed(row) for row in rows] for name, rows in self.parts.items()},
            "admb_max_gradient": self.admb_gradient,
            "unmatched": self.unmatched,
        }


def in_declared_order(job: Job, par: Par, file: str) -> Printed:
    """ADMB's estimates as ``theta``. Its .par has the random effects last."""
    table = job.parameters
    if len(par.estimates.values) != table.layout.size:
        raise InputError(
            f"{file} has {len(par.estimates.values)} values, and the template declares {table.layout.size} with these "
            "data. Is it from another run?"
        )
    order = np.argsort(np.argsort(table.effects, kind="stable"))
    return Printed(par.estimates.values[order], par.estimates.rounding[order])


def objective_at(job: Job, par: Par, theta: Printed) -> Row:
    """Rounding each estimate moves the objective by at most the rounding times the larger slope over it."""
    table, objective = job.parameters, job.objective
    point = objective.at(theta.values)
    slopes = abs(point.gradient)
    for side in (1, -1):
        slopes = np.fmax(slopes, abs(objective.at(theta.values + side * theta.rounding * ~table.random).gradient))
    moved = float(np.nansum(slopes * theta.rounding))
    return Row("at ADMB's estimates", float(par.objective.values[0]), float(point.value), _slack(job, par) + moved)


def _slack(job: Job, par: Par) -> float:
    floor = _LAPLACE_FLOOR if job.objective.has_random_effects else _OBJECTIVE_FLOOR
    return float(floor + _OBJECTIVE_SHARE * abs(par.objective.values[0]) + par.objective.rounding[0])


def _distance(rise: float) -> float:
    """In standard errors, from the optimum to a point at which the objective is so much higher."""
    return float(np.sqrt(np.clip(np.nan_to_num(2 * rise), _LEAST_DISTANCE**2, _MOST_DISTANCE**2)))


def _displaced(job: Job, theta: Printed, std: dict[str, StdRows]) -> np.ndarray:
    """The point at which ADMB made its .std, in a model with random effects.

    It differences the gradient for its Hessian, and leaves the last parameter at the last step that it took. The
    .std shows that value, so the step need not be guessed.
    """
    table, values = job.parameters, theta.values.copy()
    estimated = np.flatnonzero(table.active(job.last_phase) & ~table.random)
    for name, where in table.layout.slices.items():
        if len(estimated) and where.start <= estimated[-1] < where.stop and name in std:
            values[estimated[-1]] = std[name].estimates.values[-1]
    return values


def bridge(job: Job, fit: FitRecord, par: Par, theta: Printed, there: Row, std: dict[str, StdRows] | None) -> Bridge:
    """ADMB stops short of its optimum. A rise of d²/2 in the objective puts every quantity within d errors of ours."""
    objective = fit.objective - fit.components.get(MEANS, 0)  # ADMB prints it without that penalty
    rise = there.ours - objective
    if job.declared.stops_gradient:  # then the answer is no minimum, and ADMB may stop on either side of it
        rise = abs(rise)
    distance = _distance(rise)
    own = Row("at each one's own", there.admb, objective, there.allowed + distance**2 / 2)
    table = job.parameters
    se, status = fit.parameters.se.copy(), fit.parameters.status.copy()
    se[table.effects], status[table.effects] = fit.effects.se, fit.effects.status
    parameters = Quantities(table.layout, centred(job, fit.parameters.estimate), se, status)

    scale = np.maximum(abs(theta.values), 1)
    allowed = np.select(
        [status == "at_bound", status == "undetermined", np.isfinite(se)],
        [_NEAR_BOUND * np.minimum(table.upper - table.lower, scale), np.nan, 2 * distance * se],
        _LEAST_DISTANCE * scale,
    )
    is_estimated = table.active(job.last_phase) | table.random
    parts = {"estimates": _rows(parameters, np.flatnonzero(is_estimated), theta, parameters.estimate, allowed)}
    if std is None:
        return Bridge(there, own, parts, par.gradient, [])

    parts |= {"errors": [], "sdreport": [], "sdreport_errors": []}
    unmatched = set(std)
    if job.objective.has_random_effects:
        distance = max(distance, _distance(float(job.objective.at(_displaced(job, theta, std)).value) - objective))
    for group, is_listed in ((parameters, is_estimated), (fit.reports, np.ones(fit.reports.layout.size, bool))):
        errors = np.where(group.status == "fixed", 0, group.se)
        for name, where in group.layout.slices.items():
            positions = where.start + np.flatnonzero(is_listed[where])
            if len(positions) != (len(std[name].errors.values) if name in std else 0):
                unmatched.add(name)
            elif len(positions):
                unmatched.remove(name)
                rows = _beside_std(group, errors, positions, std[name], distance)
                if group is parameters:
                    parts["errors"] += rows[1]
                else:
                    parts["sdreport"] += rows[0]
                    parts["sdreport_errors"] += rows[1]
    return Bridge(there, own, parts, par.gradient, sorted(unmatched))


def _beside_std(
    group: Quantities, errors: np.ndarray, positions: np.ndarray, std: StdRows, distance: float
) -> tuple[list[Row], list[Row]]:
    """The rows of the values, and of the errors. Where ADMB gives an error of zero, we give none."""
    errors, of_admb = errors.copy(), np.zeros(len(errors))
    of_admb[positions] = std.errors.values
    rounding = _NO_ERROR * np.maximum(abs(group.estimate), _NO_ERROR)
    errors[np.isnan(errors) & (of_admb <= rounding)] = 0
    is_on_bound, is_undetermined = group.status == "at_bound", group.status == "undetermined"
    for_values = 2 * distance * np.fmax(errors, of_admb) + rounding
    for_values += np.where(is_on_bound, _NEAR_BOUND * np.maximum(abs(group.estimate), 1), 0)
    varies_without_error = (group.status == "free") & (errors == 0)  # as what value() gives does
    for_values += np.where(varies_without_error, distance * abs(group.estimate), 0)
    for_values = np.where(is_undetermined, np.nan, np.nan_to_num(for_values))
    for_errors = np.where(is_on_bound | is_undetermined, np.nan, (_ERROR_SHARE + distance) * np.nan_to_num(of_admb))
    return (
        _rows(group, positions, std.estimates, group.estimate, for_values),
        _rows(group, positions, std.errors, errors, for_errors + np.nan_to_num(rounding)),
    )


def _rows(group: Quantities, positions: np.ndarray, admb: Printed, ours: np.ndarray, allowed: np.ndarray) -> list[Row]:
    """``admb`` has either every element, as the other arrays do, or only those at the positions."""
    values, rounding = admb if len(admb.values) == len(positions) else (part[positions] for part in admb)
    names = [group.layout.names[i] for i in positions]
    columns = (values.tolist(), ours[positions].tolist(), (allowed[positions] + rounding).tolist())
    return [Row(*row) for row in zip(names, *columns, strict=True)]
