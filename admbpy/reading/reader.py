"""What a model can ask of its data, whatever form they came in."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from admbpy.errors import InputError, ModelError
from admbpy.reading.cells import Cells
from admbpy.reading.columns import REQUIRED, Column, Limit, check, parse, refuse_missing
from admbpy.reading.settings import Notice, Settings, counted
from admbpy.reading.tables import Request, declare, empty_table

if TYPE_CHECKING:
    import pandas as pd

Shape = tuple[int, ...] | list["Shape"]  # a list has the shape of each part of a ragged array
ShapeLike = ArrayLike | Sequence[ArrayLike]  # as a model writes it: n, (n, k), or (n, lengths) for a ragged array


class DataChecks(TypedDict, total=False):
    """The keywords of ``m.data``, which explains them."""

    min: Limit | None
    max: Limit | None
    above: Limit | None
    aliases: Sequence[str]
    default: object
    missing: bool


class TableChecks(TypedDict, total=False):
    """The keywords of ``m.table``, which explains them."""

    key: str | Sequence[str]
    optional: bool
    aliases: Sequence[str]
    others: type | str | Column | None
    min_rows: int


class Reader(ABC):
    """One pass over a source.

    Attributes:
        gaps: For each entry that was returned with missing or infinite values, the place of the first.
    """

    def __init__(self, name: str, settings: Settings) -> None:
        self.gaps: dict[str, str] = {}
        self._name, self._settings = name, settings
        self._notices: list[Notice] = []

    def data(
        self,
        name: str,
        shape: ShapeLike | None = None,
        dtype: type | str = float,
        *,
        min: Limit | None = None,
        max: Limit | None = None,
        above: Limit | None = None,
        aliases: Sequence[str] = (),
        default: object = REQUIRED,
        missing: bool = True,
    ) -> object:
        """One entry: found by name, or next in order in an ADMB .dat file. ``m.data`` explains the arguments."""
        if not isinstance(name, str):
            raise ModelError(f"The name of a data entry must be text, not {name!r}.")
        if not isinstance(missing, bool | np.bool_):
            raise ModelError(f"'{name}': missing must be True or False. Only a table can drop rows.")
        column = Column(dtype, min, max, above, None, aliases, "keep" if missing else "error", default, infinite=True)
        return self._data(name, None if shape is None else _check_shape(shape, name), column)

    def table(
        self,
        name: str | None = None,
        columns: Mapping[str, type | str | Column] | None = None,
        *,
        key: str | Sequence[str] = (),
        optional: bool = False,
        aliases: Sequence[str] = (),
        others: type | str | Column | None = None,
        min_rows: int = 0,
    ) -> pd.DataFrame:
        """One checked table, indexed by the row numbers that the user sees. ``m.table`` explains the arguments."""
        if not isinstance(name, str | None):
            raise ModelError("A table's name comes first and its columns second. Use None for the only table.")
        request = declare(columns, key, others)
        frame = self._table(name, aliases, request, optional)
        if frame is None:
            return empty_table(request, name or self._name)
        if len(frame) < min_rows:
            table = f"The {name} table" if name else "The table"
            if not len(frame):
                raise InputError(f"{table} has no rows of data.")
            raise InputError(f"{table} has {counted(len(frame), 'row')} of data, and needs at least {min_rows}.")
        return frame

    @abstractmethod
    def has(self, name: str, aliases: Sequence[str] = ()) -> bool:
        """Whether there is an entry, a column or a table of this name. Never true of a .dat file."""

    def finish(self) -> list[Notice]:
        """The warnings about all that was read, each once."""
        return list(dict.fromkeys(self._notices))

    @abstractmethod
    def _data(self, name: str, shape: Shape | None, column: Column) -> object: ...

    @abstractmethod
    def _table(self, name: str | None, aliases: Sequence[str], request: Request, optional: bool) -> pd.DataFrame | None:
        """The table, or None if it is optional and absent."""

    def _convert(self, name: str, cells: Cells, column: Column, shape: tuple[int, ...]) -> object:
        """Checked values in a new array of this shape, or one Python value."""
        values, missing = parse(cells, column)
        if missing.any():
            if column.missing == "error" or column.dtype in (int, bool):
                refuse_missing(cells, missing)
            self.gaps.setdefault(name, cells.where(int(np.argmax(missing))))
        elif column.dtype is float and np.isinf(values).any():
            self.gaps.setdefault(name, cells.where(int(np.argmax(np.isinf(values)))) + ", which is infinite")
        check(cells, column, values, ~missing)
        if column.dtype in (int, bool, str):
            values = values.astype(column.dtype)
        if shape:
            return values.reshape(shape)
        return values[0] if column.dtype == "date" else values.item()


def _check_shape(shape: ShapeLike, name: str) -> Shape:
    axes = [np.asarray(axis) for axis in (shape if isinstance(shape, tuple | list) else (shape,))]
    for axis in axes:
        if axis.size and (axis.dtype.kind not in "iu" or (axis < 0).any()):
            raise ModelError(
                f"The shape of '{name}' must be whole numbers, none negative, not {shape!r}. Read sizes with dtype=int."
            )
    # R writes a single number to JSON as a list of one.
    listed_singly = bool(axes) and all(axis.size == 1 for axis in axes) and axes[0].tolist() != 1
    if listed_singly or not any(axis.ndim for axis in axes):
        return tuple(axis.item() for axis in axes)
    if axes[0].ndim or any(axis.ndim and len(axis) != axes[0] for axis in axes):
        raise ModelError(f"The ragged shape of '{name}' must be (n, lengths), with n lengths.")
    parts = [tuple(axis[i] if axis.ndim else axis for axis in axes[1:]) for i in range(int(axes[0]))]
    return [_check_shape(part, name) for part in parts]
