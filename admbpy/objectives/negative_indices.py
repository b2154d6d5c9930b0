"""Warn of the negative indices that reach the objective or a report. Those that are masked out do no harm."""

from dataclasses import replace

import jax
import numpy as np

from admbpy.objectives.compiled import CompiledModel
from admbpy.objectives.graph import Data, Graph, joined
from admbpy.template.parameters import Parameters
from admbpy.template.wrapping import Wrap, find_wraps, redirected

_NUDGE = 0.05  # of each start's size: enough to make the elements of an array differ, and seldom enough to give NaN
_ROUNDING = 1e-11  # relative, between two programs that compute the same

_MESSAGE = (
    "An array of indices holds a negative one, which counts from the end: -1 takes the last element. pandas gives the "
    "code -1 to a blank or unseen group, and so does subtracting 1 from a 0. Mend or drop those rows, or leave them "
    "out with ad.where(index >= 0, x[index], 0.0). If it is meant, write index % len(x)."
)


def check_negative_indices(model: CompiledModel, table: Parameters) -> list[str]:
    """A warning for each line of the model whose results change when its negative indices are sent elsewhere."""
    trace = model.trace
    by_line: dict[str, list[Wrap]] = {}
    for wrap in find_wraps(trace.jaxpr, trace.constants, trace.filename):
        by_line.setdefault(wrap.line, []).append(wrap)
    in_loops = [line + _MESSAGE for line in trace.declared.wrapped_lines]
    if not by_line:
        return in_loops
    theta = _near_start(table)
    as_written = np.asarray(model.call("results", _results, theta))
    if not np.isfinite(as_written[0]):  # NaN would hide any change
        theta = np.where(table.random, theta, table.start)
        as_written = np.asarray(model.call("results", _results, theta))

    def matters(wraps: list[Wrap]) -> bool:
        other = CompiledModel(replace(trace, jaxpr=redirected(trace.jaxpr, wraps)), model.device, model.clock)
        results = other.with_data(model.data).call("results", _results, theta)
        return not np.allclose(results, as_written, rtol=_ROUNDING, atol=0, equal_nan=True)

    return in_loops + [line + _MESSAGE for line, wraps in by_line.items() if matters(wraps)]


def _near_start(table: Parameters) -> np.ndarray:
    """Inside the bounds. At the start itself all the groups are usually alike, so it matters little which is taken."""
    start = table.start
    room_above, room_below = table.upper - start, start - table.lower
    size = np.where(start == 0, 1, abs(start))
    step = np.where(room_above >= room_below, np.minimum(size, room_above), -np.minimum(size, room_below))
    return start + step * _NUDGE * np.random.default_rng(0).uniform(0.1, 1, len(start))


def _results(graph: Graph, theta: jax.Array, data: Data) -> jax.Array:
    """The objective, what each observation adds to it, and the reports."""
    terms, reports = graph.run(theta, data)
    added = joined(graph.pointwise(terms))
    return joined([added.sum(), added, reports])
