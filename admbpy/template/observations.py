"""Check one ``observe`` or ``prior`` line and apply the robust switch to it."""

from typing import Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from admbpy.distributions import Distribution
from admbpy.distributions.gaps import allows_gaps, with_gaps
from admbpy.errors import InputError, ModelError
from admbpy.maths.recordable import Recorded
from admbpy.template.declarations import Term, TermOutputs, Values
from admbpy.template.labels import Entry, Labels, entry


def density_term(
    kind: Literal["observe", "prior"],
    name: str,
    values: ArrayLike,
    distribution: Distribution,
    weight: ArrayLike,
    labels: Labels | None,
    robust: bool | None,
) -> tuple[Term, TermOutputs]:
    """The term, and those parts of it that the traced program must return."""
    if not isinstance(distribution, Distribution):
        raise ModelError(f"The third argument for '{name}' must be a distribution, such as ad.Normal(mean, sd).")
    refuse_recorded(values, distribution, weight)
    written = type(distribution).__name__
    if robust is not None:
        distribution = distribution.robust() if robust else distribution.standard()
    observed = values if isinstance(values, jax.core.Tracer) else _numbers(name, "values", values)
    weights = weight if isinstance(weight, jax.core.Tracer) else _numbers(name, "weight", weight)
    rows = observation_shape(name, written, distribution, observed.shape, weights.shape)
    declared = entry(name, observed.shape, labels, unique=False)

    # What is data can be checked now, and stays with the term. What is traced is an output of the program.
    known_values, traced_values = _known_and_traced(observed)
    known_weight, traced_weight = _known_and_traced(weights)
    present = np.ones(rows, bool) if known_values is None else _present(declared, known_values, distribution)
    if known_weight is not None:
        usable = (known_weight >= 0) & np.isfinite(known_weight)
        if not (usable | ~present).all():
            raise InputError(f"The weights of '{name}' must be finite and not negative.")
        present &= known_weight > 0
    count = int(np.count_nonzero(present))
    term = Term(
        kind,
        declared,
        values=known_values,
        weight=known_weight,
        present=None if count == present.size else present,
        count=count,
        written=written,
        fitted=type(distribution).__name__,
        robust=distribution.is_robust,
        normalised=distribution.normalised,
    )
    if known_values is not None:
        distribution = with_gaps(distribution, known_values)
    # The model may go on to change an array that it gave as an argument.
    distribution = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, distribution)
    return term, (distribution, traced_values, traced_weight)


def refuse_recorded(*values: object) -> None:
    """A tape's values reach the model itself only from a marked helper that closes over ``m``."""
    if any(isinstance(leaf, Recorded) for leaf in jax.tree.leaves(values)):
        raise ModelError("A helper marked with @ad.loops must take m as an argument to add terms or reports to it.")


def _known_and_traced(values: Values) -> tuple[np.ndarray | None, jax.Array | None]:
    """The values in the place that fits them, and None in the other."""
    return (values, None) if isinstance(values, np.ndarray) else (None, values)


def observation_shape(
    name: str, written: str, distribution: Distribution, shape: tuple[int, ...], weight_shape: tuple[int, ...]
) -> tuple[int, ...]:
    """The values' shape without the axes that make up one observation. The arguments and weights must fit it."""
    if len(shape) < distribution.event_ndim:
        axes = f" with {distribution.event_ndim} axes" if distribution.event_ndim > 1 else ""
        given = f"shape {shape}" if shape else "one number"
        raise ModelError(f"{written} needs an array of values{axes} for '{name}', but got {given}.")
    rows = shape[: len(shape) - distribution.event_ndim]
    _check_fit(name, f"{written} arguments", distribution.shape, shape)
    _check_fit(name, "weights", weight_shape, rows)
    if distribution.event_ndim and not distribution._any_length and distribution.shape[-1:] != shape[-1:]:
        raise ModelError(f"'{name}' has {shape[-1]} cells in a row, but its {written} has shape {distribution.shape}.")
    return rows


def _numbers(name: str, what: str, values: ArrayLike) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        return np.array(values, dtype=float)
    except jax.errors.JAXTypeError:
        raise
    except (TypeError, ValueError) as error:
        raise ModelError(f"The {what} of '{name}' must be numbers: {error}") from None


def _check_fit(name: str, what: str, given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)):
        hint = " Drop the extra axis with .ravel() or [:, 0]." if 1 in (*given, *shape) else ""
        raise ModelError(
            f"'{name}' has observations of shape {shape}, but {what} of shape {given}. "
            f"They may broadcast to the observations' shape, never enlarge it.{hint}"
        )


def _present(declared: Entry, values: np.ndarray, distribution: Distribution) -> np.ndarray:
    """Which observations are not missing. One that the distribution can never have is an error."""

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            by_element = np.expand_dims(bad, tuple(range(bad.ndim, values.ndim)))  # one flag may stand for a whole row
            first = int(np.argmax(np.broadcast_to(by_element, values.shape)))
            shown = "" if distribution.event_ndim else f" is {values.flat[first]:g}, but it"
            more = f" {bad.sum() - 1} more are like it." if bad.sum() > 1 else ""
            raise InputError(f"Observation [{declared.labels[first]}] of '{declared.name}'{shown} {cause}.{more}")

    missing = np.isnan(values)
    if not distribution._takes_infinity:
        refuse(np.isinf(values), "must be finite; NaN marks a missing observation, and IntervalCensored takes inf")
    if distribution.event_ndim:
        event = tuple(range(-distribution.event_ndim, 0))
        whole = missing.all(axis=event)
        if not allows_gaps(distribution):
            cause = "is missing, but the rest of its row is not. Only AR1 and MultivariateNormal allow such gaps"
            refuse(missing & ~np.expand_dims(whole, event), cause)
        missing = whole
    invalid, cause = distribution.invalid(values)
    refuse(np.asarray(invalid & ~missing), f"{cause} for {type(distribution).__name__}")
    return np.array(~missing)
