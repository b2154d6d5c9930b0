"""A ``where`` whose untaken branch cannot poison the gradient.

Reverse mode sends a zero back into the untaken branch, and zero times the infinite or NaN slope of, say, sqrt(-1) is
NaN. Nothing done at the ``where`` can undo that, so the cure works on the traced program. ``where`` leaves a mark, and
``evaluate`` follows each mark back to find which elements of each earlier value are live, that is, reach a result.
Every operation then gets its inputs through a gate that passes derivatives only for the live elements.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from numpy.typing import ArrayLike

from admbpy.maths.equations import ELEMENTWISE, LINEAR, REARRANGING, apply, is_real, shape_of
from admbpy.maths.recordable import recordable

# A primitive that is in none of the lists is live as a whole if any element of its result is.
_REDUCING = {"reduce_max", "reduce_min", "reduce_prod"}
_CONTROL_FLOW = {"scan", "while", "cond", "remat2"}


@recordable
def where(
    condition: ArrayLike,
    a: ArrayLike | Callable[..., ArrayLike],
    b: ArrayLike | Callable[..., ArrayLike],
    *operands: object,
) -> Array:
    """`a` where the condition holds and `b` elsewhere, with derivatives from the chosen branch alone.

    In a model, `where(x > 0, jnp.sqrt(x), 0.0)` has the right derivatives of every order, where `jnp.where` gives
    NaN. Either branch may instead be a function: `where(x > 0, jnp.sqrt, 0.0, x)`. That form is also safe under a bare
    `jax.grad`, where arrays already computed are out of reach.

    Args:
        condition: True or false, of any shape. It may depend on parameters.
        a: The values where it is true, or a function that returns them.
        b: The values where it is false, or a function that returns them.
        *operands: The arguments of a branch that is a function.

    Returns:
        An array of the broadcast shape of the condition and both branches.

    Raises:
        TypeError: If there are operands, and neither branch is a function.

    Examples:
        >>> import admbpy as ad
        >>> import jax, jax.numpy as jnp
        >>> slope = jax.grad(lambda x: ad.where(x > 0, jnp.sqrt, 0.0, x))
        >>> float(slope(4.0)), float(slope(-1.0))
        (0.25, 0.0)
    """
    if not (callable(a) or callable(b)):
        if operands:
            raise TypeError("where takes operands only when a branch is a function to call with them.")
        return _admbpy_where(*map(jnp.asarray, (condition, a, b)))

    def both() -> Array:
        return where(condition, *(branch(*operands) if callable(branch) else branch for branch in (a, b)))

    return jnp.asarray(evaluate(jax.make_jaxpr(both)())[0])


@jax.jit
def _admbpy_where(condition: Array, a: Array, b: Array) -> Array:
    """The mark: its name stays in the traced program."""
    return jnp.where(condition, a, b)


class _Step(NamedTuple):
    """An equation whose variables are numbered, since a called program may be inlined more than once."""

    equation: core.JaxprEqn
    inputs: list[int]
    outputs: list[int]
    is_where: bool


def evaluate(program: core.ClosedJaxpr, *arguments: Array) -> list[Array]:
    """Run a closed jaxpr as ``jaxpr_as_fun`` does, keeping untaken branches of ``where`` out of its derivatives."""
    if not _has_mark(program):
        return core.jaxpr_as_fun(program)(*arguments)
    plain: dict[int, Array] = dict(enumerate(arguments))
    steps: list[_Step] = []
    results = _inline(program, list(plain), False, steps, plain, count(len(plain)))
    ran = _run_conditions(steps, plain)
    live = _liveness(steps, results, plain)

    values = dict(plain)
    for index, step in enumerate(steps):
        mask = _output_masks(step, live)
        unchanged = index in ran and mask is None and all(values[slot] is plain[slot] for slot in step.inputs)
        if unchanged or (index in ran and not any(slot in live for slot in step.outputs)):
            continue
        inputs = [values[slot] for slot in step.inputs]
        outputs = _bind(step, inputs if mask is None else _gated(step, inputs, mask, plain))
        for slot, variable, value in zip(step.outputs, step.equation.outvars, outputs, strict=True):
            if is_real(variable) or slot not in values:
                values[slot] = value
    return [values[slot] for slot in results]


def _inline(
    program: core.ClosedJaxpr,
    inputs: list[int],
    marked: bool,
    steps: list[_Step],
    known: dict[int, Array],
    fresh: Iterator[int],
) -> list[int]:
    """Append a program's equations to ``steps``, opening its jitted calls, and return the slots of its results."""

    def hold(value: Array) -> int:
        known[slot := next(fresh)] = value
        return slot

    def find(atom: core.Var | core.Literal) -> int:
        return hold(atom.val) if isinstance(atom, core.Literal) else slots[atom]

    slots = dict(zip(program.jaxpr.invars, inputs, strict=True))
    slots.update(zip(program.jaxpr.constvars, map(hold, program.consts), strict=True))
    for equation in program.jaxpr.eqns:
        operands = [find(atom) for atom in equation.invars]
        if equation.primitive.name == "jit":
            outputs = _inline(equation.params["jaxpr"], operands, marked or _is_mark(equation), steps, known, fresh)
        else:
            outputs = [next(fresh) for _ in equation.outvars]
            if equation.primitive.name in _CONTROL_FLOW:
                equation = equation.replace(params={key: _protected(value) for key, value in equation.params.items()})
            steps.append(_Step(equation, operands, outputs, marked and equation.primitive.name == "select_n"))
        slots.update(zip(equation.outvars, outputs, strict=True))
    return [find(atom) for atom in program.jaxpr.outvars]


def _protected(setting: object) -> object:
    """A setting of a loop or conditional, with gates put into any program in it that uses ``where``."""
    if type(setting) is tuple:
        return tuple(map(_protected, setting))
    if not isinstance(setting, core.ClosedJaxpr | core.Jaxpr) or not _has_mark(setting):
        return setting
    if not isinstance(setting, core.ClosedJaxpr):
        return _with_gates(core.ClosedJaxpr(setting, [])).jaxpr
    return _with_gates(setting)


def _with_gates(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in program.in_avals]
    # The inner jit keeps hold of any constants, which the body of a loop may not have.
    return jax.make_jaxpr(jax.jit(partial(evaluate, program)))(*shapes)


def _run_conditions(steps: list[_Step], values: dict[int, Array]) -> set[int]:
    """Compute every condition and index ahead of time, as the gates need them early. Returns the steps it ran."""
    wanted: set[int] = set()
    needed = set()
    for index, step in reversed(list(enumerate(steps))):
        if wanted.intersection(step.outputs):
            needed.add(index)
        variables = zip(step.inputs, step.equation.invars, strict=True)
        wanted.update(slot for slot, variable in variables if index in needed or not is_real(variable))
    for step in (steps[index] for index in sorted(needed)):
        values.update(zip(step.outputs, _bind(step, [values[slot] for slot in step.inputs]), strict=True))
    return needed


def _liveness(steps: list[_Step], results: list[int], values: dict[int, Array]) -> dict[int, Array | None]:
    """For each real value that reaches a result, a mask of the elements that do, or None for all of them."""
    live: dict[int, Array | None] = dict.fromkeys(results)
    computed = {slot for step in steps for slot in step.outputs}
    for step in reversed(steps):
        if not any(slot in live and is_real(v) for slot, v in zip(step.outputs, step.equation.outvars, strict=True)):
            continue
        masks = _input_masks(step, _output_masks(step, live), values)
        for slot, variable, mask in zip(step.inputs, step.equation.invars, masks, strict=True):
            if slot in computed and is_real(variable):
                earlier = live.get(slot, mask)
                if mask is None or earlier is None:
                    live[slot] = None
                else:
                    live[slot] = mask if earlier is mask else earlier | mask
    return live


def _output_masks(step: _Step, live: dict[int, Array | None]) -> list[Array] | None:
    """The live elements of each output of a step, or None if the step needs no gate."""
    masks = [live[slot] for slot in step.outputs if slot in live]
    if all(mask is None for mask in masks):
        return None
    return [
        jnp.full(shape_of(variable), slot in live) if (mask := live.get(slot)) is None else mask
        for slot, variable in zip(step.outputs, step.equation.outvars, strict=True)
    ]


def _input_masks(step: _Step, masks: list[Array] | None, values: dict[int, Array]) -> list[Array | None]:
    """The elements of each input that the live elements of a step's outputs depend on."""
    equation, name = step.equation, step.equation.primitive.name
    shapes = [shape_of(variable) for variable in equation.invars]
    if step.is_where:
        taken = jnp.broadcast_to(values[step.inputs[0]], shapes[1])
        return [None, *(side if masks is None else side & masks[0] for side in (~taken, taken))]
    if masks is None:
        return [None] * len(shapes)
    if _is_elementwise(equation):
        return [_any_onto(masks[0], shape) for shape in shapes]
    if name in _REDUCING:
        return [jnp.broadcast_to(jnp.expand_dims(masks[0], equation.params["axes"]), shapes[0])]
    if name in REARRANGING or name == "dot_general":
        # At inputs of 1 no slope is negative, so an element is needed if a derivative reaches it.
        ones = {
            i: jnp.ones(shape_of(v), getattr(v.aval, "dtype", None))
            for i, v in enumerate(equation.invars)
            if is_real(v)
        }
        outputs, pull_back = jax.vjp(
            lambda reals: _bind(step, [reals.get(i, values.get(slot)) for i, slot in enumerate(step.inputs)]), ones
        )
        (reached,) = pull_back([mask.astype(output.dtype) for mask, output in zip(masks, outputs, strict=True)])
        return [reached[i] > 0 if i in reached else None for i in range(len(shapes))]
    needed = jnp.any(jnp.stack([jnp.any(mask) for mask in masks]))
    return [jnp.broadcast_to(needed, shape) for shape in shapes]


def _gated(step: _Step, inputs: list[Array], masks: list[Array], values: dict[int, Array]) -> list[Array]:
    """A step's inputs, with no derivative passing through the elements that it does not need."""
    name = step.equation.primitive.name
    if name in LINEAR or name in REARRANGING:
        return inputs  # these send a zero back as a zero
    # Gating at the shape of the result keeps the dead elements out of the sum that a broadcast input receives.
    gates = masks * len(inputs) if name in ELEMENTWISE else _input_masks(step, masks, values)
    gated = []
    for value, variable, gate in zip(inputs, step.equation.invars, gates, strict=True):
        if gate is not None and is_real(variable) and not isinstance(variable, core.Literal):
            value = jnp.broadcast_to(value, gate.shape)
            # A matrix product sums over dead rows in its derivative, so their values must go too.
            dead = lax.full_like(value, 0) if name == "dot_general" else lax.stop_gradient(value)
            value = lax.select(gate, value, dead)
        gated.append(value)
    return gated


def _bind(step: _Step, inputs: list[Array]) -> list[Array]:
    if step.is_where:  # keep the mark, for an evaluation that encloses this one
        return [_admbpy_where(inputs[0], inputs[2], inputs[1])]
    return apply(step.equation, inputs)


def _any_onto(mask: Array, shape: tuple[int, ...]) -> Array:
    """A mask reduced to the shape of an input that was broadcast."""
    if mask.shape == shape:
        return mask
    padded = (1,) * (mask.ndim - len(shape)) + shape
    return jnp.any(mask, axis=[axis for axis, size in enumerate(padded) if size == 1]).reshape(shape)


def _is_elementwise(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in ("jit", "custom_jvp_call") and len(equation.outvars) == 1:
        inner = (e for program in core.jaxprs_in_params(equation.params) for e in program.eqns)
        return all(
            _is_elementwise(e) or (e.primitive.name == "broadcast_in_dim" and not shape_of(e.invars[0])) for e in inner
        )
    return name in ELEMENTWISE


def _is_mark(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == "_admbpy_where"


def _has_mark(program: core.ClosedJaxpr | core.Jaxpr) -> bool:
    equations = program.eqns
    return any(_is_mark(e) or any(map(_has_mark, core.jaxprs_in_params(e.params))) for e in equations)
