"""Take `return`, `break` and `continue` out of the branches and loops that depend on a variable.

Both sides of such a branch are recorded, so neither can jump. A flag is set instead, and what the jump would have
passed over runs only if the flag is not set.
"""

import copy

from admbpy.porting.translation.counters import give_own_counter
from admbpy.porting.translation.source import Place
from admbpy.porting.translation.syntax import (
    INT,
    TRUTH,
    VOID,
    Expression,
    Function,
    Statement,
    Variable,
    all_expressions,
    all_statements,
    assignment,
    reading,
    whole_number,
)


def remove_jumps(function: Function) -> bool:
    """Whether there were any to remove. That makes more branches depend on a variable, which may have more."""
    if _has_jump(function.body, "return", is_open=False):
        _without_returns(function)
        return True
    has_changed = False
    for statement in list(all_statements(function.body)):
        if statement.kind == "once":
            flag = Variable("left", INT)
            statement.kind, statement.body = "block", _flagged(statement.body, "break", flag)
            has_changed = True
        elif statement.kind == "loop" and _has_jump(statement.body, "continue", is_open=False):
            statement.body = _flagged(statement.body, "continue", Variable("skipped", INT))
            has_changed = True
        elif statement.kind == "loop" and _has_jump(statement.body, "break", is_open=statement.is_varying):
            flag, loop = Variable("stopped", INT), copy.copy(statement)
            loop.body = _guarded(loop.body, "break", flag)
            _become_block(statement, [_declaration(statement.place, flag), *_stopping(loop, flag)])
            has_changed = True
        if has_changed:
            return True
    return False


def _become_block(statement: Statement, body: list[Statement]) -> None:
    vars(statement).update(vars(Statement("block", statement.place, body=body)))


def _has_jump(block: list[Statement], kind: str, *, is_open: bool) -> bool:
    """One that leaves this block from inside a branch on a variable, or from anywhere if one ``is_open`` already."""
    for statement in block:
        if statement.kind == kind and is_open:
            return True
        if _passes(statement, kind):
            is_inside = is_open or statement.is_varying
            if any(_has_jump(inner, kind, is_open=is_inside) for inner in statement.blocks):
                return True
    return False


def _passes(statement: Statement, kind: str) -> bool:
    """Whether a jump from inside it goes on beyond it."""
    return statement.kind not in {"return": (), "break": ("loop", "once"), "continue": ("loop",)}[kind]


def _always_jumps(block: list[Statement], kind: str) -> bool:
    return any(
        statement.kind == kind
        or (statement.kind == "block" and _always_jumps(statement.body, kind))
        or (statement.kind == "if" and _always_jumps(statement.body, kind) and _always_jumps(statement.otherwise, kind))
        for statement in block
    )


def _declaration(place: Place, variable: Variable) -> Statement:
    return Statement("local", place, [whole_number(0)], variable=variable, is_assigned=True)


def _is_unset(flag: Variable) -> Expression:
    return Expression("unary", "!", [reading(flag)], TRUTH)


def _unless(flag: Variable, block: list[Statement], place: Place) -> Statement:
    return Statement("if", place, [_is_unset(flag)], block)


def _guarded(block: list[Statement], kind: str, flag: Variable, result: Variable | None = None) -> list[Statement]:
    for i, statement in enumerate(block):
        place, rest = statement.place, block[i + 1 :]
        if statement.kind == kind:
            given = [assignment(place, result, value) for value in statement.expressions] if result else []
            calls = [Statement("expression", place, [value]) for value in statement.expressions if not result]
            return [*block[:i], *given, *calls, assignment(place, flag, whole_number(1))]
        if not _has_jump([statement], kind, is_open=True):
            continue
        if statement.kind == "if":  # what follows a side that always jumps belongs to the other side
            for side, other in ((statement.body, statement.otherwise), (statement.otherwise, statement.body)):
                if _always_jumps(side, kind):
                    other += rest
                    rest = []
        statement.body = _guarded(statement.body, kind, flag, result)
        statement.otherwise = _guarded(statement.otherwise, kind, flag, result)
        own = _stopping(statement, flag) if statement.kind == "loop" else [statement]
        has_more = any(each.kind != "comment" for each in rest)
        return [*block[:i], *own, *([_unless(flag, _guarded(rest, kind, flag, result), place)] if has_more else rest)]
    return block


def _stopping(loop: Statement, flag: Variable) -> list[Statement]:
    """The loop, doing nothing once the flag is set."""
    place, counting = loop.place, loop.counting
    if counting is None:
        loop.expressions[0] = Expression("binary", "&&", [_is_unset(flag), loop.expressions[0]], TRUTH)
        if len(loop.expressions) > 1:
            loop.body = _flagged(loop.body, "continue", Variable("skipped", INT))
            loop.body.append(_unless(flag, [Statement("expression", place, [loop.expressions.pop()])], place))
        return [loop]
    before, after = [], []
    if loop.keeps_counter:  # it must stay where the loop stopped, so another does the counting
        before = loop.start
        after = [Statement("expression", place, [copy.deepcopy(loop.expressions[1], _keeping(loop))])]
        turn = Variable("turn", INT)
        give_own_counter(loop, turn, everywhere=False)
        body = _flagged(loop.body, "continue", Variable("skipped", INT))
        loop.body = [assignment(place, counting.counter, reading(turn)), *body, _unless(flag, after, place)]
        loop.keeps_counter = False
    loop.body = [_unless(flag, loop.body, place)]
    return [*before, loop]


def _keeping(loop: Statement) -> dict[int, object]:
    """What a copy of the loop's update shares with the original."""
    return {id(part.variable): part.variable for part in loop.expressions[1].walk() if part.variable}


def _flagged(block: list[Statement], kind: str, flag: Variable, result: Variable | None = None) -> list[Statement]:
    """With the flag declared if anything reads it, and otherwise without it."""
    block = _guarded(block, kind, flag, result)
    uses = sum(part.variable is flag for part in all_expressions(block))
    setting = [s for s in all_statements(block) if s.kind == "expression" and _sets(s.expressions[0], flag)]
    if uses > len(setting):
        return [_declaration(block[0].place, flag), *block]
    for statement in setting:
        _become_block(statement, [])
    return block


def _sets(expression: Expression, flag: Variable) -> bool:
    return expression.kind == "assign" and expression.parts[0].variable is flag


def _without_returns(function: Function) -> None:
    """An array is returned as it is, not copied into another, so the result is always kept as a number would be."""
    result = None if function.returns == VOID else Variable("result", function.returns._replace(rank=0), is_boxed=True)
    function.body = _flagged(function.body, "return", Variable("returned", INT), result)
    if result is not None:
        function.body.append(Statement("return", function.place, [reading(result)]))
