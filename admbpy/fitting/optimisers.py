"""Choose the optimiser that suits a problem's size, and hand what one phase has learnt to the next."""

from typing import NamedTuple

import numpy as np

from admbpy.fitting import large_trust_region, lbfgs, trust_region
from admbpy.fitting import tolerances as tol
from admbpy.fitting.descent import Box, Descent, Function
from admbpy.fitting.transform import Transform


class Learnt(NamedTuple):
    """The metric of each row where a phase ended, and the coordinates that it is in."""

    transform: Transform
    metric: np.ndarray


def is_large(transform: Transform) -> bool:
    """Whether it is for ``large_trust_region``. The early phases of a large model are, unless they are tiny."""
    table = transform.table
    not_yet_active = int(np.count_nonzero(table.active(table.last_phase) & ~transform.active))
    if not tol.MAX_COORDINATES_FOR_FIRST_HESSIAN < transform.size <= tol.MAX_DENSE_COORDINATES:
        return False
    return transform.size + not_yet_active > tol.MAX_INVERTED_COORDINATES


def minimise(
    function: Function,
    x: np.ndarray,
    box: Box,
    *,
    tolerance: float,
    iterations: int,
    metric: np.ndarray | None = None,
    rough: bool = False,
    large: bool,
) -> Descent:
    """From each row of ``x``; see ``trust_region.minimise``. The rows of a ``large`` problem go one after another.

    For a ``rough`` start, ``metric`` is from ``carried_over``, and only a large problem uses it.
    """
    count, size = x.shape
    if size > tol.MAX_DENSE_COORDINATES and (rough or metric is None):
        return lbfgs.minimise(function, x, box, tolerance=tolerance, iterations=iterations)
    if not large and size <= tol.MAX_DENSE_COORDINATES:
        metric = None if rough else metric
        return trust_region.minimise(
            function, x, box, tolerance=tolerance, iterations=iterations, metric=metric, rough=rough
        )
    metrics = [None] * count if metric is None else np.broadcast_to(metric, (count, size, size))
    ends = [
        large_trust_region.minimise(
            _one_row(function, row), x[[row]], box, tolerance=tolerance, iterations=iterations, metric=own, rough=rough
        )
        for row, own in enumerate(metrics)
    ]
    return ends[0] if count == 1 else Descent(*(np.concatenate(parts) for parts in zip(*ends, strict=True)))


def _one_row(function: Function, row: int) -> Function:
    rows = np.array([row])
    return lambda points, _: function(points, rows)


def carried_over(learnt: Learnt | None, transform: Transform) -> np.ndarray | None:
    """The learnt metrics in the next phase's coordinates, with zeros for those that are new.

    BFGS takes about one iteration to learn each direction, so in a large problem this saves most of a phase.
    """
    if learnt is None or not learnt.metric.size or not is_large(transform):
        return None
    before = learnt.transform
    _, here, there = np.intersect1d(transform.leads, before.leads, return_indices=True)
    same = (transform.logs[here] == before.logs[there]) & (transform.scale[here] == before.scale[there])
    # A logarithm that has become linear has next to the same unit, since a linear one's is about its value.
    same |= before.logs[there] & ~transform.logs[here] & (abs(transform.x0[here]) > 0.5) & (before.scale[there] > 0)
    here, there = here[same], there[same]
    metric = np.zeros((len(learnt.metric), transform.size, transform.size))
    metric[:, here[:, None], here] = learnt.metric[:, there[:, None], there]
    return metric


def early_tolerance(transform: Transform) -> float:
    """The decrement at which a phase that only prepares the next one ends."""
    return tol.LARGE_EARLY_DECREMENT if is_large(transform) else tol.EARLY_DECREMENT
