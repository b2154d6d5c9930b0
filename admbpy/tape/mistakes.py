"""What to say when a function marked with ``ad.loops`` asks for something that a tape cannot do."""

import re
import traceback
from pathlib import Path

BRANCH = (
    "Python cannot branch on a parameter (if, while, and, or, min, max), because the loops are recorded once for all "
    "its values. Write ad.where(condition, a, b), np.minimum or np.maximum."
)
NUMBER = (
    "A value that depends on a parameter cannot become a plain number or go into a plain NumPy array. Make the array "
    "with ad.zeros, not np.zeros, and write np.exp, not math.exp."
)
INDEX = "A size, index or range cannot depend on a parameter. Take it from the data, or weight with ad.where."
MASK = "A mask that depends on a parameter cannot select elements. Write ad.where(mask, value, 0.0)."
_JAX = (
    "Under @ad.loops, write NumPy: np.exp for jnp.exp, x[i] = value for x.at[i].set(value), and for loops. "
    "A marked helper that calls m.observe must take m as an argument."
)
_OBJECTS = (
    "np.array and np.asarray cannot hold values that depend on a parameter, and nor can pandas or most of SciPy. "
    "Join such values with np.stack or np.concatenate, or assign them into ad.zeros."
)
_OUR_TYPES = re.compile(r"admbpy\.tape\.values\.|'(Scalar|Truth|Array)'|type (Scalar|Truth)\b")
_OF_OBJECTS = re.compile(r"loop of ufunc does not support|not supported for the input types|dtype\('O'\)|object arrays")


def lacking(name: str) -> str:
    return (
        f"{name} cannot be recorded under @ad.loops. Write it with loops and the functions that the manual lists, or "
        "mark only a helper and call this one from jax.numpy outside it."
    )


def advice(error: Exception) -> str | None:
    """For an error that another library raised on meeting a recorded value. None for any other."""
    text = str(error)
    cause = error.__cause__ or error.__context__
    if cause is not None and str(cause) in (BRANCH, NUMBER, INDEX, MASK):
        return str(cause)
    is_in_jax = any("jax" in Path(frame.filename).parts for frame in traceback.extract_tb(error.__traceback__))
    if (is_in_jax and _OUR_TYPES.search(text)) or "no attribute 'at'" in text:
        return _JAX
    if _OF_OBJECTS.search(text):
        return _OBJECTS
    return None
