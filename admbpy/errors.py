"""The errors and the warning that admbpy raises on purpose."""

from collections.abc import Iterable


class InputError(ValueError):
    """Bad data, settings or starting values. The message gives the cause and the place."""


class ModelError(InputError):
    """A mistake in a model file."""


class FitWarning(UserWarning):
    """A result that needs a second look. The same facts are in ``fit.problems``."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists the choices if none is near."""
    import difflib

    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    return f"Known names: {listing(names)}." if names else "There are none."


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names joined by commas, cut short after ``most``."""
    items = list(names)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
