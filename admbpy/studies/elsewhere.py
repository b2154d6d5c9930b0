"""A fitted model at other values, and the joint covariance of its parameters, random effects and reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from admbpy.errors import InputError
from admbpy.fitting.spectrum import is_undetermined
from admbpy.objectives.graph import Data, Graph, joined
from admbpy.objectives.interface import ObjectiveFunction
from admbpy.objectives.job import Job
from admbpy.objectives.plain import PlainObjective
from admbpy.record import derived
from admbpy.record.fit import FitRecord
from admbpy.studies.linearised import Arrays, Carrier, Linearised, sum_of_squares
from admbpy.template.labels import Layout
from admbpy.template.overrides import Overrides
from admbpy.template.parameters import Parameters

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 20_000  # of a covariance, which then takes 3.2 GB


def evaluate(fit: FitRecord, job: Job, values: Mapping[str, object]) -> dict[str, Any]:
    for name, value in values.items():
        if value is None:
            raise InputError(f"The value given for {name} is None, which is not a number.")
    # The values are given as fixed ones are, so the rest of a sum makes way for them and an effect is held.
    table = Overrides(fix=values).apply(replace(job.parameters, start=fit.parameters.estimate))
    objective = _objective_with(job, table)
    point = objective.at(table.start)
    return {
        "objective": float(point.value),
        "components": dict(zip(objective.components, point.components.tolist(), strict=True)),
        "parameters": table.layout.split(objective.with_modes(table.start)),
        "reports": objective.reports.split(point.reports),
    }


def _objective_with(job: Job, table: Parameters) -> ObjectiveFunction:
    if np.array_equal(table.random, job.parameters.random):
        return job.objective
    if not table.random.any():
        return PlainObjective(job.compiled)
    from admbpy.objectives.laplace.objective import LaplaceObjective

    return LaplaceObjective(job.compiled, table)


def _everything(graph: Graph, arrays: Arrays, data: Data) -> jax.Array:
    return joined([*arrays, graph.run(arrays, data).reports])


def joint_covariance(fit: FitRecord, job: Job, names: Sequence[str] | None) -> pd.DataFrame:
    import pandas as pd

    layout = Layout([*job.parameters.layout.entries.values(), *job.objective.reports.entries.values()])
    parts = derived.by_kind(fit).values()
    wanted = [name for part in parts for name in part.layout.entries] if names is None else names
    rows = np.concatenate([np.zeros(0, int), *(layout.find(name, "parameter or report") for name in wanted)])
    if len(rows) > _MOST_ROWS:
        raise InputError(f"A covariance of {len(rows):,} elements is too large. Name at most {_MOST_ROWS:,}.")
    around = Linearised(fit, job)
    if not around.has_errors:
        raise InputError("This fit has no standard errors, and so no covariance. Its problems say why.")

    carrier = Carrier(job.compiled, "parameters and reports", _everything)
    determined, flat = around.of_parameters
    moving = determined.any(0) | flat.any(0) | job.parameters.random
    covariance = np.zeros((len(rows), len(rows)))
    for changes in carrier.changes(around.theta, moving, chain([determined], around.of_effects())):
        covariance += changes[:, rows].T @ changes[:, rows]

    flat_variance = sum_of_squares(carrier.changes(around.theta, moving, [flat]), layout.size)[rows]
    status = np.concatenate([fit.parameters.status, fit.reports.status])[rows]
    estimate = np.concatenate([around.theta, fit.reports.estimate])[rows]
    variance = np.diag(covariance)
    is_slopeless = (status == "free") & (variance == 0)
    unknown = (status == "undetermined") | is_undetermined(flat_variance, variance) | is_slopeless
    unknown |= ~np.isfinite(estimate)
    covariance[unknown] = covariance[:, unknown] = np.nan
    labels = [layout.names[i] for i in rows]
    return pd.DataFrame(covariance, index=labels, columns=labels)
