"""Where programs run, and in what precision."""

import jax
from jax.extend import core

from admbpy.errors import InputError
from admbpy.objectives import library
from admbpy.reading import Notice
from admbpy.tape.replay import operations_in


def configure() -> None:
    """Switch on float64, and take note of the library's code before a user can replace any."""
    jax.config.update("jax_enable_x64", True)
    library.is_intact()


def find_device(name: str | None, *, in_loops: bool = False) -> jax.Device:
    """The first device of that kind. With no name it is JAX's default, or the CPU for a model in plain loops."""
    if name not in (None, "cpu", "gpu"):
        raise InputError(f"The device must be cpu or gpu, not '{name}'.")
    if in_loops and name == "gpu":
        raise InputError(
            "This model is marked with @ad.loops, and loops are for the CPU: they take one number at a time. "
            "Ask for no device, or for a GPU write the model as whole arrays in jax.numpy."
        )
    try:
        return jax.local_devices(backend="cpu" if in_loops else name)[0]
    except RuntimeError:
        if name != "gpu":
            raise
        raise InputError(
            "JAX finds no GPU. On a machine with an NVIDIA card and driver, install admbpy's cuda extra: "
            'pip install ".[cuda]" in its folder.'
        ) from None


def slow_helpers(program: core.Jaxpr, device: jax.Device) -> list[Notice]:
    """A notice if an array model calls a marked helper anywhere but on the CPU."""
    if device.platform == "cpu" or not _has_tape(program):
        return []
    message = (
        "The model calls a helper that is marked with @ad.loops. Loops take one number at a time, so it will be slow "
        "on a GPU. Use the CPU (--device cpu), or write the helper as whole arrays in jax.numpy."
    )
    return [Notice("device", message)]


def _has_tape(program: core.Jaxpr) -> bool:
    return any(
        operations_in(equation) or any(map(_has_tape, core.jaxprs_in_params(equation.params)))
        for equation in program.eqns
    )
