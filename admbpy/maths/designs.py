"""``Z @ u``, where Z is one of SciPy's sparse matrices and u depends on parameters.

SciPy turns the other operand into a NumPy array, and offers it no way to take the product over. So while a model runs,
its two operators are wrapped. They act as ever on anything but a parameter, and are put back afterwards.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.maths.recordable import Recorded, is_recording

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

_Operator = Callable[["sparray", jax.Array], jax.Array]
_LOCK = threading.Lock()
_RUNNING: list[object] = []  # one item for each model that is running, in any thread
_ORIGINALS: dict[str, _Operator] = {}


@contextmanager
def sparse_products() -> Iterator[None]:
    """It does nothing unless ``scipy.sparse`` has been imported, which is slow."""
    if not hasattr(sys.modules.get("scipy.sparse"), "csr_array"):
        yield
        return
    owner = next(base for base in sys.modules["scipy.sparse"].csr_array.__mro__ if "__matmul__" in vars(base))
    with _LOCK:
        if not _RUNNING:
            for name, product in (("__matmul__", _times), ("__rmatmul__", times_from_the_left)):
                _ORIGINALS[name] = getattr(owner, name)
                setattr(owner, name, _taking_parameters(_ORIGINALS[name], product))
        _RUNNING.append(None)
    try:
        yield
    finally:
        with _LOCK:
            _RUNNING.pop()
            if not _RUNNING:
                for name, original in _ORIGINALS.items():
                    setattr(owner, name, original)


def _taking_parameters(original: _Operator, product: _Operator) -> _Operator:
    def operator(matrix: sparray, other: jax.Array) -> jax.Array:
        return (product if isinstance(other, jax.core.Tracer | Recorded) else original)(matrix, other)

    return operator


def times_from_the_left(matrix: sparray, values: jax.Array) -> jax.Array:
    """``values @ matrix``."""
    return _times(matrix.T, values.T).T


def _times(matrix: sparray, values: jax.Array) -> jax.Array:
    """Only the stored entries take part, so the Hessian of random effects stays sparse."""
    if matrix.ndim != 2 or values.ndim not in (1, 2) or matrix.shape[1] != values.shape[0]:
        raise ValueError(f"A sparse matrix of shape {matrix.shape} has no product with one of shape {values.shape}.")
    by_rows = matrix.tocsr().astype(float)
    if is_recording():
        return _on_tape(by_rows, values)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(by_rows.indptr))
    entries = by_rows.data if values.ndim == 1 else by_rows.data[:, None]
    return jnp.zeros((matrix.shape[0], *values.shape[1:])).at[rows].add(entries * values[by_rows.indices])


def _on_tape(matrix: csr_array, values: jax.Array) -> jax.Array:
    """The rows that have the same number of entries are recorded together, as one dense array."""
    lengths = np.diff(matrix.indptr)
    sums = []
    for length in np.unique(lengths):
        stored = matrix.indptr[:-1][lengths == length, None] + np.arange(length)
        entries = matrix.data[stored] if values.ndim == 1 else matrix.data[stored, None]
        sums.append((values[matrix.indices[stored]] * entries).sum(1))
    by_length = np.argsort(lengths, kind="stable")
    return np.concatenate(sums)[np.argsort(by_length)]  # type: ignore[return-value]
