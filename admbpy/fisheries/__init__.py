"""Building blocks for fisheries models, and the methods that are not likelihood fits."""

import importlib
from typing import Any

from admbpy.fisheries import assessment, tagging

# A module is imported when one of its names is first used, so that a model pays only for what it needs.
_NAMES = {
    "dynamics": (
        "baranov",
        "dome_selectivity",
        "fishing_from_landings",
        "growth_transition",
        "logistic_selectivity",
        "migration_matrices",
        "normal_classes",
        "project",
    ),
    "guesses": ("Guesses",),
    "stock": ("Samples", "Stock"),
    **{f"tagging.{module}": names for module, names in tagging.NAMES.items()},
    **{f"assessment.{module}": names for module, names in assessment.NAMES.items()},
}
_MODULE = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted(_MODULE)


def __getattr__(name: str) -> Any:
    if name not in _MODULE:
        raise AttributeError(f"admbpy.fisheries has no '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE[name]}"), name)


def __dir__() -> list[str]:
    return __all__
