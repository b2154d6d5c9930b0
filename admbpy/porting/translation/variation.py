"""Find what may depend on parameters while the model is recorded, and so which branches must record both sides.

ADMB's types do not settle it: `value(x)` is a plain double, and so is whatever a branch on a variable assigns.
"""

from admbpy.porting.translation import signatures
from admbpy.porting.translation.effects import mceval_side, root, targets
from admbpy.porting.translation.syntax import Expression, Function, Statement, Variable

_RESHAPING = ("shift", "shift_by", "allocate")  # the ends of the names of such methods


class Variation:
    """Marks only ever grow, so the functions are gone through until nothing changes."""

    def __init__(self, functions: list[Function]) -> None:
        self._functions = [function for function in functions if function.is_recorded and function.fault is None]
        self._varying_results: set[Function] = set()
        self._called_in_branch: set[Function] = set()
        self._has_changed = False

    def settle(self) -> None:
        self._has_changed = True
        while self._has_changed:
            self._has_changed = False
            for function in self._functions:
                self._block(function, function.body, 0, {})

    def varies(self, expression: Expression) -> bool:
        if expression.kind in ("library", "method") and expression.text in signatures.OF_SHAPE:
            return False
        if (variable := expression.variable) is not None:
            return variable.is_varying or variable.type.is_variable
        if expression.function is not None:
            return expression.function in self._varying_results or expression.function.returns.is_variable
        return any(map(self.varies, expression.parts))

    def _mark(self, variable: Variable | None) -> None:
        if variable is not None and not (variable.is_varying or variable.is_plain_flag):
            variable.is_varying = self._has_changed = True

    def _add(self, functions: set[Function], function: Function) -> None:
        self._has_changed |= function not in functions
        functions.add(function)

    def _block(self, function: Function, block: list[Statement], depth: int, declared_at: dict[Variable, int]) -> None:
        """``depth`` counts the branches on a variable that are open, and ``declared_at`` has that of each local."""
        for statement in block:
            counting = statement.counting
            if counting and (self.varies(counting.first) or self.varies(counting.limit)):
                statement.counting, counting, self._has_changed = None, None, True
            if counting is None:
                self._block(function, statement.start, depth, declared_at)
            elif statement.keeps_counter:
                self._assigned(function, counting.counter, depth, declared_at)
            if statement.kind in ("if", "loop") and not counting and self.varies(statement.expressions[0]):
                self._has_changed |= not statement.is_varying
                statement.is_varying = True
            inner_depth = depth + statement.is_varying
            for expression in [] if counting else statement.expressions:
                self._expression(function, expression, inner_depth if statement.kind == "loop" else depth, declared_at)
            is_given_varying = any(map(self.varies, statement.expressions))
            if statement.kind == "local" and statement.variable is not None:
                declared_at[statement.variable] = depth
                if is_given_varying:
                    self._mark(statement.variable)
                if statement.variable.is_varying and statement.expressions[0].kind in ("method", "reference"):
                    self._mark(root(statement.expressions[0]))  # whose elements it shares
            if statement.kind == "return" and (is_given_varying or depth):
                self._add(self._varying_results, function)
            for inner in (statement.body, statement.otherwise):
                if inner is not mceval_side(statement):
                    self._block(function, inner, inner_depth, declared_at)

    def _expression(
        self, function: Function, expression: Expression, depth: int, declared: dict[Variable, int]
    ) -> None:
        is_lazy = expression.kind == "choice" or expression.text in ("&&", "||")
        for i, part in enumerate(expression.parts):
            self._expression(function, part, depth + (is_lazy and i > 0 and self.varies(expression.parts[0])), declared)
        callee = expression.function
        if callee is not None:
            if depth or function in self._called_in_branch:
                self._add(self._called_in_branch, callee)
            for parameter, argument in zip(callee.parameters, expression.parts, strict=False):
                if self.varies(argument):
                    self._mark(parameter.variable)
                if parameter.variable.is_varying and argument in targets(expression):
                    self._mark(root(argument))
        for target in targets(expression):
            if callee is None and any(map(self.varies, expression.parts)):
                self._mark(root(target))
            is_in_branch = self._assigned(function, root(target), depth, declared)
            if is_in_branch and expression.kind == "method" and expression.text.endswith(_RESHAPING):
                expression.kind = "unsupported"
                expression.text = "The range of an array cannot change in a branch or a loop on a variable."

    def _assigned(
        self, function: Function, variable: Variable | None, depth: int, declared: dict[Variable, int]
    ) -> bool:
        """Whether that happens in a branch on a variable that the variable outlasts."""
        if variable is None or variable.is_plain_flag:
            return False
        is_in_branch = depth > declared.get(variable, 0) or (variable.is_member and function in self._called_in_branch)
        if is_in_branch:
            self._mark(variable)
            variable.is_boxed |= not (variable.is_member or variable.is_reference or variable.type.is_array)
        return is_in_branch
