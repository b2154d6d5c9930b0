"""Where a model's time goes, on one device."""

import itertools
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypedDict

import jax
import numpy as np

from admbpy.fitting import hessian
from admbpy.fitting.search import Search
from admbpy.objectives.batches import Batch, fastest_rows
from admbpy.objectives.compiled import evaluation
from admbpy.objectives.diagnosis import check_start
from admbpy.objectives.graph import Data, Graph
from admbpy.objectives.job import Job

# Each stage is repeated for this long, or this often, and the median is taken.
_SECONDS_PER_STAGE = 0.5
_MOST_REPEATS = 1000
_MOST_BATCH_ROWS = 256
_FEWEST_TIMED_ROWS = 32
_RELATIVE_STEP = 1e-4  # between the points at which a gradient is timed, as near the end of a search
_ABSOLUTE_STEP = 1e-7  # so that a coordinate of zero moves too
_TRACED_CALLS = 5  # of each program, in a profiler's trace


class Timings(TypedDict):
    device: str
    n_parameters: int
    batch_size: int
    seconds: dict[str, float]
    peak_memory_mb: float | None
    peak_device_memory_mb: float | None


def _median(function: Callable[[], object]) -> float:
    times: list[float] = []
    while sum(times) < _SECONDS_PER_STAGE and len(times) < _MOST_REPEATS:
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def timings(job: Job) -> Timings:
    """At the start. Builds are timed with the persistent cache off. A batch is of the joint objective, as in MCMC."""
    objective = job.objective
    theta = job.parameters.start
    clock = job.clock
    search = Search(job, theta)
    transform = search.transform(logarithmic=False)
    batch = Batch(job.compiled, "evaluation", evaluation, fastest_rows(job.compiled, _MOST_BATCH_ROWS))
    rows = np.tile(theta, (max(batch.size, _FEWEST_TIMED_ROWS) // batch.size * batch.size, 1))
    seconds = {"trace": clock.compiling}

    def build(name: str, first_call: Callable[[], object]) -> None:
        before = clock.compiling
        first_call()
        seconds[name] = clock.compiling - before

    build("compile", lambda: check_start(objective, job, theta, search.active))
    # Random effects have their modes remembered, so each call goes a small step from the last.
    steps = (transform.clip(transform.x0 * (1 + _RELATIVE_STEP * k) + _ABSOLUTE_STEP * k) for k in itertools.count(1))
    points = map(transform.theta, steps) if objective.has_random_effects else itertools.repeat(theta)
    seconds["gradient"] = _median(lambda: objective.at(next(points)))
    with np.errstate(all="ignore"):
        seconds["hessian"] = _median(
            lambda: hessian.by_differences(objective, transform, search.at(transform, transform.x0))
        )
        if not objective.has_random_effects:
            build("compile_exact_hessian", lambda: objective.compiled.derivative(theta, theta))
            seconds["exact_hessian"] = _median(lambda: hessian.exact(objective.compiled, transform, transform.x0))
    build("compile_batch", lambda: batch(rows))
    seconds["batched_gradient"] = _median(lambda: batch(rows)) / len(rows)
    on_device = (job.device.memory_stats() or {}).get("peak_bytes_in_use")
    return {
        "device": f"{job.device.platform} ({job.device.device_kind})",
        "n_parameters": transform.size,
        "batch_size": batch.size,
        "seconds": seconds,
        "peak_memory_mb": _peak_megabytes(),
        "peak_device_memory_mb": on_device and on_device / 2**20,
    }


def _peak_megabytes() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _component_gradient(index: int, graph: Graph, theta: jax.Array, data: Data) -> jax.Array:
    return jax.grad(lambda at: graph.components_at(at, data)[0][index])(theta)


def write_trace(job: Job, folder: Path) -> None:
    """The whole gradient, then that of each component alone under its name, since XLA fuses the terms together."""
    objective, theta = job.compiled, job.parameters.start
    calls: dict[str, Callable[[], object]] = {"objective and gradient": partial(objective.at, theta)}
    for i, name in enumerate(objective.components):
        calls[name] = partial(objective.call, ("component", i), partial(_component_gradient, i), theta)
    for call in calls.values():
        call()
    with jax.profiler.trace(folder, create_perfetto_trace=True):
        for name, call in calls.items():
            for _ in range(_TRACED_CALLS):
                with jax.profiler.TraceAnnotation(name):
                    jax.block_until_ready(call())
