"""New data sets: drawn from a model's ``observe`` lines, or from the observations themselves."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.errors import InputError, ModelError, listing
from admbpy.objectives.batches import Batch, fastest_rows
from admbpy.objectives.graph import Data, Graph
from admbpy.objectives.job import Job
from admbpy.record.problems import Problem
from admbpy.studies.outliers import spoiled
from admbpy.studies.refits import CHEAP_MODEL, Changes
from admbpy.tape.replay import operations_in

_FEWEST_TO_RESAMPLE = 5  # observations in a term; with fewer there are hardly any distinct resamples
_BATCH_ROWS = 128

# Recognising observations among a model's other data.
_LARGEST_COMMON_NUMBER = 100  # a tape holds whole numbers up to this by chance, as ages, lengths and times
_FEWEST_MATCHING = 3  # distinct values, since fewer could agree by chance
_LONGEST_LAG = 4
_MOST_TRIMMED = 12  # values that the model may have dropped from the ends
_SAME_NUMBER = 1e-12  # relative: the rounding of a logarithm


def observed_terms(job: Job) -> list[int]:
    """The positions of the terms that hold observations. It is an error if there are none to redraw."""
    terms = job.declared.terms
    positions = [i for i, term in enumerate(terms) if term.kind == "observe" and term.count]
    if not positions:
        raise InputError(
            "This needs observations to draw again, but the model has no m.observe line: an m.nll term does not say "
            "what was observed, or its distribution. Write m.observe(name, values, distribution)."
        )
    return positions


def simulated_terms(job: Job) -> list[int]:
    positions = observed_terms(job)
    terms = job.declared.terms
    for i in positions:
        if terms[i].values is None:
            raise InputError(
                f"'{terms[i].entry.name}' cannot be simulated, because its values depend on parameters. "
                "Observe the data themselves, and put the prediction in the distribution."
            )
    return positions


def observation_shape(job: Job, position: int) -> tuple[int, ...]:
    """That of a term's values, less the axis along which a composition lies."""
    outputs = job.compiled.graph.outputs
    terms, _ = jax.tree.unflatten(outputs, range(outputs.num_leaves))
    distribution, _, _ = terms[position]
    shape = job.declared.terms[position].entry.shape
    return shape[: len(shape) - distribution.event_ndim]


def held_as_they_are(job: Job, theta: np.ndarray, *, simulating: bool) -> list[Problem]:
    """What a new data set does not renew, so that a study of it understates the uncertainty."""
    terms = job.declared.terms
    messages = []
    if raw := list(dict.fromkeys(term.entry.name for term in terms if term.kind == "nll")):
        messages.append(f"Any data in m.nll terms are not drawn again: {listing(raw)}.")
    if priors := _priors_on_parameters(job):
        messages.append(f"Priors pull every refit the same way, so the spread is too small: {listing(priors)}.")
    if job.objective.with_new_effects(theta, 0) is None:
        messages.append("The random effects are held at their modes, since no m.prior says how to draw them.")
    observed = [terms[i] for i in observed_terms(job)]
    if reused := reused_terms(job):
        messages.append(
            f"The model also computes with the observations of {listing(reused)}, as a lag or an analytic q does, and "
            "there they are not drawn again. If that stands for a parameter, the spread is too small: declare it."
        )
    if simulating:
        if names := [term.entry.name for term in observed if term.weighted]:
            messages.append(f"Weights are kept in the refits, but the simulation ignores them: {listing(names)}.")
    elif few := [term.entry.name for term in observed if term.count < _FEWEST_TO_RESAMPLE]:
        messages.append(
            f"Resampling says little of a term with fewer than {_FEWEST_TO_RESAMPLE} observations: {listing(few)}."
        )
    return [Problem("not_redrawn", [], message) for message in messages]


def reused_terms(job: Job) -> list[str]:
    """The names of the terms whose observations the model also computes with."""
    observed = (job.declared.terms[i] for i in observed_terms(job))
    trace = job.compiled.trace
    has_tape = any(map(operations_in, trace.jaxpr.eqns))
    tests = (_reused, _reused_in_any_order) if has_tape else (_reused,)
    return [term.entry.name for term in observed if any(test(term.values, trace.constants) for test in tests)]


def _priors_on_parameters(job: Job) -> list[str]:
    terms = zip(job.declared.terms, job.objective.terms_of_effects(), strict=True)
    return list(dict.fromkeys(term.entry.name for term, of_effects in terms if term.kind == "prior" and not of_effects))


def _reused(values: np.ndarray | None, constants: list[np.ndarray]) -> bool:
    """Whether the program holds these values or their logarithms in order, but for a few at the ends."""
    if values is None:
        return False
    values = values[np.isfinite(values)]
    if len(np.unique(values)) < _FEWEST_MATCHING:
        return False
    shortest_match = max(len(values) - _MOST_TRIMMED, len(values) / 2, _FEWEST_MATCHING)
    with np.errstate(all="ignore"):
        forms = values, np.log(values), np.exp(values)
    for constant in constants:
        if constant.dtype.kind == "f" and constant.size >= len(values) / 2:
            constant = constant[np.isfinite(constant)]
            for form, lag in itertools.product(forms, range(-_LONGEST_LAG, _LONGEST_LAG + 1)):
                a, b = form[max(lag, 0) :], constant[max(-lag, 0) :]
                n = min(len(a), len(b))
                if n >= shortest_match and np.allclose(a[:n], b[:n], rtol=_SAME_NUMBER, atol=0):
                    return True
    return False


def _reused_in_any_order(values: np.ndarray | None, constants: list[np.ndarray]) -> bool:
    """The same for a tape, which holds each number once, in no order and perhaps with its sign changed."""
    if values is None:
        return False
    values = np.unique(values[np.isfinite(values)])
    values = values[(values % 1 != 0) | (np.abs(values) > _LARGEST_COMMON_NUMBER)]
    shortest_match = max(len(values) - _MOST_TRIMMED, len(values) / 2, _FEWEST_MATCHING)
    held = np.sort(np.abs(np.concatenate([[0.0], *(array.ravel() for array in constants if array.dtype.kind == "f")])))
    with np.errstate(all="ignore"):
        forms = np.abs([values, np.log(values), np.exp(values)])
    first, last = (np.searchsorted(held, forms * (1 + side * _SAME_NUMBER)) for side in (-1, 1))
    return bool((np.count_nonzero(last > first, axis=1) >= shortest_match).any())


def keys(seed: int, replicates: np.ndarray) -> np.ndarray:
    """Random keys that depend only on the seed and each replicate's number, however the work is divided."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed must be a whole number that is not negative, but it is {seed}.")
    mixed = np.random.SeedSequence(seed).generate_state(1)[0]
    return np.column_stack([np.full(len(replicates), mixed), replicates]).astype(np.uint32)


def draw(
    graph: Graph, theta: jax.Array, key: jax.Array, outliers: jax.Array | None, data: Data
) -> dict[int, jax.Array]:
    """New values for each observed term, by its position. ``outliers`` is None, or their share and size."""
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    drawn = {}
    for i, term in enumerate(graph.run(theta, data).terms):
        if not graph.terms[i].is_observed:
            continue
        distribution = term.require_distribution().given(term.values)
        try:
            sample = distribution.sample(jax.random.fold_in(key, i), jnp.shape(term.values))
            drawn[i] = distribution._like(sample, term.values)
            if outliers is not None:
                outlier_key = jax.random.fold_in(key, len(graph.terms) + i)
                drawn[i] = spoiled(distribution, drawn[i], outlier_key, *outliers)
        except NotImplementedError as error:
            raise ModelError(f"{error} That is needed to simulate.") from None
    return drawn


def simulated(
    job: Job, theta: np.ndarray, seed: int, numbers: np.ndarray, outliers: tuple[float, float] | None = None
) -> tuple[np.ndarray, Changes]:
    """Each replicate's parameters, with random effects of its own, and its observations."""
    thetas = np.tile(theta, (len(numbers), 1))
    own = keys(seed, numbers)
    for row, (high, low) in enumerate(own.tolist()):
        effects = job.objective.with_new_effects(theta, (high << 31) + low)
        thetas[row] = theta if effects is None else effects
    size = 1 if job.compiled.graph.cost > CHEAP_MODEL else fastest_rows(job.compiled, _BATCH_ROWS)
    batch = Batch(job.compiled, ("draw", outliers is None), draw, size)
    drawn = batch(thetas, own, None if outliers is None else np.tile(np.array(outliers, float), (len(numbers), 1)))
    return thetas, {i: {"values": np.asarray(values)} for i, values in drawn.items()}


def resampled(job: Job, seed: int, numbers: np.ndarray) -> Changes:
    """Each term's observations, drawn with replacement. One that is drawn twice has twice its weight."""
    generators = [np.random.Generator(np.random.Philox(key=key)) for key in keys(seed, numbers).astype(np.uint64)]
    changes: Changes = {}
    for i in observed_terms(job):
        term = job.declared.terms[i]
        rows = observation_shape(job, i)
        size = int(np.prod(rows))
        present = np.arange(size) if term.present is None else np.flatnonzero(term.present)
        picks = (present[generator.integers(len(present), size=len(present))] for generator in generators)
        counts = np.array([np.bincount(picked, minlength=size) for picked in picks])
        stand_in = np.where(counts > 0, np.arange(size), np.argmax(counts > 0, axis=1)[:, None]).reshape(-1, *rows)
        counts = counts.reshape(-1, *rows)
        weight = np.where(counts > 0, counts * (1.0 if term.weight is None else term.weight), 0.0)
        changes[i] = {"weight": weight, "stand_in": stand_in}
    return changes


def simulate(job: Job, theta: np.ndarray, n: int | None, seed: int) -> dict[str, np.ndarray]:
    positions = simulated_terms(job)
    count = 1 if n is None else n
    if count < 1:
        raise InputError(f"The number of data sets must be 1 or more, not {n}.")
    _, drawn = simulated(job, theta, seed, np.arange(count))
    by_name: dict[str, list[np.ndarray]] = {}
    for i in positions:
        term, values = job.declared.terms[i], drawn[i]["values"]
        if term.present is not None:
            values[:, ~term.present] = np.nan
        by_name.setdefault(term.entry.name, []).append(values)
    joined = {
        name: parts[0] if len(parts) == 1 else np.hstack([part.reshape(count, -1) for part in parts])
        for name, parts in by_name.items()
    }
    return {name: values[0] if n is None else values for name, values in joined.items()}
