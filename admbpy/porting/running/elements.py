"""The elements of a declared number or array, under the template's own indices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from admbpy.porting.library.arrays import Array
from admbpy.template.labels import Labels, element_name


@dataclass(frozen=True)
class Elements:
    """``indices`` has a row for each element, in ADMB's order, and a column for each of its indices."""

    indices: np.ndarray

    @classmethod
    def of(cls, value: object) -> Elements:
        if not isinstance(value, Array):
            return cls(np.zeros((1, 0), int))
        own = np.arange(value.indexmin(), value.indexmax() + 1)
        if value.rank == 1:
            return cls(own[:, None])
        parts = [np.insert(cls.of(part).indices, 0, i, axis=1) for i, part in zip(own, value, strict=True)]
        return cls(np.concatenate([np.zeros((0, value.rank), int), *parts]))

    @property
    def size(self) -> int:
        return len(self.indices)

    @property
    def shape(self) -> tuple[int, ...]:
        """A ragged array is one long vector."""
        lengths = tuple(len(axis) for axis in self._axes())
        return lengths if self.size and np.prod(lengths) == self.size else (self.size,)

    @property
    def labels(self) -> Labels | None:
        if not self.indices.size:
            return None
        if len(self.shape) == self.indices.shape[1]:
            return [axis.tolist() for axis in self._axes()]
        return [self.label_of(i) for i in range(self.size)]

    def _axes(self) -> list[np.ndarray]:
        return [np.unique(column) for column in self.indices.T]

    def label_of(self, position: int) -> str:
        return " ".join(map(str, self.indices[position]))

    def name_of(self, name: str, position: int) -> str:
        return element_name(name, self.label_of(position))

    def within(self, part: tuple[int, ...]) -> np.ndarray:
        """The positions of the elements whose indices begin with these."""
        return np.flatnonzero((self.indices[:, : len(part)] == part).all(axis=1))

    def runs(self, axes: int) -> list[np.ndarray]:
        """The positions, split wherever one of the first so many indices changes."""
        changes = np.diff(self.indices[:, :axes], axis=0).any(axis=1)
        return np.split(np.arange(self.size), np.flatnonzero(changes) + 1) if self.size else []
