"""A parameter that is a correlation matrix."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.errors import ModelError
from admbpy.maths.recordable import is_recording
from admbpy.template.model import Model


def correlation_matrix(
    m: Model, name: str, n: int, *, phase: int = 1, labels: Iterable[object] | None = None
) -> jax.Array:
    """Declare a correlation matrix to be estimated. It starts as the identity, and is always positive definite.

    The matrix is reported as `name`, with its errors. The parameters are `NAME_partial`: for each pair, the correlation
    that is left once the variables before both are allowed for. Any values of these between -1 and 1 give a valid
    matrix, and every valid matrix has such values. A partial correlation on its bound makes the matrix singular.

    Args:
        m: The model.
        name: A name that no other parameter or report has, without brackets.
        n: The number of variables.
        phase: As for `m.param`.
        labels: One for each variable. By default they are numbered from 0.

    Returns:
        The matrix, of shape (n, n). With standard deviations `sd`, the covariance is `sd[:, None] * matrix * sd`.

    Raises:
        ModelError: If `n` is below 2, the labels are not `n`, or a name is taken.

    Examples:
        >>> import admbpy as ad
        >>> def model(m):
        ...     R = ad.correlation_matrix(m, "R", 2)
        ...     m.observe("y", m.data("y"), ad.MultivariateNormal([0.0, 0.0], R))
        >>> fit = ad.fit(model, {"y": [[1, 1], [-1, -1], [1, 1], [1, -1]]})
        >>> fit.estimates["R"].round(3).tolist()
        [[1.0, 0.5], [0.5, 1.0]]
    """
    if not isinstance(n, int | np.integer) or n < 2:
        raise ModelError(f"The correlation matrix '{name}' needs a whole number of variables, 2 or more, not {n!r}.")
    names = list(range(n) if labels is None else labels)
    if len(names) != n:
        raise ModelError(f"The correlation matrix '{name}' has {n} variables, but {len(names)} labels.")
    rows, columns = np.tril_indices(n, -1)
    pairs = [(names[i], names[j]) for i, j in zip(rows, columns, strict=True)]
    labelled = pairs if len(pairs) > 1 else [[pairs[0]]]  # a single pair would be taken for the labels of an axis
    partials = m.param(f"{name}_partial", np.zeros(len(pairs)), lower=-1, upper=1, phase=phase, labels=labelled)

    position = np.zeros((n, n), int)
    position[rows, columns] = np.arange(len(pairs))
    below = partials[position] * np.tri(n, k=-1)
    # Each row of the Cholesky factor has length 1. An entry takes its share of what those to its left have left over.
    numpy = np if is_recording() else jnp
    left_over = numpy.exp(0.5 * numpy.log1p(-(below**2)) @ np.tri(n, k=-1).T)
    identity = np.eye(n)
    factor = (below + identity) * left_over
    matrix = (factor @ factor.T) * (1 - identity) + identity  # a diagonal of exactly 1, whatever the rounding
    m.report(name, matrix, labels=[names, names])
    return matrix
