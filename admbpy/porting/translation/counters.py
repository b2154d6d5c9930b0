"""Find the loops that Python's `range` can do.

Templates often declare `int i` once, in DATA_SECTION, for all their loops. Where nothing reads the value that a loop
leaves in it, each loop gets a local of its own. Where something may, the loop leaves that value there, as C++ does.
"""

from admbpy.porting.translation.effects import mentioned, targets, written
from admbpy.porting.translation.syntax import (
    INT,
    Counting,
    Expression,
    Function,
    Statement,
    Variable,
    all_expressions,
    all_statements,
)


def find_counting_loops(functions: list[Function]) -> None:
    loops = [s for function in functions for s in all_statements(function.body) if s.kind == "loop"]
    for loop in loops:
        loop.counting = _counting(loop)
    counters = {loop.counting.counter for loop in loops if loop.counting}
    outlasting: set[Variable] = set()
    for function in functions:
        given = {parameter.variable for parameter in function.parameters}
        _follow(function.body, given, counters, outlasting)
    for loop in loops:
        if loop.counting is None:
            continue
        counter = loop.counting.counter
        loop.keeps_counter = counter in outlasting or counter.is_reference
        if counter.is_member and not loop.keeps_counter:
            give_own_counter(loop, Variable(counter.name, INT), everywhere=True)


def give_own_counter(loop: Statement, local: Variable, *, everywhere: bool) -> None:
    """In the loop's heading, and perhaps in its body."""
    assert loop.counting is not None
    parts = [part for expression in loop.expressions for part in expression.walk()]
    for part in [*parts, *all_expressions(loop.body if everywhere else [])]:
        if part.variable is loop.counting.counter:
            part.variable = local
    loop.start = [Statement("local", loop.place, [loop.counting.first], variable=local, is_assigned=True)]
    loop.counting = loop.counting._replace(counter=local)


def _counting(loop: Statement) -> Counting | None:
    if len(loop.start) != 1 or len(loop.expressions) != 2:
        return None
    (start,), (condition, update) = loop.start, loop.expressions
    counter, first = start.variable, start.expressions[0]
    if start.kind == "expression" and first.kind == "assign" and first.text == "=":
        counter, first = first.parts[0].variable, first.parts[1]
    update = update.parts[0] if update.kind == "after" else update
    if counter is None or counter.type != INT or condition.kind != "binary" or update.kind != "assign":
        return None
    step = _step(update, counter)
    tested, limit = condition.parts
    if not step or tested.variable is not counter or limit.type != INT:
        return None
    if condition.text not in (("<", "<=") if step > 0 else (">", ">=")):
        return None
    bounds = [*first.walk(), *limit.walk()]
    if written(bounds) or counter in mentioned(bounds) or any(p.kind in ("invoke", "unsupported") for p in bounds):
        return None
    changed = written(all_expressions(loop.body))
    if counter in changed or changed & _values_in([first, limit]):
        return None
    if reshaped(loop.body) & mentioned(bounds):
        return None
    return Counting(counter, first, limit, "=" in condition.text, step)


def _values_in(expressions: list[Expression]) -> set[Variable]:
    """The variables whose values they use, as opposed to their ranges."""
    found = set()
    for expression in expressions:
        if expression.kind != "method" or expression.parts[0].kind not in ("variable", "index"):
            found |= mentioned([expression]) | _values_in(expression.parts)
        else:
            found |= _values_in([*expression.parts[0].parts[1:], *expression.parts[1:]])
    return found


def reshaped(block: list[Statement]) -> set[Variable]:
    """The arrays whose ranges it may change."""
    moving = (part for part in all_expressions(block) if part.kind == "method" and "shift" in part.text)
    allocating = (part for part in all_expressions(block) if part.kind == "method" and "allocate" in part.text)
    return written([*moving, *allocating])


def _step(update: Expression, counter: Variable) -> int:
    """0 unless it adds a whole number that is written out."""
    target, value = update.parts
    sign = update.text[0]
    if sign == "=" and value.kind == "binary" and value.parts[0].variable is counter:
        sign, value = value.text, value.parts[1]
    if target.variable is not counter or sign not in "+-" or value.kind != "number" or value.type != INT:
        return 0
    return int(sign + value.text)


def _follow(block: list[Statement], fresh: set[Variable], counters: set[Variable], outlasting: set[Variable]) -> None:
    """Add to ``outlasting`` each counter that is read while it is not ``fresh``: sure to have been set since a loop."""

    def evaluate(expression: Expression) -> None:
        parts = list(expression.walk())
        assigning = [part for part in parts if part.kind == "read" or (part.kind == "assign" and part.text == "=")]
        set_here = [target for part in assigning for target in targets(part)]
        fresh.difference_update(written(part for part in parts if part.function is not None))
        outlasting.update((mentioned(part for part in parts if part not in set_here) & counters) - fresh)
        if expression.kind in ("assign", "read", "comma"):
            fresh.update(mentioned(set_here))

    for statement in block:
        if statement.kind == "loop":
            _follow(statement.start, fresh, counters, outlasting)
            inside = all_statements(statement.body)
            fresh -= {inner.counting.counter for inner in inside if inner.counting}
            fresh -= written(part for part in all_expressions(statement.body) if part.function is not None)
        for expression in statement.expressions:
            evaluate(expression)
        if statement.variable is not None and statement.kind == "local":
            fresh.add(statement.variable)
        sides = [set(fresh), set(fresh)]
        for inner, side in zip((statement.body, statement.otherwise), sides, strict=True):
            _follow(inner, side, counters, outlasting)
        fresh.clear()
        fresh.update(sides[0] if statement.kind == "block" else sides[0] & sides[1])
        if statement.counting is not None:
            fresh.discard(statement.counting.counter)
