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
            raise ModelError(mistakes.BITS)
        return function(*operands)

    return checked


def _arithmetic(operation: op.Operation, name: str, of_truths: Callable[..., Operand] | None = None) -> None:
    """Enter one of + - * / in the table. In NumPy, the sum or the product of two truth values is one too."""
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
    is_same = first == second  # there the condition does not matter, and a known value stays known
    if np.count_nonzero(is_same):
        result = value_of(np.where(is_same, first, cells_of(result, tape)), tape)
    return as_truth(result) if both_truths else result


def power(base: Operand, exponent: Operand) -> Operand:
    if type(exponent) in (int, float, np.int64, np.float64) and type(base) is Scalar:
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
    if exponent == 0:
        return np.ones(base.shape)[()]
    if exponent == 1:
        return base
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
    """Either order gives the same function, so a tie is no special case."""
    is_first = a >= b
    greater, smaller = where(is_first, a, b), where(is_first, b, a)
    return where(np.isinf(greater), np.maximum(a, b), greater + np.log1p(np.exp(smaller - greater)))


def _log_expit(x: Operand) -> Operand:
    return -_log_add_exp(0.0, -x)


def _log_gamma(x: Operand) -> Operand:
    return apply(op.BY_NAME["gammaln"], x)


def _gamma_sign(x: Operand) -> Operand:
    """The gamma function changes its sign at each negative whole number, where it has no value."""
    below_zero = where(x == np.floor(x), np.nan, where(np.floor(x) % 2 == 1, -1.0, 1.0))
    return where(x >= 0, 1.0, below_zero)


def _log_beta(a: Operand, b: Operand) -> Operand:
    return _log_gamma(a) + _log_gamma(b) - _log_gamma(a + b)


def _beta(a: Operand, b: Operand) -> Operand:
    return np.exp(_log_beta(a, b)) * _gamma_sign(a) * _gamma_sign(b) * _gamma_sign(a + b)


def _times_log(x: Operand, y: Operand, logarithm: Operand) -> Operand:
    """As in SciPy, 0 times the logarithm of any number ``y`` is 0."""
    is_settled = (x == 0) & ~np.isfinite(logarithm) & ~np.isnan(y)
    return where(is_settled, 0.0, x * logarithm)


def _has_other_sign(rest: Operand, b: Operand) -> Operand:
    """The result of fmod has the sign of a, where a % b has that of b."""
    return (rest != 0) & ((rest < 0) != (b < 0))


def _remainder(a: Operand, b: Operand) -> Operand:
    rest = apply(op.FMOD, a, b)
    return where(_has_other_sign(rest, b), rest + b, rest)


def _floor_divide(a: Operand, b: Operand) -> Operand:
    """Not floor(a / b), whose rounding would make 1 // 0.1 come to 10."""
    rest = where(b == 0, 0.0, apply(op.FMOD, a, b))
    return np.rint((a - rest) / b) - _has_other_sign(rest, b)


def _round(a: Operand, decimals: int = 0) -> Operand:
    unit = 10.0 ** abs(decimals)
    return np.rint(a * unit) / unit if decimals >= 0 else np.rint(a / unit) * unit


def _clip(
    a: Operand, a_min: Operand = None, a_max: Operand = None, *, min: Operand = None, max: Operand = None
) -> Operand:
    for operation, limit in ((op.MAXIMUM, a_min), (op.MAXIMUM, min), (op.MINIMUM, a_max), (op.MINIMUM, max)):
        if limit is not None:
            a = apply(operation, a, limit)
    return a.copy()


def _nan_to_num(x: Operand, *, nan: Operand = 0.0, posinf: Operand = None, neginf: Operand = None) -> Operand:
    largest = np.finfo(float).max
    stand_ins = [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([np.isnan(x), x == np.inf, x == -np.inf], stand_ins, x)


def _is_close(a: Operand, b: Operand, rtol: float = 1e-5, atol: float = 1e-8) -> Operand:
    return (np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)) & np.isfinite(b) | np.equal(a, b)


def _extreme(operation: op.Operation, of_truths: Callable[..., Operand]) -> Callable[..., Operand]:
    return lambda a, b: of_truths(a, b) if is_truth(a) and is_truth(b) else apply(operation, a, b)


def _select(condlist: list[Operand], choicelist: list[Operand], default: Operand = 0) -> Operand:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


_FORMULAS: dict[str, Callable[..., Operand]] = {
    "negative": lambda x: x * -1,
    "positive": lambda x: x.copy(),
    "conjugate": lambda x: x.copy(),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "fabs": np.absolute,
    "exp2": lambda x: apply(op.POWER, 2.0, x),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "logaddexp": _log_add_exp,
    "trunc": lambda x: np.sign(x) * np.floor(np.abs(x)),
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "heaviside": lambda x, at_zero: where(x == 0, at_zero, np.maximum(np.sign(x), 0.0)),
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
    "loggamma": lambda x: where(x < 0, np.nan, _log_gamma(x)),
    "gamma": lambda x: np.exp(_log_gamma(x)) * _gamma_sign(x),
    "betaln": _log_beta,
    "beta": _beta,
    "ndtr": lambda x: 0.5 * apply(op.BY_NAME["erfc"], x * -math.sqrt(0.5)),
    "xlogy": lambda x, y: _times_log(x, y, np.log(y)),
    "xlog1py": lambda x, y: _times_log(x, y, np.log1p(y)),
}
_NOT_IN_NUMPY = (op.INPUT, op.CONSTANT, op.SAFE_EXP, op.CAPPED_EXP, op.KEEP, op.FREEZE, op.COPY)

UFUNCS.update({each.name: partial(apply, each) for each in op.OPERATIONS if each not in _NOT_IN_NUMPY})
UFUNCS.update({name: _numeric(formula) for name, formula in _FORMULAS.items()})
_arithmetic(op.ADD, "add", logical_or)
_arithmetic(op.SUBTRACT, "sub")
_arithmetic(op.MULTIPLY, "mul", logical_and)
_arithmetic(op.DIVIDE, "truediv")
UFUNCS.update(
    power=power,
    float_power=power,
    maximum=_extreme(op.MAXIMUM, logical_or),
    minimum=_extreme(op.MINIMUM, logical_and),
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
        np.round: _round,
        np.nan_to_num: _nan_to_num,
        np.isclose: _is_close,
        np.real: lambda x: x,
    }
)
FUNCTIONS[np.around] = FUNCTIONS[np.round]

# NumPy applies these to an array of objects, such as np.array([a, b]), by calling each element's method of that name.
_OF_OBJECTS = (
    *("exp", "exp2", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "fabs", "rint", "conjugate"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
)
for _name in _OF_OBJECTS:
    setattr(Scalar, _name, lambda self, name=_name: UFUNCS[name](self))
