"""Run a program that JAX has traced on the tape's values, one equation at a time."""

import os
import string
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jax.extend import core

from admbpy.errors import ModelError
from admbpy.maths import equations, loggamma, special
from admbpy.tape import linalg, mistakes
from admbpy.tape import operations as op
from admbpy.tape.elementwise import as_truth, where
from admbpy.tape.recording import is_known
from admbpy.tape.reductions import accumulate, as_value, reduce
from admbpy.tape.values import UFUNCS, Operand, Value, apply, cells_of, current_tape, is_truth, known, value_of

# JAX's names for NumPy's and SciPy's ufuncs, where they differ.
_RENAMED = {
    **{"add_any": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "pow": "power"},
    **{"max": "maximum", "min": "minimum", "abs": "absolute", "rem": "fmod", "is_finite": "isfinite"},
    **{"eq": "equal", "ne": "not_equal", "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
    **{"and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor", "not": "invert"},
    **{"logistic": "expit", "lgamma": "gammaln", "digamma": "psi", "erf_inv": "erfinv"},
    **{name: f"arc{name[1:]}" for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}  # and where their programs are

# A function with a rule of its own for derivatives may need it: as written, JAX's logaddexp has the wrong slope at a
# tie. So only these are taken. Those of the first files have their rules just to compile faster or to lose fewer
# digits, and the named ones of JAX's are on the tape.
_RIGHT_AS_WRITTEN = (loggamma.__file__, special.__file__)
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_OF_JAX_WITH_RULES = {"logaddexp", "logit", "log_ndtr", "xlogy", "xlog1py"}
_MOVES = equations.REARRANGING - {"scatter-add", "reduce_sum", "cumsum"}
_INDICES = {  # which operands of a move say where
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}


def run(program: core.ClosedJaxpr, inputs: Sequence[Operand]) -> list[Operand]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], map(plain, [*program.consts, *inputs]), strict=True))

    def read(atom: equations.Atom) -> Operand:
        return np.asarray(atom.val)[()] if isinstance(atom, core.Literal) else values[atom]

    with np.errstate(all="ignore"):
        for equation in jaxpr.eqns:
            results = _results(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, map(plain, results), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def plain(value: Operand) -> Operand:
    """Whatever holds no parameter becomes one of NumPy's own values."""
    if isinstance(value, jax.core.Tracer):
        return value_of(cells_of(value, current_tape()), current_tape(), is_truth(value))
    if isinstance(value, Value):
        return known(value) if value.ndim and is_known(value.cells) else value
    return np.asarray(value)[()]


def _results(equation: core.JaxprEqn, operands: list[Operand]) -> list[Operand]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return run(params[_CALLS[name]], operands)
    if name == "scan":
        return _scan(equation, operands)
    if name == "cond":
        return _cond(params["branches"], *operands)
    is_recorded = any(isinstance(operand, Value) for operand in operands)
    if name == "custom_jvp_call":
        return _with_own_rule(params["call_jaxpr"], operands, is_recorded)
    is_whole = any(getattr(var.aval, "dtype", np.dtype(float)).kind in "iu" for var in equation.outvars)
    if is_recorded and is_whole and name == "div":  # the tape holds whole numbers as reals
        return [np.trunc(operands[0] / operands[1])]
    if is_recorded or not is_whole:
        if name in _RULES:
            return [_RULES[name](*operands, **params)]
        if name in equations.ELEMENTWISE and _RENAMED.get(name, name) in UFUNCS:
            return [UFUNCS[_RENAMED.get(name, name)](*operands)]
    if not is_recorded:
        return _by_jax(equation, operands)
    if name in _MOVES:
        return _moved(equation, operands)
    raise ModelError(mistakes.lacking(f"This function uses JAX's {name}, which"))


def _with_own_rule(program: core.ClosedJaxpr, operands: list[Operand], is_recorded: bool) -> list[Operand]:
    source = program.jaxpr.debug_info
    name, filename = source.func_name.lstrip("_"), source.func_filename or ""
    if filename in _RIGHT_AS_WRITTEN or not is_recorded:
        return run(program, operands)
    if filename.startswith(_JAX_FOLDER) and name in _OF_JAX_WITH_RULES:
        return [UFUNCS[name](*operands)]
    raise ModelError(mistakes.lacking(f"{name}, which has its own rule for derivatives,"))


def _by_jax(equation: core.JaxprEqn, operands: list[Operand]) -> list[Operand]:
    with jax.ensure_compile_time_eval():
        return equations.apply(equation, operands)


def _moved(equation: core.JaxprEqn, operands: list[Operand]) -> list[Operand]:
    """JAX moves the cells as it would the values."""
    tape = current_tape()
    are_truths = is_truth(operands[0])
    positions = _INDICES.get(equation.primitive.name, slice(0))
    indices = range(len(operands))[positions]
    given = [known(x, mistakes.INDEX) if i in indices else cells_of(x, tape) for i, x in enumerate(operands)]
    return [value_of(np.array(cells), tape, are_truths) for cells in _by_jax(equation, given)]


def _scan(equation: core.JaxprEqn, operands: list[Operand]) -> list[Operand]:
    carry = equations.carry_of(equation)
    constants, state, scanned = operands[: carry.start], operands[carry.start : carry.stop], operands[carry.stop :]
    order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
    rows = {}
    for i in order:
        results = run(equation.params["jaxpr"], [*constants, *state, *(array[i] for array in scanned)])
        state, rows[i] = results[: len(carry)], results[len(carry) :]
    return [*state, *(np.stack(column) for column in zip(*(rows[i] for i in sorted(rows)), strict=True))]


def _cond(branches: Sequence[core.ClosedJaxpr], which: Operand, *operands: Operand) -> list[Operand]:
    if not isinstance(which, Value):
        return run(branches[int(which)], operands)
    return [_select(which, *cases) for cases in zip(*(run(branch, operands) for branch in branches), strict=True)]


def _convert(x: Operand, new_dtype: np.dtype, **_: object) -> Operand:
    return x.astype(new_dtype)


def _select(which: Operand, *cases: Operand) -> Operand:
    if len(cases) == 2:
        return where(which, cases[1], cases[0])
    return np.select([which == i for i in range(len(cases))], list(cases))


def _broadcast(x: Operand, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: object) -> Operand:
    lengths = dict(zip(broadcast_dimensions, np.shape(x), strict=True))
    return np.broadcast_to(np.reshape(x, [lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(x: Operand, new_sizes: tuple[int, ...], dimensions: tuple[int, ...] | None, **_: object) -> Operand:
    return np.reshape(x if dimensions is None else np.transpose(x, dimensions), new_sizes)


def _slice(x: Operand, start_indices: Operand, limit_indices: Operand, strides: Operand) -> Operand:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _dot(a: Operand, b: Operand, dimension_numbers: Operand, **_: object) -> Operand:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    of_a, of_b = list(string.ascii_lowercase[: np.ndim(a)]), list(string.ascii_uppercase[: np.ndim(b)])
    for i, j in zip((*summed_a, *batch_a), (*summed_b, *batch_b), strict=True):
        of_b[j] = of_a[i]
    free = [letter for letter in of_a + of_b if (letter in of_a) != (letter in of_b)]
    result = [of_a[i] for i in batch_a] + free
    return linalg.einsum(f"{''.join(of_a)},{''.join(of_b)}->{''.join(result)}", a, b)


def _triangular_solve(
    matrix: Operand, right: Operand, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: object
) -> Operand:
    transposed = partial(np.swapaxes, axis1=-1, axis2=-2)
    matrix, right = as_value(matrix), as_value(right)
    if unit_diagonal:
        matrix = where(np.eye(matrix.shape[-1]), 1.0, matrix)
    if transpose_a == left_side:
        matrix, lower = transposed(matrix), not lower
    solve = linalg.solve_lower if lower else linalg.solve_upper
    return solve(matrix, right) if left_side else transposed(solve(matrix, transposed(right)))


def _reducing(operation: op.Operation) -> Callable[..., Operand]:
    return lambda x, axes, **_: reduce(operation, x, tuple(axes))


def _accumulating(operation: op.Operation) -> Callable[..., Operand]:
    def rule(x: Operand, axis: int, reverse: bool) -> Operand:
        return (
            np.flip(accumulate(operation, np.flip(x, axis), axis), axis) if reverse else accumulate(operation, x, axis)
        )

    return rule


_RULES: dict[str, Callable[..., Operand]] = {
    "convert_element_type": _convert,
    "select_n": _select,
    "copy": lambda x: x,
    "stop_gradient": lambda x: apply(op.FREEZE, x),
    "integer_pow": lambda x, y: UFUNCS["power"](x, y),
    "rsqrt": lambda x, **_: 1 / np.sqrt(x),
    "clamp": lambda lower, x, upper: np.minimum(np.maximum(x, lower), upper),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "transpose": lambda x, permutation: np.transpose(x, permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "reduce_sum": _reducing(op.ADD),
    "reduce_prod": _reducing(op.MULTIPLY),
    "reduce_max": _reducing(op.MAXIMUM),
    "reduce_min": _reducing(op.MINIMUM),
    "reduce_and": lambda x, axes, **_: np.all(as_truth(x), tuple(axes)),
    "reduce_or": lambda x, axes, **_: np.any(as_truth(x), tuple(axes)),
    "cumsum": _accumulating(op.ADD),
    "cumprod": _accumulating(op.MULTIPLY),
    "dot_general": _dot,
    "cholesky": linalg.cholesky,
    "triangular_solve": _triangular_solve,
}
