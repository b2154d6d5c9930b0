"""A compiled program as bytes, and back."""

import copyreg
import io
import pickle
import sys
import time
from collections.abc import Sequence

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout

from admbpy.objectives.library import package_of

# JAX writes a pickle, which could name any function to be called. It is opened only if it names none but these.
_JAX_NAMES = {
    *("UnloadedMeshExecutable", "AllArgsInfo", "ArgInfo", "DebugInfo", "DeviceList", "PyTreeDef", "tracing_registry"),
    "default_registry",
    *("ShapedArray", "ManualAxisType", "MemorySpace", "Layout", "AutoLayout", "UnspecifiedValue"),
    *("AbstractMesh", "AbstractDevice", "Mesh", "AxisType", "P", "PartitionSpec", "unpickle_pspec"),
    *("_unpickle_mesh", "_unpickle_named_sharding", "_unpickle_single_device_sharding"),
}
_NUMPY_NAMES = {"dtype", "ndarray", "_reconstruct", "_frombuffer", "scalar"}
_COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"

# From 0.12, an array's type holds this object and is compared by its identity. A copy of it would make the results of a
# stored program unequal in type to all other arrays, so it is pickled by its name.
if type(Layout.AUTO).__name__ == "AutoLayoutSingleton":
    copyreg.pickle(type(Layout.AUTO), lambda _: "AutoLayout")


def to_bytes(program: jax.stages.Compiled) -> bytes | None:
    """None for a program that another process could not load, such as one that calls back to Python."""
    try:
        executable, _, outputs = serialize_executable.serialize(program)
        content = pickle.dumps((executable, pickle.dumps(outputs)))
        _checked(content)
    except Exception:  # JAX, pickle and each backend refuse in their own ways
        return None
    return content


def from_bytes(content: bytes, args: tuple[object, ...], devices: Sequence[jax.Device]) -> jax.stages.Compiled | None:
    """The program for these arguments, or None if it cannot be loaded."""
    began = time.perf_counter()
    try:
        executable, outputs = _checked(content)
        _prepare_linear_algebra(executable)
        inputs = jax.tree.structure((args, {}))
        program = serialize_executable.deserialize_and_load(
            executable, inputs, pickle.loads(outputs), devices[0].client, devices
        )
    except Exception:
        return None
    # JAX reports a program from its own cache in the same way, so those who listen hear of every one.
    jax.monitoring.record_event_duration_secs(_COMPILE_EVENT, time.perf_counter() - began, fun_name="stored program")
    return program


def _prepare_linear_algebra(executable: bytes) -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Until then, such a call crashes the process."""
    if b"lapack_" in executable or b"blas_" in executable:
        from jaxlib import lapack

        lapack.prepare_lapack_call("potrf_ffi", np.dtype(float))
    if b"hybrid_" in executable:  # a GPU's program that leaves a factorisation to the host
        from jaxlib import gpu_solver

        gpu_solver.initialize_hybrid_kernels()


def _checked(content: bytes) -> tuple[bytes, bytes]:
    """The pickles of the executable and of its outputs' structure."""
    executable, outputs = _Rehearsal(io.BytesIO(content)).load()
    for part in (executable, outputs):
        _Rehearsal(io.BytesIO(part)).load()
    return executable, outputs


class _StandIn:
    """Takes the place of any object, and does nothing."""

    def __init__(self, *args: object, **kwargs: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


class _Rehearsal(pickle.Unpickler):
    """Goes through a pickle without calling anything that it names, and raises at a name that is not allowed."""

    def find_class(self, module: str, name: str) -> type:
        if not _is_allowed(module, name):
            raise pickle.UnpicklingError(f"{module}.{name} has no place in a compiled program")
        return _StandIn

    def persistent_load(self, reference: object) -> _StandIn:
        return _StandIn()


def _is_allowed(module: str, name: str) -> bool:
    package = module.partition(".")[0]
    if package in ("jax", "jaxlib"):
        return name in _JAX_NAMES
    if package == "numpy":
        return name in _NUMPY_NAMES
    found = getattr(sys.modules.get(module), name, None)  # the named tuples in which programs give their results
    return isinstance(found, type) and issubclass(found, tuple) and package_of(found) in ("admbpy", "blackjax")
