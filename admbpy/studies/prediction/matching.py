"""Give the parameters of a run on new data their fitted values, by label. Unseen effects follow from their priors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from admbpy.errors import InputError, listing
from admbpy.objectives.interface import ObjectiveFunction
from admbpy.objectives.plain import PlainObjective
from admbpy.studies.linearised import Linearised, conditional_directions, with_modes_following
from admbpy.studies.prediction.runs import Run
from admbpy.template.labels import Layout
from admbpy.template.parameters import Parameters


def positions_in(known: Layout, wanted: Layout) -> np.ndarray:
    """Where each wanted element is among the known ones, or -1."""
    positions = {pair: i for i, pair in enumerate(known.pairs)}
    return np.array([positions.get(pair, -1) for pair in wanted.pairs], dtype=int)


def taken(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Along the last axis, with 0 for a position of -1."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])[..., positions]


def require_estimates(fitted: Layout, table: Parameters) -> None:
    """Only a random effect can do without one."""
    lacking = np.flatnonzero((positions_in(fitted, table.layout) < 0) & ~table.effects)
    if lacking.size:
        raise InputError(
            f"The new data need {listing(table.layout.names[i] for i in lacking)}, which the fit did not estimate. "
            "Only a random effect can be predicted for a group or a time that the fitted data did not have."
        )


def resized_without_labels(fitted: Layout, table: Parameters) -> list[str]:
    """The arrays whose shape follows the data, and whose elements have only their positions to be matched by."""
    return [
        name
        for name, item in table.layout.entries.items()
        if item.given is None and item.axes is None and item.shape != fitted.entries.get(name, item).shape
    ]


class Matched:
    """The fit's estimates and directions, as those of a run's parameters.

    ``host`` is the run whose densities give the unseen effects. Where it has the fitted effects too, as the stacked
    data do, the unseen ones are conditional on them all.
    """

    def __init__(self, around: Linearised, host: Run, run: Run) -> None:
        self._around = around
        self._from_fit = positions_in(around.job.parameters.layout, host.table.layout)
        self._from_host = positions_in(host.table.layout, run.table.layout)
        unseen = self._from_fit < 0
        start = np.where(unseen, np.nan_to_num(host.table.start), taken(around.theta, self._from_fit))
        lower = np.where(unseen, -np.inf, taken(around.job.parameters.lower, self._from_fit))
        upper = np.where(unseen, np.inf, taken(around.job.parameters.upper, self._from_fit))
        self._table = replace(host.table, start=start, lower=lower, upper=upper, phase=np.where(unseen, 1, -1))
        self._objective = _unseen_objective(host, self._table)
        self.host_theta = self._objective.with_modes(start)
        if np.isnan(self.host_theta[unseen]).any():
            names = listing(host.table.layout.names[i] for i in np.flatnonzero(unseen))
            raise InputError(
                f"The fitted data did not have {names}, and the model's priors do not say what to expect of them. "
                "Give such effects their density with m.prior."
            )
        self.theta = self.host_theta[self._from_host]
        self.unseen = unseen[self._from_host]

    def at(self, fitted_theta: np.ndarray) -> np.ndarray:
        """The run's ``theta`` for other values of the fit's."""
        start = np.where(self._table.random, self.host_theta, taken(fitted_theta, self._from_fit))
        return self._objective.with_modes(start)[self._from_host]

    def moving(self) -> np.ndarray:
        """The elements that any direction may move."""
        determined, flat = self._around.of_parameters
        in_fit = determined.any(0) | flat.any(0) | self._around.job.parameters.random
        return taken(in_fit, self._from_fit)[self._from_host] | self.unseen

    def flat(self) -> Iterator[np.ndarray]:
        yield self._following(self._around.of_parameters.flat)

    def determined(self) -> Iterator[np.ndarray]:
        """Of the parameters, of the fitted effects given those, and of the unseen effects given both."""
        around = self._around
        yield self._following(around.of_parameters.determined)
        is_effect = around.job.parameters.random
        all_at_once = is_effect * np.random.default_rng(0).uniform(0.5, 1, (1, len(is_effect)))
        are_linked = self._following(all_at_once)[:, self.unseen].any()  # as the years of a series are
        for batch in around.of_effects():
            yield self._following(batch) if are_linked else taken(batch, self._from_fit)[:, self._from_host]
        for batch in conditional_directions(self.host_theta, self._objective):
            yield batch[:, self._from_host]

    def _following(self, directions: np.ndarray) -> np.ndarray:
        in_host = taken(directions, self._from_fit)
        return with_modes_following(self._table, self.host_theta, self._objective, in_host)[:, self._from_host]


def _unseen_objective(host: Run, table: Parameters) -> ObjectiveFunction:
    """One in which the unseen effects are the only random ones, and no observation tells of them."""
    if not table.random.any():
        return PlainObjective(host.model)
    from admbpy.objectives.laplace.objective import LaplaceObjective

    return LaplaceObjective(host.densities, table)
