"""Find indices that count from the end because the data hold a negative number, such as -1 for "unknown".

Those are NumPy's integers, alone or in an array or a column. A plain ``x[-1]`` is taken to be meant.
"""

import numpy as np

from admbpy.tape.dispatch import Operand


def parts(index: Operand) -> tuple[Operand, ...]:
    return index if type(index) is tuple else (index,)


def has_negative_data(index: Operand) -> bool:
    for part in index if type(index) is tuple else (index,):  # no call, since this runs for each element that is read
        if type(part) is int:
            continue
        if part < 0 if type(part) is np.int64 else _is_data(part) and (part < 0).any():
            return True
    return False


def is_wrapped(shape: tuple[int, ...], index: Operand) -> np.ndarray:
    """For each element that the index picks, whether it was counted from the end."""
    from_the_start = tuple(np.maximum(part, 0) if _is_data(part) else part for part in parts(index))
    positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return positions[index] != positions[from_the_start]


def _is_data(part: Operand) -> bool:
    return hasattr(part, "dtype") and part.dtype.kind == "i"
