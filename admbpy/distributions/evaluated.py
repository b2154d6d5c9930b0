"""Notice which distributions a model evaluates for itself, as in ``m.nll(name, -law.log_density(y))``."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_FAMILIES: ContextVar[set[type] | None] = ContextVar("families", default=None)


@contextmanager
def families_evaluated() -> Iterator[set[type]]:
    """The classes that call ``note_evaluation`` inside the block."""
    families: set[type] = set()
    token = _FAMILIES.set(families)
    try:
        yield families
    finally:
        _FAMILIES.reset(token)


def note_evaluation(distribution: object) -> None:
    if (families := _FAMILIES.get()) is not None:
        families.add(type(distribution))
