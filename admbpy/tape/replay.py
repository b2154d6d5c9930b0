"""Run a schedule. It is data, so the program is a few short loops however long the model's own were."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from admbpy.maths.equations import OWN_PRIMITIVES, REPLAY, SOURCES
from admbpy.tape import gamma
from admbpy.tape.operations import OPERATIONS, Operation
from admbpy.tape.schedule import IN_RUN, Form, Schedule
from admbpy.tape.sweeps import (
    Operand,
    Row,
    Turn,
    add_at,
    at,
    fields_of,
    following,
    guarded,
    primitive,
    repeat,
    sweep_p,
    take,
)

_IN_PLAIN_ARITHMETIC: dict[str, Callable[..., jax.Array]] = {"gammaln": gamma.gammaln, "psi": gamma.psi}


def replay(inputs: jax.Array, form: Form, schedule: Schedule) -> jax.Array:
    """The values of the outputs."""
    first = len(inputs) + len(schedule.constants)
    return replay_p.bind(inputs, *schedule, form=form)[first : first + form.n_outputs]


def operations_in(equation: JaxprEqn) -> list[Operation]:
    """Those on the tape that an equation replays. There are none for any other equation."""
    return [OPERATIONS[code] for code in equation.params["form"].operations] if equation.primitive is replay_p else []


def _branch(operation: Operation) -> Callable[[jax.Array, jax.Array], jax.Array]:
    function = _IN_PLAIN_ARITHMETIC.get(operation.name, operation.on_replay)
    return lambda left, right: function(*(left, right)[: operation.operands])


def _values(inputs: jax.Array, *arrays: jax.Array, form: Form) -> jax.Array:
    schedule = Schedule._make(arrays)
    steps = jnp.asarray(schedule.steps)
    branches = [_branch(OPERATIONS[code]) for code in form.operations]

    def step(i: jax.Array, row: Row, slots: jax.Array, is_product: bool) -> Turn:
        operation, result, *operands = fields_of(at(steps, i))
        left, right = (at(slots, *row, operand) for operand in operands)
        value = lax.mul(left, right) if is_product else lax.switch(operation.astype(np.int32), branches, left, right)
        return following(i), add_at(slots, value, *row, result)

    def is_in_run(turn: Turn) -> jax.Array:
        return lax.eq(at(steps, turn[0], lax.full((), 0, np.uint32)), np.uint32(IN_RUN))

    def run_and_step(i: jax.Array, row: Row, slots: jax.Array) -> Turn:
        """Most steps are products, and take half the time in a loop that need not choose an operation."""
        if form.has_runs:
            i, slots = lax.while_loop(is_in_run, lambda turn: step(turn[0], row, turn[1], is_product=True), (i, slots))
        return step(i, row, slots, is_product=False)

    constants = jnp.broadcast_to(schedule.constants, (*inputs.shape[:-1], len(schedule.constants)))
    return repeat(schedule.n_steps[0], run_and_step, _in_slots(jnp.concatenate([inputs, constants], -1), form))


def _in_slots(first: jax.Array, form: Form) -> jax.Array:
    """These, and 0 in all the later slots."""
    return lax.pad(first, 0.0, [(0, 0, 0)] * (first.ndim - 1) + [(0, form.n_slots - first.shape[-1], 0)])


replay_p = primitive(REPLAY, _values, 1, length=lambda form: form.n_slots)


def _slopes(slots: jax.Array, arguments: np.ndarray, form: Form) -> jax.Array:
    """The slots, and after them the slopes that must be computed."""
    if not form.slopes:
        return slots
    kinds = [(OPERATIONS[code].slopes[side], length) for code, side, length in form.slopes]
    lengths = [length for slope, length in kinds if slope for _ in slope.reads]
    values = iter(lax.split(take(slots, arguments), lengths))  # all at once, since each `take` is undone by a loop
    parts = [slots]
    for slope, _ in kinds:
        assert slope is not None and slope.function is not None
        parts.append(guarded(slope.function)(*(next(values) for _ in slope.reads)))
    return jnp.concatenate(parts)


def _replay_jvp(primals: Sequence[jax.Array], tangents: Sequence[Operand], form: Form) -> tuple[jax.Array, Operand]:
    slots = replay_p.bind(*primals, form=form)
    if type(tangents[0]) is ad.Zero:
        return slots, ad.Zero(jax.typeof(slots).to_tangent_aval())
    schedule = Schedule._make(primals[1:])

    def change(slots: jax.Array, of_inputs: jax.Array) -> jax.Array:
        slopes, start = _slopes(slots, schedule.slope_arguments, form), _in_slots(of_inputs, form)
        return sweep_p.bind(slopes, start, schedule.n_blocks, schedule.edges, backwards=False)

    for _ in slots.shape[:-1]:
        change = jax.vmap(change)
    return slots, change(slots, tangents[0])


ad.primitive_jvps[replay_p] = _replay_jvp

# One tape gives many outputs, so the traced program would show each as depending on all the inputs. This primitive
# returns its first operand, and has as its others the arrays on which that one truly depends.
sources_p = Primitive(SOURCES)
sources_p.def_impl(lambda value, *sources: value)
sources_p.def_abstract_eval(lambda value, *sources: value)
mlir.register_lowering(sources_p, lambda context, value, *sources: [value])
batching.primitive_batchers[sources_p] = lambda operands, axes: (sources_p.bind(*operands), axes[0])
OWN_PRIMITIVES.add(sources_p)


def _sources_jvp(primals: Sequence[jax.Array], tangents: Sequence[Operand]) -> tuple[jax.Array, Operand]:
    """A standard deviation, say, then has no derivative in the random effects, which saves much compiling."""
    value = sources_p.bind(*primals)
    if all(type(tangent) is ad.Zero for tangent in tangents[1:]):
        return value, ad.Zero(jax.typeof(value).to_tangent_aval())
    return value, tangents[0]


ad.primitive_jvps[sources_p] = _sources_jvp
