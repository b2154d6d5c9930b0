"""Write the body of one function as lines of Python."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from admbpy.porting.translation.counters import reshaped
from admbpy.porting.translation.effects import is_harmless, mceval_side, written
from admbpy.porting.translation.expressions import INDENT, Binding, Untranslatable, Writer, place_of, quoted
from admbpy.porting.translation.source import Findings, Place
from admbpy.porting.translation.syntax import (
    INT,
    VOID,
    Counting,
    Expression,
    Function,
    Statement,
    all_expressions,
    all_statements,
    whole_number,
)

_WIDTH = 100  # of a line of output, beyond which it goes on in another statement


class PythonLine(NamedTuple):
    text: str
    template_line: int


def comment(text: str) -> str:
    return ("# " + "".join(c if c.isprintable() else " " for c in text)).rstrip()


class Body:
    """What cannot be translated is refused if it could change the objective, and otherwise left out with a warning."""

    def __init__(self, function: Function, varies: Callable[[Expression], bool], findings: Findings) -> None:
        self.lines: list[PythonLine] = []
        self._function = function
        self._may_vary = varies
        self._findings = findings
        self._depth = 2
        self._is_under_mceval = False
        self._updates: list[Expression | None] = []  # what each open loop does before its next turn
        self._place = function.place
        variables = [part.variable for part in all_expressions(function.body)]
        variables += [statement.variable for statement in all_statements(function.body)]
        if any(variable is not None and variable.is_boxed for variable in variables):
            self._add("local = admb.Locals()")
        for parameter in function.parameters:
            if parameter.variable.is_boxed:
                self._add(f"{place_of(parameter.variable)} = {parameter.variable.python}")
            elif parameter.is_by_value and parameter.variable in reshaped(function.body):  # the caller's range stays
                self._add(f"{parameter.variable.python} = {parameter.variable.python}.view()")
        self._depth = 1
        self._indented(function.body)

    def _varies(self, expression: Expression) -> bool:
        return self._function.is_recorded and not self._is_under_mceval and self._may_vary(expression)

    def _writer(self, *expressions: Expression) -> Writer:
        return Writer(list(expressions), self._varies)

    def _add(self, *lines: str) -> None:
        self.lines += [PythonLine(INDENT * self._depth + line, self._place.template_line) for line in lines]

    @contextmanager
    def _deeper(self) -> Iterator[None]:
        first = len(self.lines)
        self._depth += 1
        yield
        if all(line.text.lstrip()[:1] in ("#", "") for line in self.lines[first:]):
            self._add("pass")
        self._depth -= 1

    def _indented(self, block: list[Statement], of: Statement | None = None) -> None:
        was = self._is_under_mceval
        self._is_under_mceval |= of is not None and block is mceval_side(of)
        with self._deeper():
            self._block(block)
        if self._is_under_mceval and not was:  # a fit never runs what was left out in there
            for variable in written(all_expressions(block)):
                variable.is_lost = False
        self._is_under_mceval = was

    def _block(self, block: list[Statement]) -> None:
        for statement in block:
            self._place = statement.place
            first = len(self.lines)
            try:
                getattr(self, f"_{statement.kind}_statement")(statement)
            except Untranslatable as error:
                del self.lines[first:]
                self._leave_out(statement, error)
            if statement.comment and statement.kind != "comment" and len(self.lines) > first:
                self.lines[-1] = self.lines[-1]._replace(text=f"{self.lines[-1].text}  {comment(statement.comment)}")

    def _leave_out(self, statement: Statement, error: Untranslatable) -> None:
        """Whatever it would have set becomes NaN, so that no report shows a number that ADMB would not."""
        self._place = statement.place
        reason, callee = str(error), error.callee
        if self._function.is_critical and not self._is_under_mceval and not is_harmless(statement):
            self._findings.refuse(statement.place, reason)
            self._block([*statement.body, *statement.otherwise])  # for what else is wrong in there
            return
        if callee is not None and callee.place.line != callee.place.template_line:  # one warning for a whole library
            reason = f"This calls a function of {callee.place.file} that needs more of C++ than is translated."
        self._warn(statement.place, f"{reason} It only writes a report, and is left out.")
        self._add(comment(f"Left out: {reason}"))
        inner = {each.variable for each in all_statements([*statement.start, *statement.body, *statement.otherwise])}
        changed = written(all_expressions([statement])) | ({statement.variable} if statement.variable else set())
        for variable in sorted(changed - inner, key=lambda variable: variable.name):
            is_new_array = variable is statement.variable and (variable.type.is_array or variable.is_reference)
            if variable.type.base != "real" or is_new_array or variable.is_lost:
                variable.is_lost = not variable.is_member  # a member that is no real number just keeps its value
            else:
                self._add(f"{place_of(variable)}{'[:]' * variable.type.is_array} = admb.nan")
        if self._function.returns != VOID and any(each.kind == "return" for each in all_statements([statement])):
            self._add("return admb.nan")

    def _warn(self, place: Place, message: str) -> None:
        if self._function.is_called:
            self._findings.warn(place, message)

    def _comment_statement(self, statement: Statement) -> None:
        if self.lines and self.lines[-1].text.lstrip()[:1] not in ("#", "") and not self.lines[-1].text.endswith(":"):
            self.lines.append(PythonLine("", statement.place.template_line))
        self._add(comment(statement.comment))

    def _block_statement(self, statement: Statement) -> None:
        self._block(statement.body)

    def _expression_statement(self, statement: Statement) -> None:
        (expression,) = statement.expressions
        if expression.kind != "write":
            self._add(*self._writer(expression).effect(expression))
            return
        stream = self._writer().value(expression.parts[0], Binding.ATOM)
        line = stream
        for item in expression.parts[1:]:
            writer = self._writer(item)
            try:
                text = writer.value(item, Binding.SUM)
            except Untranslatable as error:
                if written(item.walk()):
                    raise
                self._warn(statement.place, f"{error} It is only printed, and nan stands in its place.")
                text = "admb.nan"
            if line != stream and (writer.before or len(line) + len(text) > _WIDTH):
                self._add(line)
                line = stream
            self._add(*writer.before)
            line += f" << {text}"
        self._add(line)

    def _local_statement(self, statement: Statement) -> None:
        variable, (value,) = statement.variable, statement.expressions
        assert variable is not None
        writer = self._writer(value)
        text = writer.value(value)
        self._add(*writer.before, f"{variable.python if variable.is_reference else place_of(variable)} = {text}")

    def _member_statement(self, statement: Statement) -> None:
        assert statement.variable is not None
        writer = self._writer(*statement.expressions)
        arguments = [quoted(statement.type_name), quoted(statement.variable.name)]
        arguments += [writer.value(argument) for argument in statement.expressions]
        self._add(*writer.before, f"self.declare({', '.join(arguments)})")

    def _return_statement(self, statement: Statement) -> None:
        writer = self._writer(*statement.expressions)
        line = f"return {writer.arguments(statement.expressions)}".rstrip()
        self._add(*writer.before, line)

    def _break_statement(self, statement: Statement) -> None:
        if not self._updates:
            raise Untranslatable(f"This {statement.kind} is outside any loop.")
        if statement.kind == "continue" and (update := self._updates[-1]) is not None:
            self._add(*self._writer(update).effect(update))
        self._add(statement.kind)

    _continue_statement = _break_statement

    def _if_statement(self, statement: Statement, word: str = "if") -> None:
        (condition,) = statement.expressions
        writer = self._writer(condition)
        test = writer.value(condition)
        self._add(*writer.before)
        if not statement.is_varying:
            self._sides(statement, f"{word} {test}:")
            return
        self._add(f"for holds in admb.each_side({test}):")
        with self._deeper():
            self._sides(statement, "if holds:")

    def _sides(self, statement: Statement, heading: str) -> None:
        self._add(heading)
        self._indented(statement.body, statement)
        otherwise = statement.otherwise
        if len(otherwise) == 1 and self._is_plain_if(otherwise[0]) and otherwise is not mceval_side(statement):
            self._place = otherwise[0].place
            self._if_statement(otherwise[0], "elif")
        elif otherwise:
            self._add("else:")
            self._indented(otherwise, statement)

    def _is_plain_if(self, statement: Statement) -> bool:
        if statement.kind != "if" or statement.is_varying:
            return False
        writer = self._writer(*statement.expressions)
        try:
            writer.value(statement.expressions[0])
        except Untranslatable:
            return False
        return not writer.before

    def _loop_statement(self, statement: Statement) -> None:
        if statement.counting is not None:
            self._counting_loop(statement, statement.counting)
            return
        condition, *updates = statement.expressions
        update_lines = [line for update in updates for line in self._writer(update).effect(update)]
        writer = self._writer(condition)
        test = writer.value(condition, Binding.NOT if written(condition.walk()) else Binding.CHOICE)
        if writer.before and statement.is_varying:
            raise Untranslatable("The condition of this loop changes a variable. Give that a line of its own.")
        self._block(statement.start)
        # This ends a loop that would never end, as well as one whose condition is a variable.
        self._add(f"for _ in admb.as_long_as(lambda: {'True' if writer.before else test}):")
        self._updates.append(updates[0] if updates else None)
        with self._deeper():
            if writer.before:
                self._add(*writer.before, f"if not {test}:", f"{INDENT}break")
            self._block(statement.body)
            self._place = statement.place
            self._add(*update_lines)
        self._updates.pop()

    def _counting_loop(self, statement: Statement, counting: Counting) -> None:
        writer = self._writer(counting.first, counting.limit)
        beyond = _beyond(counting.limit, counting.step) if counting.includes_limit else counting.limit
        bounds = writer.arguments([counting.first, beyond])
        counter = place_of(counting.counter)
        self._add(f"for {counter} in range({bounds}{f', {counting.step}' if counting.step != 1 else ''}):")
        self._updates.append(None)
        self._indented(statement.body)
        self._updates.pop()
        if statement.keeps_counter:
            self._place = statement.place
            last = f"{'max' if counting.step > 0 else 'min'}({bounds})"
            if abs(counting.step) > 1:
                turns = f"len(range({bounds}, {counting.step}))"
                last = f"{writer.value(counting.first, Binding.SUM)} + {counting.step} * {turns}"
            self._add("else:", f"{INDENT}{counter} = {last}")


def _beyond(limit: Expression, step: int) -> Expression:
    """The first whole number past the limit."""
    sign, opposite = "+-" if step > 0 else "-+"
    if limit.kind == "number" and (step > 0 or int(limit.text)):
        return whole_number(int(limit.text) + int(f"{sign}1"))
    if limit.kind == "binary" and limit.text == opposite and limit.parts[1].text == "1":
        return limit.parts[0]
    return Expression("binary", sign, [limit, whole_number(1)], INT)
