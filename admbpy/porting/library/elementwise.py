"""Functions of a number, which apply to each element of an array: C's, and ADMB's own."""

from __future__ import annotations

import builtins
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeAlias

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.arrays import Array
from admbpy.porting.library.branches import reference, where
from admbpy.porting.library.cells import (
    Number,
    as_numpy,
    binary,
    cell_of,
    from_numpy,
    integer_of,
    number_of,
    truncated,
    unary,
)
from admbpy.porting.library.journal import fail
from admbpy.tape import operations as op
from admbpy.tape.values import Operand, Scalar, current_tape

Numbers: TypeAlias = "Array | Number"  # a function's result is of the same kind as its arguments, so it is Any

_EXP_LIMIT = 60.0  # beyond it, mfexp levels off
_SFABS_LIMIT = 0.001  # within it, sfabs is a cubic
_PENALTY_WEIGHT = 0.01  # of posfun


def each_element(formula: Callable[..., Operand]) -> Callable[..., Any]:
    """Let a formula in NumPy's terms take ADMB's arrays and numbers. The first array gives the result its ranges."""

    @wraps(formula)
    def function(*arguments: Numbers) -> Any:
        model = next((x for x in arguments if isinstance(x, Array)), None)
        if model is None:
            result = formula(*map(double, arguments))
            return result if type(result) is Scalar else number_of(complex(from_numpy(result)))
        operands = (as_numpy(model.aligned(x)) if isinstance(x, Array) else double(x) for x in arguments)
        return model.like(from_numpy(formula(*operands)))

    return function


def choose(condition: Operand, a: Operand, b: Operand) -> Operand:
    """``np.where`` for a formula. For single numbers it is ten times quicker."""
    return where(condition, a, b) if isinstance(condition, Scalar | np.bool_) else np.where(condition, a, b)


def _apply(operation: op.Operation, x: Numbers) -> Any:
    if type(x) is np.float64:
        return operation.on_known(x)
    if isinstance(x, Array):
        return x.like(unary(operation, x.flat()))
    cell = cell_of(x)
    if cell.imag:
        tape = current_tape()
        return Scalar(tape, tape.step(operation.code, cell, cell))
    return operation.on_known(np.float64(cell.real))


def _function(name: str, operation: str, summary: str) -> Callable[[Numbers], Any]:
    chosen = op.BY_NAME[operation]

    def function(x: Numbers) -> Any:
        return _apply(chosen, x)

    function.__name__ = function.__qualname__ = name
    function.__doc__ = summary
    return function


exp = _function("exp", "exp", "The exponential.")
log = _function("log", "log", "The natural logarithm.")
log1p = _function("log1p", "log1p", "log(1 + x).")
expm1 = _function("expm1", "expm1", "exp(x) - 1.")
sqrt = _function("sqrt", "sqrt", "The square root.")
cbrt = _function("cbrt", "cbrt", "The cube root.")
fabs = _function("fabs", "absolute", "The absolute value.")
floor = _function("floor", "floor", "The largest whole number that is not greater.")
ceil = _function("ceil", "ceil", "The smallest whole number that is not less.")
rint = _function("rint", "rint", "The nearest whole number; at a tie, the even one.")
sin = _function("sin", "sin", "The sine.")
cos = _function("cos", "cos", "The cosine.")
tan = _function("tan", "tan", "The tangent.")
asin = _function("asin", "arcsin", "The inverse sine.")
acos = _function("acos", "arccos", "The inverse cosine.")
atan = _function("atan", "arctan", "The inverse tangent.")
sinh = _function("sinh", "sinh", "The hyperbolic sine.")
cosh = _function("cosh", "cosh", "The hyperbolic cosine.")
tanh = _function("tanh", "tanh", "The hyperbolic tangent.")
asinh = _function("asinh", "arcsinh", "The inverse hyperbolic sine.")
acosh = _function("acosh", "arccosh", "The inverse hyperbolic cosine.")
atanh = _function("atanh", "arctanh", "The inverse hyperbolic tangent.")
erf = _function("erf", "erf", "The error function.")
erfc = _function("erfc", "erfc", "1 - erf(x).")
lgamma = _function("lgamma", "gammaln", "The log of the gamma function.")
_frozen = _function("value", "freeze", "The same value, with no derivative.")


class _FrozenReference(reference):
    """What is read through it has no derivative."""

    def __init__(self, original: reference) -> None:
        self._original = original

    @property
    def value(self) -> Any:
        return _frozen(self._original.value)

    @value.setter
    def value(self, value: object) -> None:
        self._original.value = value


def value(x: Numbers | reference) -> Any:
    """The same value, with no derivative. Of a reference, another through which the number can still be set."""
    return _FrozenReference(x) if isinstance(x, reference) else _frozen(x)


def double(x: Numbers) -> Any:
    """C++'s `double(x)`. For an array, a copy with real elements."""
    if type(x) is np.float64 or type(x) is Scalar:
        return x
    return x.like(x.flat().copy()) if isinstance(x, Array) else number_of(cell_of(x))


def integer(x: Numbers) -> Any:
    """C++'s `int(x)`, which drops the fraction. For an array, a copy with whole elements."""
    if type(x) is int:
        return x
    if isinstance(x, Array):
        return x.like(truncated(x.flat()), is_integer=True)
    cell = cell_of(x)
    return integer_of(complex(truncated(np.array(cell))) if cell.imag else cell)


def quotient(a: Number, b: Number) -> Any:
    """C++'s `a / b` for two ints, which rounds towards zero."""
    if not isinstance(b, Scalar) and not b:
        fail("A whole number is divided by zero.")
        return 0
    if type(a) is int and type(b) is int:
        return a // b if (a < 0) == (b < 0) else -(-a // b)
    return integer(double(a) / double(b))


def remainder(a: Number, b: Number) -> Any:
    """C++'s `a % b`, which has the sign of a."""
    return integer(a - b * quotient(a, b))


def abs(x: Numbers) -> Any:
    """The absolute value, which is an int if x is."""
    return builtins.abs(x) if type(x) is int else fabs(x)


def square(x: Numbers) -> Any:
    """x * x."""
    if isinstance(x, Array):
        cells = x.flat()
        return x.like(binary(op.MULTIPLY, cells, cells))
    x = double(x)
    return x * x


def sqr(x: Numbers) -> Any:
    """The same as `square`."""
    return square(x)


def pow(base: Numbers, exponent: Numbers) -> Any:
    """The power. Either argument may be an array."""
    if isinstance(base, Array) or isinstance(exponent, Array):
        return square(base) if type(exponent) in (int, float) and exponent == 2 else _powers(base, exponent)
    if isinstance(exponent, Scalar):
        return Scalar(exponent.tape, exponent.tape.step(op.POWER.code, cell_of(base), cell_of(exponent)))
    return double(base) ** float(exponent)


_powers = each_element(lambda base, exponent: np.power(base, exponent))


def elem_prod(a: Array, b: Array) -> Any:
    """The products of the elements of two arrays."""
    return a.like(binary(op.MULTIPLY, a.flat(), a.aligned(b)))


def elem_div(a: Array, b: Array) -> Any:
    """The quotients of the elements of two arrays."""
    return a.like(binary(op.DIVIDE, a.flat(), a.aligned(b)))


def mfexp(x: Numbers, limit: Number = _EXP_LIMIT) -> Any:
    """The exponential, which levels off above 60. For a number, but not for an array, it does so below -60 too."""
    if type(x) is np.float64 and builtins.abs(x) <= limit:
        return np.exp(x)
    if limit == _EXP_LIMIT:
        return _apply(op.CAPPED_EXP if isinstance(x, Array) else op.SAFE_EXP, x)
    return _levelled_exp(x, -np.inf if isinstance(x, Array) else -limit, limit)


@each_element
def _levelled_exp(x: Operand, lowest: Operand, highest: Operand) -> Operand:
    inside = choose(x > highest, highest, choose(x < lowest, lowest, x))
    factor = 2 - 1 / (1 + choose(x < lowest, inside - x, x - inside))
    return np.exp(inside) * choose(x < lowest, 1 / factor, factor)


@each_element
def sfabs(x: Operand) -> Operand:
    """The absolute value, made smooth within 0.001 of zero."""
    size = np.abs(x)
    return choose(size > _SFABS_LIMIT, size, x * x * (2 / _SFABS_LIMIT - size / _SFABS_LIMIT**2))


@each_element
def cube(x: Operand) -> Operand:
    """x * x * x."""
    return x * x * x


@each_element
def fourth(x: Operand) -> Operand:
    """The fourth power."""
    return (x * x) * (x * x)


@each_element
def log10(x: Operand) -> Operand:
    """The logarithm to base 10."""
    return np.log10(x)


@each_element
def log2(x: Operand) -> Operand:
    """The logarithm to base 2."""
    return np.log2(x)


@each_element
def round(x: Operand) -> Operand:
    """The nearest whole number; at a tie, the one further from zero."""
    return np.sign(x) * np.floor(np.abs(x) + 0.5)


@each_element
def trunc(x: Operand) -> Operand:
    """The number without its fraction."""
    return np.trunc(x)


@each_element
def fmod(a: Operand, b: Operand) -> Operand:
    """The remainder of a / b, with the sign of a."""
    return np.fmod(a, b)


@each_element
def atan2(y: Operand, x: Operand) -> Operand:
    """The angle of the point (x, y)."""
    return np.arctan2(y, x)


@each_element
def hypot(a: Operand, b: Operand) -> Operand:
    """sqrt(a * a + b * b)."""
    return np.hypot(a, b)


@each_element
def fmax(a: Operand, b: Operand) -> Operand:
    """The greater of two numbers, ignoring NaN."""
    return np.fmax(a, b)


@each_element
def fmin(a: Operand, b: Operand) -> Operand:
    """The lesser of two numbers, ignoring NaN."""
    return np.fmin(a, b)


@each_element
def logit(p: Operand) -> Operand:
    """log(p / (1 - p))."""
    return np.log(p / (1 - p))


@each_element
def invlogit(x: Operand) -> Operand:
    """1 / (1 + exp(-x))."""
    return 1 / (1 + np.exp(-x))


def sgn(x: Array) -> Any:
    """For each element, 1 if it is positive and otherwise -1."""
    return x.like(from_numpy(choose(as_numpy(x.flat()) > 0, 1.0, -1.0)), is_integer=True)


def isnan(x: Number) -> Any:
    """Whether a number is NaN."""
    return np.isnan(double(x))


def isinf(x: Number) -> Any:
    """Whether a number is infinite."""
    return np.isinf(double(x))


def isfinite(x: Number) -> Any:
    """Whether a number is neither infinite nor NaN."""
    return np.isfinite(double(x))


def referred(argument: object, function: str) -> reference:
    """An argument through which a function hands back a number."""
    if not isinstance(argument, reference):
        raise ModelError(f"{function} changes one of its arguments, so that must be given as admb.reference(...).")
    return argument


@each_element
def _shortfall(x: Operand, least: Operand) -> Operand:
    return choose(x >= least, 0.0, least - x)


@each_element
def _kept_positive(x: Operand, least: Operand, divisor: Operand) -> Operand:
    return choose(x >= least, x, least / divisor)


def _penalise(penalty: reference, terms: Numbers) -> None:
    total = np.sum(as_numpy(terms.flat())) if isinstance(terms, Array) else terms
    penalty.value = penalty.value + _PENALTY_WEIGHT * total


def posfun(x: Numbers, least: Number, penalty: reference) -> Any:
    """x, or a smooth positive stand-in below `least`. It adds 0.01 times the square of the shortfall to the penalty."""
    shortfall = _shortfall(x, least)
    _penalise(referred(penalty, "posfun"), square(shortfall))
    return _kept_positive(x, least, 1 + shortfall / least)


def posfun2(x: Number, least: Number, penalty: reference) -> Any:
    """As `posfun`, with more derivatives that are continuous, and a penalty in the ninth power."""
    share = _shortfall(x, least) / least
    _penalise(referred(penalty, "posfun2"), cube(cube(share)))
    return _kept_positive(x, least, 1 + share + square(share) + cube(share))
