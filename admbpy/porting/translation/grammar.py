"""From tree-sitter's tree of some C++ to our own, which has only what the translation needs."""

import copy
import re

from tree_sitter import Node

from admbpy.errors import ModelError
from admbpy.porting.translation import sections
from admbpy.porting.translation.generics import written_out
from admbpy.porting.translation.literals import number_literal, string_literal
from admbpy.porting.translation.parsing import LESS, as_written, children_of, descendants, field_of, parse, text_of
from admbpy.porting.translation.source import Line, Place
from admbpy.porting.translation.syntax import (
    STRING,
    TRUTH,
    UNKNOWN,
    Expression,
    Function,
    Parameter,
    Statement,
    Type,
    Variable,
    all_statements,
    named_type,
    unsupported,
    whole_number,
)

DEEPEST = 150  # statements and expressions inside one another; a sum of so many terms counts as that deep
_OPERATOR_WORDS = {"and": "&&", "or": "||", "not": "!", "not_eq": "!="}
# By the type of an element and the number of axes, the array of ADMB's that stands for one of C's.
_C_ARRAYS = {
    (named_type(element), rank): f"{prefix}{shape}"
    for element, prefix in (("int", "i"), ("double", "d"), ("dvariable", "dvar_"))
    for rank, shape in ((1, "vector"), (2, "matrix"))
}
_SYNTAX = "This is not C++ that can be read"


class Unit:
    """Some lines of C++, parsed."""

    def __init__(self, lines: list[Line]) -> None:
        self._places = [line.place for line in lines]
        self._root = parse("\n".join(line.text for line in lines) + "\n")
        self._depth = 0
        self._place = self._places[0]

    def place(self, node: Node) -> Place:
        return self._places[min(node.start_point[0], len(self._places) - 1)]

    def function(self) -> Function:
        """The lines as the definition of one function."""
        first, *rest = children_of(self._root) or [self._root]
        if first.type != "function_definition":
            faults = (node for node in descendants(self._root) if node.is_error or node.is_missing)
            place = self.place(min(faults, key=lambda node: node.end_byte - node.start_byte, default=first))
            return Function("", place, [], fault=f"{_SYNTAX}. Look for a bracket without its partner.")
        function = self._function(first)
        function.body += [self._refused(node, "This is outside its section: a } has no partner.") for node in rest[:1]]
        return function

    def globals(self) -> tuple[list[Statement], list[Function]]:
        """The variables and the functions. Anything else matters only if it is used, and is refused there."""
        statements, functions = [], []
        pending = self._root.named_children[::-1]
        while pending:
            node = pending.pop()
            if node.type in ("namespace_definition", "linkage_specification", "declaration_list"):
                pending += node.named_children[::-1]
            elif node.type == "function_definition":
                functions.append(self._function(node))
            elif forms := list(written_out(node, self._root.named_children)):
                functions += [self._form(text, node.start_point[0]) for text in forms]
            elif node.type == "comment" or (node.type == "declaration" and not node.has_error):
                statements += self._statement(node, is_global=True)
            elif node.type != "expression_statement":  # a function in here must not be taken for the library's
                names = re.findall(r"(\w+)\s*\([^;{}()]*\)\s*\{", text_of(node))
                functions += [Function(name, self.place(node), [], fault="it is beyond plain C++") for name in names]
        return statements, functions

    def _form(self, text: str, first_row: int) -> Function:
        """One of those of a function template."""
        rows = zip(text.split("\n"), self._places[first_row:], strict=False)
        function = Unit([Line(row, row, place) for row, place in rows]).function()
        function.is_generic = True
        return function

    def _function(self, node: Node) -> Function:
        declarator, marks = _unwrapped(field_of(node, "declarator"))
        returns = _type_of(node, marks)
        body = node.child_by_field_name("body")
        function = Function("", self.place(node), [] if body is None else self._block(body), returns=returns)
        if declarator.type != "function_declarator" or any(c.has_error for c in node.children if c != body):
            function.fault = "its heading cannot be read"
            return function
        function.name = text_of(field_of(declarator, "declarator"))
        if returns is UNKNOWN:
            function.fault = "what it returns is not one of ADMB's types"
        for declaration in children_of(field_of(declarator, "parameters")):
            if text_of(declaration) == "void":
                continue
            given = declaration.child_by_field_name("declarator")
            name, marks = (None, "") if given is None else _unwrapped(given)
            variable = Variable(
                text_of(name) if name and name.type == "identifier" else "_", _type_of(declaration, marks)
            )
            _note_type(variable, declaration)
            default = declaration.child_by_field_name("default_value")
            is_constant = any(text_of(child) == "const" for child in declaration.children)
            parameter = Parameter(variable, "&" in marks and not is_constant, default and self._expression(default))
            parameter.is_by_value = not marks and variable.type.is_number
            function.parameters.append(parameter)
            if variable.type is UNKNOWN:
                function.fault = f"its argument '{' '.join(text_of(declaration).split())}' is not one of ADMB's types"
        return function

    def _refused(self, node: Node, reason: str) -> Statement:
        return Statement("expression", self.place(node), [unsupported(reason)])

    def _deeper(self, by: int) -> None:
        self._depth += by
        if self._depth > DEEPEST:
            raise ModelError(f"{self._place}: statements or terms are nested more than {DEEPEST} deep.")

    def _block(self, node: Node | None) -> list[Statement]:
        if node is None:
            return []
        is_list = node.type in ("compound_statement", "else_clause")
        children = node.children if is_list else [node]
        if (
            node.type == "else_clause"
            and len(children_of(node)) == 1
            and children_of(node)[0].type == "compound_statement"
        ):
            return self._block(children_of(node)[0])
        return self._sequence(children)

    def _sequence(self, nodes: list[Node]) -> list[Statement]:
        self._deeper(1)
        block: list[Statement] = []
        last_row = -1
        for node in nodes:
            if node.is_missing:
                block.append(self._refused(node, f"{_SYNTAX}: a {node.type} is missing."))
            elif node.is_named:
                found = self._statement(node)
                is_beside = node.type == "comment" and node.start_point[0] == last_row == node.end_point[0]
                last = [None, *all_statements(block[-1:])][-1] if is_beside else None
                if found and last and last.place == found[0].place and not last.comment:
                    last.comment = found[0].comment
                else:
                    block += found
                last_row = node.end_point[0]
        self._deeper(-1)
        return block

    def _statement(self, node: Node, is_global: bool = False) -> list[Statement]:
        kind = node.type
        place = self._place = self.place(node)
        if kind == "comment":
            lines = re.sub(r"\A(//|/\*)|\*/\Z", "", text_of(node)).split("\n")
            return [Statement("comment", place, comment=line.strip()) for line in lines if line.strip("< ")]
        if kind == "compound_statement":
            return [Statement("block", place, body=self._block(node))]
        inner = {node.child_by_field_name(name) for name in ("body", "consequence", "alternative")}
        if node.is_error or any(child.has_error for child in node.children if child not in inner):
            return [self._refused(node, f"{_SYNTAX}: {' '.join(as_written(node).split())[:60]}")]
        notes = [s for child in node.children if child.type == "comment" for s in self._statement(child)]
        if kind == "expression_statement":
            return notes + [self._simple(self._expression(child), place) for child in children_of(node)]
        if kind == "declaration":
            return notes + self._declaration(node, is_global)
        if kind in ("break_statement", "continue_statement", "return_statement"):
            return [Statement(kind.removesuffix("_statement"), place, list(map(self._expression, children_of(node))))]
        if kind == "if_statement":
            condition = self._expression(field_of(node, "condition"))
            body, otherwise = (self._block(node.child_by_field_name(name)) for name in ("consequence", "alternative"))
            return [*notes, Statement("if", place, [condition], body, otherwise)]
        if kind in ("for_statement", "while_statement", "do_statement"):
            return [*notes, self._loop(node, place)]
        if kind == "switch_statement":
            return [*notes, self._switch(node, place)]
        if kind == "using_declaration":
            return []
        return [self._refused(node, f"C++'s {kind.replace('_', ' ')} is not translated.")]

    def _simple(self, expression: Expression, place: Place) -> Statement:
        if expression.kind == "call" and expression.parts[0].text == sections.DECLARE and len(expression.parts) > 2:
            _, kind, name, *arguments = expression.parts
            return Statement("member", place, arguments, variable=Variable(name.text, UNKNOWN), type_name=kind.text)
        return Statement("expression", place, [expression])

    def _loop(self, node: Node, place: Place) -> Statement:
        start, condition, update = (node.child_by_field_name(name) for name in ("initializer", "condition", "update"))
        loop = Statement("loop", place, [self._expression(condition) if condition else whole_number(1)])
        loop.expressions += [self._expression(update)] if update else []
        loop.body = self._block(field_of(node, "body"))
        if start is not None:
            is_declaration = start.type == "declaration"
            loop.start = self._statement(start) if is_declaration else [self._simple(self._expression(start), place)]
        if node.type == "do_statement":  # as `for (first = 1; first || condition; first = 0)`
            flag = Variable("first turn", TRUTH, is_plain_flag=True)
            first = Expression("name", flag.name)
            loop.start = [Statement("local", place, [whole_number(1)], variable=flag, is_assigned=True)]
            loop.expressions = [
                Expression("binary", "||", [first, loop.expressions[0]]),
                Expression("assign", "=", [copy.copy(first), whole_number(0)]),
            ]
        return loop

    def _switch(self, node: Node, place: Place) -> Statement:
        """As a chain of ifs. A case without a break takes in the statements of the next."""
        cases = children_of(field_of(node, "body"))
        if field_of(node, "body").has_error or any(case.type != "case_statement" for case in cases):
            return self._refused(node, "This switch has something other than plain cases.")
        values = [case.child_by_field_name("value") for case in cases]
        chain: list[Statement] = []
        arms = []
        for i, value in enumerate(values):
            body: list[Statement] = []
            for case, own in zip(cases[i:], values[i:], strict=True):
                body += self._sequence([child for child in case.named_children if child != own])
                if _drop_break(body):
                    break
            if value is None:
                chain = body
            else:
                arms.append((cases[i], value, body))
        self._deeper(len(arms))
        for case, value, body in reversed(arms):
            test = Expression("binary", "==", [self._expression(field_of(node, "condition")), self._expression(value)])
            chain = [Statement("if", self.place(case), [test], body, chain)]
        self._deeper(-len(arms))
        if any(
            part.kind in ("before", "after", "assign") for part in self._expression(field_of(node, "condition")).walk()
        ):
            return self._refused(node, "A switch on an expression that changes a variable is not translated.")
        has_break = any(statement.kind == "break" for statement in all_statements(chain))
        return Statement("once" if has_break else "block", place, body=chain)

    def _declaration(self, node: Node, is_global: bool) -> list[Statement]:
        place = self.place(node)
        type_name = text_of(field_of(node, "type"))
        if field_of(node, "type").end_byte < node.end_byte and named_type(type_name) is None and not is_global:
            # `x(i) = 1;` and `a * b;` can be read as declarations, and are not when x and a are no types.
            as_expression = self._reparsed(f"({text_of(node).rstrip(';')}\n)")
            if as_expression is not None:
                return [Statement("expression", place, [as_expression])]
        is_static = any(text_of(child) == "static" for child in node.children) and not is_global
        is_constant = any(text_of(child) == "const" for child in node.children)
        statements = []
        for declarator in node.children_by_field_name("declarator"):
            value = declarator.child_by_field_name("value") if declarator.type == "init_declarator" else None
            name, marks = _unwrapped(declarator if value is None else field_of(declarator, "declarator"))
            if not (marks or is_static) and (array := self._c_array(type_name, name, value, is_global)):
                statements += array
                continue
            statement = Statement("local", place, type_name=type_name)
            if name.type == "function_declarator":  # `dvector x(a, b)` looks like a prototype
                call = self._reparsed(f"f{text_of(field_of(name, 'parameters'))}")
                if call is None or len(call.parts) == 1 or any(named_type(part.text) for part in call.parts[1:]):
                    continue
                statement.expressions, name = call.parts[1:], field_of(name, "declarator")
            elif value is not None:
                statement.is_assigned = value.type != "argument_list"
                parts = [value] if statement.is_assigned else children_of(value)
                statement.expressions = list(map(self._expression, parts))
            if name.type == "array_declarator":
                name, marks = field_of(name, "declarator"), marks + "*"
            statement.variable = Variable(text_of(name), _type_of(node, marks))
            _note_type(statement.variable, node)
            statement.variable.is_reference = "&" in marks and not is_constant and not statement.variable.type.is_array
            if is_static and not is_constant:
                statement.expressions = [unsupported("A static variable keeps its value between calls.")]
            statements.append(statement)
        return statements

    def _c_array(self, type_name: str, declarator: Node, values: Node | None, is_global: bool) -> list[Statement]:
        """`double x[3] = {4, 5}` as `dvector x(0, 2); x[0] = 4; x[1] = 5;`. Nothing if it is no such array."""
        place = self.place(declarator)
        sizes: list[Expression] = []
        items = [] if values is None else children_of(values)
        while declarator.type == "array_declarator":
            size = declarator.child_by_field_name("size")
            sizes.insert(0, whole_number(len(items)) if size is None else self._expression(size))
            declarator = field_of(declarator, "declarator")
        kind = _C_ARRAYS.get((named_type(type_name), len(sizes)))
        if kind is None or (values and (is_global or len(sizes) > 1 or values.type != "initializer_list")):
            return []
        name = text_of(declarator)
        array = Statement("local", place, variable=Variable(name, named_type(kind) or UNKNOWN), type_name=kind)
        for count in sizes:
            array.expressions += [whole_number(0), Expression("binary", "-", [count, whole_number(1)])]
        statements = [array]
        for i, item in enumerate(items):
            element = Expression("call", parts=[Expression("name", name), whole_number(i)])
            statements.append(self._simple(Expression("assign", "=", [element, self._expression(item)]), place))
        return statements

    def _reparsed(self, text: str) -> Expression | None:
        root = parse(f"int x = {text};")
        if root.has_error or len(children_of(root)) != 1:
            return None
        value = field_of(children_of(root)[0], "declarator").child_by_field_name("value")
        return None if value is None else self._expression(value)

    def _expression(self, node: Node) -> Expression:
        self._deeper(1)
        expression = self._converted(node)
        self._deeper(-1)
        return expression

    def _converted(self, node: Node) -> Expression:
        kind = node.type
        children = children_of(node)
        if kind in ("parenthesized_expression", "condition_clause") and len(children) == 1:
            return self._expression(children[0])
        if kind == "number_literal":
            return number_literal(text_of(node))
        if kind in ("true", "false", "null"):
            return whole_number(int(kind == "true"))
        if kind in ("string_literal", "char_literal", "concatenated_string"):
            return string_literal(children if kind == "concatenated_string" else [node])
        if kind in ("identifier", "qualified_identifier", "primitive_type", "type_identifier"):
            return Expression("name", re.sub(r"\s+|^::|std::", "", text_of(node)))
        if kind == "binary_expression":
            return self._binary(node)
        cast = kind == "call_expression" and re.fullmatch(r"static_cast\s*<([\w\s]+)>", text_of(children[0]))
        if cast and len(children_of(children[1])) == 1:
            return Expression("cast", cast[1], [self._expression(children_of(children[1])[0])])
        if kind in ("call_expression", "subscript_expression"):
            return Expression("call", parts=list(map(self._expression, [children[0], *children_of(children[1])])))
        if kind == "field_expression":
            return Expression("field", text_of(field_of(node, "field")), [self._expression(field_of(node, "argument"))])
        if kind == "new_expression" and len(children) == 2 and children[1].type == "argument_list":
            return Expression("new", text_of(children[0]), list(map(self._expression, children_of(children[1]))))
        if kind == "delete_expression" and len(children) == 1:
            return Expression("delete", parts=[self._expression(children[0])])
        if kind == "cast_expression":
            return self._cast(node)
        if kind in ("conditional_expression", "comma_expression") and len(children) == 2 + (kind[2] == "n"):
            return Expression("choice" if len(children) == 3 else "comma", parts=list(map(self._expression, children)))
        if kind in ("assignment_expression", "unary_expression", "pointer_expression", "update_expression"):
            sign = field_of(node, "operator")
            is_first = sign.start_byte == node.start_byte
            own = {"assignment_expression": "assign", "update_expression": "before" if is_first else "after"}
            text = _OPERATOR_WORDS.get(text_of(sign), text_of(sign))
            return Expression(own.get(kind, "unary"), text, list(map(self._expression, children)))
        return unsupported(f"C++'s {kind.replace('_', ' ')} is not translated.")

    def _cast(self, node: Node) -> Expression:
        name = re.sub(r"\bconst\b|&", "", text_of(field_of(node, "type"))).strip()
        value = self._expression(field_of(node, "value"))
        return Expression("cast", "string" if re.fullmatch(r"char\s*\*", name) else name, [value])

    def _binary(self, node: Node) -> Expression:
        sign = field_of(node, "operator")
        text = _OPERATOR_WORDS.get(text_of(sign), text_of(sign))
        if text in ("<<", ">>"):  # a line of a report may have hundreds, so they are kept as a list
            items = []
            while node.type == "binary_expression" and text_of(field_of(node, "operator")) == text:
                items.append(field_of(node, "right"))
                node = field_of(node, "left")
            return Expression("write" if text == "<<" else "read", parts=[*map(self._expression, [node, *items[::-1]])])
        if text == "<=" and sign.next_sibling is not None and sign.next_sibling.text == LESS:
            text = "<"
        return Expression("binary", text, [self._expression(field_of(node, side)) for side in ("left", "right")])


def _unwrapped(declarator: Node) -> tuple[Node, str]:
    """What is declared, and the & and * before it."""
    marks = ""
    while declarator.type.removeprefix("abstract_") in ("reference_declarator", "pointer_declarator"):
        marks += "&" if "reference" in declarator.type else "*"
        if not children_of(declarator):
            break
        declarator = children_of(declarator)[-1]
    return declarator, marks


def _note_type(variable: Variable, declaration: Node) -> None:
    """What matters of its C++ type, and is not in its Type."""
    node = declaration.child_by_field_name("type")
    words = [] if node is None else text_of(node).removeprefix("std::").split()
    variable.is_long = words in (["long"], ["long", "int"])
    variable.counts_from_zero = words in (["char"], ["string"])


def _type_of(declaration: Node, marks: str) -> Type:
    node = declaration.child_by_field_name("type")
    name = "" if node is None else text_of(node)
    if "*" in marks:
        return STRING if name == "char" and marks == "*" else UNKNOWN
    return named_type(name) or UNKNOWN


def _drop_break(block: list[Statement]) -> bool:
    """Cut a case at the break that ends it, if it has one."""
    for i, statement in enumerate(block):
        if statement.kind == "break":
            del block[i:]
            return True
        if statement.kind == "block" and _drop_break(statement.body):
            del block[i + 1 :]
            return True
    return False
