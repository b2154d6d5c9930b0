"""Keep a function's own rule for derivatives from being lost inside ``lax.scan``."""

from collections.abc import Callable

import jax
from jax import Array


def with_rule_kept(function: Callable[..., Array], *args: object) -> Array:
    """``function(*args)``, for a ``custom_jvp`` function that cannot be differentiated as it is written.

    After a reverse derivative of a scan, JAX looks through its body for work to move out, and replaces each such
    function by its text. The next derivative would then meet a ``while_loop``. JAX does not do that inside a
    checkpoint, and this one saves everything, so nothing is computed twice.
    """
    return jax.checkpoint(function, prevent_cse=False, policy=jax.checkpoint_policies.everything_saveable)(*args)
