"""A Gaussian field whose precision is singular, so that only its contrasts have a density.

One node is *pinned* for each direction in which the precision Q is flat. Adding to Q's diagonal at those nodes makes it
positive definite, and changes nothing about the other nodes given the pinned ones. So a GMRF's algebra serves.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from admbpy.distributions.base import Shape, positive, real, stored
from admbpy.distributions.fields import GMRF
from admbpy.errors import ModelError
from admbpy.maths.loggamma import LOG_ROOT_TWO_PI

if TYPE_CHECKING:
    from admbpy.distributions.fields import Matrix


class IntrinsicGMRF(GMRF):
    """An intrinsic field along the last axis, such as an ICAR on a map or a second-order random walk.

    Its density is proportional to exp(-y' Q y / (2 sd²)) / sd^rank, and is flat where Q is: for an ICAR, in the level
    of each connected set of nodes. That level takes the place of an intercept, so leave the intercept out. The constant
    is that of the other nodes given the first ones, as for a `RandomWalk` with a flat start.

    Args:
        precision: Q, of shape (n, n): a SciPy or NumPy matrix of data, symmetric and positive semidefinite. For an ICAR
            it has each node's number of neighbours on the diagonal, and -1 for each pair of neighbours.
        sd: A scale, above 0: one number, or shape (..., 1) with one for each field. Default 1.

    Raises:
        ModelError: If the matrix is not square, symmetric and positive semidefinite, or `sd` varies along the field.
    """

    def __init__(self, precision: Matrix, *, sd: ArrayLike = 1.0) -> None:
        from admbpy.sparse.intrinsic import pinned

        self.sd, self.mean = stored(sd), 0.0
        if np.shape(self.sd)[-1:] not in ((), (1,)):
            raise ModelError("The sd of an IntrinsicGMRF is one number, or a column with one for each field.")
        found = pinned(precision)
        self._matrix, self._singular, self._pins = found.pattern, found.entries, " ".join(map(str, found.pins))
        self.weights, self._parts = [1.0], [found.pinned_entries]
        self._constant = found.log_determinant / 2
        self._flat = found.flat_directions.ravel()  # every argument has the field's one axis
        self._seen: Array | None = None

    def _pinned(self) -> np.ndarray:
        """They are kept as text, which is static, so that they are known when a program is built."""
        return np.array(self._pins.split(), dtype=int)

    def log_density(self, y: ArrayLike) -> Array:
        sd = positive(self.sd)
        rank = self._matrix.size - len(self._pinned())
        squares = jnp.sum(self._matrix.squares(real(self._singular), real(y) / sd), -1)
        return self._constant - squares / 2 - rank * (jnp.sum(jnp.atleast_1d(jnp.log(sd)), -1) + LOG_ROOT_TWO_PI)

    def given(self, y: ArrayLike) -> IntrinsicGMRF:
        field = jax.tree.map(lambda leaf: leaf, self)
        field._seen = real(y)
        return field

    def sample(self, key: Array, shape: Shape) -> Array:
        """Draw fields. The first nodes, which have a flat density, keep the values that were `given`, or else are 0.

        Args:
            key: A JAX random key.
            shape: The shape of the values, with the nodes along the last axis.

        Returns:
            A float64 array of that shape.
        """
        flat = real(self._flat).reshape(-1, self._matrix.size)
        pins = self._pinned()
        drawn = super().sample(key, shape)
        wanted = 0.0 if self._seen is None else self._seen[..., pins]
        return drawn + (wanted - drawn[..., pins]) @ flat

    def moments(self) -> tuple[Array, Array]:
        raise self._lacks("moments")

    def cdf_interval(self, y: ArrayLike) -> tuple[Array, Array]:
        raise self._lacks("cdf_interval")
