"""The random effects that have no density, such as the coefficients of a REML fit or the start of a random walk.

Integrating over a flat density gives a likelihood whose size depends on the effects' units, and which is that of only
the contrasts of the data that those effects cannot move. So two such likelihoods compare only if that part of the
model is the same, and a fit's settings keep enough of it to tell.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from admbpy.distributions import IntrinsicGMRF, RandomWalk
from admbpy.errors import ModelError
from admbpy.objectives.compiled import CompiledModel
from admbpy.objectives.graph import Data, EvaluatedTerm, Graph, joined
from admbpy.objectives.interface import FlatEffects
from admbpy.objectives.laplace.equations import Equations, abstract_like, abstract_vector
from admbpy.objectives.laplace.sparsity import TooDense, jacobian_pattern
from admbpy.objectives.sources import nll_terms_with_data, outputs_of, parameters_in
from admbpy.template.parameters import Parameters
from admbpy.template.trace import Trace

_LARGEST_DESIGN = 20_000_000  # cells: 160 MB
_MOST_COLUMNS = 500  # each costs two runs of the model
_NUDGE = 0.01  # of the estimates, to see whether the design depends on them
_ROUNDING = 1e-9  # relative


def flat_effects(model: CompiledModel, table: Parameters, theta: np.ndarray) -> FlatEffects | None:
    """``theta`` has the estimates and the modes. None if the model is too large to tell."""
    trace = model.trace
    terms, _ = jax.tree.unflatten(trace.outputs, range(len(trace.jaxpr.outvars)))
    likelihoods = _nll_likelihoods(trace, table)
    others = [i for i, term in enumerate(trace.declared.terms) if term.kind == "nll" and i not in likelihoods]
    # What an m.nll term says of an effect cannot be seen, so it is taken to be a density.
    candidates = table.random & ~parameters_in(trace, [atom for i in others for atom in outputs_of(trace, i)])
    densities = [(law, values) for law, values, _ in terms if law is not None and values is not None]
    try:
        in_values = _pattern(model, [values for _, values in densities])
        rows = np.concatenate([np.zeros(0, bool), *(_has_density(law, trace, values) for law, values in densities)])
        given = sparse.csr_array(in_values[rows][:, candidates])
        count = int(candidates.sum()) - (int(structural_rank(sparse.csr_matrix(given)) if given.nnz else 0))
        coefficients = candidates & (in_values.sum(0) == 0)
        # The first state of a series is no coefficient: it is in the density of the next, in the same array.
        in_series = np.zeros_like(coefficients)
        for where in table.layout.slices.values():
            in_series[where] = coefficients[where] & (candidates & ~coefficients)[where].any()
        if in_series.any():
            arguments = jax.tree.leaves([law for law, _ in densities])
            coefficients &= ~(in_series & (_pattern(model, arguments).sum(0) > 0))
    except TooDense:
        return None
    slopes, directions = _designs(model, table, theta, coefficients, likelihoods)
    names = [table.layout.names[i] for i in np.flatnonzero(coefficients)]
    return FlatEffects(count=count, coefficients=names, slopes=slopes, directions=directions)


def _nll_likelihoods(trace: Trace, table: Parameters) -> list[int]:
    """The ``m.nll`` terms that stand in place of ``m.observe``, beside other terms for the effects' densities."""
    if any(term.kind == "observe" for term in trace.declared.terms):
        return []
    with_data = nll_terms_with_data(trace)
    rest = [atom for i in range(len(trace.declared.terms)) if i not in with_data for atom in outputs_of(trace, i)]
    return with_data if (parameters_in(trace, rest) & table.random).any() else []


def _has_density(law: object, trace: Trace, values: int) -> np.ndarray:
    """For each of a term's values, by their position among the program's outputs."""
    has_density = np.ones(abstract_like(trace.jaxpr.outvars[values]).shape, bool)
    if isinstance(law, RandomWalk) and law.start is None:
        has_density[..., 0] = False
    if isinstance(law, IntrinsicGMRF):
        has_density[..., law._pinned()] = False
    return has_density.ravel()


def _pattern(model: CompiledModel, outputs: Sequence[int]) -> sparse.csr_array:
    """The elements of ``theta`` on which each element of these outputs of the program may depend."""
    if not outputs:
        return sparse.csr_array((0, model.size), dtype=bool)
    trace, shapes = model.trace, model.graph.shapes
    kept = sorted(set(outputs))
    program = Equations.of(trace.jaxpr).keeping(kept)
    ends = np.cumsum([block.entry.size for block in trace.declared.blocks])

    def change(theta: jax.Array, direction: jax.Array, constants: list[jax.Array]) -> jax.Array:
        def results(at: jax.Array) -> jax.Array:
            parts = [part.reshape(shape) for part, shape in zip(jnp.split(at, ends[:-1]), shapes, strict=True)]
            found = dict(zip(kept, program(constants, parts), strict=True))
            return joined([found[i] for i in outputs])

        return jax.jvp(results, (theta,), (direction,))[1]

    vector = abstract_vector(model.size)
    equations = Equations.traced(change, vector, vector, trace.constants).pruned()
    return jacobian_pattern(equations, linear_input=1, values=[None, None, *trace.constants])


def _designs(
    model: CompiledModel, table: Parameters, theta: np.ndarray, coefficients: np.ndarray, likelihoods: list[int]
) -> tuple[list[float] | None, list[float] | None]:
    """Summaries of the design matrix, and of its rows scaled to length 1. None for one that moves with the estimates.

    The design is how the coefficients move each prediction. A link function scales its rows, and does nothing else.
    """
    terms = model.trace.declared.terms
    sizes = [term.entry.size for term in terms]
    columns = np.flatnonzero(coefficients)
    if not 0 < len(columns) <= min(_MOST_COLUMNS, _LARGEST_DESIGN // max(sum(sizes), 1)):
        return None, None
    is_residual = np.repeat([i in likelihoods for i in range(len(terms))], sizes)

    def design_at(point: np.ndarray) -> np.ndarray:
        units = ((np.arange(len(theta)) == column).astype(float) for column in columns)
        design = np.column_stack([model.call("prediction change", _prediction_change, point, unit) for unit in units])
        # The slope of an m.nll term has the sign of its residual, which is taken out.
        first_entries = design[np.arange(len(design)), (design != 0).argmax(1)]
        return design * np.where(is_residual & (first_entries < 0), -1, 1)[:, None]

    nudge = _NUDGE * np.random.default_rng(0).uniform(0.1, 1, len(theta))
    try:
        here, nearby = design_at(theta), design_at(theta * (1 - nudge) + nudge * table.random)
    except ModelError:  # a function that has no forward derivative
        return None, None
    # The observations tell rows apart, whatever their order. Where there are none, the order has to.
    probe = np.concatenate([np.cos(np.arange(t.entry.size)) if t.values is None else t.values.ravel() for t in terms])
    probe = np.nan_to_num(probe)
    return _summary(here, nearby, probe), _summary(_unit_rows(here), _unit_rows(nearby), probe)


def _prediction_change(graph: Graph, theta: jax.Array, direction: jax.Array, data: Data) -> jax.Array:
    def predictions(at: jax.Array) -> jax.Array:
        return joined([_prediction(term) for term in graph.run(at, data).terms])

    return jax.jvp(predictions, (theta,), (direction,))[1]


def _prediction(term: EvaluatedTerm) -> jax.Array:
    """For each value that is present, the sum of its distribution's arguments. An ``m.nll`` term gives its values."""
    if term.distribution is None:
        return term.values
    shape = jnp.shape(term.values)
    total = jnp.zeros(shape)
    for argument in jax.tree.leaves(term.distribution):
        lengths = jnp.shape(argument)
        if len(lengths) <= len(shape) and all(a in (1, b) for a, b in zip(lengths[::-1], shape[::-1], strict=False)):
            total += jnp.broadcast_to(argument, shape)
    present = jnp.reshape(term.weight != 0, jnp.shape(term.weight) + (1,) * term.distribution.event_ndim)
    return jnp.where(present, total, 0.0)


def _unit_rows(design: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(design, axis=1, keepdims=True)
    return design / np.where(lengths > 0, lengths, 1)


def _summary(design: np.ndarray, nearby: np.ndarray, probe: np.ndarray) -> list[float] | None:
    """The log of the volume that the columns span, and the share of the probe's squares that lies in their span.

    A restricted likelihood depends on the design through that volume and span alone (so not on the order of the rows
    or columns, nor on centring a covariate). None if the design is another ``nearby``, or has too few rows.
    """
    is_usable = np.isfinite(design).all() and design.any(1).sum() >= design.shape[1]
    if not (is_usable and (abs(design - nearby) <= _ROUNDING * abs(design).max(0)).all()):
        return None
    basis, triangle = np.linalg.qr(design)
    heights = abs(np.diag(triangle))
    if not (heights > _ROUNDING * np.linalg.norm(design, axis=0)).all():
        return None
    probe = np.where(design.any(1), probe, 0)
    if probe.any():  # an intercept would otherwise explain nearly all of it
        probe = np.where(design.any(1), probe - probe[design.any(1)].mean(), 0)
    return [float(np.log(heights).sum()), float(np.square(probe @ basis).sum() / (probe @ probe or 1))]
