"""The normal approximation around a fit, over parameters and random effects together.

It is held as *directions* in ``theta``: independent, and each one standard error long, so that their outer products sum
to the covariance. The delta method carries each through whatever is computed from ``theta``. They are worked out from
the record and the job alone, so a fit that was loaded gives what the original does.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.fitting.search import Search
from admbpy.fitting.spectrum import is_undetermined
from admbpy.fitting.verdict import judge
from admbpy.objectives.compiled import CompiledModel
from admbpy.objectives.graph import Data, Graph
from admbpy.objectives.interface import ObjectiveFunction
from admbpy.objectives.job import Job
from admbpy.record.fit import FitRecord
from admbpy.template.parameters import Parameters

Arrays = list[jax.Array]  # the declared arrays of parameters, in order
Quantity = Callable[[Graph, Arrays, Data], jax.Array]  # gives one vector

_BATCH = 32  # directions that one program carries at once
_BATCH_COST = 2**24  # numbers that it may compute, for the sake of memory
_STEP = 1e-5  # of a central difference, relative: near the cube root of the machine's precision
_LONGEST_STEP = 1e-3  # of the same, in standard errors
_NUDGE = 0.01  # relative: how far a parameter is moved off its bound, to see what depends on it
_SAME_PLACE = 1e-4  # relative: how far a second verdict may move the estimates and still describe them
_NULL_EIGENVALUE = 1e-14  # of correlations; shared elements and sums leave eigenvalues that are only rounding


class Directions(NamedTuple):
    """Each has a row for each direction, and a column for each element of ``theta``."""

    determined: np.ndarray
    flat: np.ndarray  # along which the data do not determine the parameters


class Linearised:
    def __init__(self, fit: FitRecord, job: Job) -> None:
        self.fit = fit
        self.job = job
        self.theta = fit.parameters.estimate
        has_hessian = fit.settings["hessian"] != "none" or not fit.n_parameters
        self.has_errors = fit.converged and has_hessian

    @cached_property
    def of_parameters(self) -> Directions:
        """The modes of the random effects move along with them."""
        undetermined = self.fit.parameters.status == "undetermined"
        found = self._judged_again() if undetermined.any() else None
        determined, flat = found or Directions(self._from_covariance(), np.zeros((0, len(self.theta))))
        # What the second verdict did not find is taken to be flat by itself, which errs on the side of no error.
        alone = np.flatnonzero(undetermined & ~flat.any(0))
        by_own_size = (alone[:, None] == np.arange(len(self.theta))) * np.maximum(abs(self.theta), 1)
        return Directions(self._with_modes(determined), self._with_modes(np.vstack([flat, by_own_size])))

    def of_effects(self) -> Iterator[np.ndarray]:
        """Given the parameters. They come in batches, since together they are a dense square."""
        return conditional_directions(self.theta, self.job.objective)

    def moved_off_bounds(self) -> np.ndarray:
        """``theta`` with each parameter that is on a bound a little inside it."""
        table, theta = self.job.parameters, self.theta
        inwards = np.where(table.upper - theta > theta - table.lower, 1, -1)
        size = np.minimum(np.maximum(abs(theta), 1), table.upper - table.lower)
        unequal = np.random.default_rng(0).uniform(0.5, 1, len(theta))
        return theta + (self.fit.parameters.status == "at_bound") * inwards * size * unequal * _NUDGE

    def moved_by_chance(self) -> np.ndarray:
        """``theta`` with all that is estimated moved by about its standard error."""
        table, se = self.job.parameters, self.fit.parameters.se.copy()
        se[table.effects] = self.fit.effects.se
        moved = self.theta + np.nan_to_num(se) * np.random.default_rng(0).uniform(-1, 1, len(se))
        return np.clip(moved, (table.lower + self.theta) / 2, (table.upper + self.theta) / 2)

    def _from_covariance(self) -> np.ndarray:
        covariance = self.fit.covariance
        sd = np.sqrt(np.diag(covariance))
        scale = np.where(sd > 0, sd, 1)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        kept = values > _NULL_EIGENVALUE
        directions = np.zeros((int(kept.sum()), len(self.theta)))
        directions[:, np.isfinite(self.fit.parameters.se)] = (vectors[:, kept] * np.sqrt(values[kept])).T * sd
        return directions

    def _judged_again(self) -> Directions | None:
        """A record has no flat directions, yet a sum of undetermined parameters may be well determined."""
        job = self.job
        search = Search.on(job, job.objective, self.theta.copy(), job.parameters.active(job.last_phase))
        verdict = judge(search, exact=False)
        fixed = ~job.parameters.random
        has_stayed = np.allclose(search.theta[fixed], self.theta[fixed], rtol=_SAME_PLACE, atol=_SAME_PLACE**2)
        if verdict.failure or verdict.findings is None or not has_stayed:
            return None
        transform, spectrum = verdict.transform, verdict.findings.directions
        return Directions(*(transform.tangent(transform.x0, columns.T) for columns in (spectrum.root, spectrum.flat)))

    def _with_modes(self, directions: np.ndarray) -> np.ndarray:
        objective = self.job.objective
        return with_modes_following(self.job.parameters, self.theta, objective, directions)


def conditional_directions(theta: np.ndarray, objective: ObjectiveFunction) -> Iterator[np.ndarray]:
    """Those of the random effects when all else is held, in batches."""
    if not objective.has_random_effects:
        return
    from admbpy.objectives.laplace.objective import LaplaceObjective  # SciPy's sparse matrices are slow to import
    from admbpy.sparse.general import Sparse

    assert isinstance(objective, LaplaceObjective)
    marginal = objective.marginal
    method = Sparse(marginal.structure.pattern)
    factor, _ = method.factorise(marginal.require_mode(theta).point.hessian)
    each = np.arange(marginal.joint.n_effects)
    for first in each[::_BATCH]:
        units = (each[first : first + _BATCH, None] == each).astype(float)
        directions = np.zeros((len(units), len(theta)))
        directions[:, marginal.random] = method.correlate(factor, units)
        yield directions


def with_modes_following(
    table: Parameters, theta: np.ndarray, objective: ObjectiveFunction, directions: np.ndarray
) -> np.ndarray:
    """The directions, which do not move the random effects, with the change in their modes filled in."""
    directions = directions.copy()
    if not objective.has_random_effects:
        return directions
    room = np.minimum(np.minimum(theta - table.lower, table.upper - theta), np.maximum(abs(theta), 1))
    for direction in directions:
        moves = (direction != 0) & (room > 0)
        if moves.any():
            step = min(_STEP * (room[moves] / abs(direction[moves])).min(), _LONGEST_STEP)
            above, below = theta + step * direction * moves, theta - step * direction * moves
            direction[table.random] = objective.mode_derivative(theta, above, below, 2 * step)
    return directions


class Carrier:
    """A vector computed from ``theta``, and its derivatives. ``name`` stands for ``quantity`` in any process."""

    def __init__(self, model: CompiledModel, name: str, quantity: Quantity) -> None:
        self._model = model
        self._name = name
        self._quantity = quantity
        self._ends = np.cumsum([block.entry.size for block in model.trace.declared.blocks], dtype=int)[:-1]

    def at(self, theta: np.ndarray) -> np.ndarray:
        def value(graph: Graph, theta: jax.Array, data: Data) -> jax.Array:
            return self._quantity(graph, self._arrays(graph, theta), data)

        return np.asarray(self._model.call(self._name, value, theta))

    def changes(self, theta: np.ndarray, moving: np.ndarray, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """For each direction, a row of derivatives.

        An array with no ``moving`` element is not differentiated, since its slope may be infinite, as on a bound.
        """
        held = tuple(not part.any() for part in np.split(moving, self._ends))
        rows = int(np.clip(_BATCH_COST // self._model.graph.cost, 1, _BATCH))

        def carried(graph: Graph, theta: jax.Array, directions: jax.Array, data: Data) -> jax.Array:
            def quantity(at: jax.Array) -> jax.Array:
                arrays = zip(held, self._arrays(graph, theta), self._arrays(graph, at), strict=True)
                return self._quantity(graph, [still if is_held else live for is_held, still, live in arrays], data)

            return jax.vmap(partial(_derivative, quantity, theta))(directions)

        for batch in batches:
            for first in range(0, len(batch), rows):
                some = batch[first : first + rows]
                padded = np.pad(some, [(0, rows - len(some)), (0, 0)])
                yield np.asarray(self._model.call((self._name, held, rows), carried, theta, padded))[: len(some)]

    def _arrays(self, graph: Graph, theta: jax.Array) -> Arrays:
        parts = jnp.split(theta, self._ends) if graph.shapes else []
        return [part.reshape(shape) for part, shape in zip(parts, graph.shapes, strict=True)]


def _derivative(function: Callable[[jax.Array], jax.Array], at: jax.Array, direction: jax.Array) -> jax.Array:
    return jax.jvp(function, (at,), (direction,))[1]


def sum_of_squares(changes: Iterable[np.ndarray], size: int) -> np.ndarray:
    return sum((np.square(rows).sum(0) for rows in changes), np.zeros(size))


def statuses(variance: np.ndarray, flat_variance: np.ndarray, on_free: np.ndarray, on_bound: np.ndarray) -> np.ndarray:
    """As those of a fit's reports. The two masks say what changes when such parameters are moved."""
    conditions = [is_undetermined(flat_variance, variance), on_free | (variance != 0), on_bound]
    return np.select(conditions, ["undetermined", "free", "at_bound"], "fixed").astype(object)


def differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Element by element. NaN equals itself."""
    return (first != second) & ~(np.isnan(first) & np.isnan(second))
