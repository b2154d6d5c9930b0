"""The figures of the built-in models and of the fisheries methods."""

import importlib
from collections.abc import Callable
from typing import Any


def later(module: str, name: str, *data: Any) -> Callable[[Any, Any], None]:
    """One of this package's functions for ``m.figure``. A fit without figures never imports it."""
    return lambda fit, figure: getattr(importlib.import_module(f"{__name__}.{module}"), name)(*data, fit, figure)
