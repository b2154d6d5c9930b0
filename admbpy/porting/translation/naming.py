"""Give each function and each local a name in Python. A local keeps its own unless an outer one is still using it."""

import keyword
import re

from admbpy.porting.names import attribute
from admbpy.porting.translation.syntax import Function, Statement, Variable, all_expressions

# What a translation itself uses.
_RESERVED = {*keyword.kwlist, "self", "admb", "local", "holds", "_"}
_RESERVED |= {"range", "len", "max", "min", "int", "float", "str"}


def _identifier(name: str) -> str:
    """Python changes a name that starts with two underscores, inside a class."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return name if re.match(r"_?[A-Za-z]", name) else f"v{name}"


def _unused(name: str, taken: set[str]) -> str:
    candidates = (name if number == 1 else f"{name}_{number}" for number in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)


def give_names(functions: list[Function]) -> None:
    members = (part.variable for function in functions for part in all_expressions(function.body))
    taken = {attribute(variable.name) for variable in members if variable is not None and variable.is_member}
    for function in sorted(functions, key=lambda each: each.is_generic and not each.is_called):
        is_section = function.origin == "section"
        function.python = function.name if is_section else _unused(attribute(_identifier(function.name)), taken)
        taken.add(function.python)
        declared: set[Variable] = set()
        live: set[str] = set()
        for parameter in function.parameters:
            _name(parameter.variable, live)
        # The result of a function whose returns were rewritten is declared nowhere.
        _declare(function.body, declared)
        for part in all_expressions(function.body):
            variable = part.variable
            if variable is not None and not (variable.is_member or variable.python or variable in declared):
                _name(variable, live)
        _block(function.body, live)


def _declare(block: list[Statement], declared: set[Variable]) -> None:
    for statement in block:
        if statement.variable is not None:
            declared.add(statement.variable)
        for inner in statement.blocks:
            _declare(inner, declared)


def _name(variable: Variable, live: set[str]) -> None:
    name = _identifier(variable.name)
    name = "an_earlier" if name.rstrip("_") == "earlier" else name  # those are expressions.py's temporaries
    variable.python = _unused(f"{name}_" if name in _RESERVED else name, live)
    live.add(variable.python)


def _block(block: list[Statement], outer: set[str]) -> None:
    live = set(outer)
    for statement in block:
        if statement.kind == "local" and statement.variable is not None:
            _name(statement.variable, live)
        inner = set(live)
        for start in statement.start:
            if start.variable is not None:
                _name(start.variable, inner)
        _block(statement.body, inner)
        _block(statement.otherwise, inner)
