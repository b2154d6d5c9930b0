"""How Python's operators and NumPy's functions reach the tape.

NumPy hands a call over through its ``__array_ufunc__`` and ``__array_function__`` protocols. The call is looked up in
the two tables here, which ``elementwise.py``, ``rearranging.py``, ``reductions.py``, ``statistics.py`` and
``linalg.py`` fill.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from admbpy.errors import ModelError
from admbpy.maths.recordable import Recorded
from admbpy.tape import mistakes

# Anything that NumPy takes as an array, with or without recorded values in it; and whatever comes of that.
Operand = Any

UFUNCS: dict[str, Callable[..., Operand]] = {}  # by name; "add.reduce" is that method of np.add
FUNCTIONS: dict[Callable[..., object], Callable[..., Operand]] = {}

# Methods of NumPy's arrays that do what its function of the same name does.
_METHODS = (
    *("sum", "mean", "prod", "max", "min", "var", "std", "cumsum", "cumprod", "any", "all", "dot", "clip", "round"),
    *("ravel", "squeeze", "swapaxes", "take", "repeat", "diagonal", "trace", "argmax", "argmin", "argsort", "nonzero"),
)


def _operator(name: str, *, reflected: bool = False) -> Callable[..., Operand]:
    def method(self: Dispatching, *other: Operand) -> Operand:
        if other and getattr(other[0], "__array_ufunc__", True) is None:  # NumPy's sign for "leave operators to me"
            return NotImplemented
        return UFUNCS[name](*other, self) if reflected else UFUNCS[name](self, *other)

    return method


class Dispatching(Recorded):
    """Sends its operators, and NumPy's functions of it, to the tables."""

    __slots__ = ()
    __pandas_priority__ = 5000  # above a DataFrame's, so that `column * value` comes here

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", reflected=True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", reflected=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", reflected=True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", reflected=True)
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __xor__ = __rxor__ = _operator("bitwise_xor")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]
    __neg__, __pos__ = _operator("negative"), _operator("positive")
    __abs__, __invert__ = _operator("absolute"), _operator("invert")

    def as_numpy(self, otherwise: str) -> np.ndarray:
        """A copy as one of NumPy's own arrays. If it holds a parameter, ``otherwise`` is the error's message."""
        raise NotImplementedError

    def assign_result(self, result: Operand) -> None:
        raise TypeError("Only an array can be given as out=.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Operand, **keywords: Operand) -> Operand:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        function = UFUNCS.get(name)
        if function is None:
            return _unless_recorded(getattr(ufunc, method), name, operands, keywords)
        if not keywords:
            return function(*operands)
        (target,) = keywords.pop("out", (None,))
        if method == "__call__" and target is not None and keywords.keys() == {"where"}:
            result = FUNCTIONS[np.where](keywords["where"], function(*operands), target)
        elif method == "__call__" and keywords:
            raise ModelError(mistakes.lacking(f"{name} with {next(iter(keywords))}="))
        else:
            result = _call(function, getattr(ufunc, method), name, operands, keywords)
        return _delivered(result, target)

    def __array_function__(
        self, function: Callable[..., object], types: object, args: tuple[Operand, ...], keywords: dict[str, Operand]
    ) -> Operand:
        name = f"{function.__module__.replace('numpy', 'np')}.{function.__name__}"
        if function not in FUNCTIONS:
            return _unless_recorded(function, name, args, keywords)
        others = {keyword: value for keyword, value in keywords.items() if keyword != "out"}
        return _delivered(_call(FUNCTIONS[function], function, name, args, others), keywords.get("out"))


def _as_method(function: Callable[..., Operand]) -> Callable[..., Operand]:
    return lambda self, *args, **keywords: function(self, *args, **keywords)


for _name in _METHODS:
    setattr(Dispatching, _name, _as_method(getattr(np, _name)))


def known(value: Operand, otherwise: str = mistakes.NUMBER) -> Operand:
    """As one of NumPy's own values, if it holds no parameter."""
    return value.as_numpy(otherwise) if isinstance(value, Dispatching) else value


def _call(
    ours: Callable[..., Operand],
    numpys: Callable[..., Operand],
    name: str,
    args: tuple[Operand, ...],
    keywords: dict[str, Operand],
) -> Operand:
    """Our version of a function may take fewer arguments than NumPy's."""
    try:
        return ours(*args, **keywords)
    except TypeError:
        if _accepts(ours, args, keywords):
            raise
    return _unless_recorded(numpys, f"{name} with these arguments", args, keywords)


def _accepts(function: Callable[..., Operand], args: tuple[Operand, ...], keywords: dict[str, Operand]) -> bool:
    try:
        inspect.signature(function).bind(*args, **keywords)
    except TypeError:
        return False
    return True


def _delivered(result: Operand, target: Operand) -> Operand:
    """The result, in the array that was given as ``out`` if there is one. ``+=`` on NumPy's arrays comes here too."""
    if target is None:
        return result
    if isinstance(target, Dispatching):
        target.assign_result(result)
    else:
        np.copyto(target, np.asarray(result, object) if target.dtype == object else known(result))
    return target


def _unless_recorded(
    function: Callable[..., Operand], name: str, args: tuple[Operand, ...], keywords: dict[str, Operand]
) -> Operand:
    """NumPy can do what the tape lacks, as long as all the values are known and none is to be changed."""

    def read_only(value: Operand) -> Operand:
        if not isinstance(value, Dispatching):
            return value
        array = value.as_numpy(mistakes.lacking(name))
        array.flags.writeable = False
        return array

    if name.endswith(".at"):  # it would write even to a read-only copy, and the change would be lost
        raise ModelError(mistakes.lacking(name))
    args, keywords = jax.tree.map(read_only, (args, keywords))
    return function(*args, **keywords)
