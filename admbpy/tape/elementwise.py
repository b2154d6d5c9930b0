"""NumPy's and SciPy's functions of single elements, in terms of the tape's operations."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from admbpy.errors import ModelError
from admbpy.tape import mistakes
from admbpy.tape import operations as op
from admbpy.tape.recording import is_known
from admbpy.tape.values import (
    FUNCTIONS,
    UFUNCS,
    Operand,
    Scalar,
    apply,
    cells_of,
    current_tape,
    is_truth,
    known,
    value_of,
)

_LARGEST_PRODUCT = 8  # a whole power up to this is a few products, which have every derivative at 0


def as_truth(x: Operand) -> Operand:
    """For a value that is 1 or 0 already."""
    tape = current_tape()
    return value_of(cells_of(x, tape), tape, is_truth=True)


def truth_of(x: Operand) -> Operand:
    return x if is_truth(x) else apply(op.NOT_EQUAL, x, 0.0)


def logical_not(x: Operand) -> Operand:
    return apply(op.EQUAL, x, 0.0)


def logical_and(a: Operand, b: Operand) -> Operand:
    return as_truth(apply(op.MULTIPLY, truth_of(a), truth_of(b)))


def logical_or(a: Operand, b: Operand) -> Operand:
    return logical_not(logical_and(logical_not(a), logical_not(b)))


def logical_xor(a: Operand, b: Operand) -> Operand:
    return apply(op.NOT_EQUAL, truth_of(a), truth_of(b))


def _of_truths(function: Callable[..., Operand]) -> Callable[..., Operand]:
    def checked(*operands: Operand) -> Operand:
        if not all(map(is_truth, operands)):
            raise ModelError("&, | and ~ take truth values. Put each comparison in brackets: (a > 0) & (b < 1).")
        return function(*operands)

    return checked


def _arithmetic(operation: op.Operation, name: str, of_truths: Callable[..., Operand] | None = None) -> None:
    """In NumPy, the sum or the product of two truth values is one too."""
    method, reflected = getattr(Scalar, f"__{name}__"), getattr(Scalar, f"__r{name}__")

    def function(a: Operand, b: Operand) -> Operand:
        # A number from an array of data reaches a Scalar by way of NumPy, and so comes here.
        if type(b) is Scalar and type(a) is np.float64 and (a or operation is not op.DIVIDE):
            return reflected(b, a)
        if type(a) is Scalar and type(b) is np.float64:
            return method(a, b)
        if of_truths is not None and is_truth(a) and is_truth(b):
            return of_truths(a, b)
        return apply(operation, a, b)

    UFUNCS[operation.name] = function


def where(condition: Operand, *branches: Operand) -> Operand:
    """Each branch is kept or replaced by 0, so neither its value nor its slope can spoil the other."""
    if not branches:
        return np.where(known(condition, mistakes.MASK))
    a, b = branches
    tape = current_tape()
    both_truths = is_truth(a) and is_truth(b)
    choice, first, second = (cells_of(value, tape) for value in (condition, a, b))
    if is_known(choice):
        return value_of(np.where(choice != 0, first, second), tape, both_truths)
    condition = truth_of(condition)
    result = apply(op.KEEP, condition, a) + apply(op.KEEP, logical_not(condition), b)
    is_same = first == second
    if np.count_nonzero(is_same):
        result = value_of(np.where(is_same, first, cells_of(result, tape)), tape)
    return as_truth(result) if both_truths else result


def power(base: Operand, exponent: Operand) -> Operand:
    if type(exponent) in (int, float) and type(base) is Scalar:
        return _known_power(base, exponent)
    tape = current_tape()
    bases, exponents = cells_of(base, tape), cells_of(exponent, tape)
    if is_known(bases) or not is_known(exponents):
        return apply(op.POWER, base, exponent)
    bases, exponents = np.broadcast_arrays(bases, exponents.real)
    result = np.zeros(bases.shape, complex)
    is_special = (exponents == 0.5) | ((np.abs(exponents) <= _LARGEST_PRODUCT) & (exponents == np.round(exponents)))
    for value in np.unique(exponents[is_special]):
        chosen = exponents == value
        result[chosen] = cells_of(_known_power(value_of(bases[chosen], tape), value), tape)
    result[~is_special] = tape.steps(op.POWER, bases[~is_special], exponents[~is_special].astype(complex))
    return value_of(result, tape)


def _known_power(base: Operand, exponent: float) -> Operand:
    if exponent == 0.5:
        return apply(op.SQRT, base)
    if not (abs(exponent) <= _LARGEST_PRODUCT and exponent == round(exponent)):
        return apply(op.POWER, base, exponent)
    if exponent < 0:
        return 1 / _known_power(base, -exponent)
    if exponent <= 1:
        return base if exponent else base * 0 + 1
    half = _known_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _numeric(function: Callable[..., Operand]) -> Callable[..., Operand]:
    """Its operands become the tape's own values, so that a list or a truth value behaves as numbers do."""

    def converted(*operands: Operand) -> Operand:
        tape = current_tape()
        with np.errstate(all="ignore"):
            return function(*(x if type(x) is Scalar else value_of(cells_of(x, tape), tape) for x in operands))

    return converted


def _log_add_exp(a: Operand, b: Operand) -> Operand:
    """Any shift gives the same function, so the shift needs no derivative, and a tie is no special case."""
    larger = apply(op.FREEZE, np.maximum(a, b))
    shift = where(np.isfinite(larger), larger, 0.0)
    is_first = a >= b
    greater, smaller = where(is_first, a, b), where(is_first, b, a)
    return where(np.isfinite(larger), greater + np.log1p(np.exp((smaller - shift) - (greater - shift))), larger)


def _log_expit(x: Operand) -> Operand:
    return -_log_add_exp(0.0, -x)


def _log_gamma(x: Operand) -> Operand:
    return apply(op.BY_NAME["gammaln"], x)


def _gamma(x: Operand) -> Operand:
    is_negative = logical_and(x < 0, np.floor(x) % 2 == 1)
    return np.exp(_log_gamma(x)) * where(is_negative, -1.0, 1.0)


def _log_beta(a: Operand, b: Operand) -> Operand:
    return _log_gamma(a) + _log_gamma(b) - _log_gamma(a + b)


def _times_unless_zero(x: Operand, y: Operand) -> Operand:
    """0 times an infinite logarithm is 0."""
    return where(logical_and(x == 0, np.isinf(y)), 0.0, x * y)


def _trunc(x: Operand) -> Operand:
    return np.sign(x) * np.floor(np.abs(x))


def _clip(x: Operand, a_min: Operand = None, a_max: Operand = None, **limits: Operand) -> Operand:
    lower, upper = limits.get("min", a_min), limits.get("max", a_max)
    x = x if lower is None else apply(op.MAXIMUM, x, lower)
    return x if upper is None else apply(op.MINIMUM, x, upper)


def _select(conditions: list[Operand], choices: list[Operand], default: Operand = 0) -> Operand:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = where(condition, choice, default)
    return default


_FORMULAS: dict[str, Callable[..., Operand]] = {
    "negative": lambda x: x * -1,
    "positive": lambda x: x.copy(),
    "conjugate": lambda x: x.copy(),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "fabs": np.absolute,
    "exp2": lambda x: np.exp(x * math.log(2)),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "logaddexp": _log_add_exp,
    "trunc": _trunc,
    "floor_divide": lambda a, b: np.floor(a / b),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    "fmod": lambda a, b: a - b * _trunc(a / b),
    "heaviside": lambda x, at_zero: where(x == 0, at_zero, (x > 0) * 1.0),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": np.deg2rad,
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": np.rad2deg,
    "isnan": lambda x: x != x,
    "isinf": lambda x: np.abs(x) == np.inf,
    "isfinite": lambda x: np.abs(x) < np.inf,
    "fmax": lambda a, b: where(logical_or(a >= b, np.isnan(b)), a, b),
    "fmin": lambda a, b: where(logical_or(a <= b, np.isnan(b)), a, b),
    # scipy.special
    "logit": lambda p: np.log(p / (1 - p)),
    "log_expit": _log_expit,
    "loggamma": _log_gamma,
    "gamma": _gamma,
    "betaln": _log_beta,
    "beta": lambda a, b: np.exp(_log_beta(a, b)),
    "ndtr": lambda x: 0.5 * apply(op.BY_NAME["erfc"], x * -math.sqrt(0.5)),
    "xlogy": lambda x, y: _times_unless_zero(x, np.log(y)),
    "xlog1py": lambda x, y: _times_unless_zero(x, np.log1p(y)),
}
_NOT_IN_NUMPY = (op.INPUT, op.CONSTANT, op.SAFE_EXP, op.KEEP, op.FREEZE, op.COPY)

UFUNCS.update({each.name: partial(apply, each) for each in op.OPERATIONS if each not in _NOT_IN_NUMPY})
UFUNCS.update({name: _numeric(formula) for name, formula in _FORMULAS.items()})
_arithmetic(op.ADD, "add", logical_or)
_arithmetic(op.SUBTRACT, "sub")
_arithmetic(op.MULTIPLY, "mul", logical_and)
_arithmetic(op.DIVIDE, "truediv")
UFUNCS.update(
    power=power,
    float_power=power,
    greater=lambda a, b: apply(op.LESS, b, a),
    greater_equal=lambda a, b: apply(op.LESS_EQUAL, b, a),
    logical_and=logical_and,
    logical_or=logical_or,
    logical_xor=logical_xor,
    logical_not=logical_not,
    bitwise_and=_of_truths(logical_and),
    bitwise_or=_of_truths(logical_or),
    bitwise_xor=_of_truths(logical_xor),
    invert=_of_truths(logical_not),
)
FUNCTIONS.update(
    {
        np.where: where,
        np.select: _select,
        np.clip: _clip,
        np.round: lambda x, decimals=0: np.rint(x * 10.0**decimals) / 10.0**decimals,
        np.real: lambda x: x,
    }
)
FUNCTIONS[np.around] = FUNCTIONS[np.round]

# NumPy applies these to an array of objects, such as np.array([a, b]), by calling each element's method of that name.
for _name in ("exp", "expm1", "log", "log1p", "log10", "sqrt", "sin", "cos", "tan", "arctan", "tanh", "conjugate"):
    setattr(Scalar, _name, lambda self, name=_name: UFUNCS[name](self))
