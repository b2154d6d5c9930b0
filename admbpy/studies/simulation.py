"""New observations drawn from a model's ``observe`` lines."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.engine.batches import Batch, fastest_rows
from admbpy.engine.graph import Data, Graph
from admbpy.engine.job import Job
from admbpy.errors import InputError, ModelError


def observed_terms(job: Job) -> list[int]:
    """The positions of the terms that hold observations. It is an error if there are none to redraw."""
    terms = job.surface.trace.record.terms
    positions = [i for i, term in enumerate(terms) if term.kind == "observe" and term.count]
    if not positions:
        raise InputError(
            "This needs observations to draw again, but the model has no m.observe line: an m.nll term does not say "
            "what was observed, or its distribution. Write m.observe(name, values, distribution)."
        )
    return positions


def simulated_terms(job: Job) -> list[int]:
    positions, terms = observed_terms(job), job.surface.trace.record.terms
    for i in positions:
        if terms[i].values is None:
            raise InputError(
                f"'{terms[i].entry.name}' cannot be simulated, because its values depend on parameters. "
                "Observe the data themselves, and put the prediction in the distribution."
            )
    return positions


def keys(seed: int, replicates: np.ndarray) -> np.ndarray:
    """Random keys that depend only on the seed and each replicate's number, however the work is divided."""
    if seed < 0:
        raise InputError(f"The seed cannot be negative, but it is {seed}.")
    mixed = np.random.SeedSequence(seed).generate_state(1)[0]
    return np.column_stack([np.full(len(replicates), mixed), replicates]).astype(np.uint32)


def draw(graph: Graph, theta: Any, key: Any, data: Data) -> dict[int, Any]:
    """New values for each observed term, by its position."""
    key, drawn = jax.random.wrap_key_data(key, impl="threefry2x32"), {}
    for i, ((kind, _, used), term) in enumerate(zip(graph.terms, graph.run(theta, data)[0], strict=True)):
        if kind == "observe" and used:
            law = term.distribution.given(term.values)
            try:
                drawn[i] = law.like(law.sample(jax.random.fold_in(key, i), jnp.shape(term.values)), term.values)
            except NotImplementedError as error:
                raise ModelError(f"{error} That is needed to simulate.") from None
    return drawn


def simulate(job: Job, theta: np.ndarray, n: int | None, seed: int) -> dict[str, Any]:
    positions, surface, count = simulated_terms(job), job.surface, 1 if n is None else n
    if count < 1:
        raise InputError(f"The number of data sets must be 1 or more, not {n}.")
    batch = Batch(surface, "draw", draw, fastest_rows(surface, min(count, 256)))
    drawn = batch(np.tile(theta, (count, 1)), keys(seed, np.arange(count)))
    by_name: dict[str, list[np.ndarray]] = {}
    for i in positions:
        term = surface.trace.record.terms[i]
        if term.present is not None:
            drawn[i][:, ~term.present] = np.nan
        by_name.setdefault(term.entry.name, []).append(drawn[i])
    joined = {
        name: parts[0] if len(parts) == 1 else np.hstack([part.reshape(count, -1) for part in parts])
        for name, parts in by_name.items()
    }
    return {name: values[0] if n is None else values for name, values in joined.items()}
