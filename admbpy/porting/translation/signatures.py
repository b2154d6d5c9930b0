"""What the translator must know of ADMB's library: which names it has, and the types that they give."""

import inspect
from collections.abc import Sequence

from admbpy.porting import admb
from admbpy.porting.library.nested import Nested
from admbpy.porting.library.vectors import Vector
from admbpy.porting.translation.syntax import INT, REAL, STREAM, STRING, TRUTH, UNKNOWN, VOID, Expression, Type

# The names in `admb` that only a translation uses. To a template they are unknown.
_OURS = {
    *("Template", "Locals", "model", "about", "initial_value", "reference", "datafile", "substring", "nan", "pi"),
    *(
        "each_side",
        "as_long_as",
        "where",
        "both",
        "either",
        "negation",
        "quotient",
        "remainder",
        "integer",
        "long_seed",
    ),
    "has_pinfile",
    *("vector", "matrix", "array", "iarray", "argc", "argv", "ios", "active", "max_gradient", "max_number_phases"),
}
_CLASSES: dict[str, tuple[type, ...]] = {
    "stream": (admb.ofstream, admb.cifstream),
    "strings": (admb.adstring_array,),
    "generator": (admb.random_number_generator,),
}
RENAMED = {"ad_exit": "exit", "initial_params::nvarcalc": "nvarcalc"}
_WORDS = Expression("library", "argv", type=Type("strings", 1))
# Names that stand for a value, with what they become.
CONSTANTS = {
    **{name: Expression("constant", "pi", type=REAL) for name in ("PI", "M_PI")},
    **{name: Expression("constant", name, type=STREAM) for name in ("cout", "cerr")},
    "argc": Expression("library", "argc", type=INT),
    "argv": _WORDS,
    "adprogram_name": Expression("index", parts=[_WORDS, Expression("number", "0", type=INT)], type=STRING),
    "global_datafile": Expression("library", "datafile", type=STREAM),
    "global_parfile": Expression("library", "has_pinfile", type=TRUTH),
    "initial_params::current_phase": Expression("library", "current_phase", type=INT),
    "initial_params::max_number_phases": Expression("library", "max_number_phases", type=INT),
    "objective_function_value::gmax": Expression("library", "max_gradient", type=REAL),
    "cin": Expression("unsupported", "Nothing is read from the keyboard.", type=STREAM),
    "M_E": Expression("number", "2.718281828459045", type=REAL),
    "M_LN2": Expression("number", "0.6931471805599453", type=REAL),
    "M_SQRT2": Expression("number", "1.4142135623730951", type=REAL),
    "DBL_EPSILON": Expression("number", "2.220446049250313e-16", type=REAL),
    "DBL_MIN": Expression("number", "2.2250738585072014e-308", type=REAL),
    "DBL_MAX": Expression("number", "1.7976931348623157e308", type=REAL),
    "INT_MAX": Expression("number", "2147483647", type=INT),
    "EXIT_SUCCESS": Expression("number", "0", type=INT),
    "EXIT_FAILURE": Expression("number", "1", type=INT),
}
# What only manages ADMB's memory, or tunes its optimiser.
_NOT_NEEDED = {
    *("RETURN_ARRAYS_INCREMENT", "RETURN_ARRAYS_DECREMENT", "gradient_structure::", "arrmblsize", "ad_exit"),
    *("df1b2variable::", "_control87", "_controlfp", "set_scalefactor", "set_only_random_effects", "_stklen"),
    *("ad_begin_funnel", "maxfn", "crit", "iprint", "dcheck_flag", "scroll_flag"),
}
PRINTING = {"printf", "fprintf", "puts", "fputs", "fflush", "fclose", "ad_printf"}  # C's; they change no variable
BY_REFERENCE = {"posfun": (2,), "posfun2": (2,), "option_match": (3,), "ln_det": (1,), "solve": (2, 3)}  # by position
FILLING = {"bicubic_spline": 3}  # the functions that fill an array, and its position
OF_DECLARATIONS = {"sd", "set_stepnumber", "set_stepsize", "get_phase_start", "set_phase_start", "set_initial_value"}
OF_DECLARATIONS |= {"get_minb", "get_maxb", "get_stepnumber", "get_stepsize"}

# These give sizes and ranges, which never depend on a parameter.
OF_SHAPE = {
    *("indexmin", "indexmax", "rowmin", "rowmax", "colmin", "colmax", "slicemin", "slicemax", "hslicemin", "hslicemax"),
    *("size", "rowsize", "colsize", "slicesize", "size_count", "allocated", "active"),
}
_WHOLE = OF_SHAPE | {
    *("current_phase", "last_phase", "sd_phase", "mceval_phase", "mc_phase", "option_match", "atoi", "atol", "time"),
    *("clock", "length", "strlen", "strcmp", "pos", "tellg", "eof", "good", "fail", "is_open", "get_phase_start"),
    *("ivector", "imatrix", "sgn", "isnan", "isinf", "isfinite", "precision", "width", "nvarcalc"),
}
_WHOLE_IF_GIVEN = {"sum", "max", "min", "abs", "column", "row", "extract_column", "extract_row", "sort", "trans"}
_WHOLE_IF_GIVEN |= {"rowsum", "colsum", "sub", "shift", "rowshift", "colshift", "copy", "view", "shift_by", "reverse"}
_TEXT = {"str", "adstring", "itoa", "ctime", "asctime", "to_string", "c_str", "to_upper", "to_lower"}
_TO_NUMBER = {"sum", "mean", "norm", "norm2", "sumsq", "std_dev", "var", "det", "ln_det", "trace", "max", "min"}
_TO_NUMBER |= {"Max"}
_TO_VECTOR = {"column", "row", "extract_column", "extract_row", "rowsum", "colsum", "extract_diagonal", "diagonal"}
_TO_MATRIX = {"outer_prod", "identity_matrix", "trans", "inv", "choleski_decomp"}
_KEEPING_RANK = {
    *("exp", "mfexp", "log", "log10", "sqrt", "square", "cube", "pow", "fabs", "sfabs", "abs", "sin", "cos", "tan"),
    *("elem_prod", "elem_div", "value", "gammln", "first_difference", "sort", "floor", "ceil", "posfun"),
    *("sub", "shift", "rowshift", "colshift", "copy", "view", "shift_by"),
}
# The methods that change neither the elements of an array nor any stream or generator that could reach the objective.
READING_METHODS = OF_SHAPE | {"sub", "copy", "view", "c_str", "length"}


def is_not_needed(name: str) -> bool:
    """By its own name or that of its class."""
    return "".join(name.partition("::")[:2]) in _NOT_NEEDED


def is_function(name: str) -> bool:
    return name in admb.__all__ and name not in _OURS and callable(getattr(admb, name)) and not is_constant(name)


def is_constant(name: str) -> bool:
    """Such as `endl`."""
    return name in admb.__all__ and name not in _OURS and not callable(getattr(admb, name))


def takes(name: str, count: int) -> bool:
    """Whether a function of the library has a form with so many arguments."""
    try:
        inspect.signature(getattr(admb, name)).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # one of Python's own, which has no signature
        pass
    return True


def has_method(owner: Type, name: str) -> bool:
    classes = _CLASSES.get(owner.base, ())
    if owner.is_number and owner.is_array:
        classes = (Vector, Nested) if owner.rank is None else (Vector,) if owner.rank == 1 else (Nested,)
    return not name.startswith("_") and any(callable(getattr(each, name, None)) for each in classes)


def is_made_whole(name: str, arguments: Sequence[Expression]) -> bool:
    """Whether ADMB has a form for whole arrays that gives whole numbers, where the library gives real ones."""
    types = [argument.type for argument in arguments]
    rank = {"norm2": 1, "sumsq": 1, "square": 1, "pow": 1, "Max": 1, "diagonal": 2}.get(name)
    return rank is not None and Type("int", rank) in types and all(each.base == "int" for each in types)


def result_type(name: str, arguments: Sequence[Expression]) -> Type:
    """Of a function, or of a method whose object is the first argument. Only whether it is whole must be exact."""
    types = [argument.type for argument in arguments]
    is_variable = any(each.is_variable for each in types) and name != "value"
    if name in _TEXT:
        return STRING
    if name in ("isnan", "isinf", "isfinite"):
        return TRUTH
    if name in _WHOLE:
        return Type("int", None) if name in ("sgn", "ivector", "imatrix") and types[0].is_array else INT
    if types and types[0].base == "stream":
        return UNKNOWN if name.startswith("set") else VOID
    ranks = [each.rank for each in types if each.is_number]
    rank: int | None = None
    if (not any(ranks) and None not in ranks and name not in _TO_MATRIX) or (name in _TO_NUMBER and len(types) == 1):
        rank = 0
    elif name in _TO_VECTOR | _TO_MATRIX:
        rank = 1 if name in _TO_VECTOR else 2
    elif name in _KEEPING_RANK and None not in ranks:
        rank = max(each or 0 for each in ranks)
    is_whole = name in _WHOLE_IF_GIVEN and all(each.base in ("int", "truth") for each in types)
    return Type("int" if is_whole else "real", rank, is_variable)
