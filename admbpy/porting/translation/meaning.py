"""What an expression means, once its names are known: an element or a call, a whole number or a real one."""

import copy
import re
from collections.abc import Callable, Mapping, Sequence

from admbpy.porting.translation import sections, signatures
from admbpy.porting.translation.operators import (
    converted,
    library,
    of_assignment,
    of_binary,
    of_step,
    of_unary,
    referred_to,
    streamed,
)
from admbpy.porting.translation.syntax import (
    INT,
    REAL,
    STRING,
    UNKNOWN,
    VOID,
    Expression,
    Function,
    Type,
    Variable,
    named_type,
    reading,
    unsupported,
    whole_number,
)

_CLASSES = re.compile(r"^(model_parameters|df1b2_parameters|model_data|ad_comm)::")


def constructed(wanted: Type, type_name: str, arguments: list[Expression]) -> Expression:
    """The value of `type x(arguments)`. An array that is made from another shares its elements, as in ADMB."""
    if wanted.base in ("stream", "generator", "strings", "spline"):
        name = type_name.removeprefix("std::")
        return library(name, arguments, wanted) if signatures.is_function(name) else _unknown(name, arguments)
    if not wanted.is_array:
        if len(arguments) > 1:
            return unsupported(f"This form of {type_name}() is not translated.", arguments)
        nothing = Expression("string", type=STRING) if wanted == STRING else Expression("number", "0.0", type=REAL)
        return (
            converted(arguments[0], wanted)
            if arguments
            else whole_number(0)
            if wanted.base != "real" and wanted != STRING
            else nothing
        )
    if len(arguments) == 1 and arguments[0].type != STRING:
        value = converted(arguments[0], wanted)
        how = "view" if value.type.is_variable == wanted.is_variable else "copy"
        is_shared = value.kind in ("variable", "index", "method", "apply", "choice")
        if not (is_shared or (value.kind == "invoke" and how == "copy")):
            return value  # a new array already, or one with a range of its own
        return Expression("method", how, [value], wanted)
    prefix = "i" if wanted.base == "int" else ""
    bounds = [converted(bound, Type("int", bound.type.rank or 0)) for bound in arguments]
    if wanted.rank in (1, 2):
        return library(prefix + ("vector" if wanted.rank == 1 else "matrix"), bounds, wanted)
    return library(f"{prefix}array", [whole_number(wanted.rank or 0), *bounds], wanted)


def _unknown(name: str, arguments: Sequence[Expression] = ()) -> Expression:
    if name == "system":
        return unsupported("system() is never run.", arguments)
    reason = f"'{name}' is not declared here, and is not in the part of ADMB's library that is translated."
    expression = unsupported(reason, arguments)
    expression.type = VOID if name in signatures.PRINTING else UNKNOWN
    return expression


class Meaning:
    """``find`` gives the variable that a name stands for where the expression is."""

    def __init__(self, find: Callable[[str], Variable | None], functions: Mapping[str, list[Function]]) -> None:
        self._find = find
        self._functions = functions

    def of(self, expression: Expression) -> Expression:
        kind, text = expression.kind, expression.text
        if kind == "name":
            return self._name(text)
        if kind == "call":
            return self._call(expression.parts[0], [self.of(part) for part in expression.parts[1:]])
        subject = expression.parts[0].text if expression.parts else ""
        if kind == "assign" and signatures.is_not_needed(subject) and self._find(subject) is None:
            return Expression("nothing")
        if (kind, subject, text) == ("field", "objective_function_value::pobjfun", "gmax"):
            return library("max_gradient", [], REAL)
        if kind in ("assign", "delete") and _CLASSES.sub("", subject) == "global_datafile":
            return self._other_datafile(expression.parts[-1] if kind == "assign" else whole_number(0))
        parts = [self.of(part) for part in expression.parts]
        if kind in ("new", "delete"):
            return unsupported("Pointers are not translated.", parts)
        if kind == "field":
            return self._method(text, parts[0], None)
        if kind == "cast":
            wanted = named_type(text)
            if wanted is None:
                return unsupported(f"A cast to {text} is not translated.", parts)
            if wanted.is_array and wanted[:2] == parts[0].type[:2]:
                return parts[0]
            return self._constructed(wanted, text, parts)
        if kind == "unary":
            return of_unary(text, parts[0])
        if kind == "binary":
            return of_binary(text, *parts)
        if kind == "assign":
            return of_assignment(text, *parts)
        if kind in ("before", "after"):
            return of_step(kind, text, parts[0])
        if kind == "choice":
            values = [part.type for part in parts[1:]]
            return Expression(kind, text, parts, max(values, key=lambda each: (each.base == "real", each.is_variable)))
        if kind in ("write", "read"):
            return streamed(kind, parts)
        return Expression(kind, text, parts, parts[-1].type if kind == "comma" else expression.type)

    def _other_datafile(self, value: Expression) -> Expression:
        """`global_datafile = new cifstream(name)`. A template drops the pointer only if that file is missing."""
        if (value.kind, value.text, len(value.parts)) == ("new", "cifstream", 1):
            return library("change_datafile_name", [self.of(value.parts[0])], VOID)
        return Expression("nothing") if value.text == "0" else unsupported("Pointers are not translated.")

    def _name(self, name: str) -> Expression:
        name = _CLASSES.sub("", name)
        if (variable := self._find(name)) is not None:
            if variable.type == UNKNOWN:
                return unsupported(f"'{name}' has a type that is not translated.")
            return reading(variable)
        if len(self._functions.get(name, ())) == 1:
            return Expression("callback", name, function=self._functions[name][0])
        if name in signatures.CONSTANTS:
            return copy.deepcopy(signatures.CONSTANTS[name])
        if (flag := re.fullmatch(r"(?:ios|ios_base|[io]?fstream)::(\w+)", name)) and hasattr(
            signatures.admb.ios, flag[1]
        ):
            return Expression("constant", f"ios.{flag[1]}", type=INT)
        if signatures.is_constant(name):
            return Expression("constant", name, type=REAL if name.isupper() else UNKNOWN)
        return _unknown(name)

    def _call(self, callee: Expression, arguments: list[Expression]) -> Expression:
        if callee.kind == "field":
            return self._method(callee.text, self.of(callee.parts[0]), arguments)
        name = _CLASSES.sub("", callee.text)
        if callee.kind != "name" or self._find(name) is not None or name == "argv":
            return _applied(self.of(callee), arguments)
        if (wanted := named_type(name)) is not None and name not in ("line", "table"):
            return self._constructed(wanted, name, arguments)
        overloads = self._functions.get(name, [])
        if (function := _best(overloads, arguments)) is not None:
            return self._invocation(function, arguments)
        if overloads and (overloads[0].origin == "FUNCTION" or not signatures.is_function(name)):
            return unsupported(f"No form of {name} takes these arguments.", arguments)
        return self._of_library(signatures.RENAMED.get(name, name), arguments)

    def _constructed(self, wanted: Type, name: str, arguments: list[Expression]) -> Expression:
        if wanted.base == "real" and not wanted.is_array and len(arguments) == 1 and arguments[0].type.base != "real":
            return library("double", arguments, wanted)
        return Expression("nothing") if wanted == VOID and not arguments else constructed(wanted, name, arguments)

    def _invocation(self, function: Function, arguments: list[Expression]) -> Expression:
        if function.fault is None:
            defaults = [parameter.default for parameter in function.parameters[len(arguments) :]]
            arguments = arguments + [self.of(default) for default in defaults if default is not None]
            for i, parameter in enumerate(function.parameters):
                wanted = parameter.variable.type
                arguments[i] = converted(arguments[i], wanted)
                if wanted.is_array and wanted.is_variable and not arguments[i].type.is_variable:
                    arguments[i] = constructed(wanted, "", arguments[i : i + 1])  # C++ makes a new array for the call
        return Expression("invoke", function.name, arguments, function.returns, function=function)

    def _of_library(self, name: str, arguments: list[Expression]) -> Expression:
        if signatures.is_not_needed(name):
            return Expression("nothing")
        if name == sections.INITIAL and len(arguments) == 2:
            if self._find(arguments[0].text) is None:
                return unsupported(f"'{arguments[0].text}' is given a start, and is not declared.")
            return library("initial_value", arguments, VOID)
        if name == "active" and len(arguments) == 1:
            return _about_declaration("active", arguments[0], INT)
        if not signatures.is_function(name):
            return _unknown(name, arguments)
        if not signatures.takes(name, len(arguments)):
            return unsupported(f"The form of {name} with {len(arguments)} arguments is not translated.", arguments)
        references = signatures.BY_REFERENCE.get(name, ())
        if name in ("dmvlogistic", "dmultinom"):
            references = {3: (2,), 5: (3,)}.get(len(arguments), ())
        if name == "robust_regression" and len(arguments) == 3 and arguments[2].type.is_variable:
            arguments = [*arguments, Expression("number", "3.0", type=REAL)]  # ADMB then widens the tail
        arguments = [referred_to(argument) if i in references else argument for i, argument in enumerate(arguments)]
        call = library(name, arguments, signatures.result_type(name, arguments))
        if signatures.is_made_whole(name, arguments):
            return library("integer", [call], Type("int", call.type.rank))
        return call

    def _method(self, name: str, owner: Expression, arguments: list[Expression] | None) -> Expression:
        """Without ``arguments`` it is a field."""
        parts = [owner, *(arguments or [])]
        if signatures.is_not_needed(name):
            return Expression("nothing")
        if name in signatures.OF_DECLARATIONS:
            about = _about_declaration("about", owner, UNKNOWN)
            if name == "sd":
                return _applied(Expression("field", name, [about], owner.type._replace(is_variable=False)), parts[1:])
            return Expression("method", name, [about, *parts[1:]], signatures.result_type(name, parts[1:]))
        if arguments is None or owner.kind == "unsupported":
            return unsupported(owner.text if owner.kind == "unsupported" else f"'.{name}' is not translated.", parts)
        if name == "initialize" and owner.type.is_number and owner.type.rank == 0:
            return of_assignment("=", owner, Expression("number", "0.0", type=REAL))
        if owner.type == STRING and name in ("size", "length", "c_str"):
            return owner if name == "c_str" else Expression("length", parts=[owner], type=INT)
        if not signatures.has_method(owner.type, name):
            return unsupported(f"The method '{name}' is not translated.", parts)
        if "fill_rand" in name and arguments:
            at = 1 if name == "fill_randbi" else -1
            seed = parts[at].variable
            if seed is not None and seed.is_long:
                parts[at] = library("long_seed", [parts[at]], Type("generator"))
        if name in ("sub", "shift", "rowshift", "colshift", "allocate"):
            parts[1:] = [converted(bound, INT) for bound in arguments]
        return Expression("method", name, parts, signatures.result_type(name, parts[:1]))


def _about_declaration(function: str, subject: Expression, result: Type) -> Expression:
    indices = subject.parts[1:] if subject.kind == "index" else []
    variable = (subject.parts[0] if indices else subject).variable
    if variable is None or not variable.is_member:
        return unsupported("This needs the name of a parameter as PARAMETER_SECTION declares it.", [subject])
    return library(function, [Expression("string", variable.name, type=STRING), *indices], result)


def _best(overloads: list[Function], arguments: list[Expression]) -> Function | None:
    """The form whose parameters are most like the arguments."""
    scores = {}
    for function in overloads:
        wanted = [parameter.variable.type for parameter in function.parameters]
        required = sum(parameter.default is None for parameter in function.parameters)
        pairs = [(a, b.type) for a, b in zip(wanted, arguments, strict=False) if UNKNOWN not in (a, b.type)]
        fits = all(b.rank in (None, a.rank) and a.is_number == b.is_number for a, b in pairs)
        fits &= (len(overloads) == 1 and function.origin == "FUNCTION") or all(
            a.is_variable >= b.is_variable for a, b in pairs
        )
        if function.fault is not None and not wanted:
            scores[function] = 100.0  # nothing is known of it, so no other form can be trusted to be the one meant
        elif fits and required <= len(arguments) <= len(wanted):
            scores[function] = sum((a.base == b.base) + (a.is_variable == b.is_variable) for a, b in pairs)
    return max(scores, key=scores.__getitem__, default=None)


def _applied(array: Expression, arguments: list[Expression]) -> Expression:
    """`x(...)`: an element, a row or a part."""
    kind = array.type
    if not arguments or array.kind == "unsupported":
        return array if not arguments else unsupported(array.text, [*array.parts, *arguments])
    if kind.base == "spline":
        return Expression("apply", parts=[array, *arguments], type=Type("real", arguments[0].type.rank, True))
    arguments = [converted(argument, INT) for argument in arguments]
    if kind == STRING:
        is_argument = array.kind == "index" and array.parts[0].kind == "library"
        if is_argument or (array.variable is not None and array.variable.counts_from_zero):
            arguments = [of_binary("+", argument, whole_number(1)) for argument in arguments]
        return library("substring", [array, *arguments], STRING)
    if kind.rank is None:
        return Expression("apply", parts=[array, *arguments], type=kind)
    if kind.rank == 1 and len(arguments) == 2:
        return Expression("method", "sub", [array, *arguments], kind)
    if len(arguments) > kind.rank:
        subject = f"'{array.text}'" if array.text else "This"
        return unsupported(
            f"{subject} has {kind.rank} axes, and is given {len(arguments)} indices.", [array, *arguments]
        )
    if kind.base == "strings":
        return Expression("index", parts=[array, *arguments], type=STRING)
    if any(argument.type.rank for argument in arguments):
        return Expression("apply", parts=[array, *arguments], type=kind)
    parts = array.parts if array.kind == "index" else [array]
    return Expression("index", parts=[*parts, *arguments], type=kind._replace(rank=kind.rank - len(arguments)))
