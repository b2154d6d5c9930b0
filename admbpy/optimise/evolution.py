"""A global search before the local one: the CMA evolution strategy (Hansen 2016), one batch for each generation."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from admbpy.engine.batches import Batch, rows_that_fit, value_only
from admbpy.optimise.descent import MANY, Walk

_POPULATION = 64
_GENERATIONS = 150  # it has only to find the right valley


def evolve(walk: Walk, seed: int) -> None:
    """Moves the walk to the best point that it meets."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # cma warns of flat objectives and of its optional plotting
        _evolve(walk, np.random.default_rng(seed))


def _values(surface: Any) -> Callable[[np.ndarray], np.ndarray]:
    if hasattr(surface, "joint"):  # each row has an inner problem of its own
        return lambda thetas: np.array([surface.value(theta) for theta in thetas])
    return Batch(surface, "value", value_only, rows_that_fit(surface, _POPULATION))


def _evolve(walk: Walk, rng: np.random.Generator) -> None:
    import cma

    chart = walk.chart(logarithmic=True)
    if not chart.size:
        return
    values = _values(walk.surface)
    span = chart.upper - chart.lower
    # Few coordinates can be searched widely. Among many, wide samples are all bad and teach nothing.
    spread = np.where(chart.logs, 1, np.where(np.isfinite(span), span / 3, 2 * np.maximum(abs(chart.x0), 1)))
    spread = np.minimum(spread, span) * min(1, (4 / chart.size) ** 0.5)
    settings = {
        "popsize": _POPULATION,
        "randn": lambda *shape: rng.standard_normal(shape),
        "seed": np.nan,  # leaves NumPy's global generator alone
        "verbose": -9,
        "verb_log": 0,
        "CMA_diagonal": chart.size > MANY,
        "tolfun": 1e-4,
    }
    strategy = cma.CMAEvolutionStrategy(np.zeros(max(chart.size, 2)), 1.0, settings)
    for generation in range(_GENERATIONS):
        asked = strategy.ask()
        wanted = chart.x0 + np.array(asked)[:, : chart.size] * spread
        x = np.clip(wanted, chart.lower, chart.upper)
        thetas = chart.theta(x)
        found = values(thetas)
        found = np.where(np.isfinite(found) & chart.feasible(thetas), found, np.inf)
        best = int(np.argmin(found))
        if found[best] < walk.value and np.isfinite(walk.at(chart, x[best]).gradient).all():
            walk.move(chart, x[best], float(found[best]))
        if walk.progress:
            walk.progress("global search", (generation + 1) * _POPULATION, walk.value, np.nan)
        # Only ranks matter to the strategy. A sample outside the bounds ranks lower the farther out it is.
        outside = np.square((wanted - x) / spread).sum(1)
        finite = found[np.isfinite(found)]
        scale = float(np.median(finite) - finite.min()) if finite.size else 1.0
        worst = finite.max(initial=walk.value) + scale + 1
        strategy.tell(asked, (np.minimum(found, worst) + scale * outside).tolist())
        if strategy.stop():
            return
