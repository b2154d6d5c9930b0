"""What to say when a function marked with ``ad.loops`` asks for something that a tape cannot do."""

import re
import traceback

from admbpy.errors import InputError

BRANCH = (
    "Python cannot branch on a parameter (if, while, and, or, min, max), because the loops are recorded once for all "
    "its values. Write ad.where(condition, a, b), np.minimum or np.maximum."
)
NUMBER = (
    "A value that depends on a parameter cannot become a plain number or go into a plain NumPy array. Make the array "
    "with ad.zeros, not np.zeros, inside the marked function; and write np.exp, not math.exp."
)
INDEX = "A size, index or range cannot depend on a parameter. Take it from the data, or weight with ad.where."
MASK = "A mask that depends on a parameter cannot select elements. Write ad.where(mask, value, 0.0)."
GMRF = "Under @ad.loops, a GMRF's methods cannot be called. Give it to m.prior or m.observe, or call them outside."
BITS = "&, |, ^ and ~ take truth values. Put each comparison in brackets: (a > 0) & (b < 1). A power is x ** 2."
_NOT_AN_INDEX = (
    "An index must be whole numbers that do not depend on a parameter. Read it with m.data(name, dtype=int), and "
    "count from 0."
)
_SCIPY = (
    "This function of SciPy's cannot take a value that depends on a parameter. Write ad.Normal(mean, sd).log_density "
    "or .cdf for scipy.stats, np.linalg for scipy.linalg, np.logaddexp.reduce for logsumexp, and only Z @ u with "
    "a sparse Z. gammaln, expit, erf and the like are recorded."
)
_JAX = "Under @ad.loops, write NumPy: np.exp for jnp.exp, x[i] = value for x.at[i].set(value), and for loops."
_OBJECTS = (
    "np.array, np.asarray and pandas cannot hold values that depend on a parameter as numbers. "
    "Join such values with np.stack or np.concatenate, or assign them into ad.zeros."
)
_OUR_TYPES = re.compile(r"admbpy\.tape\.values\.|'(Scalar|Truth|Array)'|type (Scalar|Truth)\b")
_OF_OBJECTS = re.compile(
    r"loop of ufunc does not support|not supported for the input types|"
    r"dtype\('O'\)|object arrays|unsupported data types"
)
_OF_INDICES = re.compile(r"only integers, slices|arrays used as indices")
_LIBRARIES = ("admbpy", "jax", "numpy", "pandas", "scipy")


def lacking(name: str) -> str:
    return (
        f"{name} cannot be recorded under @ad.loops. Write it with loops and the functions that the manual lists, or "
        "mark only a helper and call this one from jax.numpy outside it."
    )


def advice(error: Exception) -> str | None:
    """For an error that another library raised or passed on when it met a recorded value. None for any other."""
    text = str(error)
    refusals = [str(each) for each in (error, error.__cause__, error.__context__)]
    refusal = next((each for each in refusals if each in (BRANCH, NUMBER, INDEX, MASK)), None)
    libraries = _libraries_called(error)
    if libraries[:1] == ["scipy"] and (refusal or _OF_OBJECTS.search(text)):
        return _SCIPY
    if libraries[:1] == ["jax"] and refusal:
        return _JAX
    if isinstance(error, InputError):
        return None
    if refusal:
        return refusal
    if ("jax" in libraries and _OUR_TYPES.search(text)) or "no attribute 'at'" in text:
        return _JAX
    if isinstance(error, IndexError) and _OF_INDICES.search(text):
        return _NOT_AN_INDEX
    return _OBJECTS if _OF_OBJECTS.search(text) else None


def _libraries_called(error: Exception) -> list[str]:
    """The package of each call from the user's last line down to the error."""
    called: list[str] = []
    for frame, _ in traceback.walk_tb(error.__traceback__):
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        called = [*called, package] if package in _LIBRARIES else []
    return called
