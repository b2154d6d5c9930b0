"""One traced model on its data, as compiled functions of NumPy vectors."""

import copy
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np

from admbpy.objectives.cores import across_cores
from admbpy.objectives.graph import Data, Graph, data_of, graph_of, joined
from admbpy.objectives.programs import Clock, program, trace_ahead
from admbpy.template.labels import Layout
from admbpy.template.trace import Trace

T = TypeVar("T")
# What ``evaluation`` gives at a ``theta``, from a program that serves other phases too. None if that is in doubt.
SharedEvaluation = Callable[[np.ndarray], np.ndarray | None]


class Point(NamedTuple):
    """Everything that a model gives at one ``theta``."""

    value: float
    gradient: np.ndarray
    components: np.ndarray
    reports: np.ndarray


class Points(NamedTuple):
    """The same for many: each part has a first axis of rows."""

    value: np.ndarray
    gradient: np.ndarray
    components: np.ndarray
    reports: np.ndarray

    @classmethod
    def of(cls, points: Iterable[Point]) -> Self:
        return cls(*(np.array(parts) for parts in zip(*points, strict=True)))


def evaluation(graph: Graph, theta: jax.Array, data: Data) -> jax.Array:
    """The one program that serves a whole fit. A single vector is the cheapest thing to bring back from a device.

    Fixed parameters are differentiated too, so that no change of phase or of what is fixed compiles anything.
    """
    (value, (components, reports)), gradient = jax.value_and_grad(graph.objective, has_aux=True)(theta, data)
    return joined([value, gradient, components, reports])


def derivative(graph: Graph, theta: jax.Array, direction: jax.Array, data: Data) -> jax.Array:
    """The derivative of ``evaluation`` along ``direction``."""
    return jax.jvp(lambda at: evaluation(graph, at, data), (theta,), (direction,))[1]


def report_derivative(graph: Graph, theta: jax.Array, direction: jax.Array, data: Data) -> jax.Array:
    """The derivative of the reports alone, which is a much shorter program."""
    return jax.jvp(lambda at: graph.run(at, data).reports, (theta,), (direction,))[1]


class CompiledModel:
    """The model as it is written: the joint objective of all of ``theta``, with nothing integrated out."""

    def __init__(self, trace: Trace, device: jax.Device, clock: Clock) -> None:
        self.trace = trace
        self.device = device
        self.clock = clock
        self.graph = graph_of(trace)
        self.data: Data = jax.device_put(data_of(trace), device)
        self.reports = Layout(trace.declared.reports)
        self.components = self.graph.components
        self.size = sum(block.entry.size for block in trace.declared.blocks)
        first_component = 1 + self.size
        first_report = first_component + len(self.components)
        self._parts = slice(1, first_component), slice(first_component, first_report), slice(first_report, None)
        self._programs: dict[Hashable, jax.stages.Compiled] = {}
        self.shared: Callable[[CompiledModel], SharedEvaluation | None] | None = None  # see ``phases.py``
        self._shared_evaluation: SharedEvaluation | None = None

    def with_data(self, data: Data) -> Self:
        """The same model on other data."""
        other = copy.copy(self)
        other.data = jax.device_put(data, self.device)
        other._programs = {}
        other._shared_evaluation = None
        return other

    def call(self, name: Hashable, function: Callable[..., T], *args: object) -> T:
        """``function(graph, *args, data)``, compiled on first use. One name takes one shape of arguments."""
        if name not in self._programs:
            on_graph = partial(function, self.graph)
            self._programs[name] = program(self.graph, name, on_graph, (*args, self.data), self.device, self.clock)
        return self._programs[name](*args, self.data)

    def trace_ahead(self, name: Hashable, function: Callable[..., object], *args: object) -> None:
        """Have a later ``call`` compute what it would at this moment, even if a user's code is edited meanwhile."""
        trace_ahead(self.graph, name, partial(function, self.graph), (*args, self.data), self.device)

    def _evaluate(self, theta: np.ndarray) -> jax.Array | np.ndarray:
        """By the program that the phases share, if there is one, for as long as it gives an answer."""
        if (shared := self.shared) is not None:
            evaluate = self._shared_evaluation = self._shared_evaluation or shared(self)
            if evaluate is not None and (flat := evaluate(theta)) is not None:
                return flat
            self.shared = None
        return self.call("evaluation", evaluation, theta)

    def at(self, theta: np.ndarray) -> Point:
        return self._point(self._evaluate(theta))

    def each(self, thetas: np.ndarray) -> Points:
        """With the program that serves one row, so that nothing more is compiled."""

        def evaluate(rows: np.ndarray) -> list[np.ndarray]:
            pending = [self._evaluate(theta) for theta in rows]
            return [np.asarray(flat) for flat in pending]

        return self.unpack(np.array(across_cores(evaluate, thetas, self.graph.cost)))

    def derivative(self, theta: np.ndarray, direction: np.ndarray) -> Point:
        """The exact derivative of every part of a Point along ``direction``."""
        return self._point(self.call("derivative", derivative, theta, direction))

    def unpack(self, rows: np.ndarray) -> Points:
        """The parts of what ``evaluation`` returns, for each row."""
        return Points(rows[:, 0], *(rows[:, part] for part in self._parts))

    def _point(self, packed: jax.Array | np.ndarray) -> Point:
        flat = np.asarray(packed)
        gradient, components, reports = self._parts
        return Point(flat[0], flat[gradient], flat[components], flat[reports])
