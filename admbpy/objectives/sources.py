"""Which of a model's parameters and arrays of data go into each of its terms, read from the traced program."""

from collections.abc import Iterable

import jax
import numpy as np

from admbpy.maths.equations import Atom, is_real, upstream, variables
from admbpy.template.trace import Trace

_INDEXING = ("gather", "scatter", "dynamic_slice")


def outputs_of(trace: Trace, term: int | None) -> list[Atom]:
    """What the program returns for one term, or for them all."""
    terms, _ = jax.tree.unflatten(trace.outputs, range(len(trace.jaxpr.outvars)))
    return [trace.jaxpr.outvars[i] for i in jax.tree.leaves(terms if term is None else terms[term])]


def parameters_in(trace: Trace, outputs: Iterable[Atom]) -> np.ndarray:
    """The elements of ``theta`` from which any path leads to the outputs. It is known only for whole arrays."""
    needed = upstream(trace.jaxpr, outputs, skipping_tapes=True)
    reached = [var in needed for var in trace.jaxpr.invars[len(trace.constants) :]]
    return np.repeat(reached, [block.entry.size for block in trace.declared.blocks]).astype(bool)


def nll_terms_with_data(trace: Trace) -> list[int]:
    """The positions of the ``m.nll`` terms that seem to be likelihoods, as opposed to penalties.

    A penalty takes single numbers, or arrays that go with its parameters: their means, weights, neighbours or
    differences. Any other array is taken for data. Data that enter one number at a time cannot be told from a penalty.
    """
    return [i for i, term in enumerate(trace.declared.terms) if term.kind == "nll" and _holds_data(trace, i)]


def _holds_data(trace: Trace, term: int) -> bool:
    jaxpr = trace.jaxpr
    needed = upstream(jaxpr, outputs_of(trace, term), skipping_tapes=True)
    blocks = zip(jaxpr.invars[len(trace.constants) :], trace.declared.blocks, strict=True)
    shapes = [block.entry.shape for var, block in blocks if var in needed]
    # A first or second difference is shorter than its parameter.
    lengths = {length - order for shape in shapes for length in shape for order in (0, 1, 2)}
    is_of_vectors = any(shapes)
    as_numbers = _used_as_numbers(trace, term)
    for var, array in zip(jaxpr.invars, trace.constants, strict=False):
        if var not in needed or array.size < 2 or array.min() == array.max():
            continue
        if is_of_vectors and var not in as_numbers:
            continue  # it only picks elements, as a list of neighbours does
        is_table_of_counts = array.ndim > 1 and array.min() >= 0 and array.max() > 2 and not (array % 1).any()
        if is_table_of_counts or not lengths.issuperset(array.shape):
            return True
    return False


def _used_as_numbers(trace: Trace, term: int) -> set[Atom]:
    """The variables that lead to a term by some other way than as an index or a condition."""
    used: set[Atom] = set(variables(outputs_of(trace, term)))
    for eqn in reversed(trace.jaxpr.eqns):
        if not used.isdisjoint(eqn.outvars):
            picks = eqn.primitive.name.startswith(_INDEXING) or eqn.params.get("name") == "_where"
            used.update(var for var in variables(eqn.invars) if is_real(var) or not picks)
    return used
