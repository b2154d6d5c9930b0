"""C++'s operators and conversions, given operands whose meaning is known."""

import copy
from collections.abc import Sequence

from admbpy.porting.translation.syntax import (
    INT,
    REAL,
    STREAM,
    STRING,
    TRUTH,
    Expression,
    Type,
    unsupported,
    whole_number,
)

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


def library(name: str, arguments: Sequence[Expression], result: Type) -> Expression:
    return Expression("library", name, list(arguments), result)


def is_place(expression: Expression) -> bool:
    """Whether it can be assigned to."""
    return expression.kind in ("variable", "index") or expression.type.is_array


def converted(value: Expression, wanted: Type) -> Expression:
    """As C++ converts what is assigned, passed or returned."""
    if value.kind == "unsupported":
        return value
    if wanted == TRUTH and value.type.base in ("int", "real"):
        return Expression("binary", "!=", [value, whole_number(0)], TRUTH)
    if wanted.base == "int" and value.type.base in ("real", "truth") and wanted.is_array == bool(value.type.rank):
        return library("integer", [value], Type("int", wanted.rank))
    if wanted.base == "real" and wanted.is_array and value.type.base == "int" and value.type.rank:
        return library("double", [value], Type("real", value.type.rank))
    return _counted(value) if wanted.base == "real" else value


def _counted(value: Expression) -> Expression:
    """A truth value as 1 or 0, since to NumPy the sum of two truths is a truth."""
    return library("integer", [value], INT) if value.type == TRUTH else value


def referred_to(value: Expression) -> Expression:
    if (value.kind, value.text) == ("library", "value") and value.parts[0].kind in ("variable", "index"):
        return library("value", [referred_to(value.parts[0])], value.type)
    if value.kind not in ("variable", "index"):
        return unsupported("Only a variable or an element can be passed by reference.", [value])
    return Expression("reference", parts=[value], type=value.type)


def of_unary(sign: str, operand: Expression) -> Expression:
    if operand.kind == "unsupported" or operand.kind == "callback" or (sign == "*" and operand.type == STREAM):
        return operand
    if sign == "!":
        if operand.type.is_array and operand.type.rank is not None:  # ADMB's test for an unallocated array
            operand = library("allocated", [operand], INT)
        return Expression("unary", sign, [operand], TRUTH)
    if sign == "&":
        return referred_to(operand)
    if sign not in "+-":
        return unsupported("Pointers and operations on bits are not translated.", [operand])
    operand = _counted(operand)
    return operand if sign == "+" else Expression("unary", sign, [operand], operand.type)


def of_binary(sign: str, left: Expression, right: Expression) -> Expression:
    if sign in ("&&", "||", *_COMPARISONS):
        return Expression("binary", sign, [left, right], TRUTH)
    if sign in ("&", "|") and left.type == right.type == TRUTH:
        return Expression("binary", sign * 2, [left, right], TRUTH)
    left, right = _counted(left), _counted(right)
    a, b = left.type, right.type
    if STRING in (a, b):
        if sign == "+" and not (a.is_number or b.is_number):
            return Expression("binary", sign, [left, right], STRING)
        return unsupported("Only strings can be added to a string.", [left, right])
    rank = None if a.rank is None or b.rank is None else max(a.rank, b.rank)
    if sign == "*" and a.rank and b.rank:
        rank = a.rank + b.rank - 2
    is_whole = a.base == b.base == "int"
    if sign in "/%" and is_whole and not (a.rank or b.rank):
        return library("quotient" if sign == "/" else "remainder", [left, right], INT)
    if sign not in ("+", "-", "*", "/") and not (sign in "&|^" and is_whole) and not (sign == "&" and rank):
        return unsupported(f"The operator {sign} is not translated for these operands.", [left, right])
    base = "int" if is_whole and sign != "/" else "real"
    right = _divisor(left, right) if sign == "/" else right
    return Expression("binary", sign, [left, right], Type(base, rank, a.is_variable or b.is_variable))  # type: ignore[arg-type]


def _divisor(dividend: Expression, divisor: Expression) -> Expression:
    """C++ divides by zero without complaint, as NumPy's numbers do. Python's own raise an error."""

    def may_be_pythons(value: Expression) -> bool:
        if value.type.is_array or value.type.base == "int":
            return not value.type.is_array
        if value.kind in ("unary", "binary"):
            return all(map(may_be_pythons, value.parts))
        return not value.variable.is_member if value.variable else value.kind in ("number", "choice", "invoke")

    is_safe = divisor.type.is_variable or (divisor.kind == "number" and float(divisor.text) != 0)
    if is_safe or not (may_be_pythons(dividend) and may_be_pythons(divisor)):
        return divisor
    return library("double", [divisor], REAL)


def of_assignment(sign: str, target: Expression, value: Expression) -> Expression:
    if not is_place(target) or target.type.rank is None:
        reason = target.text if target.kind == "unsupported" else "This cannot be assigned to."
        return unsupported(reason, [target, value])
    is_whole = target.type in (INT, TRUTH)
    if sign not in ("=", "+=", "-=", "*=", "/=") or (is_whole and sign != "=" and (sign == "/=" or value.type != INT)):
        if any(part.kind in ("before", "after", "assign", "invoke") for part in target.walk()):
            return unsupported(f"The target of this {sign} has side effects.", [target, value])
        sign, value = "=", of_binary(sign[:-1], copy.copy(target), value)
    value = _counted(value) if target.type.is_array else converted(value, target.type)
    return Expression("assign", sign, [target, _divisor(target, value) if sign == "/=" else value], target.type)


def of_step(kind: str, sign: str, operand: Expression) -> Expression:
    """On an array, ++ and -- shift the range of its indices."""
    if operand.type.is_array:
        by = whole_number(1) if sign == "++" else of_unary("-", whole_number(1))
        return Expression("method", "shift_by", [operand, by], operand.type)
    change = of_assignment(f"{sign[0]}=", operand, whole_number(1))
    return change if kind == "before" or change.kind != "assign" else Expression("after", sign, [change], change.type)


def streamed(kind: str, parts: list[Expression]) -> Expression:
    stream, *items = parts
    if stream.kind == kind:
        stream, items = stream.parts[0], [*stream.parts[1:], *items]
    if stream.type != STREAM and stream.kind != "unsupported":
        return unsupported("Shifts of bits are not translated.", parts)
    if kind == "read" and not all(is_place(item) or item.kind == "unsupported" for item in items):
        return unsupported("Only variables, elements and arrays can be read into.", parts)
    return Expression(kind, parts=[stream, *items], type=STREAM)
