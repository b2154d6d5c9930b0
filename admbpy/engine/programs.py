"""Compile a function once for each shape of its arguments, and keep count of the time that takes."""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from admbpy.engine.graph import Graph
from admbpy.errors import ModelError


@dataclass
class Clock:
    """Seconds spent tracing and compiling, so that the other stages can be timed without them."""

    compiling: float = 0.0

    def running(self) -> float:
        return time.perf_counter() - self.compiling


def program(graph: Graph, name: Hashable, function: Callable[..., Any], args: Any, device: Any, clock: Clock) -> Any:
    """``function``, compiled for ``args``. It must depend on nothing but the graph, ``name`` and its arguments."""
    leaves, tree = jax.tree.flatten(args)
    key = (name, device, tree, tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves))

    def build() -> Any:
        began = time.perf_counter()
        try:
            with jax.default_device(device):
                return jax.jit(function).lower(*args).compile()
        except (ValueError, NotImplementedError, TypeError) as error:
            raise ModelError(_cause(error)) from error
        finally:
            clock.compiling += time.perf_counter() - began

    return graph.once(key, build)


def _cause(error: Exception) -> str:
    text = str(error).strip().partition("\n")[0][:300]
    if "while_loop" in text:
        text = "lax.while_loop has no reverse derivative. Write lax.scan with a fixed number of steps."
    elif "gamma" in text.lower() or "betainc" in text.lower():
        text += " ad.gammainc and ad.betainc can be differentiated in their shapes."
    return f"The model cannot be differentiated or compiled: {text}"
