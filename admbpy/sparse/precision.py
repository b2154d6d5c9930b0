"""A sparse precision matrix inside a program: its products, and a log determinant that has a derivative."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from admbpy.errors import ModelError
from admbpy.sparse import factors
from admbpy.sparse.frontal import Frontal
from admbpy.sparse.general import Sparse
from admbpy.sparse.method import Method, Vector
from admbpy.sparse.pattern import Pattern

_PATTERNS_KEPT = 16  # the most recently used, so that a long session does not fill the memory
_ASYMMETRY = 1e-8  # relative to the largest entry: what rounding may leave in a matrix that was built as symmetric
_ROUNDING = 4 * np.finfo(float).eps  # relative, for each number in a sum that should come to zero

INTRINSIC = (
    "An intrinsic field (ICAR, or a random walk) has a singular precision. Write ad.IntrinsicGMRF(Q, sd=sd), and leave "
    "the intercept out: the field's level takes its place. Or make it proper: ad.GMRF([(a, Q), (b, identity)])."
)


class Precision:
    """One pattern. Each method takes the entries, and calling it gives the log determinant.

    Being callable also makes it a static attribute of a distribution, and not a leaf.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.pattern = Pattern(matrix)
        self.size = self.pattern.size
        # Of the entries below the diagonal.
        self._rows = self.pattern.rows[self.size :].astype(np.int32)
        self._columns = self.pattern.columns[self.size :].astype(np.int32)

        @jax.custom_jvp
        def log_determinant(entries: jax.Array) -> Vector:
            if self._method.on_device:
                return self._log_determinant(entries)
            return jax.pure_callback(self._log_determinant, _real(()), entries, vmap_method="sequential")

        @log_determinant.defjvp
        def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Vector, jax.Array]:
            """The trace of the inverse times the change, in which an entry off the diagonal stands twice."""
            value, inverse = self._traced_with_inverse(primals[0])
            copies = jnp.where(jnp.arange(len(inverse)) < self.size, 1.0, 2.0)
            return value, jnp.sum(copies * inverse * tangents[0])

        self._differentiable = log_determinant

    def __call__(self, entries: jax.Array) -> jax.Array:
        return jnp.asarray(self._differentiable(entries))

    def __reduce__(self) -> tuple[Callable[[sparse.csr_array], "Precision"], tuple[sparse.csr_array]]:
        return _precision, (self.pattern.matrix,)

    @cached_property
    def _method(self) -> Method:
        return factors.choose(self.pattern)

    @cached_property
    def _host_method(self) -> Sparse:
        if isinstance(self._method, Frontal):
            return self._method.by_entries
        return self._method if isinstance(self._method, Sparse) else Sparse(self.pattern)

    def _sum_of_logs(self, pivots: Vector) -> Vector:
        if self._method.on_device:
            return jnp.log(pivots).sum()
        with np.errstate(all="ignore"):
            return np.log(pivots).sum()

    def _log_determinant(self, entries: Vector) -> Vector:
        _, pivots = self._method.factorise(entries, self._method.index)
        return self._sum_of_logs(pivots)

    def _with_inverse(self, entries: Vector) -> tuple[Vector, Vector]:
        """The log determinant, and the entries of the inverse."""
        factor, pivots = self._method.factorise(entries, self._method.index)
        return self._sum_of_logs(pivots), self._method.invert(factor, self._method.index)

    def _traced_with_inverse(self, entries: jax.Array) -> tuple[Vector, Vector]:
        if self._method.on_device:
            return self._with_inverse(entries)
        results = _real(()), _real(entries.shape)
        return jax.pure_callback(self._with_inverse, results, entries, vmap_method="sequential")

    def inverse(self, entries: jax.Array) -> jax.Array:
        """The entries of the inverse that lie on the pattern."""
        _, inverse = self._traced_with_inverse(entries)
        return jnp.asarray(inverse)

    def is_positive_definite(self, entries: np.ndarray) -> bool:
        """By more than rounding, which can leave a singular matrix with pivots that are just above zero."""
        with np.errstate(all="ignore"):
            _, pivots = self._host_method.factorise(entries)
        return bool(np.min(pivots) > max(_ROUNDING * self.size * entries[: self.size].min(), 0))

    def squares(self, entries: jax.Array, x: jax.Array) -> jax.Array:
        """Terms along the last axis that sum to x' Q x."""
        on_diagonal = entries[: self.size] * x**2
        below = entries[self.size :] * x[..., self._rows] * x[..., self._columns]
        return jnp.concatenate([on_diagonal, 2 * below], -1)

    def times(self, entries: jax.Array, x: jax.Array) -> jax.Array:
        """Q x, along the last axis."""
        below = entries[self.size :]
        product = entries[: self.size] * x
        product = product.at[..., self._rows].add(below * x[..., self._columns])
        return product.at[..., self._columns].add(below * x[..., self._rows])

    def on_host(self, name: Literal["correlate", "whiten"], entries: jax.Array, x: jax.Array) -> jax.Array:
        """The method of ``Sparse`` of that name, along the last axis. These have no derivatives."""

        def apply(entries: jax.Array, x: jax.Array) -> np.ndarray:
            with np.errstate(all="ignore"):
                rows = np.asarray(x).reshape(-1, self.size)
                factor, _ = self._host_method.factorise(entries)
                return getattr(self._host_method, name)(factor, rows).reshape(x.shape)

        return jax.pure_callback(apply, _real(x.shape), entries, x, vmap_method="sequential")


def _real(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)


_PRECISIONS: dict[bytes, Precision] = {}


def _precision(matrix: sparse.csr_array) -> Precision:
    """The same object for the same pattern, since it is part of what identifies a compiled program."""
    key = hashlib.sha256(np.append(matrix.indptr, matrix.indices).astype(np.int64).data).digest()
    _PRECISIONS[key] = _PRECISIONS.pop(key) if key in _PRECISIONS else Precision(matrix)
    if len(_PRECISIONS) > _PATTERNS_KEPT:
        least_recent = next(iter(_PRECISIONS))
        del _PRECISIONS[least_recent]
    return _PRECISIONS[key]


def on_one_pattern(matrices: Sequence[object]) -> tuple[Precision, list[np.ndarray]]:
    """The pattern of their sum, and each one's entries on it."""
    parts = [symmetric(matrix) for matrix in matrices]
    if len({part.shape for part in parts}) > 1:
        raise ModelError(f"The matrices of a GMRF must have one shape, but they have {[p.shape for p in parts]}.")
    identity = sparse.eye_array(parts[0].shape[0])
    union = sum((abs(part) + abs(part.T) for part in parts), identity)
    if _has_flat_level(parts, union):
        raise ModelError(f"The precision matrix of this GMRF is singular, as its rows sum to zero. {INTRINSIC}")
    precision = _precision(sparse.csr_array(union, dtype=bool).sorted_indices())
    rows, columns = precision.pattern.rows, precision.pattern.columns
    return precision, [np.asarray(part[rows, columns]).ravel() for part in parts]


def _has_flat_level(parts: list[sparse.csr_array], union: sparse.csr_array) -> bool:
    """Whether the rows of some connected set of nodes sum to zero in every matrix, and so whatever the weights."""
    unbalanced = np.any([abs(part.sum(1)) > _ROUNDING * abs(part).sum(1) for part in parts], axis=0)
    if unbalanced.all():
        return False
    n_sets, sets = connected_components(union, directed=False)
    return len(np.unique(sets[unbalanced])) < n_sets


def symmetric(given: object) -> sparse.csr_array:
    """What the user gave as a matrix, checked."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        raise ModelError(
            "The matrices of a GMRF are data, made with SciPy or NumPy. Give the parameters as their weights: "
            "ad.GMRF([(a, M0), (b, M1)])."
        )
    try:
        matrix = sparse.csr_array(given if sparse.issparse(given) else np.asarray(given, float), dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"A GMRF needs SciPy or NumPy matrices, not {type(given).__name__}.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ModelError(f"The matrices of a GMRF must be square, but one has shape {matrix.shape}.")
    if not abs(matrix - matrix.T).max() <= _ASYMMETRY * abs(matrix).max():
        raise ModelError("The matrices of a GMRF must be finite and symmetric, with both triangles given.")
    return matrix
