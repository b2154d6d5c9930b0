"""What each statement and function may change, and so which of them could change the objective."""

from collections.abc import Callable, Iterable, Iterator

from admbpy.porting.translation import signatures
from admbpy.porting.translation.operators import referred_to
from admbpy.porting.translation.overlaps import warn_of_overlaps
from admbpy.porting.translation.source import Findings
from admbpy.porting.translation.syntax import (
    STREAM,
    UNKNOWN,
    VOID,
    Expression,
    Function,
    Statement,
    Variable,
    all_expressions,
    all_statements,
)

_REPORTING = ("report_section", "final_section")


def root(expression: Expression) -> Variable | None:
    """The variable of which it is the whole or a part."""
    while expression.kind in ("index", "apply", "method", "reference", "assign"):
        if expression.kind == "method" and expression.text == "copy":
            return None
        expression = expression.parts[0]
    return expression.variable


def targets(expression: Expression) -> list[Expression]:
    """What this one operation changes, not counting the operations inside it or the members that a call changes."""
    kind, parts = expression.kind, expression.parts
    if kind in ("assign", "reference"):
        return parts[:1]
    if kind == "read":
        return parts[1:]
    if kind == "library" and expression.text in signatures.FILLING:
        return [parts[signatures.FILLING[expression.text]]]
    if kind == "method" and expression.text not in signatures.READING_METHODS and parts[0].type != STREAM:
        is_of_a_part = parts[0].kind == "method" and expression.text.startswith("shift")  # which has its own range
        return [] if is_of_a_part else parts[:1]
    if kind == "invoke" and (function := expression.function) is not None:
        given = zip(function.parameters, parts, strict=False)
        is_shared = [(p, part) for p, part in given if p.is_by_reference or p.variable.type.is_array]
        return [part for parameter, part in is_shared if parameter.variable in function.writes]
    return []


def written(expressions: Iterable[Expression]) -> set[Variable]:
    """By these operations, which must include those inside them."""
    found: set[Variable | None] = set()
    for expression in expressions:
        found.update(map(root, targets(expression)))
        if expression.function is not None:
            found.update(variable for variable in expression.function.writes if variable.is_member)
    return {variable for variable in found if variable is not None}


def mentioned(expressions: Iterable[Expression]) -> set[Variable]:
    return {expression.variable for expression in expressions if expression.variable is not None}


def mceval_side(statement: Statement) -> list[Statement] | None:
    """The side of an `if` that runs only under -mceval."""

    def needs_mceval(condition: Expression) -> bool:
        if condition.kind == "binary" and condition.text == "&&":
            return any(map(needs_mceval, condition.parts))
        if condition.kind == "binary" and (condition.text, condition.parts[1].text) in (("==", "1"), (">", "0")):
            return needs_mceval(condition.parts[0])
        return condition.kind == "library" and condition.text == "mceval_phase"

    if statement.kind != "if":
        return None
    condition = statement.expressions[0]
    if condition.kind == "unary" and condition.text == "!" and condition.parts[0].kind == "library":
        return statement.otherwise if needs_mceval(condition.parts[0]) else None
    return statement.body if needs_mceval(condition) else None


def during_a_fit(block: list[Statement]) -> Iterator[Statement]:
    for statement in block:
        yield statement
        for inner in statement.blocks:
            if inner is not mceval_side(statement):
                yield from during_a_fit(inner)


def is_harmless(statement: Statement) -> bool:
    """Whether it only prints, or declares something whose every use is refused."""
    if statement.kind not in ("expression", "local"):
        return False
    (expression,) = statement.expressions
    if statement.variable is not None:
        is_output = statement.variable.type == UNKNOWN
    elif expression.kind == "method":
        is_output = expression.parts[0].type == STREAM and expression.text in ("precision", "setf", "flush", "width")
    else:
        is_output = expression.kind == "write" or (expression.kind == "unsupported" and expression.type == VOID)
    return is_output and not written(expression.walk())


def analyse(functions: list[Function], findings: Findings) -> None:
    for function in functions:
        _drop_pauses(function)
    _find_writes(functions)
    _pass_references(functions)
    _find_faults(functions)
    sections = [function for function in functions if function.origin == "section"]
    for function in _reached(sections, all_statements):
        function.is_called = True
    for function in _reached([each for each in sections if each.name == "procedure_section"], during_a_fit):
        function.is_recorded = True

    def that_matter(block: list[Statement]) -> Iterator[Statement]:
        return (statement for statement in during_a_fit(block) if not is_harmless(statement))

    for function in _reached([each for each in sections if each.name not in _REPORTING], that_matter):
        function.is_critical = True
    for function in functions:
        if function.is_called and function.fault is None:
            _warn_of_unset_locals(function, findings)
            warn_of_overlaps(function, findings)


def _drop_pauses(function: Function) -> None:
    """`cin >> x`, where nothing uses x, only waits for a key."""
    for statement in all_statements(function.body):
        read = statement.expressions[0] if statement.kind == "expression" else None
        if read is not None and read.kind == "read" and read.parts[0].text == signatures.CONSTANTS["cin"].text:
            used = mentioned(part for part in all_expressions(function.body) if part not in read.parts)
            if all(
                item.variable and not item.variable.is_member and item.variable not in used for item in read.parts[1:]
            ):
                statement.expressions = [Expression("nothing")]


def _find_writes(functions: list[Function]) -> None:
    operations = {function: list(all_expressions(function.body)) for function in functions}
    aliases = {function: _aliases(function) for function in functions}
    is_settled = False
    while not is_settled:
        is_settled = True
        for function in functions:
            changed = written(operations[function])
            for alias, original in reversed(aliases[function]):
                if alias in changed:
                    changed.add(original)
            parameters = {parameter.variable for parameter in function.parameters}
            changed = {variable for variable in changed if variable.is_member or variable in parameters}
            is_settled &= changed == function.writes
            function.writes = changed


def _aliases(function: Function) -> list[tuple[Variable, Variable]]:
    """The local arrays that share the elements of others, each with that other."""
    declared = [(s.variable, s.expressions[0]) for s in all_statements(function.body) if s.kind == "local"]
    pairs = [(variable, root(value)) for variable, value in declared if variable is not None and variable.type.is_array]
    return [(alias, original) for alias, original in pairs if original is not None]


def _pass_references(functions: list[Function]) -> None:
    """A number that a function changes for its caller is passed as a reference. Any other is passed as a value."""
    for function in functions:
        for parameter in function.parameters:
            variable = parameter.variable
            is_single = not variable.type.is_array and variable.type.base not in ("stream", "generator")
            variable.is_reference = parameter.is_by_reference and is_single and variable in function.writes
    for function in functions:
        for call in list(all_expressions(function.body)):
            if call.kind == "invoke" and call.function is not None and call.function.fault is None:
                for i, parameter in enumerate(call.function.parameters):
                    if parameter.variable.is_reference:
                        call.parts[i] = referred_to(call.parts[i])
        for call in all_expressions(function.body):
            if call.kind == "reference" and (target := call.parts[0].variable) is not None:
                target.is_boxed = not (target.is_member or target.is_reference)


def _find_faults(functions: list[Function]) -> None:
    """A function in plain C++ is translated whole or not at all."""
    is_settled = False
    while not is_settled:
        is_settled = True
        for function in functions:
            if function.origin != "C++" or function.fault is not None:
                continue
            for statement in all_statements(function.body):
                parts = (part for expression in statement.expressions for part in expression.walk())
                if any(part.kind == "unsupported" or (part.function and part.function.fault) for part in parts):
                    function.fault = "it needs more of C++ than is translated"
                    function.place = statement.place
                    is_settled = False
                    break


def _reached(starts: list[Function], statements_of: Callable[[list[Statement]], Iterator[Statement]]) -> list[Function]:
    reached = list(starts)
    for function in reached:
        for statement in statements_of(function.body if function.fault is None else []):
            called = (part.function for expression in statement.expressions for part in expression.walk())
            reached += [callee for callee in dict.fromkeys(called) if callee is not None and callee not in reached]
    return reached


def _warn_of_unset_locals(function: Function, findings: Findings) -> None:
    """Those whose first mention reads them. C++'s own numbers start at anything.

    ADMB's variables start at 0, and many sums rely on that. So one of those is named only if nothing ever sets it.
    """
    unset: set[Variable] = set()
    ever_set = written(all_expressions(function.body))
    for statement in all_statements(function.body):
        variable = statement.variable
        if statement.kind == "local" and variable is not None and not statement.is_assigned:
            may_rely_on_zero = variable.type.is_variable and variable in ever_set
            if variable.type.is_number and not (variable.type.is_array or may_rely_on_zero):
                unset.add(variable)
            continue
        parts = [part for expression in statement.expressions for part in expression.walk()]
        unset -= written(all_expressions(statement.start))
        set_here = {id(target) for part in parts if part.text in ("=", "") for target in targets(part)}
        for variable in mentioned(part for part in parts if id(part) not in set_here) & unset:
            if variable not in written(part for part in parts if part.text in ("=", "")):
                findings.warn(statement.place, f"'{variable.name}' is read before it is set, and is taken to be 0.")
        unset -= mentioned(parts)
