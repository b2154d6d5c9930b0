"""Readers that stand between a model and its data: to note what it read, to fill in a response, and to answer again."""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from admbpy.errors import InputError
from admbpy.reading import Column, Notice, Reader
from admbpy.reading.admb import DatReader
from admbpy.reading.columns import REQUIRED
from admbpy.reading.reader import Shape
from admbpy.reading.tables import Request


class Key(NamedTuple):
    """One call of ``m.data`` or ``m.table``."""

    is_table: bool
    name: str | None
    repeat: int  # how many such calls came before it


Answers = dict[Key, Any]  # as with m.data, what was asked for decides the type of each
Rows: TypeAlias = np.ndarray | pd.DataFrame | list[np.ndarray]  # the last is a ragged array
Place = tuple[Key, str | None]  # an entry, or a column of a table


class Noting(Reader):
    """Passes each request on, and keeps a copy of the answer."""

    def __init__(self, inner: Reader) -> None:
        super().__init__(inner._name, inner._settings)
        self.inner = inner
        self.gaps = inner.gaps
        self.answers: Answers = {}
        self.columns: dict[Key, Column] = {}  # what was asked of each entry

    def has(self, name: str, aliases: Sequence[str] = ()) -> bool:
        return self.inner.has(name, aliases)

    def finish(self) -> list[Notice]:
        return self.inner.finish()

    def _key(self, is_table: bool, name: str | None) -> Key:
        return Key(is_table, name, sum(key[:2] == (is_table, name) for key in self.answers))

    def _data(self, name: str, shape: Shape | None, column: Column) -> object:
        key = self._key(False, name)
        self.columns[key] = column
        self.answers[key] = self._entry(key, name, shape, column)
        return copy.deepcopy(self.answers[key])

    def _table(self, name: str | None, aliases: Sequence[str], request: Request, optional: bool) -> pd.DataFrame | None:
        key = self._key(True, name)
        frame = self.answers[key] = self._frame(key, aliases, request, optional)
        return None if frame is None else frame.copy()

    def _entry(self, key: Key, name: str, shape: Shape | None, column: Column) -> object:
        return self.inner._data(name, shape, column)

    def _frame(self, key: Key, aliases: Sequence[str], request: Request, optional: bool) -> pd.DataFrame | None:
        return self.inner._table(key.name, aliases, request, optional)


class Replaying(Noting):
    """Gives the answers that it is handed."""

    def __init__(self, inner: Reader, given: Answers) -> None:
        super().__init__(inner)
        self._given = given

    def finish(self) -> list[Notice]:
        return []

    def _entry(self, key: Key, name: str, shape: Shape | None, column: Column) -> object:
        return self._given[key]

    def _frame(self, key: Key, aliases: Sequence[str], request: Request, optional: bool) -> pd.DataFrame | None:
        return self._given[key]


class Filling(Noting):
    """Fills what the new data lack with stand-ins, taken from the fitted data so that the model accepts them.

    They are low values, or for the ``raised`` places high ones. Whatever is the same both ways does not rest on them.
    """

    def __init__(self, inner: Reader, fitted: Noting, raised: Collection[Place] = ()) -> None:
        super().__init__(inner)
        self._fitted = fitted
        self._raised = raised
        self.filled: list[Place] = []

    def _entry(self, key: Key, name: str, shape: Shape | None, column: Column) -> object:
        old = self._fitted.answers.get(key)
        can_tell = column.default is REQUIRED and not isinstance(self.inner, DatReader)
        if can_tell and isinstance(old, np.ndarray) and _can_stand_in(old) and not self.has(name, column.aliases):
            wanted = shape if isinstance(shape, tuple) else self._new_shape(old)
            if wanted is not None:
                return self._stand_ins((key, None), old, wanted)
        return super()._entry(key, name, shape, column)

    def _new_shape(self, old: np.ndarray) -> tuple[int, ...] | None:
        """With the rows of another entry or table, which had as many as this one in the fitted data."""
        for key, other in self._fitted.answers.items():
            if not has_rows(other) or len(other) != len(old):
                continue
            if key in self.answers and has_rows(self.answers[key]) and (key, None) not in self.filled:
                return (len(self.answers[key]), *old.shape[1:])
            column = self._fitted.columns.get(key)
            if column is not None and key.name is not None and self.has(key.name, column.aliases):
                new = self.inner._data(key.name, None, column)
                return (len(new) if has_rows(new) else 1, *old.shape[1:])
        return None

    def _frame(self, key: Key, aliases: Sequence[str], request: Request, optional: bool) -> pd.DataFrame | None:
        old = self._fitted.answers.get(key)
        if old is None:
            return super()._frame(key, aliases, request, optional)
        fillable = [
            name
            for name in old.columns
            if name not in request.key and request.columns.get(name, Column()).default is REQUIRED
            if _can_stand_in(old[name].to_numpy())
        ]
        relaxed = {
            name: replace(column, default=old[name].dropna().iloc[0]) if name in fillable else column
            for name, column in request.columns.items()
        }
        frame = super()._frame(key, aliases, request._replace(columns=relaxed), optional)
        if frame is not None:
            for name in (name for name in fillable if name not in frame.attrs["headers"]):
                frame[name] = self._stand_ins((key, name), old[name].to_numpy(), (len(frame),))
        return frame

    def _stand_ins(self, place: Place, old: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        self.filled.append(place)
        distinct = np.unique(old[~np.isnan(old)])
        half = len(distinct) // 2
        return np.resize(distinct[half:][::-1] if place in self._raised else distinct[:half], shape)

    def lacks(self, place: Place) -> InputError:
        key, column = place
        return InputError(f"There is no '{column or key.name}' in {self._name}, and the predictions depend on it.")


def has_rows(answer: object) -> TypeGuard[Rows]:
    return isinstance(answer, list | pd.DataFrame) or (isinstance(answer, np.ndarray) and answer.ndim > 0)


def _can_stand_in(old: np.ndarray) -> bool:
    """Numbers that are not all alike, as a response is. Stand-ins that were all alike could not be told from data."""
    return old.dtype.kind in "biuf" and len(np.unique(old[~np.isnan(old)])) > 1
