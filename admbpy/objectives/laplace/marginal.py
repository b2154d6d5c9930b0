"""The Laplace approximation to the marginal objective, with its exact gradient (Skaug and Fournier 2006).

With f the joint objective, û the modes of the effects and H the Hessian of f in them, it is f(û) + log det(H / 2π) / 2.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from admbpy.errors import ModelError, listing
from admbpy.maths.hints import REVERSE_ONLY, reverse_only_equation
from admbpy.objectives.compiled import CompiledModel, Point
from admbpy.objectives.graph import Data
from admbpy.objectives.laplace.joint import InnerPrograms, Joint
from admbpy.objectives.laplace.newton import NOT_FINITE, Failure, InnerPoint, Minimum, find_mode
from admbpy.objectives.laplace.structure import Solver, Structure, structure_of
from admbpy.objectives.programs import building, program
from admbpy.sparse.method import Factor, Vector
from admbpy.template.mistakes import line_of
from admbpy.template.parameters import Parameters

T = TypeVar("T")

Mode = Minimum[Vector, Factor]  # of the joint objective, whose Hessian is the entries on its pattern

_WARM_STARTS_KEPT = 4  # the best so far, to which a search returns after a refused step, and the latest few
_NEAR_ZERO = 1e-3  # parameters are compared by relative distance, except where they are smaller than this


class _WarmStart(NamedTuple):
    """The modes at earlier fixed parameters, and the marginal objective there."""

    fixed: np.ndarray
    effects: np.ndarray
    value: float


@dataclass
class _Latest:
    """The latest success, since a value, a gradient and errors are often asked for at one place."""

    fixed: np.ndarray
    mode: Mode
    point: Point | None = None  # once its gradient has been asked for


@dataclass(eq=False)
class _Shared:
    """What serves every Marginal with the same graph, effects and shapes of data."""

    key: Hashable  # which tells their programs from the graph's others, in any process
    joint: Joint
    structures: dict[Hashable, Structure] = field(default_factory=dict)


class Partials(NamedTuple):
    """The gradient in the fixed parameters with the effects held, and the gradient in the effects."""

    in_fixed: np.ndarray
    in_effects: np.ndarray


class Outer(NamedTuple):
    """The partial derivatives of the Laplace formula at the modes, and what comes with them."""

    partials: Partials
    components: np.ndarray
    reports: np.ndarray


class Marginal:
    """The modes of the random effects, and the Laplace approximation there. It remembers its latest modes as starts."""

    def __init__(self, compiled: CompiledModel, table: Parameters) -> None:
        self.compiled = compiled
        self.table = table
        self.random = table.random
        self.data = compiled.data
        self.failure: Failure | None = None  # the latest
        self._programs: dict[Hashable, jax.stages.Compiled] = {}
        self._warm_starts: list[_WarmStart] = []
        self._latest: _Latest | None = None

    def replace_data(self, data: Data, *, warm_start: bool = True) -> None:
        """Take other weights or observations in place. With ``warm_start``, go on from the latest modes."""
        self.data = data
        self._latest = None
        self._warm_starts = self._warm_starts[-1:] if warm_start else []

    # Programs, which are built on first use.

    @cached_property
    def _shared(self) -> _Shared:
        graph = self.compiled.graph
        leaves, tree = jax.tree.flatten(self.data)
        data_types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = "laplace", np.packbits(self.random).tobytes(), tree, data_types
        return graph.once(key, lambda: _Shared(key, Joint(graph, self.random, self.data)))

    @property
    def joint(self) -> Joint:
        return self._shared.joint

    @cached_property
    def structure(self) -> Structure:
        return self.building(lambda: structure_of(self.joint, self.data, self.compiled.device, self._shared.structures))

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.structure, self.run)

    @cached_property
    def _inner_programs(self) -> InnerPrograms:
        colouring = self.structure.colouring
        return self.building(lambda: self.joint.inner_programs(colouring))

    def building(self, build: Callable[[], T]) -> T:
        """Work that counts as compiling."""
        with building(self.compiled.device, self.compiled.clock):
            try:
                return build()
            except TypeError as error:
                if "custom_vjp" not in str(error):
                    raise
                trace = self.compiled.trace
                equation = reverse_only_equation(trace.jaxpr)
                raise ModelError((line_of(equation, trace.filename) if equation else "") + REVERSE_ONLY) from error

    def run(self, name: Hashable, function: Callable[..., T], *args: object) -> T:
        """``function(*args)``, compiled on first use. One name takes one shape of arguments."""
        if name not in self._programs:
            model = self.compiled
            key = self._shared.key, name
            self._programs[name] = program(model.graph, key, function, args, model.device, model.clock)
        return self._programs[name](*args)

    # The inner problem.

    def inner(self, theta: np.ndarray) -> Callable[[np.ndarray], InnerPoint[Vector]]:
        """The joint objective as a function of the effects, at the fixed parameters of ``theta``."""
        fixed = theta[~self.random]
        colouring = self.structure.colouring
        programs = self._inner_programs
        prepared = self.run("prepare inner", programs.prepare, fixed, colouring, self.data)
        first_diagonal = 1 + self.joint.n_effects

        def evaluate(effects: np.ndarray) -> InnerPoint[Vector]:
            packed, entries = self.run("inner", programs.evaluate, fixed, effects, prepared, colouring, self.data)
            flat = np.asarray(packed)
            return InnerPoint(float(flat[0]), flat[1:first_diagonal], flat[first_diagonal:], entries)

        return evaluate

    def mode(self, theta: np.ndarray) -> Mode | None:
        """From the nearest earlier success, or else from the effects in ``theta``. None if both fail."""
        latest = self._solve(theta)
        return None if latest is None else latest.mode

    def require_mode(self, theta: np.ndarray) -> Mode:
        """The same, but a failure is an error."""
        mode = self.mode(theta)
        if mode is None:
            _, cause = self.explain_failure()
            raise ModelError(f"The modes of the random effects were not found: {cause}")
        return mode

    def _solve(self, theta: np.ndarray) -> _Latest | None:
        fixed = theta[~self.random]
        if self._latest is not None and np.array_equal(self._latest.fixed, fixed):
            return self._latest
        evaluate = self.inner(theta)

        def distance(start: _WarmStart) -> float:
            return float(np.square((start.fixed - fixed) / (abs(start.fixed) + abs(fixed) + _NEAR_ZERO)).sum())

        with np.errstate(all="ignore"):
            nearest = [min(self._warm_starts, key=distance).effects] if self._warm_starts else []
            for start in [*nearest, theta[self.random]]:
                found = find_mode(evaluate, self.solver, start)
                if not isinstance(found, Failure):
                    self._remember(_WarmStart(fixed, found.effects, found.point.value + _correction(found)))
                    self._latest = _Latest(fixed, found)
                    return self._latest
                failure = found
        self.failure = failure
        return None

    def _remember(self, start: _WarmStart) -> None:
        self._warm_starts.append(start)
        if len(self._warm_starts) > _WARM_STARTS_KEPT:
            values = [kept.value for kept in self._warm_starts]
            oldest_is_best = values[0] == min(values)
            del self._warm_starts[1 if oldest_is_best else 0]

    def explain_failure(self) -> tuple[list[str], str]:
        """The effects at fault in the latest failure, and a clause that says what went wrong."""
        cause, elements = self.failure or Failure(NOT_FINITE, np.zeros(0, int))
        names = [self.table.layout.names[i] for i in np.flatnonzero(self.random)[elements]]
        return names, cause.format(listing(names) or "the random effects")

    def with_modes(self, theta: np.ndarray) -> np.ndarray:
        """``theta`` with the random elements at their modes, or NaN if those are not found."""
        mode = self.mode(theta)
        theta = theta.copy()
        theta[self.random] = np.nan if mode is None else mode.effects
        return theta

    # The outer problem.

    def value(self, theta: np.ndarray) -> float:
        """Without the cost of the gradient."""
        mode = self.mode(theta)
        return math.nan if mode is None else mode.point.value + _correction(mode)

    def at(self, theta: np.ndarray) -> Point:
        latest = self._solve(theta)
        if latest is None:
            return Point(
                value=np.float64(np.nan),
                gradient=np.full(self.compiled.size, np.nan),
                components=np.full(len(self.compiled.components) + 1, np.nan),
                reports=np.full(self.compiled.reports.size, np.nan),
            )
        if latest.point is None:
            latest.point = self._point(latest.fixed, latest.mode)
        point = latest.point
        return Point(point.value, point.gradient.copy(), point.components.copy(), point.reports.copy())

    def _point(self, fixed: np.ndarray, mode: Mode) -> Point:
        outer = self.outer(fixed, mode)
        gradient = np.zeros(self.compiled.size)
        with np.errstate(all="ignore"):
            gradient[~self.random] = self._total_derivative(fixed, mode, outer.partials)
            # To first order, what the last Newton step would have changed.
            correction = _correction(mode) + np.nan_to_num(outer.partials.in_effects @ mode.step)
        value = np.float64(mode.point.value + correction)
        return Point(value, gradient, np.append(outer.components, correction), outer.reports)

    def outer(self, fixed: np.ndarray, mode: Mode) -> Outer:
        inverse = self.solver.invert(mode.factor)
        colouring = self.structure.colouring
        flat = np.asarray(self.run("outer", self.joint.outer, fixed, mode.effects, inverse, colouring, self.data))
        first_component = self.compiled.size
        first_report = first_component + len(self.compiled.components)
        partials = Partials(flat[: len(fixed)], flat[len(fixed) : first_component])
        return Outer(partials, flat[first_component:first_report], flat[first_report:])

    def _total_derivative(self, fixed: np.ndarray, mode: Mode, partials: Partials) -> np.ndarray:
        """The gradient in the fixed parameters when the modes move with them, by the implicit function theorem."""
        direction = self.solver.solve(mode.factor, partials.in_effects)
        through_modes = self.run("cross", self.joint.cross_derivative, fixed, mode.effects, direction, self.data)
        return partials.in_fixed - np.asarray(through_modes)

    def report_partials(self, theta: np.ndarray, mode: Mode, weights: np.ndarray) -> Partials:
        """Of ``weights @ reports``."""
        arguments = theta[~self.random], mode.effects, np.asarray(weights, float), self.data
        in_fixed, in_effects = self.run("report partials", self.joint.report_partials, *arguments)
        return Partials(np.asarray(in_fixed), np.asarray(in_effects))

    def report_change(self, theta: np.ndarray, mode: Mode, direction: np.ndarray) -> np.ndarray:
        """The derivative of the reports along a direction in the effects."""
        arguments = theta[~self.random], mode.effects, direction, self.data
        return np.asarray(self.run("report change", self.joint.report_change, *arguments))

    def report_gradient(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The total gradient of ``weights @ reports``."""
        mode = self.mode(theta)
        if mode is None:
            return np.full(self.compiled.size, np.nan)
        partials = self.report_partials(theta, mode, weights)
        gradient = np.zeros(self.compiled.size)
        gradient[~self.random] = self._total_derivative(theta[~self.random], mode, partials)
        return gradient

    def effect_variances(self, theta: np.ndarray) -> np.ndarray:
        """Given the fixed parameters."""
        inverse = self.solver.invert(self.require_mode(theta).factor)
        return np.array(inverse)[: self.joint.n_effects]


def _correction(mode: Mode) -> float:
    """What the Laplace approximation adds to the joint objective: log det(H / 2π) / 2."""
    return 0.5 * float(np.log(mode.pivots / math.tau).sum())
