"""The scalar operations that a tape can hold. Everything else is made of these."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Side = Literal["left", "right", "result"]  # the values that one step has
_EXP_LIMIT = 60.0  # as in ad.safe_exp


@dataclass(frozen=True)
class Slope:
    """The derivative of an operation in one operand. Without a function, it is the one value that it reads."""

    reads: tuple[Side, ...]
    function: Callable[..., jax.Array] | None = None


@dataclass(frozen=True, eq=False)
class Operation:
    code: int
    name: str
    operands: int
    on_known: Callable[..., np.ndarray]  # in NumPy, for values that hold no parameter
    on_replay: Callable[..., jax.Array]
    slopes: tuple[Slope | None, ...]  # for each operand; None where it is always zero
    jumps: bool = False  # whether its value has steps
    bends: bool = False  # whether its slope may have
    is_truth: bool = False  # whether the result is 1 for true or 0 for false


OPERATIONS: list[Operation] = []  # by code


def _add(
    name: str,
    on_known: Callable[..., np.ndarray],
    on_replay: Callable[..., jax.Array],
    *slopes: Slope | None,
    **flags: bool,
) -> Operation:
    OPERATIONS.append(Operation(len(OPERATIONS), name, len(slopes), on_known, on_replay, slopes, **flags))
    return OPERATIONS[-1]


def _by_jax(function: Callable[..., jax.Array], operand: int = 0) -> Callable[..., jax.Array]:
    """The derivative of an elementwise function in one of its operands."""

    def slope(*values: jax.Array) -> jax.Array:
        def of_one(value: jax.Array) -> jax.Array:
            return function(*values[:operand], value, *values[operand + 1 :])

        return jax.jvp(of_one, (values[operand],), (jnp.ones_like(values[operand]),))[1]

    return slope


def _unary(name: str, on_replay: Callable[[jax.Array], jax.Array], **flags: bool) -> Operation:
    """One of NumPy's functions, or else of ``scipy.special``, which is imported only when a model needs it."""

    def special(x: np.ndarray) -> np.ndarray:
        import scipy.special

        return getattr(scipy.special, name)(x)

    slope = None if flags.get("jumps") else Slope(("left",), _by_jax(on_replay))
    return _add(name, getattr(np, name, special), on_replay, slope, **flags)


def _binary(name: str, on_replay: Callable[[jax.Array, jax.Array], jax.Array], **flags: bool) -> Operation:
    slopes = (Slope(("left", "right"), _by_jax(on_replay, operand)) for operand in (0, 1))
    return _add(name, getattr(np, name), on_replay, *slopes, **flags)


def _comparison(name: str) -> Operation:
    def on_replay(a: jax.Array, b: jax.Array) -> jax.Array:
        return getattr(jnp, name)(a, b).astype(float)

    return _add(name, getattr(np, name), on_replay, None, None, jumps=True, is_truth=True)


def _jax_special(name: str) -> Callable[[jax.Array], jax.Array]:
    def function(x: jax.Array) -> jax.Array:
        import jax.scipy.special

        return getattr(jax.scipy.special, name)(x)

    return function


def _safe_exp_of_known(x: np.ndarray) -> np.ndarray:
    inside = np.minimum(np.maximum(x, -_EXP_LIMIT), _EXP_LIMIT)
    return np.exp(inside) * (2 - 1 / (1 + np.abs(x - inside))) ** np.sign(x)


def _safe_exp(x: jax.Array) -> jax.Array:
    inside = jnp.clip(x, -_EXP_LIMIT, _EXP_LIMIT)
    factor = 2 - 1 / (1 + jnp.abs(x - inside))
    return jnp.exp(inside) * jnp.where(x > 0, factor, 1 / factor)


def _safe_exp_slope(x: jax.Array, result: jax.Array) -> jax.Array:
    beyond = jnp.where(jnp.abs(x) > _EXP_LIMIT, jnp.abs(x) - _EXP_LIMIT, 0.0)
    return result / ((1 + beyond) * (1 + 2 * beyond))


def _power_slope_in_base(base: jax.Array, exponent: jax.Array) -> jax.Array:
    return exponent * jnp.where((exponent == 0) & (base == 0), 1.0, base) ** (exponent - 1)


def _power_slope_in_exponent(base: jax.Array, result: jax.Array) -> jax.Array:
    return jnp.where(base == 0, 0.0, result * jnp.log(base))


def _unchanged(x: jax.Array | np.ndarray) -> jax.Array:
    return x  # type: ignore[return-value]


# An input and a constant are no steps, but each node of a tape has a code.
INPUT = _add("input", np.positive, _unchanged)
CONSTANT = _add("constant", np.positive, _unchanged)

# Sums and products become steps of the form `total += a * b`, so a sum needs no slopes of its own.
ADD = _add("add", np.add, lax.add, None, None)
SUBTRACT = _add("subtract", np.subtract, lax.sub, None, None)
MULTIPLY = _add("multiply", np.multiply, lax.mul, Slope(("right",)), Slope(("left",)))
DIVIDE = _add(
    "divide",
    np.divide,
    lax.div,
    Slope(("right",), lambda right: 1 / right),
    Slope(("right", "result"), lambda right, result: -result / right),
)
POWER = _add(
    "power",
    np.power,
    lax.pow,
    Slope(("left", "right"), _power_slope_in_base),
    Slope(("left", "result"), _power_slope_in_exponent),
)
EXP = _add("exp", np.exp, lax.exp, Slope(("result",)))
SAFE_EXP = _add("safe_exp", _safe_exp_of_known, _safe_exp, Slope(("left", "result"), _safe_exp_slope))
CAPPED_EXP = _add(  # ADMB's mfexp of a vector, which levels off only above
    "capped_exp",
    lambda x: np.exp(x) if np.max(x, initial=0) <= _EXP_LIMIT else np.where(x > 0, _safe_exp_of_known(x), np.exp(x)),
    lambda x: jnp.exp(jnp.minimum(x, _EXP_LIMIT)) * (2 - 1 / (1 + jnp.maximum(x - _EXP_LIMIT, 0.0))),
    Slope(("left", "result"), lambda x, result: _safe_exp_slope(jnp.where(x > 0, x, 0.0), result)),
)
LOG = _unary("log", lax.log)
SQRT = _add("sqrt", np.sqrt, lax.sqrt, Slope(("result",), lambda root: 0.5 / root), bends=True)

# The right operand if the left, a truth value, holds, and otherwise 0. Two of these make a `where`.
KEEP = _add(
    "keep",
    lambda condition, value: np.where(condition, value, 0.0),
    lambda condition, value: jnp.where(condition != 0, value, 0.0),
    None,
    Slope(("left",)),
    bends=True,
)
FREEZE = _add("freeze", np.positive, _unchanged, None)  # the value, with no derivative
COPY = _add("copy", np.positive, _unchanged, None)  # shows whether one use of a value matters; pruning removes it

LESS, LESS_EQUAL, EQUAL, NOT_EQUAL = map(_comparison, ("less", "less_equal", "equal", "not_equal"))
MAXIMUM = _binary("maximum", lax.max, bends=True)
MINIMUM = _binary("minimum", lax.min, bends=True)
ABSOLUTE = _unary("absolute", lax.abs, bends=True)
FMOD = _binary("fmod", lax.rem, jumps=True)
_binary("arctan2", lax.atan2)
for _name in ("floor", "ceil", "rint", "sign"):
    _unary(_name, getattr(jnp, _name), jumps=True)
for _name in ("log1p", "expm1", "cbrt", "sin", "cos", "tan", "arcsin", "arccos", "arctan"):
    _unary(_name, getattr(jnp, _name))
for _name in ("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"):
    _unary(_name, getattr(jnp, _name))
_unary("expit", lax.logistic)
_unary("gammaln", lax.lgamma)
_unary("psi", lax.digamma)
_unary("erf", lax.erf)
_unary("erfc", lax.erfc)
_unary("erfinv", lax.erf_inv)
_unary("ndtri", _jax_special("ndtri"))
_unary("log_ndtr", _jax_special("log_ndtr"))

BY_NAME = {operation.name: operation for operation in OPERATIONS}
