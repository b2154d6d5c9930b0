"""Find the directions in which a singular precision matrix is flat, and the nodes that pin them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from admbpy.errors import ModelError
from admbpy.sparse.precision import Precision, on_one_pattern, symmetric

_MOST_DENSE_NODES = 3000  # of a connected set whose eigenvectors are computed, which takes seconds
_ZERO = 20 * np.finfo(float).eps  # of an eigenvalue or a row's sum, relative to the largest entries
_DEPENDENT = 1e-7  # what is left of a node's row of the flat directions, relative to it, when earlier nodes explain it


class Pinned(NamedTuple):
    pattern: Precision
    entries: np.ndarray  # of the matrix, on that pattern
    pinned_entries: np.ndarray  # with more on the diagonal at the pins, which makes it positive definite
    pins: np.ndarray  # the pinned nodes, in order
    flat_directions: np.ndarray  # a row for each pin, which is 1 there and 0 at the other pins
    log_determinant: float  # of the matrix without the pinned nodes


def pinned(given: object) -> Pinned:
    matrix = symmetric(given)
    matrix.eliminate_zeros()
    size = matrix.shape[0]
    n_sets, sets = connected_components(matrix, directed=False)
    directions: dict[int, np.ndarray] = {}
    for nodes in (np.flatnonzero(sets == number) for number in range(n_sets)):
        flat = _flat_directions(matrix[nodes][:, nodes])
        first = _first_independent_rows(flat)
        for pin, direction in zip(nodes[first], np.linalg.solve(flat[first].T, flat.T), strict=True):
            directions[pin] = np.bincount(nodes, direction, size)
    pins = np.isin(np.arange(size), list(directions))
    added = pins * (matrix.diagonal().max() or 1.0)
    pattern, (entries, on_pins) = on_one_pattern([matrix, sparse.diags_array(added)])
    if pins.all() or not pattern.is_positive_definite(entries + on_pins):
        raise ModelError("The precision of an IntrinsicGMRF must be positive semidefinite, and not all zero.")
    pivots = splu(sparse.csc_array(matrix[~pins][:, ~pins])).U.diagonal()
    in_order = np.reshape([directions[pin] for pin in sorted(directions)], (-1, size))
    return Pinned(pattern, entries, entries + on_pins, np.flatnonzero(pins), in_order, float(np.log(abs(pivots)).sum()))


def _flat_directions(matrix: sparse.csr_array) -> np.ndarray:
    """As columns, for one connected set of nodes."""
    size = matrix.shape[0]
    row_sizes = abs(matrix).sum(1)
    is_balanced = (abs(matrix.sum(1)) <= _ZERO * row_sizes).all()
    if is_balanced and (sparse.triu(matrix, 1).data < 0).all():  # an ICAR, which is flat in its level alone
        return np.ones((size, 1))
    if size > _MOST_DENSE_NODES:
        raise ModelError(
            f"An IntrinsicGMRF with over {_MOST_DENSE_NODES} connected nodes must be an ICAR: rows that sum to zero, "
            "and no positive entry off the diagonal. For another, give m.prior the field's differences."
        )
    values, vectors = np.linalg.eigh(matrix.toarray())
    return vectors[:, abs(values) <= _ZERO * row_sizes.max()]


def _first_independent_rows(columns: np.ndarray) -> list[int]:
    """The earliest nodes whose values fix all these directions."""
    left = columns.copy()
    chosen = []
    for _ in range(columns.shape[1]):
        lengths = np.linalg.norm(left, axis=1)
        chosen.append(int(np.argmax(lengths > _DEPENDENT * np.linalg.norm(columns, axis=1).max())))
        unit = left[chosen[-1]] / lengths[chosen[-1]]
        left -= np.outer(left @ unit, unit)
    return chosen
