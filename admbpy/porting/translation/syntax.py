"""The tree that a template is parsed into. The later steps fill it in and rewrite it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from admbpy.porting.translation.source import Place

Base = Literal["int", "real", "truth", "string", "strings", "stream", "generator", "spline", "void", "unknown"]


class Type(NamedTuple):
    base: Base
    rank: int | None = 0  # None if only running the code will tell
    is_variable: bool = False  # in ADMB's sense: one of the types that carry derivatives

    @property
    def is_number(self) -> bool:
        return self.base in ("int", "real", "truth")

    @property
    def is_array(self) -> bool:
        return self.rank != 0


INT, REAL, TRUTH, STRING = Type("int"), Type("real"), Type("truth"), Type("string")
STREAM, VOID, UNKNOWN = Type("stream"), Type("void"), Type("unknown")

_NAMED = {
    **dict.fromkeys(("int", "long", "short", "unsigned", "signed", "size_t", "time_t", "clock_t", "streampos"), INT),
    **dict.fromkeys(("double", "float"), REAL),
    **dict.fromkeys(("adstring", "string", "char", "line_adstring", "line"), STRING),
    **dict.fromkeys(("ofstream", "ifstream", "cifstream", "ostream", "istream"), STREAM),
    **dict.fromkeys(("dvariable", "prevariable", "df1b2variable", "funnel_dvariable"), Type("real", 0, True)),
    **dict.fromkeys(("dvar_vector", "df1b2vector"), Type("real", 1, True)),
    **dict.fromkeys(("dvar_matrix", "df1b2matrix"), Type("real", 2, True)),
    **{f"dvar{rank}_array": Type("real", rank, True) for rank in range(3, 8)},
    **{f"d{rank}_array": Type("real", rank) for rank in range(3, 8)},
    **{f"i{rank}_array": Type("int", rank) for rank in range(3, 8)},
    **{"dvector": Type("real", 1), "dmatrix": Type("real", 2), "ivector": Type("int", 1), "imatrix": Type("int", 2)},
    **{"lvector": Type("int", 1), "data_int": INT, "bool": TRUTH, "void": VOID, "table": Type("real", 2)},
    **{"adstring_array": Type("strings", 1), "random_number_generator": Type("generator")},
    **dict.fromkeys(("vcubic_spline_function", "cubic_spline_function"), Type("spline")),
}
# The classes that ADMB gives to the declarations, which a FUNCTION may name for its arguments.
_OF_MEMBERS = re.compile(r"(data|param_init(?:_bounded)?(?:_dev)?)_(i?vector|i?matrix|[3-7]array|number)")


def named_type(name: str) -> Type | None:
    """One of C++'s or ADMB's, such as `dvar_vector` or `unsigned int`."""
    words = name.removeprefix("std::").split()
    if not words:
        return None
    if found := _OF_MEMBERS.fullmatch(words[-1]):
        return declared_type(found[2].replace("array", "darray"), of_parameters=found[1] != "data")
    return _NAMED.get(words[-1].removeprefix("named_"))


def declared_type(kind: str, *, of_parameters: bool) -> Type | None:
    """That of a declaration in DATA_SECTION or PARAMETER_SECTION, such as `init_bounded_vector`."""
    core = re.sub(r"^(init_|bounded_|dev_|sdreport_|likeprof_|random_effects_|vector_of_)+", "", kind)
    if core == "objective_function_value":
        core = "number"
    ranks = {"number": 0, "vector": 1, "matrix": 2, "number_vector": 1, "vector_vector": 2, "matrix_vector": 3}
    ranks |= {"number_matrix": 2, "normal_prior": 2} | {f"{rank}darray": rank for rank in range(3, 8)}
    if core in ranks:
        return Type("real", ranks[core], of_parameters)
    if core in (f"{rank}iarray" for rank in range(3, 8)):
        return Type("int", int(core[0]))
    return named_type(core)


@dataclass(eq=False)
class Variable:
    name: str
    type: Type
    kind: str | None = None  # of a member's declaration; None for a local
    python: str = ""  # its name there, if it is a local
    is_reference: bool = False  # a number that stands for another: a parameter or a local declared with &
    is_varying: bool = False  # whether it may depend on parameters while the model is recorded
    is_boxed: bool = False  # whether it is kept in `local`, where branches and references can reach it
    is_plain_flag: bool = False  # one of the translator's own, which has the same value on every path
    is_long: bool = False  # as a seed, a `long` asks for other random numbers than an int
    counts_from_zero: bool = False  # a string of C's or C++'s, as opposed to an adstring
    is_lost: bool = False  # whether a statement that sets it was left out of a report

    @property
    def is_member(self) -> bool:
        return self.kind is not None


@dataclass(eq=False)
class Expression:
    """Kinds from the parser, with what `text` and `parts` then hold:

    number, string, name: the text.  call: the callee and the arguments.  field: the name; the object.
    unary, binary, assign: the operator; the operands.  before, after: ++ or --; the operand.
    cast: the type's name; the operand.  choice: the condition and both values.  comma: the expressions.
    new: the type's name; the arguments.  delete: the pointer.
    write, read: the stream and each item.  unsupported: the reason; whatever was inside.

    Kinds that replace some of those once names are known:

    variable: see `variable`.  index: the array and its indices.  apply: the same, for an array of unknown rank.
    invoke: the arguments of `function`.  library: a name in `admb`; the arguments.  constant: a name in `admb`.
    method: its name; the object and the arguments.  reference: the number that is passed by reference.
    length: the string.  callback: see `function`.
    nothing: what has no part to play here, such as the sizes of ADMB's buffers.
    """

    kind: str
    text: str = ""
    parts: list[Expression] = field(default_factory=list)
    type: Type = UNKNOWN
    variable: Variable | None = None
    function: Function | None = None

    def walk(self) -> Iterator[Expression]:
        """Itself and all that is inside it."""
        pending = [self]
        while pending:
            expression = pending.pop()
            yield expression
            pending += reversed(expression.parts)


def unsupported(reason: str, parts: Iterable[Expression] = ()) -> Expression:
    return Expression("unsupported", reason, list(parts))


def reading(variable: Variable) -> Expression:
    return Expression("variable", variable.name, type=variable.type, variable=variable)


def whole_number(value: int) -> Expression:
    return Expression("number", str(value), type=INT)


class Counting(NamedTuple):
    """A loop that Python's `range` can do."""

    counter: Variable
    first: Expression
    limit: Expression
    includes_limit: bool
    step: int


@dataclass(eq=False)
class Statement:
    """Its kind says what `expressions` holds:

    comment: none.  expression: one.  return: one or none.  break, continue: none.  if: the condition.
    loop: the condition and perhaps the update; `start` is what comes before the first semicolon of a `for`.
    block: none.  once: none, for the cases of a switch, which `break` leaves.
    local: the constructor's arguments, or the one value after `=`.  member: the arguments of the declaration.
    """

    kind: str
    place: Place
    expressions: list[Expression] = field(default_factory=list)
    body: list[Statement] = field(default_factory=list)
    otherwise: list[Statement] = field(default_factory=list)
    start: list[Statement] = field(default_factory=list)
    variable: Variable | None = None  # that a local or a member declares
    type_name: str = ""  # as that declaration gives it
    is_assigned: bool = False  # whether it has `=`
    counting: Counting | None = None
    keeps_counter: bool = False  # whether the counter's value after the loop may be read
    is_varying: bool = False  # whether its condition may depend on parameters while the model is recorded
    comment: str = ""

    @property
    def blocks(self) -> tuple[list[Statement], ...]:
        return self.start, self.body, self.otherwise


def all_statements(block: list[Statement]) -> Iterator[Statement]:
    """In the order of the text, those inside others too."""
    pending = block[::-1]
    while pending:
        statement = pending.pop()
        yield statement
        pending += [inner for each in statement.blocks for inner in each][::-1]


def all_expressions(block: list[Statement]) -> Iterator[Expression]:
    for statement in all_statements(block):
        for expression in statement.expressions:
            yield from expression.walk()


def assignment(place: Place, variable: Variable, value: Expression) -> Statement:
    return Statement("expression", place, [Expression("assign", "=", [reading(variable), value], variable.type)])


@dataclass(eq=False)
class Parameter:
    variable: Variable
    is_by_reference: bool = False  # declared with & and without const
    default: Expression | None = None
    is_by_value: bool = False  # numbers, declared without &


@dataclass(eq=False)
class Function:
    """A FUNCTION, a section, or a C++ function from GLOBALS_SECTION."""

    name: str
    place: Place
    body: list[Statement]
    parameters: list[Parameter] = field(default_factory=list)
    returns: Type = VOID
    origin: Literal["section", "FUNCTION", "C++"] = "FUNCTION"
    python: str = ""
    fault: str | None = None  # why it cannot be called
    writes: set[Variable] = field(default_factory=set)  # the members and parameters that a call may change
    is_critical: bool = False  # whether it could change the objective
    is_recorded: bool = False  # whether PROCEDURE_SECTION reaches it during a fit
    is_called: bool = False
    is_generic: bool = False  # one of the forms of a function template
