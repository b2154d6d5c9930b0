"""Say why an objective or its gradient is not finite at the start, or its Hessian at the end."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.distributions import GMRF
from admbpy.errors import InputError, ModelError, listing
from admbpy.maths.hints import solver_hints
from admbpy.objectives.compiled import CompiledModel, Point
from admbpy.objectives.culprits import Culprit, find_culprit
from admbpy.objectives.graph import Data, Graph
from admbpy.objectives.interface import ObjectiveFunction
from admbpy.objectives.job import Job, gaps_in
from admbpy.objectives.sources import outputs_of, parameters_in
from admbpy.template.labels import Layout
from admbpy.template.parameters import Parameters

_NEARBY = 1e-4  # of a parameter's size: about as far as the differences for a Hessian reach

_UNTAKEN_BRANCH = (
    "The branch that jnp.where does not take has no finite derivative, and that spoils the one that it does take. "
    "Write ad.where in its place."
)
_ZERO_POWER = "Look for a root or a fractional power of zero."


class _Fault(NamedTuple):
    """The first place that is not finite, as far as it is known."""

    term: int | None = None
    observation: int | None = None


def check_start(objective: ObjectiveFunction, job: Job, theta: np.ndarray, active: np.ndarray) -> Point:
    """The point at ``theta``, or an error that names the term, the observation and the parameters."""
    table = job.parameters
    _check_precisions(objective.compiled, theta)
    point = objective.at(theta)
    broken = active & ~np.isfinite(point.gradient)
    if np.isfinite(point.value) and not broken.any():
        return point
    # The joint objective is looked at first, since a fault there can be traced to its term.
    if not np.isfinite(point.value):
        examiner = objective.compiled.trace.declared.examiner
        if examiner is not None and (found := examiner.why_not_finite(theta)):
            raise InputError(f"The objective is not finite at the start.\n{found}")
        _check_joint(objective.compiled, job, theta, table.random)
        failure = objective.latest_inner_failure()
        _check_inner_hessian(objective.compiled, table, theta)
        cause = failure.cause if failure else "the Laplace approximation is not finite there."
        raise InputError(f"At the start, the modes of the random effects are not found: {cause}")
    _check_joint(objective.compiled, job, objective.with_modes(theta), broken)
    names = listing(table.layout.names[i] for i in np.flatnonzero(broken))
    culprit = find_culprit(objective.compiled, objective.with_modes(theta), broken | table.random, order=3, term=None)
    raise InputError(
        f"{culprit.line}The gradient is not finite at the start, in {names}{_term_of(objective.compiled, culprit)}. "
        f"With random effects it needs third derivatives. {_advice(culprit)}"
    )


def why_no_hessian(objective: ObjectiveFunction, table: Parameters, theta: np.ndarray, active: np.ndarray) -> str:
    """The message for second derivatives that are not finite, with the parameters, the term and the model's line."""
    model = objective.compiled
    moved = active | table.random
    at_modes = objective.with_modes(theta)
    message = "The second derivatives are not finite where the search ended"
    broken = _without_curvature(model, at_modes, moved)
    if broken.any():
        culprit = find_culprit(model, at_modes, moved, order=2, term=None)
        values = _values(table.layout, at_modes, broken)
        return f"{culprit.line}{message}{_term_of(model, culprit)}. Parameters involved: {values}. {_advice(culprit)}"
    broken = _at_an_edge(objective, table, theta, active)
    if broken.any():
        return f"{message}: the objective or its gradient is not finite next to {_values(table.layout, theta, broken)}."
    return f"{message}."


def _at_an_edge(objective: ObjectiveFunction, table: Parameters, theta: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The parameters in which a small step, within the bounds, leads to a gradient that is not finite."""
    broken = np.zeros_like(active)
    for i in np.flatnonzero(active):
        nearby = np.tile(theta, (2, 1))
        nearby[:, i] += np.array([-1, 1]) * _NEARBY * (abs(theta[i]) or 1)
        points = objective.each(np.clip(nearby, table.lower, table.upper))
        broken[i] = not (np.isfinite(points.value).all() and np.isfinite(points.gradient[:, active]).all())
    return broken


def _values(layout: Layout, theta: np.ndarray, elements: np.ndarray) -> str:
    return listing(f"{layout.names[i]} = {theta[i]:g}" for i in np.flatnonzero(elements))


def _term_of(model: CompiledModel, culprit: Culprit) -> str:
    return "" if culprit.term is None else f", in the term '{model.trace.declared.terms[culprit.term].entry.name}'"


def _advice(culprit: Culprit) -> str:
    return _UNTAKEN_BRANCH if culprit.in_untaken_branch else _ZERO_POWER


def _check_precisions(model: CompiledModel, theta: np.ndarray) -> None:
    """Raise unless every GMRF's precision is positive definite. Rounding can give a singular one a finite density."""
    outputs = model.trace.outputs
    terms, _ = jax.tree.unflatten(outputs, range(outputs.num_leaves))
    fields = [
        (term, field) for term, parts in zip(model.trace.declared.terms, terms, strict=True) for field in _fields(parts)
    ]
    if not fields:
        return
    from admbpy.sparse.precision import INTRINSIC  # SciPy's sparse matrices are slow to import

    for (term, field), entries in zip(fields, model.call("precisions", _precisions, theta), strict=True):
        if np.isfinite(entries).all() and not field._matrix.is_positive_definite(np.asarray(entries)):
            raise InputError(
                f"The objective is not finite at the start, in the term '{term.entry.name}': the precision matrix of "
                f"its GMRF is singular, or not positive definite. Check the starts of its weights. {INTRINSIC}"
            )


def _fields(terms: object) -> list[GMRF]:
    """The GMRFs in some terms, those that are axes of a Separable too."""
    return [leaf for leaf in jax.tree.leaves(terms, lambda part: isinstance(part, GMRF)) if isinstance(leaf, GMRF)]


def _precisions(graph: Graph, theta: jax.Array, data: Data) -> list[jax.Array]:
    return [field._entries() for field in _fields(graph.run(theta, data).terms)]


def _check_inner_hessian(model: CompiledModel, table: Parameters, theta: np.ndarray) -> None:
    """Raise if the second derivatives in the random effects are not finite at their starts."""
    broken = _without_curvature(model, theta, table.random)
    if broken.any():
        culprit = find_culprit(model, theta, table.random, order=2, term=None)
        raise InputError(
            f"{culprit.line}At the start, the modes of the random effects are not found: the second derivatives are "
            f"not finite{_term_of(model, culprit)}, at {_values(table.layout, theta, broken)}. {_advice(culprit)}"
        )


def _without_curvature(model: CompiledModel, theta: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Those of the ``moved`` elements in which the joint objective's second derivatives are not finite."""
    if np.isfinite(theta).all():
        with contextlib.suppress(ModelError):  # some functions have no second derivative
            return moved & ~np.isfinite(model.derivative(theta, moved.astype(float)).gradient)
    return np.zeros_like(moved)


def _check_joint(model: CompiledModel, job: Job, theta: np.ndarray, needed: np.ndarray) -> None:
    """Raise unless the joint objective is finite, and so is its gradient in the ``needed`` elements."""
    point = model.at(theta)
    broken = needed & ~np.isfinite(point.gradient)
    if np.isfinite(point.value) and not broken.any():
        return
    culprit = Culprit()
    if np.isfinite(point.value):
        fault = _gradient_fault(model, theta, int(np.argmax(broken)))
        culprit = find_culprit(model, theta, broken, order=1, term=fault.term)
        subject = f"{culprit.line}The gradient"
        involved = broken
    else:
        fault = _first_fault([np.ravel(added) for added in model.call("pointwise", _pointwise, theta)])
        terms = model.trace.declared.terms
        line = "" if fault.term is None else job.line_at_fault(model, terms[fault.term].entry.name, theta)
        subject = f"{line}The objective is {float(point.value)}, which"
        involved = parameters_in(model.trace, outputs_of(model.trace, fault.term))
    message = f"{subject} is not finite at the start{_place(model, theta, fault)}"
    message += f". Parameters involved: {_values(job.parameters.layout, theta, involved)}." if involved.any() else "."
    advice = gaps_in(model.trace) if model.trace.gaps else "Look for a log, root or division of zero or less."
    if culprit.in_untaken_branch:
        advice = f"{_UNTAKEN_BRANCH} {advice}" if model.trace.gaps else _UNTAKEN_BRANCH
    raise InputError(f"{message} {advice}{solver_hints(model.trace.jaxpr)}")


def _place(model: CompiledModel, theta: np.ndarray, fault: _Fault) -> str:
    """The clauses that name the term and the observation."""
    if fault.term is None:
        return ""
    term = model.trace.declared.terms[fault.term]
    text = f", in the term '{term.entry.name}'"
    if fault.observation is not None and term.entry.shape:
        n_observations = np.size(model.call("pointwise", _pointwise, theta)[fault.term])
        cells_in_observation = term.entry.size // n_observations
        text += f", first at observation [{term.entry.labels[fault.observation * cells_in_observation]}]"
        if term.values is not None and cells_in_observation == 1:
            text += f" = {term.values.flat[fault.observation]:g}"
    return text


def _pointwise(graph: Graph, theta: jax.Array, data: Data) -> list[jax.Array]:
    return graph.pointwise(graph.run(theta, data).terms)


def _pointwise_derivative(graph: Graph, theta: jax.Array, direction: jax.Array, data: Data) -> list[jax.Array]:
    def as_floats(at: jax.Array) -> list[jax.Array]:
        return [jnp.asarray(added, float) for added in _pointwise(graph, at, data)]

    return jax.jvp(as_floats, (theta,), (direction,))[1]


def _term_gradients(graph: Graph, theta: jax.Array, data: Data) -> list[jax.Array]:
    def total(at: jax.Array, term: int) -> jax.Array:
        return jnp.sum(_pointwise(graph, at, data)[term], dtype=float)

    return [jax.grad(total)(theta, term) for term in range(len(graph.terms))]


def _first_fault(by_term: list[np.ndarray]) -> _Fault:
    for term, array in enumerate(by_term):
        if not np.isfinite(array).all():
            return _Fault(term, int(np.argmin(np.isfinite(array))))
    return _Fault()


def _gradient_fault(model: CompiledModel, theta: np.ndarray, element: int) -> _Fault:
    """Where the derivative in this element of ``theta`` is not finite."""
    direction = (np.arange(theta.size) == element).astype(float)
    derivatives = model.call("pointwise derivative", _pointwise_derivative, theta, direction)
    fault = _first_fault([np.ravel(derivative) for derivative in derivatives])
    if fault.term is not None:
        return fault
    # The untaken branch of a where spoils only the reverse derivative, which does not show the observation.
    gradients = model.call("term gradients", _term_gradients, theta)
    return _Fault(_first_fault([np.asarray(gradient)[[element]] for gradient in gradients]).term)
