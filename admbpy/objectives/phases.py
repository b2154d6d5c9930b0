"""One compiled ``evaluation`` for all the phases of a model whose phases are nearly alike.

Each phase keeps its own graph, from which its components, residuals, diagnoses and every other program come. Only the
program that a search calls is shared. It is known by the digests of the graphs, so a stored one is found without
merging anything.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from admbpy.errors import ModelError
from admbpy.maths.equations import REPLAY, shape_of
from admbpy.objectives.compiled import CompiledModel
from admbpy.objectives.graph import Data, Graph, joined
from admbpy.objectives.merging import MOST_PROGRAMS, Merged
from admbpy.objectives.programs import program

# What a phase may spend on the terms of the others: this share of its own cost, or this many numbers if that is more.
# They take a few tenths of a millisecond, so a thousand gradients lose less time than one compilation takes.
_IDLE_SHARE = 0.25
_IDLE_NUMBERS = 100_000
_DENSITY_COST = 10  # numbers computed for the log density of one observation, roughly
_MERGED_SHARE = 0.8  # of the steps of the separate programs; a merged one that is longer saves too little
_STEPS_OF_ANY_PROGRAM = 20  # compiling even an empty program takes about as long as this many steps do
_MOST_EQUATIONS = 40_000  # lining two programs up takes a bit of memory for each pair of equations


class _Slot(NamedTuple):
    """One array of data that the shared program takes. Each phase puts its own array there."""

    shape: tuple[int, ...]
    dtype: str
    weak_type: bool
    number: int  # among those of the same type


class _Form(NamedTuple):
    """All that decides what a phase's program is."""

    digest: str | None
    data: PyTreeDef
    slots: tuple[_Slot, ...]
    n_components: int
    n_reports: int


def share_evaluation(phases: Sequence[CompiledModel]) -> None:
    """Give these models one program, or all but the last of them, if that pays."""
    for group in (phases, phases[:-1]):
        distinct = {_form_of(model): model for model in group}
        if len(distinct) > 1 and all(map(_can_share, group)):
            models = list(distinct.values())
            if models[-1].graph.once(("sharing pays", *distinct), partial(_pays, models)):
                shared = _SharedProgram({form: model.graph for form, model in distinct.items()})
                for model in group:
                    model.shared = shared.evaluation_of
                return


def _can_share(model: CompiledModel) -> bool:
    """Foreign code has no digest, and a phase must not print what another asks for."""
    graph = model.graph
    return graph.digest is not None and not graph.jaxpr.effects and len(graph.jaxpr.eqns) <= _MOST_EQUATIONS


def _form_of(model: CompiledModel) -> _Form:
    leaves, tree = jax.tree.flatten(model.data)
    seen: Counter[tuple[tuple[int, ...], str, bool]] = Counter()
    slots = []
    for aval in map(jax.typeof, leaves):
        kind = aval.shape, str(aval.dtype), aval.weak_type
        slots.append(_Slot(*kind, seen[kind]))
        seen[kind] += 1
    return _Form(model.graph.digest, tree, tuple(slots), len(model.components), model.reports.size)


def _pays(models: list[CompiledModel]) -> bool:
    """Whether the merged program is much shorter than the separate ones together, and nearly as fast as each."""
    if len(models) > MOST_PROGRAMS:
        return False
    merged = Merged(n_inputs=2)  # it is only measured, so one input stands for all the others
    for model in models:
        merged.add(core.ClosedJaxpr(model.graph.jaxpr, []), [1] * len(model.graph.jaxpr.invars))
    separate = sum(step.programs.bit_count() for step in merged.steps)
    if len(merged.steps) > _MERGED_SHARE * separate + _STEPS_OF_ANY_PROGRAM * (len(models) - 1):
        return False
    everywhere = (1 << len(models)) - 1
    if any(step.programs != everywhere and _replays_a_tape(step.equation) for step in merged.steps):
        return False  # a phase would run another's tape too, whose length no shape shows
    densities = [_densities(model) for model in models]
    for i, model in enumerate(models):
        idle_steps = (step for step in merged.steps if not step.programs >> i & 1)
        idle = sum(math.prod(shape_of(var)) for step in idle_steps for var in step.equation.outvars)
        idle += _DENSITY_COST * sum(size for *_, size in set().union(*densities) - densities[i])
        if idle > max(_IDLE_SHARE * model.graph.cost, _IDLE_NUMBERS):
            return False
    return True


def _replays_a_tape(equation: core.JaxprEqn) -> bool:
    inner = (e for program in core.jaxprs_in_params(equation.params) for e in program.eqns)
    return equation.primitive.name == REPLAY or any(map(_replays_a_tape, inner))


def _densities(model: CompiledModel) -> set[tuple[str, str, int]]:
    terms = model.trace.declared.terms
    return {(term.entry.name, term.fitted, term.entry.size) for term in terms if term.kind != "nll"}


class _SharedProgram:
    """Takes ``theta``, the bit of one phase, and an array for each slot."""

    def __init__(self, graphs: dict[_Form, Graph]) -> None:
        self._graphs = graphs
        self._forms = list(graphs)
        self._is_refused = False
        self._slots = list(dict.fromkeys(slot for form in graphs for slot in form.slots))
        self._n_components = max(form.n_components for form in graphs)
        self._n_reports = max(form.n_reports for form in graphs)

    def evaluation_of(self, model: CompiledModel) -> "_PhaseEvaluation | None":
        """None if the model has been given data of another form, or if the program cannot be built."""
        form = _form_of(model)
        if form not in self._graphs or self._is_refused:
            return None
        own = dict(zip(form.slots, jax.tree.leaves(model.data), strict=True))
        arrays = [own[slot] if slot in own else _filling(slot) for slot in self._slots]
        given = jax.device_put((np.int32(1 << self._forms.index(form)), arrays), model.device)
        host = self._graphs[self._forms[-1]]  # the graph that keeps the program
        name, args = ("phases", *self._forms), (np.zeros(model.size), *given)
        try:
            built = program(host, name, self._evaluation, args, model.device, model.clock)
        except ModelError:  # the phase at fault will say so, if it is entered
            self._is_refused = True
            return None
        first_report = 1 + model.size + self._n_components
        parts = np.r_[: 1 + model.size + form.n_components, first_report : first_report + form.n_reports]
        return _PhaseEvaluation(built, given, parts, model.size)

    def _evaluation(self, theta: jax.Array, phase: jax.Array, arrays: list[jax.Array]) -> jax.Array:
        """As ``compiled.evaluation``, with room for the components and reports of any phase."""
        merged = Merged(1 + len(arrays))
        place_of = {slot: place for place, slot in enumerate(self._slots)}
        for form, graph in self._graphs.items():
            places = [place_of[slot] for slot in form.slots]
            data = jax.tree.unflatten(form.data, [arrays[place] for place in places])
            traced = jax.make_jaxpr(partial(self._padded_objective, graph))(theta, data)
            merged.add(traced, [0, *(1 + place for place in places)])

        def objective(at: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
            value, *others = merged.run(phase, [at, *arrays])
            return value, others

        (value, others), gradient = jax.value_and_grad(objective, has_aux=True)(theta)
        return joined([value, gradient, *others])

    def _padded_objective(self, graph: Graph, theta: jax.Array, data: Data) -> list[jax.Array]:
        value, (components, reports) = graph.objective(theta, data)
        return [value, _padded(components, self._n_components), _padded(reports, self._n_reports)]


def _filling(slot: _Slot) -> np.ndarray | complex:
    """For a slot that a phase does not use."""
    ones = np.ones(slot.shape, slot.dtype)
    return ones.item() if slot.weak_type and not slot.shape else ones


def _padded(vector: jax.Array, length: int) -> jax.Array:
    return vector if len(vector) == length else joined([vector, jnp.zeros(length - len(vector))])


@dataclass(frozen=True)
class _PhaseEvaluation:
    """The shared program, set to one phase."""

    program: jax.stages.Compiled
    given: tuple[jax.Array, list[jax.Array]]  # its arguments after ``theta``
    parts: np.ndarray  # the positions in its result that the phase has
    size: int  # of ``theta``

    def __call__(self, theta: np.ndarray) -> np.ndarray | None:
        """None if another phase may have spoilt the gradient, which always shows as NaN.

        No gate reaches inside a loop, where a result that only another phase uses may have an infinite slope.
        """
        flat = np.asarray(self.program(theta, *self.given))[self.parts]
        return None if np.isnan(flat[1 : 1 + self.size]).any() and np.isfinite(flat[0]) else flat
