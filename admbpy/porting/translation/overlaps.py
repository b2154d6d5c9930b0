"""Warn where an array is changed by a part of itself, as in `x *= x(2)`.

Here the right side is worked out first. ADMB goes element by element, and so may use one that it has already changed.
"""

from admbpy.porting.translation.source import Findings
from admbpy.porting.translation.syntax import Expression, Function, all_statements

_PARTS = ("sub", "shift", "shift_by")  # the methods that give the same elements
_WARNING = (
    "This changes an array by a part of itself. ADMB reads that part after changing it, so its values or derivatives "
    "may differ. Here the part is read first. Copy it to a variable, and both agree."
)


def warn_of_overlaps(function: Function, findings: Findings) -> None:
    for statement in all_statements(function.body):
        if any(_overlaps(part) for expression in statement.expressions for part in expression.walk()):
            findings.warn(statement.place, _WARNING)


def _overlaps(change: Expression) -> bool:
    if change.kind != "assign" or change.text == "=" or not change.parts[0].type.is_array:
        return False
    target, value = change.parts
    whole, part = _path(target), _path(value)
    if value.type.is_array:
        return whole == part and any(each.text.startswith("shift") for each in change.walk())
    # A plain number is passed by value, and so is what is added to a vector.
    is_read_again = value.type.is_variable and (change.text in ("*=", "/=") or target.type.rank != 1)
    return is_read_again and value.kind == "index" and whole == part[: len(whole)]


def _path(expression: Expression) -> list[object]:
    """The array and then each index, in a form that can be compared."""
    while expression.kind == "method" and expression.text in _PARTS:
        expression = expression.parts[0]
    steps = expression.parts if expression.kind == "index" else [expression]
    return [[(each.kind, each.text) for each in step.walk()] for step in steps]
