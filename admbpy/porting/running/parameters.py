"""One declared parameter: its bounds, phases and start, by ADMB's rules."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.arrays import Array
from admbpy.porting.running.elements import Elements
from admbpy.porting.running.kinds import Kind

# ADMB moves a start that is out of bounds this far inside: the distance, or the share of the range if that is less.
_INWARD_DISTANCE = 0.001
_INWARD_SHARE = 0.01


@dataclass
class Parameter:
    """Its arrays have an entry for each element."""

    name: str
    kind: Kind
    elements: Elements
    lower: np.ndarray
    upper: np.ndarray
    phase: np.ndarray  # as it is declared, except that ADMB's 0 is 1
    start: np.ndarray

    @classmethod
    def declared(cls, name: str, kind: Kind, elements: Elements, arguments: Sequence[Any]) -> "Parameter":
        """``arguments`` are those after the index ranges."""
        arguments = list(arguments)
        if kind.is_bounded and len(arguments) == 1 and isinstance(table := arguments[0], Array):
            rows = table.flat().real.reshape(table.size() if kind.own_axes else 1, -1)  # the bounds and the phase
            columns = [np.resize(column, elements.size) for column in rows.T[:3]]
        else:
            if not kind.is_bounded:
                arguments = [-np.inf, np.inf, *arguments]
            if len(arguments) not in (2, 3):
                raise ModelError(f"'{name}' has the wrong number of arguments for its kind.")
            columns = [for_each_element(name, kind, elements, value) for value in (*arguments, 1)[:3]]
        lower, upper, phase = columns
        whole_phase = phase.astype(int)
        return cls(name, kind, elements, lower, upper, np.where(whole_phase == 0, 1, whole_phase), np.zeros(0))

    def default_start(self, initial: object | None) -> np.ndarray:
        """Without a .pin: the initial value if it is strictly inside the bounds, or else their midpoint."""
        given = for_each_element(self.name, self.kind, self.elements, 0 if initial is None else initial)
        if not self.kind.is_bounded:
            return given
        is_usable = (initial is not None) & (self.lower < given) & (given < self.upper)
        return np.where(is_usable, given, (self.lower + self.upper) / 2)

    def settle(self, start: np.ndarray, last_phase: int) -> list[str]:
        """Take the start that the preliminary code has left, and make it fit to estimate. Gives the warnings."""
        warnings = []
        self.phase = np.where(self.phase > last_phase, -self.phase, self.phase)  # ADMB never gets to such a phase
        has_no_room = ~(self.lower < self.upper)
        if (stuck := has_no_room & (self.phase > 0)).any():
            warnings.append(f"{self._first(stuck)} has no room between its bounds, so it is held fixed.")
            self.phase = np.where(stuck, -self.phase, self.phase)
        is_outside = (start < self.lower) | (start > self.upper)
        # ADMB does not look at the bounds of a parameter that it never estimates.
        is_unbounded = (has_no_room | is_outside) & (self.phase < 0)
        self.lower = np.where(is_unbounded, -np.inf, self.lower)
        self.upper = np.where(is_unbounded, np.inf, self.upper)
        self.start = start.copy()
        if (moved := is_outside & ~is_unbounded).any():
            low, high = self.lower[moved], self.upper[moved]
            inward = np.minimum(_INWARD_DISTANCE, _INWARD_SHARE * (high - low))
            self.start[moved] = np.where(start[moved] < low, low + inward, high - inward)
            warnings.append(
                f"The start of {self._first(moved)} is {start[moved][0]:g}, which is outside its bounds. "
                f"It is moved to {self.start[moved][0]:g}, as ADMB would move it."
            )
        return warnings

    def _first(self, flagged: np.ndarray) -> str:
        return self.elements.name_of(self.name, int(np.argmax(flagged)))


def for_each_element(name: str, kind: Kind, elements: Elements, value: Any) -> np.ndarray:
    """One number for them all, or an array with a number for each part of a vector of parameters."""
    if not isinstance(value, Array):
        return np.full(elements.size, float(value))
    if not kind.own_axes:
        raise ModelError(f"The bounds, phase and initial value of '{name}' must each be one number.")

    def own(index: list[int]) -> float:
        part: Any = value
        for i in index[: kind.own_axes]:
            part = part[i] if isinstance(part, Array) else part
        return float(part)

    return np.array([own(index) for index in elements.indices.tolist()], float)
