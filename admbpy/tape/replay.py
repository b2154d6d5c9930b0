"""Run a schedule. It is data, so the program is a few short loops however long the model's own were."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from admbpy.maths.equations import OWN_PRIMITIVES, SOURCES
from admbpy.tape.operations import OPERATIONS, Operation
from admbpy.tape.schedule import Form, Schedule
from admbpy.tape.sweeps import Operand, at, guarded, primitive, put, sweep_p, take


def replay(inputs: jax.Array, form: Form, schedule: Schedule) -> jax.Array:
    """The value of every slot."""
    return replay_p.bind(inputs, *jax.tree.leaves(schedule), form=form)


def operations_in(equation: JaxprEqn) -> list[Operation]:
    """Those on the tape that an equation replays. There are none for any other equation."""
    return [OPERATIONS[code] for code in equation.params["form"].operations] if equation.primitive is replay_p else []


def _schedule(arrays: Sequence[Operand]) -> Schedule:
    n_single = len(Schedule._fields) - 1
    return Schedule._make([*arrays[:n_single], tuple(arrays[n_single:])])


def _branch(operation: Operation) -> Callable[[jax.Array, jax.Array], jax.Array]:
    return lambda left, right: operation.on_replay(*(left, right)[: operation.operands])


def _values(inputs: jax.Array, *arrays: jax.Array, form: Form) -> jax.Array:
    schedule = _schedule(arrays)
    product, *others = (_branch(OPERATIONS[code]) for code in form.operations)

    def step(i: jax.Array, slots: jax.Array) -> jax.Array:
        row = at(jnp.asarray(schedule.steps), i)
        operation, result = row[0].astype(np.int32), row[1]
        left, right = at(slots, row[2]), at(slots, row[3])
        if others:  # most steps are products, and a test for one is quicker than a jump through a table
            value = lax.cond(operation == 0, product, lambda *ab: lax.switch(operation - 1, others, *ab), left, right)
        else:
            value = product(left, right)
        return put(slots, result, at(slots, result) + value)

    given = jnp.concatenate([inputs, schedule.constants])
    return lax.fori_loop(np.uint32(0), schedule.n_steps[0], step, jnp.pad(given, (0, form.n_slots - len(given))))


replay_p = primitive("replay", _values, 1, length=lambda form: form.n_slots)


def _replay_jvp(primals: Sequence[jax.Array], tangents: Sequence[Operand], form: Form) -> tuple[jax.Array, Operand]:
    slots = replay_p.bind(*primals, form=form)
    if type(tangents[0]) is ad.Zero:
        return slots, ad.Zero(jax.typeof(slots).to_tangent_aval())
    schedule = _schedule(primals[1:])

    def change(slots: jax.Array, of_inputs: jax.Array) -> jax.Array:
        slopes = [slots]
        for (code, side), arguments in zip(form.slopes, schedule.slope_arguments, strict=True):
            slope = OPERATIONS[code].slopes[side]
            assert slope is not None and slope.function is not None
            slopes.append(guarded(slope.function)(*(take(slots, row) for row in arguments)))
        start = jnp.pad(of_inputs, (0, form.n_slots - len(of_inputs)))
        return sweep_p.bind(jnp.concatenate(slopes), start, schedule.n_blocks, schedule.edges, backwards=False)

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
batching.primitive_batchers[sources_p] = lambda operands, axes: (operands[0], axes[0])
ad.primitive_jvps[sources_p] = lambda primals, tangents: (primals[0], tangents[0])
OWN_PRIMITIVES.add(sources_p)
