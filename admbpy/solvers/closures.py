"""Turn a user's function, with all that it closes over, into a traced program and a list of arrays.

A solver's rule for derivatives runs long after the model, and must not call the user's Python then: its globals may
have changed, and the key of a stored program could not see it. A traced program is part of that key.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from admbpy.maths.branches import evaluate


def opened(function: Callable[..., Array], *shapes: tuple[int, ...]) -> tuple[core.Jaxpr, list[Array]]:
    """The program of a function of real arrays of these shapes, and what it closes over, as its first inputs."""
    # JAX remembers the trace of a function that it has seen, so it is given a new one.
    closed = jax.make_jaxpr(lambda *args: function(*args))(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))
    jaxpr = closed.jaxpr
    info = jaxpr.debug_info._replace(arg_names=None)
    program = core.Jaxpr([], [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns, jaxpr.effects, info)
    # NumPy's arrays are copied, since the model may go on to fill them again.
    return program, jax.tree.map(lambda each: each if isinstance(each, Array) else np.array(each), list(closed.consts))


def call(program: core.Jaxpr, closed_over: Sequence[Array], *args: Array) -> Array:
    """Run what ``opened`` gave, with the derivatives that ``ad.where`` promises."""
    return jnp.asarray(evaluate(core.ClosedJaxpr(program, []), *closed_over, *args)[0])


def moves(change: Array | SymbolicZero) -> bool:
    """Whether a rule for derivatives has been given a change in this argument."""
    return not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0


def replaced(arrays: Sequence[Array], positions: Sequence[int], others: Sequence[Array]) -> list[Array]:
    """The arrays, with the others at these positions."""
    new = dict(zip(positions, others, strict=True))
    return [new.get(i, array) for i, array in enumerate(arrays)]
