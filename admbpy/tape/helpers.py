"""admbpy's own functions and distributions under ``ad.loops``.

They are written in JAX. Each is traced once for the shapes that it is given, and that program is then run on the tape's
values, by ``translation.py``. The few that inner loops call are written again here, since that is ten times quicker.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from admbpy.distributions import GMRF
from admbpy.errors import InputError, ModelError
from admbpy.maths import admb, branches, quadrature, special
from admbpy.maths.recordable import RECORDER
from admbpy.tape import mistakes
from admbpy.tape import operations as op
from admbpy.tape.elementwise import where
from admbpy.tape.reductions import as_value
from admbpy.tape.translation import plain, run
from admbpy.tape.values import TAPE, UFUNCS, Operand, Value, apply, is_truth
from admbpy.template.loading import MARK


class _Program(NamedTuple):
    jaxpr: core.ClosedJaxpr
    results: jax.tree_util.PyTreeDef


class Helpers:
    """The recorder of ``maths/recordable.py``, for one tape."""

    def __init__(self) -> None:
        self._programs: dict[Hashable, _Program | None] = {}

    def __call__(
        self, function: Callable[..., Operand], args: tuple[Operand, ...], keywords: dict[str, Operand]
    ) -> Operand:
        if function in _DIRECT:
            return _DIRECT[function](*args, **keywords)
        if getattr(function, MARK, False):  # a distribution's method that is itself written in loops
            return function(*args, **keywords)
        if any(isinstance(part, GMRF) for part in jax.tree.leaves(args, lambda part: isinstance(part, GMRF))):
            raise ModelError(mistakes.GMRF)
        given = jax.tree.map(_as_array, (args, keywords), is_leaf=_is_list_of_numbers)
        leaves, structure = jax.tree.flatten(given)
        is_traced = [_is_number(leaf) for leaf in leaves]
        forms = (_type(leaf) if traced else leaf for leaf, traced in zip(leaves, is_traced, strict=True))
        key = function, structure, *forms
        if key not in self._programs:
            try:
                self._programs[key] = _traced(function, structure, leaves, is_traced)
            except (InputError, TypeError, IndexError, ValueError):
                self._programs[key] = None
        program = self._programs[key]
        if program is None:  # it needs the values of its data, so it is traced for each call
            leaves = [plain(leaf) if isinstance(leaf, Value) else leaf for leaf in leaves]
            is_traced = [isinstance(leaf, Value | jax.core.Tracer) for leaf in leaves]
            program = _traced(function, structure, leaves, is_traced)
        results = run(program.jaxpr, [leaf for leaf, traced in zip(leaves, is_traced, strict=True) if traced])
        return jax.tree.unflatten(program.results, [x if is_truth(x) else as_value(x).copy() for x in results])


def _is_list_of_numbers(value: Operand) -> bool:
    return isinstance(value, list) and bool(value) and all(np.isscalar(x) or isinstance(x, Value) for x in value)


def _as_array(value: Operand) -> Operand:
    if _is_list_of_numbers(value):
        return as_value(value) if any(isinstance(item, Value) for item in value) else value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return as_value(value)
    return value.to_numpy() if hasattr(value, "to_numpy") else value


def _is_number(value: Operand) -> bool:
    numbers = Value | float | int | np.number | np.ndarray | jax.Array
    return isinstance(value, numbers) and not isinstance(value, bool)


def _type(value: Operand) -> jax.ShapeDtypeStruct:
    dtype = bool if is_truth(value) else getattr(value, "dtype", type(value) if np.isscalar(value) else float)
    return jax.ShapeDtypeStruct(np.shape(value), dtype)


def _traced(
    function: Callable[..., Operand], structure: jax.tree_util.PyTreeDef, leaves: list[Operand], is_traced: list[bool]
) -> _Program:
    def call(*tracers: jax.Array) -> Operand:
        remaining = iter(tracers)
        filled = [next(remaining) if traced else leaf for leaf, traced in zip(leaves, is_traced, strict=True)]
        args, keywords = jax.tree.unflatten(structure, filled)
        return function(*args, **keywords)

    types = [_type(leaf) for leaf, traced in zip(leaves, is_traced, strict=True) if traced]
    tokens = TAPE.set(None), RECORDER.set(None)
    try:
        jaxpr, results = jax.make_jaxpr(call, return_shape=True)(*types)
    finally:
        TAPE.reset(tokens[0])
        RECORDER.reset(tokens[1])
    return _Program(jaxpr, jax.tree.structure(results))


def _where(condition: Operand, a: Operand, b: Operand, *operands: Operand) -> Operand:
    if operands and not (callable(a) or callable(b)):
        raise TypeError("where takes operands only when a branch is a function to call with them.")
    with np.errstate(all="ignore"):
        return where(condition, *(branch(*operands) if callable(branch) else branch for branch in (a, b)))


def _posfun(x: Operand, eps: Operand) -> tuple[Operand, Operand]:
    x, eps = as_value(x), as_value(eps)
    is_low = x < eps
    shortfall = where(is_low, eps - x, 0.0)
    return where(is_low, eps / (1 + shortfall / eps), x), admb.POSFUN_WEIGHT * np.sum(shortfall * shortfall)


def _integrate(f: Callable[[Operand], Operand], lower: Operand, upper: Operand, nodes: int = 32) -> Operand:
    quadrature.check_rule(nodes, [limit for limit in (lower, upper) if not isinstance(limit, Value)])
    start = as_value(lower)
    width = as_value(upper) - start
    points, weights = quadrature.unit_rule(nodes)
    return sum(weight * f(start + width * point) for point, weight in zip(points, weights, strict=True)) * width


def _unwrapped(function: Operand) -> Callable[..., Operand]:
    return function.__wrapped__


_DIRECT: dict[Callable[..., Operand], Callable[..., Operand]] = {
    _unwrapped(branches.where): _where,
    _unwrapped(admb.posfun): _posfun,
    _unwrapped(admb.safe_exp): lambda x: apply(op.SAFE_EXP, x),
    _unwrapped(quadrature.integrate): _integrate,
}
UFUNCS.update({function.__name__: function for function in (special.gammainc, special.gammaincc, special.betainc)})
