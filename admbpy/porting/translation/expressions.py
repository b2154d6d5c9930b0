"""Write one statement's expressions as Python."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum

from admbpy.porting.names import attribute
from admbpy.porting.translation.effects import mentioned, root, written
from admbpy.porting.translation.syntax import INT, STRING, TRUTH, Expression, Function, Variable, whole_number

INDENT = "    "


class Untranslatable(Exception):
    """``callee`` is given if the reason lies in a function that is called."""

    def __init__(self, reason: str, callee: Function | None = None) -> None:
        super().__init__(reason)
        self.callee = callee


class Binding(IntEnum):
    """How tightly Python's operators bind."""

    CHOICE = 0
    OR = 1
    AND = 2
    NOT = 3
    COMPARISON = 4
    BITS = 5
    SHIFT = 6
    SUM = 7
    PRODUCT = 8
    SIGN = 9
    ATOM = 10


_OPERATORS = {"+": Binding.SUM, "-": Binding.SUM, "*": Binding.PRODUCT, "/": Binding.PRODUCT}
_OPERATORS |= dict.fromkeys("&|^", Binding.BITS)


def quoted(text: str) -> str:
    """Whatever a template's string holds, it stays a string."""
    escaped = "".join(c if c.isprintable() and c not in '\\"' else '\\"' if c == '"' else ascii(c)[1:-1] for c in text)
    return f'"{escaped}"'


def place_of(variable: Variable) -> str:
    if variable.is_lost:
        raise Untranslatable(f"'{variable.name}' is set by a line that is left out.")
    if variable.is_member:
        return f"self.{attribute(variable.name)}"
    if variable.is_reference:
        return f"{variable.python}.value"
    return f"local.{variable.python}" if variable.is_boxed else variable.python


class Writer:
    """C++ may change a variable in the middle of an expression. Here that becomes a line of its own, in ``before``."""

    def __init__(self, whole: list[Expression], varies: Callable[[Expression], bool]) -> None:
        self.before: list[str] = []
        self._all = [part for expression in whole for part in expression.walk()]
        self._varies = varies
        self._is_conditional = False  # whether C++ might not evaluate what is being written

    def effect(self, expression: Expression) -> list[str]:
        """The lines that evaluate it for what it does."""
        kind, parts = expression.kind, expression.parts
        if kind == "comma":
            return [line for part in parts for line in Writer([part], self._varies).effect(part)]
        if kind == "after":
            return self.effect(parts[0])
        if kind == "read":
            return [line for item in parts[1:] for line in Writer([item], self._varies)._read(parts[0], item)]
        line = (
            self._assignment(expression) if kind == "assign" else None if kind == "nothing" else self.value(expression)
        )
        return [*self.before, *([line] if line else [])]

    def _read(self, stream: Expression, item: Expression) -> list[str]:
        source, target = self.value(stream, Binding.ATOM), self.value(item)
        if item.type.is_array:
            return [*self.before, f"{source}.read({target})"]
        return [
            *self.before,
            f"{target} = {source}.read({'str' if item.type == STRING else 'int' if item.type == INT else 'float'})",
        ]

    def _assignment(self, expression: Expression) -> str:
        target, value = expression.parts
        right = self.value(value)
        left = self.value(target, Binding.ATOM)
        is_name = target.kind == "variable" and expression.text != "="
        is_member = target.variable is not None and target.variable.is_member
        if target.type.is_array and not (is_name or is_member or target.kind == "index"):
            left += "[:]"
        return f"{left} {expression.text} {right}"

    def value(self, expression: Expression, at_least: Binding = Binding.CHOICE) -> str:
        text, binding = self._written(expression)
        return text if binding >= at_least else f"({text})"

    def arguments(self, parts: list[Expression]) -> str:
        return ", ".join(self.value(part) for part in parts)

    def _written(self, expression: Expression) -> tuple[str, Binding]:
        kind, text, parts = expression.kind, expression.text, expression.parts
        if kind == "binary":
            return self._logical(expression) if text in ("&&", "||") else self._binary(expression)
        if kind == "unary" and text == "-":
            return f"-{self.value(parts[0], Binding.SIGN)}", Binding.SIGN
        if kind == "unary":
            if self._varies(parts[0]):
                return f"admb.negation({self.value(parts[0])})", Binding.ATOM
            return f"not {self.value(parts[0], Binding.NOT)}", Binding.NOT
        if kind == "choice":
            return self._choice(*parts)
        if kind in ("assign", "after"):
            return self._hoisted(expression)
        if kind == "comma" and not self._is_conditional:
            self.before += Writer(parts[:1], self._varies).effect(parts[0])
            return self._written(parts[1])
        if kind == "write":
            return " << ".join(self.value(part, Binding.SUM) for part in parts), Binding.SHIFT
        return self._atom(expression), Binding.ATOM

    def _atom(self, expression: Expression) -> str:
        kind, text, parts = expression.kind, expression.text, expression.parts
        if kind == "number":
            return text
        if kind == "string":
            return quoted(text)
        if expression.variable is not None:
            return place_of(expression.variable)
        if kind == "constant":
            return f"admb.{text}"
        if kind == "length":
            return f"len({self.arguments(parts)})"
        if kind == "reference":
            return self._reference(parts[0])
        if kind in ("index", "apply", "method", "field"):
            owner, rest = self.value(parts[0], Binding.ATOM), self.arguments(parts[1:])
            forms = {"index": f"[{rest}]", "apply": f"({rest})", "method": f".{text}({rest})", "field": f".{text}"}
            return owner + forms[kind]
        if (function := expression.function) is not None:
            if function.fault is not None:
                raise Untranslatable(f"{text} is not translated: {function.fault} ({function.place}).", function)
            return (
                f"self.{function.python}" if kind == "callback" else self._call(f"self.{function.python}", expression)
            )
        if kind == "library":
            return self._call(f"admb.{text}", expression)
        raise Untranslatable(text if kind == "unsupported" else "This has no value that can be translated.")

    def _call(self, name: str, call: Expression) -> str:
        """In `f += g()`, C++ reads f after g has changed it, and Python before. So such a call is made first."""
        text = f"{name}({self.arguments(call.parts)})"
        changed = written([call, *(part for part in call.parts if part.kind == "reference")])
        if not changed or self._is_conditional:
            return text
        inside = set(call.walk())
        assigned = [part.parts[0] for part in self._all if part.kind == "assign" and part.text == "="]
        others = (part for part in self._all if part not in inside and part not in assigned)
        if not changed & mentioned(others):
            return text
        temporary = self._temporary()
        self.before.append(f"{temporary} = {text}")
        return temporary

    def _temporary(self) -> str:
        return "earlier" + "_" * len(self.before)

    def _needs_lines(self, values: Iterable[Expression]) -> bool:
        """Whether one of them changes a variable, so that it must go in an `if` statement."""
        return not self._is_conditional and any(part.kind == "assign" for value in values for part in value.walk())

    def _reference(self, target: Expression) -> str:
        variable = target.variable
        if variable is None:
            return f"admb.reference({self.arguments(target.parts)})"
        if variable.is_reference:
            return variable.python
        holder, _, name = place_of(variable).partition(".")
        if variable.type.is_array or not name:
            raise Untranslatable("Pointers are not translated.")
        return f"admb.reference({holder}, {quoted(name)})"

    def _hoisted(self, expression: Expression) -> tuple[str, Binding]:
        change = expression.parts[0] if expression.kind == "after" else expression
        target = change.parts[0]
        inside = set(expression.walk())
        is_used_again = root(target) in mentioned(part for part in self._all if part not in inside)
        is_chain = any(part.kind == "assign" and part.parts[1] is expression for part in self._all)
        is_in_order = expression.kind == "assign" and (is_chain or expression.text == "=")
        if self._is_conditional or written(target.walk()) or (is_used_again and not is_in_order):
            raise Untranslatable("A variable is changed in the middle of this expression. Give that a line of its own.")
        line = self._assignment(change)
        self.before.append(line)
        if expression.kind == "after":
            return f"{self.value(target)} {'-' if expression.text == '++' else '+'} 1", Binding.SUM
        return self._written(target)

    def _binary(self, expression: Expression) -> tuple[str, Binding]:
        left, right = expression.parts
        binding = _OPERATORS.get(expression.text, Binding.COMPARISON)
        tighter = Binding(binding + 1)
        first = self.value(left, binding if binding >= Binding.SUM else tighter)
        return f"{first} {expression.text} {self.value(right, tighter)}", binding

    @contextmanager
    def _conditionally(self) -> Iterator[None]:
        was, self._is_conditional = self._is_conditional, True
        try:
            yield
        finally:
            self._is_conditional = was

    def _lazily(self, expression: Expression, condition: Expression) -> str:
        """As a lambda, if to evaluate it when the condition forbids could do harm."""
        with self._conditionally():
            text = self.value(expression)
        kinds = {part.kind for part in expression.walk()}
        tests_an_int = any(variable.type == INT for variable in mentioned(condition.walk()) if variable.is_varying)
        is_risky = bool(kinds & {"invoke", "reference"}) or (tests_an_int and "index" in kinds)
        is_risky |= "index" in kinds and condition.text in ("&&", "||")
        return f"lambda: {text}" if is_risky else text

    def _logical(self, expression: Expression) -> tuple[str, Binding]:
        left, right = expression.parts
        is_and = expression.text == "&&"
        if self._varies(left):
            return (
                f"admb.{'both' if is_and else 'either'}({self.value(left)}, {self._lazily(right, left)})",
                Binding.ATOM,
            )
        if self._needs_lines([right]):
            rest = Expression("binary", "!=", [right, whole_number(0)], TRUTH)
            return self._choice(left, *((rest, whole_number(0)) if is_and else (whole_number(1), rest)))
        binding = Binding.AND if is_and else Binding.OR
        first = self._truth(left, binding)
        with self._conditionally():
            return f"{first} {'and' if is_and else 'or'} {self._truth(right, binding)}", binding

    def _truth(self, expression: Expression, at_least: Binding) -> str:
        """Python's `and` gives one of its operands, so each must be 1 or 0 already."""
        is_flag = expression.kind == "library" and expression.text.endswith(("active", "t_phase", "l_phase", "d_phase"))
        if (
            expression.type == TRUTH
            or not expression.type.is_number
            or (is_flag and expression.text != "current_phase")
        ):
            return self.value(expression, at_least)
        return f"{self.value(expression, Binding.BITS)} != 0"

    def _choice(self, condition: Expression, *values: Expression) -> tuple[str, Binding]:
        if self._varies(condition):
            test = self.value(condition)
            return f"admb.where({test}, {', '.join(self._lazily(value, condition) for value in values)})", Binding.ATOM
        test = self.value(condition, Binding.OR)
        if self._needs_lines(values):
            temporary = self._temporary()
            for heading, value in zip((f"if {test}:", "else:"), values, strict=True):
                side = Writer([value], self._varies)
                line = f"{temporary} = {side.value(value)}"
                self.before += [heading, *(INDENT + each for each in (*side.before, line))]
            return temporary, Binding.ATOM
        with self._conditionally():
            first, second = (self.value(value, Binding.OR) for value in values)
        return f"{first} if {test} else {second}", Binding.CHOICE
