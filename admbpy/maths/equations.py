"""What the code that reads traced programs must know of JAX's equations."""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jax import Array
from jax.extend import core

Atom = core.Var | core.Literal  # what an equation reads

# Names of JAX primitives.
LINEAR = {"add", "add_any", "sub", "neg", "select_n", "convert_element_type", "copy", "stop_gradient"}
ELEMENTWISE = LINEAR | {
    *("mul", "div", "rem", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "abs", "sign", "max", "min"),
    *("clamp", "floor", "ceil", "round", "exp", "exp2", "expm1", "log", "log2", "log1p", "logistic"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma", "zeta", "igamma", "igammac"),
    *("bessel_i0e", "bessel_i1e", "regularized_incomplete_beta"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor", "is_finite"),
}
REARRANGING = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "slice", "dynamic_slice", "gather"),
    *("concatenate", "stack", "unstack", "split", "scatter", "scatter-add", "dynamic_update_slice"),
    *("reduce_sum", "cumsum"),
}
REPLAY = "admbpy_replay"  # runs a tape
SOURCES = "admbpy_sources"  # gives its first operand, which depends on just the others: see tape/replay.py
OWN_PRIMITIVES: set[core.Primitive] = set()  # admbpy's, which add themselves


def shape_of(atom: Atom) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())  # JAX also has values that are not arrays


def is_real(atom: Atom) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def variables(atoms: Iterable[Atom]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def apply(equation: core.JaxprEqn, inputs: Sequence[Array]) -> list[Array]:
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def upstream(jaxpr: core.Jaxpr, ends: Iterable[Atom], *, skipping_tapes: bool = False) -> set[core.Var]:
    """The variables from which any path leads to one of ``ends``, and those themselves.

    ``skipping_tapes`` goes from an output of a tape straight to those of its inputs on which that one depends.
    """
    needed = set(variables(ends))
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            is_skipped = skipping_tapes and equation.primitive.name == SOURCES
            needed.update(variables(equation.invars[1:] if is_skipped else equation.invars))
    return needed


def carry_of(scan: core.JaxprEqn) -> range:
    """Where the carry is among a scan's inputs: after its constants, and before the arrays that it steps through."""

    def count_unscanned(outside: Sequence[Atom], inside: Sequence[Atom]) -> int:
        return sum(len(shape_of(a)) == len(shape_of(b)) for a, b in zip(outside, inside, strict=True))

    body = scan.params["jaxpr"].jaxpr
    end = count_unscanned(scan.invars, body.invars)
    return range(end - count_unscanned(scan.outvars, body.outvars), end)
