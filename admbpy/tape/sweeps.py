"""The linear operations that a tape's derivatives are made of. Each one's own derivatives are made of them again.

In all of them 0 times anything is 0, even NaN. So a value that does not reach the result, such as an untaken branch or
a report, cannot spoil a derivative of any order.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from admbpy.maths.equations import OWN_PRIMITIVES
from admbpy.tape.schedule import N_COLUMNS, OPERAND, RESULT, SLOPE

# In JAX's rules, an operand is an array, a symbolic zero or a marker for what is being transposed.
Operand = Any
Columns = tuple[int, ...]  # of an edge
Row = tuple[jax.Array, ...]  # the number of one row of a batch, or nothing for a single vector
Turn = tuple[jax.Array, jax.Array]  # of a loop: the position that it has reached, and the array that it fills in


def at(array: jax.Array, *index: jax.Array) -> jax.Array:
    rest = array.shape[len(index) :]
    starts: list[ArrayLike] = [*index, *[np.uint32(0)] * len(rest)]
    return lax.reshape(lax.dynamic_slice(array, starts, (1,) * len(index) + rest, allow_negative_indices=False), rest)


def fields_of(record: jax.Array) -> list[jax.Array]:
    """Its elements, in order. Here and in every loop, ``lax`` is far quicker to trace than indexing and operators."""
    return [lax.reshape(field, ()) for field in lax.split(lax.reshape(record, (record.size,)), [1] * record.size)]


def add_at(array: jax.Array, value: jax.Array, *index: jax.Array) -> jax.Array:
    total = lax.reshape(lax.add(at(array, *index), value), (1,) * len(index))
    return lax.dynamic_update_slice(array, total, index, allow_negative_indices=False)


def repeat(count: jax.Array, update: Callable[[jax.Array, Row, jax.Array], Turn], start: jax.Array) -> jax.Array:
    """``update(i, row, array)`` until ``i`` reaches ``count``, on a vector or on each row of a matrix.

    One loop runs through all the rows. A loop over rows around it would take three times as long to compile.
    """
    zero = lax.full((), 0, np.uint32)
    if start.ndim == 1:
        return lax.while_loop(
            lambda turn: lax.lt(turn[0], count), lambda turn: update(turn[0], (), turn[1]), (zero, start)
        )[1]
    if not len(start):
        return start
    n_rows = lax.select(count > 0, np.uint32(len(start)), zero)

    def advance(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        row, i, array = state
        i, array = update(i, (row,), array)
        is_done = lax.ge(i, count)
        return lax.select(is_done, following(row), row), lax.select(is_done, np.uint32(0), i), array

    return lax.while_loop(lambda state: lax.lt(state[0], n_rows), advance, (zero, zero, start))[2]


def following(i: jax.Array) -> jax.Array:
    return lax.add(i, np.uint32(1))


def take(array: jax.Array, indices: jax.Array | np.ndarray) -> jax.Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def primitive(
    name: str, function: Callable[..., jax.Array], n_reals: int, length: Callable[..., int] | None = None
) -> Primitive:
    """One whose first operands are vectors of reals, perhaps in a batch, and whose others hold indices.

    ``function`` takes vectors, or matrices with a row for each member of the batch.
    ``length`` gives that of the result from the operands and the parameters. By default it is the last real operand's.
    """
    made = Primitive(name)

    def on_rows(*operands: jax.Array, **params: object) -> jax.Array:
        reals, rest = operands[:n_reals], operands[n_reals:]
        batch = reals[0].shape[:-1]
        if len(batch) <= 1:
            return function(*operands, **params)
        rows = function(*(lax.collapse(real, 0, len(batch)) for real in reals), *rest, **params)
        return rows.reshape(*batch, rows.shape[-1])

    def result_type(*operands: jax.core.ShapedArray, **params: object) -> jax.core.ShapedArray:
        *batch, last = operands[n_reals - 1].shape
        shape = (*batch, last if length is None else length(**params))
        return operands[0].update(shape=shape, weak_type=False)

    def batched(operands: Sequence[jax.Array], axes: Sequence[int | None], **params: object) -> tuple[jax.Array, int]:
        size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
        n_spread = n_reals if all(axis is None for axis in axes[n_reals:]) else len(operands)
        spread = [
            jnp.broadcast_to(operand, (size, *operand.shape)) if axis is None else jnp.moveaxis(operand, axis, 0)
            for operand, axis in zip(operands[:n_spread], axes, strict=False)
        ]
        if n_spread > n_reals:  # each row has a tape of its own
            return lax.map(lambda row: made.bind(*row, **params), spread), 0
        return made.bind(*spread, *operands[n_reals:], **params), 0

    compiled = jax.jit(lambda operands, params: on_rows(*operands, **dict(params)), static_argnums=1)
    made.def_impl(lambda *operands, **params: compiled(operands, tuple(params.items())))
    made.def_abstract_eval(result_type)
    mlir.register_lowering(made, mlir.lower_fun(on_rows, multiple_results=False))
    batching.primitive_batchers[made] = batched
    OWN_PRIMITIVES.add(made)
    return made


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    zero = lax.full_like(a, 0.0)
    return lax.select(lax.bitwise_or(lax.eq(a, zero), lax.eq(b, zero)), zero, lax.mul(a, b))


def _is_zero(tangent: Operand) -> bool:
    return type(tangent) is ad.Zero


def _bilinear(made: Primitive, for_first: Callable[..., jax.Array], for_second: Callable[..., jax.Array]) -> None:
    """Give the rules to a primitive that is linear in each of two operands. The two functions are its transposes."""

    def jvp(primals: Sequence[jax.Array], tangents: Sequence[Operand], **params: object) -> tuple[jax.Array, jax.Array]:
        (a, b, *rest), (da, db, *_) = primals, tangents
        pairs = [(x, y) for x, y in ((da, b), (a, db)) if not (_is_zero(x) or _is_zero(y))]
        first, *others = (made.bind(x, y, *rest, **params) for x, y in pairs)
        return made.bind(*primals, **params), sum(others, first)

    def transpose(cotangent: Operand, a: Operand, b: Operand, *rest: jax.Array, **params: object) -> list[Operand]:
        results: list[Operand] = [None] * (2 + len(rest))
        if not _is_zero(cotangent):
            if ad.is_undefined_primal(a):
                results[0] = for_first(cotangent, b, *rest, **params | {"length": a.aval.shape[-1]})
            else:
                results[1] = for_second(a, cotangent, *rest, **params | {"length": b.aval.shape[-1]})
        return results

    ad.primitive_jvps[made] = jvp
    ad.primitive_transposes[made] = transpose


# a * b, element by element.
times_p = primitive("admbpy_times", _product, 2)
_bilinear(times_p, *[lambda a, b, length: times_p.bind(a, b)] * 2)


def _along_edges(
    count: jax.Array,
    edges: jax.Array,
    start: jax.Array,
    update: Callable[[list[jax.Array], Row, jax.Array], jax.Array],
    backwards: bool = False,
) -> jax.Array:
    last = count[0] - 1

    def block(i: jax.Array, row: Row, totals: jax.Array) -> Turn:
        fields = fields_of(at(edges, lax.sub(last, i) if backwards else i))
        for first in range(0, len(fields), N_COLUMNS)[:: -1 if backwards else 1]:
            totals = update(fields[first : first + N_COLUMNS], row, totals)
        return following(i), totals

    return repeat(count[0], block, start)


def _collect(
    a: jax.Array, b: jax.Array, count: jax.Array, edges: jax.Array, columns: Columns, length: int
) -> jax.Array:
    def update(edge: list[jax.Array], row: Row, totals: jax.Array) -> jax.Array:
        into, of_a, of_b = (edge[column] for column in columns)
        return add_at(totals, _product(at(a, *row, of_a), at(b, *row, of_b)), *row, into)

    return _along_edges(count, edges, jnp.zeros((*a.shape[:-1], length)), update)


def _collect_into(order: Columns) -> Callable[..., jax.Array]:
    """The same edges, with the parts of their columns exchanged."""

    def transposed(*operands: jax.Array, columns: Columns, length: int) -> jax.Array:
        return collect_p.bind(*operands, columns=tuple(columns[i] for i in order), length=length)

    return transposed


# From zeros, `totals[into] += a[of_a] * b[of_b]` for each edge. The columns are those of the three indices.
collect_p = primitive("admbpy_collect", _collect, 2, length=lambda columns, length: length)
_bilinear(collect_p, _collect_into((1, 0, 2)), _collect_into((2, 1, 0)))


def sweep_columns(backwards: bool) -> Columns:
    """Those of the slot that is added to, the slope, and the slot that is read."""
    return (OPERAND, SLOPE, RESULT) if backwards else (RESULT, SLOPE, OPERAND)


def _sweep(slopes: jax.Array, start: jax.Array, count: jax.Array, edges: jax.Array, backwards: bool) -> jax.Array:
    def update(edge: list[jax.Array], row: Row, totals: jax.Array) -> jax.Array:
        into, slope, source = (edge[column] for column in sweep_columns(backwards))
        return add_at(totals, _product(at(slopes, *row, slope), at(totals, *row, source)), *row, into)

    return _along_edges(count, edges, start, update, backwards)


# The chain rule: from `start`, `totals[into] += slopes[slope] * totals[source]` for each edge in turn.
sweep_p = primitive("admbpy_sweep", _sweep, 2)


def _sweep_jvp(primals: Sequence[jax.Array], tangents: Sequence[Operand], backwards: bool) -> tuple[jax.Array, ...]:
    slopes, _, count, edges = primals
    totals = sweep_p.bind(*primals, backwards=backwards)
    changes = [] if _is_zero(tangents[1]) else [tangents[1]]
    if not _is_zero(tangents[0]):
        columns = sweep_columns(backwards)
        changes.append(collect_p.bind(tangents[0], totals, count, edges, columns=columns, length=totals.shape[-1]))
    return totals, sweep_p.bind(slopes, sum(changes[1:], changes[0]), count, edges, backwards=backwards)


def _sweep_transpose(cotangent: Operand, *operands: Operand, backwards: bool) -> list[Operand]:
    slopes, _, count, edges = operands
    if _is_zero(cotangent):
        return [None] * len(operands)
    return [None, sweep_p.bind(slopes, cotangent, count, edges, backwards=not backwards), None, None]


ad.primitive_jvps[sweep_p] = _sweep_jvp
ad.primitive_transposes[sweep_p] = _sweep_transpose


def guarded(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """An elementwise function of vectors, whose derivatives of every order are multiplied by ``times_p``."""
    wrapped = jax.custom_jvp(function)

    def slope(position: int, *values: jax.Array) -> jax.Array:
        def of_one(value: jax.Array) -> jax.Array:
            return function(*values[:position], value, *values[position + 1 :])

        return jax.jvp(of_one, (values[position],), (jnp.ones_like(values[position]),))[1]

    def jvp(values: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        first, *rest = (times_p.bind(guarded(partial(slope, i))(*values), each) for i, each in enumerate(tangents))
        return wrapped(*values), sum(rest, first)

    wrapped.defjvp(jvp)
    return wrapped
