"""Each observation beside what the model expects of it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.objectives.compiled import CompiledModel
from admbpy.objectives.graph import Data, Graph

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ["term", "label", "observed", "expected", "residual", "pearson", "quantile", "outlier_probability"]
_LABELS = ["term", "label"]
_NUMBERS = ["observed", "expected", "residual", "pearson", "cdf_lower", "cdf_upper", "outlier_probability"]
_SMALLEST_TAIL = 1e-16  # a CDF cannot tell values nearer to 1 than this apart, so both tails are cut at 8.2


class _Expectation(NamedTuple):
    """For each cell of one term."""

    observed: jax.Array
    mean: jax.Array
    sd: jax.Array
    cdf_lower: jax.Array
    cdf_upper: jax.Array
    outlier_probability: jax.Array


def _expectations(graph: Graph, theta: jax.Array, data: Data) -> list[_Expectation | None]:
    """None for a term that is not observed."""
    expectations: list[_Expectation | None] = []
    for key, term in zip(graph.terms, graph.run(theta, data).terms, strict=True):
        if not key.is_observed:
            expectations.append(None)
            continue
        values = term.values
        distribution = term.require_distribution().given(values)
        mean, sd = _or_unknown(distribution.moments)
        if distribution.event_ndim and distribution.discrete:  # counts of n, put on the scale of the observations
            scale = values.sum(-1, keepdims=True) / jnp.sum(mean, -1, keepdims=True)
            mean, sd = mean * scale, sd * scale
        outlier = distribution.outlier_probability(values)
        columns = (
            values,
            mean,
            sd,
            *_or_unknown(partial(distribution.cdf_interval, values)),
            np.nan if outlier is None else outlier,
        )
        expectations.append(_Expectation(*(jnp.broadcast_to(column, values.shape) for column in columns)))
    return expectations


def _or_unknown(method: Callable[[], tuple[jax.Array, jax.Array]]) -> tuple[jax.Array, jax.Array]:
    """A user's distribution need have only a density. The columns that need more are then NaN."""
    try:
        return method()
    except NotImplementedError:
        return jnp.array(np.nan), jnp.array(np.nan)


def residual_table_on_demand(model: CompiledModel, theta: np.ndarray) -> Callable[[], pd.DataFrame]:
    """Computes the table when it is first asked for, with the distributions as they are at this moment."""
    model.trace_ahead("residuals", _expectations, theta)
    return cache(partial(residual_table, model, theta))


def residual_table(model: CompiledModel, theta: np.ndarray) -> pd.DataFrame:
    """One row for each observation, or cell of a composition, that is not missing.

    ``quantile`` is uniform within each step of a discrete CDF until ``Fit.residuals`` draws its place there, so the
    table holds the two ends of the step instead.
    """
    import pandas as pd

    frames = []
    expectations = model.call("residuals", _expectations, theta)
    for term, expectation in zip(model.trace.declared.terms, expectations, strict=True):
        if expectation is None:
            continue
        observed, expected, sd, lower, upper, outlier = (np.ravel(column) for column in expectation)
        with np.errstate(all="ignore"):
            frame = pd.DataFrame(
                {
                    "term": term.entry.name,
                    "label": term.entry.labels,
                    "observed": observed,
                    "expected": expected,
                    "residual": observed - expected,
                    "pearson": (observed - expected) / sd,
                    "cdf_lower": lower,
                    "cdf_upper": upper,
                    "outlier_probability": outlier,
                }
            )
        if term.present is not None:
            cells_in_observation = len(frame) // term.present.size
            frame = frame[np.repeat(term.present.ravel(), cells_in_observation)]
        frames.append(frame.dropna(subset="observed"))  # a row may have gaps
    if not frames:
        return pd.DataFrame(columns=[*_LABELS, *_NUMBERS]).astype(dict.fromkeys(_NUMBERS, float))
    return pd.concat(frames, ignore_index=True)


def with_quantiles(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Randomised quantile residuals (Dunn and Smyth 1996), which are standard normal if the model is right."""
    from scipy.special import ndtri

    place = np.random.default_rng(seed).uniform(size=len(table))
    probability = table["cdf_lower"] + place * (table["cdf_upper"] - table["cdf_lower"])
    quantile = ndtri(np.clip(probability.to_numpy(), _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))
    return table.assign(quantile=quantile)[COLUMNS]
