"""Indexing by positions that are data, in forms whose derivatives are quick to compile.

The derivative of ``x[positions]`` is a scatter, which XLA compiles as a loop of its own. So short axes are indexed by a
product with a matrix of zeros and ones, and each array that grows with the years is indexed only once.
"""

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.fisheries.stock_arrays import Samples, StockArrays
from admbpy.maths.recordable import recordable

_LARGEST_MATRIX = 2**16  # elements; the product with a larger one costs more to run than indexing does to compile


@recordable
def pick(values: jax.Array | np.ndarray, positions: np.ndarray, axis: int = 0) -> jax.Array:
    """The elements at some positions along an axis, as `np.take` gives them. Its gradient compiles faster.

    On a short axis it is a matrix product, so one value that is not finite spoils all the results along that axis.

    Args:
        values: An array of any shape.
        positions: Whole numbers from 0, shape (n,). They are data, not parameters, and may repeat.
        axis: The axis of `values` that they refer to.

    Returns:
        An array like `values`, with length n along that axis.

    Examples:
        >>> import numpy as np
        >>> from admbpy import fisheries
        >>> fisheries.pick(np.array([0.1, 0.2]), np.array([1, 1, 0])).tolist()
        [0.2, 0.2, 0.1]
    """
    size = np.shape(values)[axis]
    positions = np.arange(size)[positions]  # NumPy refuses any that is out of range
    if size * len(positions) > _LARGEST_MATRIX:
        return jnp.take(values, positions, axis)
    return _along(axis, values, np.equal.outer(np.arange(size), positions).astype(float))


@recordable
def sum_by(values: jax.Array | np.ndarray, groups: np.ndarray, size: int, axis: int = 0) -> jax.Array:
    """The total of each group along a short axis, such as that of the sub-units in each unit.

    It is a matrix product, so one value that is not finite spoils all the results along that axis.

    Args:
        values: An array of any shape.
        groups: The group of each element along the axis, as whole numbers from 0. They are data, not parameters.
        size: The number of groups. One without elements has a total of 0.
        axis: The axis of `values` that is summed.

    Returns:
        An array like `values`, with length `size` along that axis.

    Examples:
        >>> import numpy as np
        >>> from admbpy import fisheries
        >>> fisheries.sum_by(np.array([1.0, 2.0, 4.0]), np.array([0, 2, 2]), size=3).tolist()
        [1.0, 0.0, 6.0]
    """
    return _along(axis, values, np.eye(size)[groups])


def _along(axis: int, values: jax.Array | np.ndarray, matrix: np.ndarray) -> jax.Array:
    """``values @ matrix``, with ``axis`` in the place of the last."""
    if np.array_equal(matrix, np.eye(len(matrix))):
        return jnp.asarray(values, float)
    if axis == 0:
        return jnp.tensordot(matrix.T, values, 1)
    return jnp.moveaxis(jnp.tensordot(values, matrix, (axis, 0)), -1, axis)


@recordable
def surveyed_numbers(stock: StockArrays, N: jax.Array, selectivity: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The fish that a survey can catch, for each of its observations: `selectivity[survey] * N[time, zone]`.

    Args:
        stock: A `Stock`.
        N: The numbers of fish, shape (quarters, zones, classes).
        selectivity: That of each survey, shape (surveys, classes) or (quarters, surveys, classes).

    Returns:
        for_indices: The total over the classes for each of `stock.indices`, shape (indices,).
        for_samples: The numbers for each of `stock.survey_samples`, shape (samples, classes).
    """
    index, samples = stock.indices, stock.survey_samples
    sampled = list(zip(samples.who, samples.time, samples.zone, strict=True))
    indexed = list(zip(index.survey, index.time, index.zone, strict=True))
    # An index and a sample often come from the same hauls, and then they share a row.
    row_of = {hauls: row for row, hauls in enumerate(dict.fromkeys(sampled + indexed))}
    survey, time, zone = np.array(list(row_of), int).reshape(-1, 3).T
    selected = pick(selectivity, survey) if selectivity.ndim == 2 else _rows(selectivity, time, survey)
    numbers = selected * _rows(N, time, zone)
    return pick(numbers.sum(1), np.array([row_of[hauls] for hauls in indexed], int)), numbers[: len(sampled)]


@recordable
def sampled_catch(
    stock: StockArrays, intensity: jax.Array, catch: jax.Array, samples: Samples | None = None
) -> jax.Array:
    """Numbers in proportion to the catch from which each length sample of a sub-unit was taken.

    A quarter's sample has `catch[time, unit]`. A year's has the sum of its four quarters, each weighted by the
    sub-unit's intensity.

    Args:
        stock: A `Stock`.
        intensity: Each sub-unit's fishing intensity, shape (quarters, subunits).
        catch: The numbers caught for an intensity of 1, shape (quarters, units, classes).
        samples: `stock.discard_samples`, if `catch` is the discards. The default is `stock.landing_samples`.

    Returns:
        A row for each sample, shape (samples, classes).
    """
    if samples is None:
        samples = stock.landing_samples
    yearly, unit = samples.yearly, stock.unit_of[samples.who]
    if not yearly.any():
        return _rows(catch, samples.time, unit)
    quarters = samples.time[yearly, None] + np.arange(4)
    times = np.append(samples.time[~yearly], quarters)
    units = np.append(unit[~yearly], unit[yearly].repeat(4))
    of_quarters, of_years = jnp.split(_rows(catch, times, units), [int(np.count_nonzero(~yearly))])
    weights = _rows(intensity, quarters.ravel(), samples.who[yearly].repeat(4))
    pooled = (weights[:, None] * of_years).reshape(len(quarters), 4, -1).sum(1)
    return jnp.concatenate([of_quarters, pooled])  # yearly samples come last


def _rows(values: jax.Array, first: np.ndarray, second: np.ndarray) -> jax.Array:
    """``values[first, second]``, with the arithmetic on the positions done here and not in the program."""
    positions = np.ravel_multi_index((first, second), values.shape[:2])
    return jnp.asarray(values).reshape(-1, *values.shape[2:]).at[positions].get(wrap_negative_indices=False)
