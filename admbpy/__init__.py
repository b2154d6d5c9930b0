"""AD Model Builder's way of working, in Python on JAX."""

import jax

jax.config.update("jax_enable_x64", True)
