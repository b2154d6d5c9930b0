import jax


def quickly_compiled(function, *args):
    """Its result, from machine code that is not optimised, since these tests run each program once."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})(*args)
