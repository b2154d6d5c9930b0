"""Compile a function once for each shape of its arguments, and keep count of the time that takes.

A program is looked for in its graph and then on disk. If all its code is the library's, the key on disk follows from
the model's trace, and nothing is differentiated or lowered. Otherwise the key is the lowered program itself.
"""

import inspect
import math
import re
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from types import MethodType
from typing import Any, NamedTuple

import jax
import numpy as np

from admbpy.errors import InputError, ModelError
from admbpy.objectives import cache, environment, executables, probes
from admbpy.objectives.fingerprint import fingerprint
from admbpy.objectives.graph import Graph
from admbpy.objectives.library import is_intact, is_library
from admbpy.template.snapshots import copy_arrays_on_use

# Building is the cost that users feel. These nearly halve it, and the program runs about a tenth slower. XLA's options
# come and go, so those that it refuses are dropped.
_CPU_OPTIONS: dict[str, str | bool | int] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    # Sums are kept from the YNN library. In JAX 0.10 it gets the sum of log(x) * log(2 * x) wrong, and the like with
    # log1p and expm1. It also stores their whole operands, which in a large model doubles the memory and the time.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# In a program of short arrays, handing work from thread to thread costs more than the work. So its steps reuse memory,
# which keeps them in line, and none is split among threads. Its sums are plain loops, which fuse with their terms.
_SHORT_OPTIONS = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
_LONGEST_SHORT = 2**16  # elements; a longer array is worth splitting, and its sum is more exact by halves
_SHAPE = re.compile(r"tensor<((?:\d+x)+)")  # in a lowered program
_LONGEST_CAUSE = 300  # characters of JAX's message, which can go on to print a whole program
_LOWERED_KEPT = 128  # the most recently used programs that are known by their lowered form; a fit has up to ten
_CALLBACK = re.compile(r"custom_call @\w*callback")  # in a lowered program

_REFUSED: set[str] = set()  # the options that this XLA does not have
_BY_LOWERED: dict[str, "_Kept"] = {}


class _Kept(NamedTuple):
    program: jax.stages.Compiled
    callbacks: list[object]  # the Python that it calls, which its lowered form does not name


@dataclass
class Clock:
    """Seconds spent tracing and compiling, so that the other stages can be timed without them."""

    compiling: float = 0.0
    is_ahead: bool = False  # whether it times a thread whose programs nobody has asked for yet

    def running(self) -> float:
        return time.perf_counter() - self.compiling


def program(
    graph: Graph,
    name: Hashable,
    function: Callable[..., object],
    args: tuple[object, ...],
    device: jax.Device,
    clock: Clock,
) -> jax.stages.Compiled:
    """``function``, compiled for ``args``. It must depend on nothing but the graph, ``name`` and its arguments."""
    key = _key(name, args, device)

    def build() -> jax.stages.Compiled:
        with building(device, clock):
            traced = graph.once.built.pop(("traced", key), None)
            if traced is None:
                graph.check_unchanged()
                if (digest := _digest_from_trace(graph, name, function, args, device)) is not None:
                    return _stored(digest, jax.jit(function).lower, args, device)
                traced = _traced(function, args)
            return _by_lowered(traced, args, device)

    return graph.once(key, build)


def trace_ahead(
    graph: Graph, name: Hashable, function: Callable[..., object], args: tuple[object, ...], device: jax.Device
) -> None:
    """Fix what a later ``program`` with these arguments computes, whatever happens to foreign code meanwhile."""
    key = _key(name, args, device)
    if graph.behaviour is not None and key not in graph.once.built:
        # An error is raised when the program is asked for.
        with suppress(Exception), probes.quietly(), jax.default_device(device):
            graph.once(("traced", key), lambda: _traced(function, args))


def _key(name: Hashable, args: tuple[object, ...], device: jax.Device) -> Hashable:
    leaves, tree = jax.tree.flatten(args)
    argument_types = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    return name, device, tree, argument_types


def _traced(function: Callable[..., object], args: tuple[object, ...]) -> jax.stages.Traced:
    def program(*args: object) -> object:
        copy_arrays_on_use()  # foreign code may read an array that is later changed in place
        return function(*args)

    return jax.jit(program).trace(*args)


def _digest_from_trace(
    graph: Graph, name: Hashable, function: Callable[..., object], args: tuple[object, ...], device: jax.Device
) -> str | None:
    """A key that needs no tracing. None unless all the code is the library's, as it stands in its files."""
    function = inspect.unwrap(function)  # as from jax.vmap
    while isinstance(function, partial | MethodType):
        function = function.func if isinstance(function, partial) else function.__func__
    source = environment.source()
    if graph.digest is None or source is None or not is_library(function) or not is_intact():
        return None
    place = getattr(function, "__module__", None), getattr(function, "__qualname__", None)
    found = fingerprint(source, graph.digest, name, place, _circumstances(args, device))
    return None if found.foreign else found.digest


def _circumstances(args: tuple[object, ...], device: jax.Device) -> tuple[object, ...]:
    """What an executable depends on, besides what it computes."""
    leaves, tree = jax.tree.flatten(args)
    types = [(jax.typeof(leaf), str(leaf.sharding) if _is_spread(leaf) else None) for leaf in leaves]
    options = _CPU_OPTIONS, _SHORT_OPTIONS, _LONGEST_SHORT
    return tree, types, options, environment.settings(), environment.machine(device)


def _is_spread(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and len(leaf.devices()) > 1


def _by_lowered(traced: jax.stages.Traced, args: tuple[object, ...], device: jax.Device) -> jax.stages.Compiled:
    """Every derivative has been taken, so the rules for them have no further say."""
    lowered = traced.lower()
    text = lowered.as_text()
    of_trace = fingerprint(traced.jaxpr, with_rules=False)  # JAX may keep large constants out of the text
    digest = fingerprint(text, of_trace.digest, lowered.out_tree, _circumstances(args, device)).digest
    calls_host = _CALLBACK.search(text) is not None
    callbacks = of_trace.foreign if calls_host else []
    kept = _BY_LOWERED.pop(digest, None)
    if kept is None or list(map(id, kept.callbacks)) != list(map(id, callbacks)):
        if calls_host:
            kept = _Kept(compiled(lowered, device), callbacks)
        else:
            kept = _Kept(_stored(digest, lambda *_: lowered, args, device), callbacks)
    _BY_LOWERED[digest] = kept
    if len(_BY_LOWERED) > _LOWERED_KEPT:
        least_recent = next(iter(_BY_LOWERED))
        del _BY_LOWERED[least_recent]
    return kept.program


def _stored(
    digest: str, lower: Callable[..., jax.stages.Lowered], args: tuple[object, ...], device: jax.Device
) -> jax.stages.Compiled:
    """The program on disk under this digest. If there is none that loads, it is compiled and put there."""
    folder = cache.cache_folder()
    if folder is not None and (content := cache.read(folder, digest)) is not None:
        is_spread = any(map(_is_spread, jax.tree.leaves(args)))
        devices = jax.local_devices(backend=device.platform) if is_spread else [device]
        if (loaded := executables.from_bytes(content, args, devices)) is not None:
            return loaded
    built = compiled(lower(*args), device)
    if folder is not None and (content := executables.to_bytes(built)) is not None:
        cache.write(folder, digest, content)
    return built


@contextmanager
def building(device: jax.Device, clock: Clock) -> Iterator[None]:
    """Counts the time as compiling, and explains what JAX refuses."""
    if clock.is_ahead and not threading.main_thread().is_alive():
        raise RuntimeError("Python is ending, as after Ctrl-C, and waits only for this thread.")
    began = time.perf_counter()
    before = clock.compiling  # so that time is not counted twice when these are nested
    try:
        with jax.default_device(device):
            yield
    except InputError:
        raise
    except (ValueError, NotImplementedError, TypeError) as error:
        raise ModelError(_cause(error)) from error
    finally:
        clock.compiling = before + time.perf_counter() - began


def compiled(lowered: jax.stages.Lowered, device: jax.Device) -> jax.stages.Compiled:
    """With as many of our options as this version of XLA accepts."""
    wanted = dict(_CPU_OPTIONS)
    if device.platform == "cpu" and _longest_array(lowered) <= _LONGEST_SHORT:
        wanted.update(_SHORT_OPTIONS)
    # XLA also takes whole numbers, which JAX's own type for the options leaves out.
    options: dict[str, Any] = {name: value for name, value in wanted.items() if name not in _REFUSED}
    while options and device.platform == "cpu":
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error):
                raise
            refused = max(options, key=str(error).count)  # the one that the message names
            _REFUSED.add(refused)
            del options[refused]
    return lowered.compile()


def _longest_array(lowered: jax.stages.Lowered) -> int:
    shapes = set(_SHAPE.findall(lowered.as_text()))
    return max((math.prod(map(int, shape.split("x")[:-1])) for shape in shapes), default=1)


def _cause(error: Exception) -> str:
    text = str(error).strip().partition("\n")[0][:_LONGEST_CAUSE]
    if "while_loop" in text:
        text = "lax.while_loop has no reverse derivative. Write lax.scan with a fixed number of steps."
    elif "gamma" in text.lower() or "betainc" in text.lower():
        text += " ad.gammainc and ad.betainc can be differentiated in their shapes."
    return f"The model cannot be differentiated or compiled: {text}"
