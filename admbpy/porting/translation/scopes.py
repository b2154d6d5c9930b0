"""Find the variable or the function that each name stands for."""

from collections import ChainMap

from admbpy.porting.running.kinds import KINDS
from admbpy.porting.translation.meaning import Meaning, constructed
from admbpy.porting.translation.operators import converted, referred_to
from admbpy.porting.translation.source import Findings
from admbpy.porting.translation.syntax import (
    STRING,
    UNKNOWN,
    VOID,
    Expression,
    Function,
    Statement,
    Type,
    Variable,
    all_statements,
    assignment,
    declared_type,
    unsupported,
)

_DECLARING = ("data_section", "parameter_section")


def resolve(functions: list[Function], findings: Findings) -> None:
    """The first is GLOBALS_SECTION. A FUNCTION hides any C++ function of its name, as a member does in C++."""
    data, parameters = (_members(functions, name, findings) for name in _DECLARING)
    members = data | parameters
    for name in data.keys() & parameters.keys():  # the later hides the earlier, except in DATA_SECTION
        while data[name].name in members:
            data[name].name += "_data"
    if not any(variable.kind == "objective_function_value" for variable in parameters.values()):
        findings.refuse(functions[0].place, "The template declares no objective_function_value.")
    by_name: dict[str, list[Function]] = {}
    for origin in ("FUNCTION", "C++"):
        hidden = set(by_name)
        for function in functions:
            if function.origin == origin and function.name not in hidden:
                by_name.setdefault(function.name, []).append(function)
    global_variables: dict[str, Variable] = {}
    _Scopes(ChainMap(global_variables), by_name, VOID).declare_globals(functions[0], members)
    for function in functions[1:]:
        visible = [global_variables] if function.origin == "C++" else [members, global_variables]
        if function.origin == "section" and function.name == "data_section":
            visible = [data, global_variables]
        given = {parameter.variable.name: parameter.variable for parameter in function.parameters}
        function.body = _Scopes(ChainMap(given, *visible), by_name, function.returns).block(function.body)


def _members(functions: list[Function], name: str, findings: Findings) -> dict[str, Variable]:
    members: dict[str, Variable] = {}
    for section in functions:
        if section.origin != "section" or section.name != name:
            continue
        for statement in all_statements(section.body):
            variable, kind = statement.variable, statement.type_name
            if statement.kind != "member" or variable is None:
                continue
            found = declared_type(kind, of_parameters=section.name == "parameter_section")
            if found is None or kind not in KINDS:
                findings.refuse(statement.place, f"A declaration of the kind '{kind}' is not translated.")
            elif variable.name in members or not variable.name.isascii():
                findings.refuse(statement.place, f"'{variable.name}' is declared twice, or is no name of C++'s.")
            variable.kind, variable.type = kind, found or UNKNOWN
            members[variable.name] = variable
    return members


class _Scopes:
    def __init__(self, visible: ChainMap[str, Variable], functions: dict[str, list[Function]], returns: Type) -> None:
        self._visible = visible
        self._returns = returns
        self._meaning = Meaning(lambda name: self._visible.get(name), functions)

    def declare_globals(self, section: Function, members: dict[str, Variable]) -> None:
        """Each becomes a member. One that cannot is left out, so that only a use of it is refused."""
        body = []
        for statement in section.body:
            variable = statement.variable
            if statement.kind == "comment":
                body.append(statement)
            if statement.kind != "local" or variable is None:
                continue
            statement.expressions = [self._meaning.of(expression) for expression in statement.expressions]
            kinds = {part.kind for expression in statement.expressions for part in expression.walk()}
            simple = {"int": "int", "truth": "int", "string": "adstring"}.get(variable.type.base, "double")
            is_simple = not variable.type.is_array and (variable.type.is_number or variable.type == STRING)
            kind = simple if is_simple and not variable.type.is_variable else statement.type_name.removeprefix("std::")
            self._visible[variable.name] = variable
            if variable.type == UNKNOWN or kind not in KINDS or "unsupported" in kinds or not variable.name.isascii():
                variable.type = UNKNOWN
                continue
            while variable.name in members:
                variable.name += "_global"
            variable.kind = statement.type_name = kind
            statement.kind = "member"
            body.append(statement)
            if statement.expressions and (is_simple or statement.is_assigned):
                value = converted(statement.expressions.pop(), variable.type)
                body.append(assignment(statement.place, variable, value))
            elif is_simple:  # C++ sets a global to zero, so to read it is no mistake
                body.append(assignment(statement.place, variable, constructed(variable.type, kind, [])))
        section.body = body

    def block(self, block: list[Statement]) -> list[Statement]:
        self._visible = self._visible.new_child()
        result = [statement for statement in block if self._statement(statement)]
        self._visible = self._visible.parents
        return result

    def _statement(self, statement: Statement) -> bool:
        """Whether to keep it."""
        if statement.kind == "local":
            self._local(statement)
            return True
        self._visible = self._visible.new_child()
        statement.start = [each for each in statement.start if self._statement(each)]
        statement.expressions = [self._meaning.of(expression) for expression in statement.expressions]
        statement.body, statement.otherwise = self.block(statement.body), self.block(statement.otherwise)
        self._visible = self._visible.parents
        if statement.kind == "return":
            statement.expressions = [self._returned(value) for value in statement.expressions]
        if statement.kind == "member" and not (statement.variable and statement.variable.is_member):
            statement.kind, statement.expressions = "expression", [unsupported("This declaration is out of place.")]
        return not (statement.kind == "expression" and statement.expressions[0].kind == "nothing")

    def _returned(self, value: Expression) -> Expression:
        """C++ constructs the result, so an array that outlasts the call does not lend it its index range."""
        wanted, variable = self._returns, value.variable
        is_own = variable is not None and not variable.is_member and variable.type == wanted
        if wanted.is_array and wanted.is_number and value.type.is_array and not is_own:
            return constructed(wanted, "", [value])
        return converted(value, wanted)

    def _local(self, statement: Statement) -> None:
        """Its expressions become the one value that it starts with."""
        variable = statement.variable
        assert variable is not None
        arguments = [self._meaning.of(expression) for expression in statement.expressions]
        statement.is_assigned = bool(arguments)
        if variable.type in (UNKNOWN, VOID):
            variable.type = UNKNOWN
            value = unsupported(f"The type of '{variable.name}' is not translated.", arguments)
        elif len(arguments) == 1 and arguments[0].type == variable.type and not variable.type.is_number:
            value = arguments[0]  # another name for a stream or a generator
            variable.is_reference = False
        elif variable.is_reference and len(arguments) == 1:
            value = referred_to(arguments[0])
        else:
            value = constructed(variable.type, statement.type_name, arguments)
        statement.expressions = [value]
        self._visible[variable.name] = variable
