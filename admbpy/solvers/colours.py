"""Which inputs of a system of differential equations can share one sensitivity equation.

A system often falls into *blocks* that do not touch, as when its state has a column for each subject. Elements of an
input that reach no block in common get one *colour*. The work then does not grow with the square of the subjects, and
each subject is seen to depend on its own random effects alone.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from admbpy.solvers.closures import call, replaced

if TYPE_CHECKING:
    from scipy import sparse

_FEW = 4  # variables, whose starts cost less to treat one by one than to look for blocks


class Colours(NamedTuple):
    """Of one input. They may follow from the data, so they go into a program as arrays and not as constants."""

    of_element: Array | np.ndarray
    element: Array | np.ndarray  # for each colour and variable, the element that reaches it, or one past the last
    unit: Array  # of each element; a sensitivity is to a change of this size, and so is in the variable's own unit

    def seeds(self) -> Array:
        """The change in the input that each colour stands for, along a new first axis."""
        is_of_colour = self.of_element == jnp.arange(len(self.element))[:, None]
        return is_of_colour.reshape(-1, *self.unit.shape) * self.unit

    def amounts(self, change: Array) -> Array:
        """For each colour and variable, how many units of its sensitivity a change in the input brings."""
        return jnp.append(change / self.unit, 0.0)[self.element]


def colours_of(program: core.Jaxpr, inputs: list[Array]) -> list[Colours | None]:
    """For the start, and then each array that the rates close over. None for one that cannot depend on a parameter."""
    start = inputs[0]
    traced = [i for i, array in enumerate(inputs) if isinstance(array, jax.core.Tracer) and array.dtype.kind == "f"]
    traced = [i for i in traced if inputs[i].size]
    colours: list[Colours | None] = [None] * len(inputs)
    can_be_split = start.size > 1 and any(inputs[i].size > (_FEW if i == 0 else 1) for i in traced)
    shared = _shared(program, inputs, traced) if can_be_split else {}
    for i in traced:
        elements = np.arange(inputs[i].size)
        each_its_own = elements, np.repeat(elements[:, None], start.size, axis=1)
        colours[i] = Colours(*shared.get(i, each_its_own), jnp.maximum(jnp.abs(lax.stop_gradient(inputs[i])), 1.0))
    return colours


def _shared(program: core.Jaxpr, inputs: list[Array], traced: list[int]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """``Colours.of_element`` and ``Colours.element`` for each traced input."""
    from scipy import sparse  # which is slow to import
    from scipy.sparse.csgraph import connected_components

    from admbpy.objectives.laplace import colouring

    touches = _touches(program, inputs, sorted({0, *traced}))
    n_variables = inputs[0].size
    n_blocks, block = connected_components(touches[0], directed=False)
    members = sparse.csr_array((np.ones(n_variables), (block, np.arange(n_variables))), shape=(n_blocks, n_variables))
    shared = {}
    for i in traced:
        reaches = sparse.csr_array(members if i == 0 else members @ touches[i], dtype=bool)
        of_element = np.asarray(colouring.of_columns(reaches))
        element = np.full((of_element.max() + 1, n_blocks), inputs[i].size)
        blocks, elements = reaches.nonzero()
        element[of_element[elements], blocks] = elements
        shared[i] = of_element, element[:, block]
    return shared


def _touches(program: core.Jaxpr, inputs: list[Array], moving: list[int]) -> dict[int, "sparse.csr_array"]:
    """Which rates each element of the moving inputs enters directly. The state stands in the place of the start."""
    from admbpy.objectives.laplace.equations import Equations
    from admbpy.objectives.laplace.sparsity import jacobian_pattern

    ends = np.cumsum([inputs[i].size for i in moving])

    def change_in_rates(direction: Array, t: Array, *arrays: Array) -> Array:
        def rates(*moved: Array) -> Array:
            state, *closed_over = replaced(arrays, moving, moved)
            return call(program, closed_over, state, t)

        point = [arrays[i] for i in moving]
        changes = [part.reshape(at.shape) for part, at in zip(jnp.split(direction, ends[:-1]), point, strict=True)]
        return jax.jvp(rates, point, changes)[1]

    types = [jax.ShapeDtypeStruct(shape, float) for shape in ((int(ends[-1]),), ())]
    types += [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in inputs]
    known = [None if isinstance(array, jax.core.Tracer) else np.asarray(array) for array in inputs[1:]]
    with jax.core.eval_context():  # the analysis computes indices, which must not join the model's trace
        equations = Equations.traced(change_in_rates, *types).pruned()
        pattern = jacobian_pattern(equations, linear_input=0, values=[None, None, None, *known])
    return {i: pattern[:, end - inputs[i].size : end] for i, end in zip(moving, ends, strict=True)}
