"""Turn an exception from a model file into the user's own line and what to write instead."""

import inspect
import linecache
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

import jax
from jax.extend import core

import admbpy.distributions as distributions
from admbpy.errors import FitWarning, InputError, ModelError

_BRANCH = (
    "Python cannot branch on a parameter (if, while, and, or, min, max). "
    "Write ad.where(condition, a, b), with ad.where(a < b, a, b) for min."
)
_NUMBER = (
    "A parameter has no single value while the model is declared, so it cannot become a Python number or go into a "
    "NumPy array. Put @ad.loops above the model, write np.exp for math.exp, and make arrays with ad.zeros. "
    "Or use jax.numpy: jnp.exp, and x = x.at[i].set(value)."
)
_NUMPY = (
    "NumPy takes a parameter only in a function marked with @ad.loops: put that above the model, and make arrays with "
    "ad.zeros. Or use jax.numpy (import jax.numpy as jnp): jnp.exp for np.exp and so on, jnp.asarray(data)[index] to "
    "index by a computed value, and column.to_numpy() for a pandas column."
)
_ASSIGN = (
    "To assign to the elements of an array, put @ad.loops above the model and make the array with ad.zeros. "
    "Or make it with jax.numpy and write x = x.at[i].set(value)."
)
_ASSIGN_IN_LOOPS = "Under @ad.loops, make an array with ad.zeros if you will assign to its elements."
_UNRECORDED = (
    "This value is JAX's, though the function is marked with @ad.loops. Give a marked helper all that depends on a "
    "parameter as arguments. Only the methods of a distribution of your own are written in jax.numpy."
)
_SIZE = "A size, index or range cannot depend on a parameter. Take it from the data, or weight with ad.where."
_MASK = "A mask that depends on a parameter cannot select elements. Write ad.where(mask, value, 0.0)."
_PANDAS = "Turn a pandas column or a list into an array before it meets a parameter: np.asarray(column)."
_SPARSE = (
    "SciPy's sparse matrices can meet a parameter only as Z @ u or u @ Z, with scipy.sparse imported at the top of the "
    "file. Write a * (Z @ u) for (a * Z) @ u. For a precision matrix, give the parameters as weights: "
    "ad.GMRF([(a, M0), (b, M1)])."
)
LOOP = (
    "Something computed inside lax.scan, vmap or jit was used outside it. Return the value from the loop, and make "
    "every m. call outside it."
)
_LONGEST_QUOTE = 300  # characters of another library's message: JAX's can hold whole arrays


def _advice(error: BaseException, line: str) -> str:
    text = str(error)
    traced = isinstance(error.__cause__ or error.__context__ or error, jax.errors.JAXTypeError)
    assignment = re.match(r"[\w.]+\[.*\]\s*[-+*/]?=[^=]", line) is not None
    if _is_in_loops(error):  # tape/mistakes.py has worded what the tape itself refuses
        if isinstance(error, InputError):
            return text
        if "immutable" in text:
            return _ASSIGN_IN_LOOPS
        if isinstance(error, jax.errors.TracerArrayConversionError) or (traced and assignment):
            return _UNRECORDED
        if type(error) is jax.errors.ConcretizationTypeError:
            return _UNRECORDED
    elif _is_about_sparse_matrix(error, traced):
        return _SPARSE
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return _BRANCH
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return _MASK
    if isinstance(error, jax.errors.TracerIntegerConversionError):
        return _SIZE
    if "immutable" in text or (assignment and (traced or isinstance(error, jax.errors.JAXTypeError))):
        return _ASSIGN
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return _NUMPY
    if isinstance(error, jax.errors.ConcretizationTypeError) or traced:
        return _NUMBER
    if isinstance(error, jax.errors.UnexpectedTracerError):
        return LOOP
    if isinstance(error, TypeError) and re.search(r"Series|DataFrame|got <class 'list'>|'list' and '\w*Tracer", text):
        return _PANDAS
    if isinstance(error, InputError):
        return text
    if "Indexer must have integer" in text or "arrays used as indices must be of integer" in text:
        return "An index must be whole numbers. Read it with m.data(name, dtype=int), and count from 0."
    if isinstance(error, IndexError) and "only integers" in text and "[" in line:
        return "An index must be an int or a NumPy array of them. For a pandas column, write column.to_numpy()."
    called = re.match(r"(\w+)\.__init__\(\) (?:takes|got an unexpected|missing)", text)
    if called and (law := getattr(distributions, called[1], None)):
        return f"{text.replace('.__init__()', '')}. Its arguments: {_arguments(law)}."
    first = text.strip().partition("\n")[0]
    return f"{type(error).__name__}: {first[:_LONGEST_QUOTE]}"


def _is_in_loops(error: BaseException) -> bool:
    """Whether it was raised inside a function marked with ``ad.loops``."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__))
    return "admbpy.tape.marked" in modules


def _is_about_sparse_matrix(error: BaseException, traced: bool) -> bool:
    """Whether a parameter was given to one of SciPy's sparse matrices, or such a matrix to JAX."""
    folders = (Path(frame.filename).parts[-3:-1] for frame in traceback.extract_tb(error.__traceback__))
    if traced and ("scipy", "sparse") in folders:
        return True
    named = re.search(r"scipy\.sparse|sparse (array|matrix) of (d?type)|'(cs[rc]|coo|dia)_(array|matrix)'", str(error))
    return isinstance(error, TypeError) and named is not None


def _arguments(law: type) -> str:
    listed = inspect.signature(law).parameters.values()
    return ", ".join(f"{p.name}=" if p.kind is p.KEYWORD_ONLY else p.name for p in listed)


def place(filename: str, number: int | None, line: str | None) -> str:
    return f"{filename}, line {number}" + (f": {line.strip()}\n" if line else ": ")


def users_line(frame: FrameType | None) -> str:
    """The ``place`` of the nearest caller of this frame that is not part of admbpy or NumPy."""
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in ("admbpy", "numpy"):
        frame = frame.f_back
    if frame is None:
        return ""
    filename, number = frame.f_code.co_filename, frame.f_lineno
    return place(filename, number, linecache.getline(filename, number))


def line_of(eqn: core.JaxprEqn, filename: str) -> str:
    """The ``place`` in the model file that made an equation of the traced program. Empty if it is not known."""
    frames = getattr(eqn.source_info.traceback, "frames", [])
    number = next((frame.line_num for frame in frames if frame.file_name == filename), None)
    return place(filename, number, linecache.getline(filename, number)) if number else ""


@contextmanager
def explained(filename: str) -> Iterator[None]:
    """Re-raise whatever the model file raises as a ModelError. Messages about the data pass unchanged."""
    try:
        yield
    except FitWarning:  # which the user has asked to be raised
        raise
    except SyntaxError as error:
        where = place(error.filename or filename, error.lineno, error.text)
        raise ModelError(f"{where}SyntaxError: {error.msg}") from error
    except Exception as error:
        if isinstance(error, InputError) and not isinstance(error, ModelError):
            raise
        own = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename]
        if not own:
            raise ModelError(f"{filename}: {_advice(error, '')}") from error
        frame = own[-1]
        raise ModelError(place(filename, frame.lineno, frame.line) + _advice(error, frame.line or "")) from error
