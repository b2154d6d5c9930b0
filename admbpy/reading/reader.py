"""What a model can ask of its data, whatever form they came in."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from admbpy.errors import ModelError
from admbpy.reading.cells import Cells
from admbpy.reading.columns import REQUIRED, Column, check, parse, refuse_missing
from admbpy.reading.settings import Notice, Settings
from admbpy.reading.tables import Request, declare, empty_table

Shape = tuple[int, ...] | list["Shape"]  # a list has the shape of each part of a ragged array


class Reader(ABC):
    """One pass over a source.

    Attributes:
        gaps: For each entry that was returned with missing values, the place of the first.
    """

    def __init__(self, name: str, settings: Settings) -> None:
        self.gaps: dict[str, str] = {}
        self._name, self._settings = name, settings
        self._notices: list[Notice] = []

    def data(
        self,
        name: str,
        shape: Any = None,
        dtype: type | str = float,
        *,
        min: Any = None,
        max: Any = None,
        above: Any = None,
        aliases: Sequence[str] = (),
        default: Any = REQUIRED,
        missing: bool = True,
    ) -> Any:
        """One entry: found by name, or next in order in an ADMB .dat file.

        Args:
            shape: An int or a tuple. ``(n, lengths)``, with an array of n lengths, gives a list of arrays.
                None takes the whole entry, or one value from a .dat file. A scalar comes back as a Python value.
            dtype: float, int, str, bool or "date".
            min, max: Inclusive limits.
            above: An exclusive lower limit.
            aliases: Other names, in order of preference.
            default: Returned if the entry is absent.
            missing: Whether cells may be missing, as NaN, "" or NaT. They never may be for int and bool.
        """
        if not isinstance(name, str):
            raise ModelError(f"The name of a data entry must be text, not {name!r}.")
        if not isinstance(missing, bool | np.bool_):
            raise ModelError(f"'{name}': missing must be True or False. Only a table can drop rows.")
        column = Column(dtype, min, max, above, None, aliases, "keep" if missing else "error", default)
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
    ) -> pd.DataFrame:
        """One checked table, indexed by the row numbers that the user sees.

        Args:
            name: None means the only table.
            columns: The type or ``Column`` of each column wanted. None takes all, with inferred types.
            key: Columns whose combination must not repeat.
            optional: Whether an absent table gives an empty frame instead of an error.
            aliases: Other names for the table, in order of preference.
            others: Keep the undeclared columns too, read as this.
        """
        if not isinstance(name, str | None):
            raise ModelError("A table's name comes first and its columns second. Use None for the only table.")
        request = declare(columns, key, others)
        frame = self._table(name, aliases, request, optional)
        return empty_table(request, name or self._name) if frame is None else frame

    @abstractmethod
    def has(self, name: str, aliases: Sequence[str] = ()) -> bool:
        """Whether there is an entry, a column or a table of this name. Never true of a .dat file."""

    def finish(self) -> list[Notice]:
        """The warnings about all that was read, each once."""
        return list(dict.fromkeys(self._notices))

    @abstractmethod
    def _data(self, name: str, shape: Shape | None, column: Column) -> Any: ...

    @abstractmethod
    def _table(self, name: str | None, aliases: Sequence[str], request: Request, optional: bool) -> pd.DataFrame | None:
        """The table, or None if it is optional and absent."""

    def _convert(self, name: str, cells: Cells, column: Column, shape: tuple[int, ...]) -> Any:
        """Checked values in a new array of this shape, or one Python value."""
        values, missing = parse(cells, column)
        if missing.any():
            if column.missing == "error" or column.dtype in (int, bool):
                refuse_missing(cells, missing)
            self.gaps.setdefault(name, cells.where(int(np.argmax(missing))))
        check(cells, column, values, ~missing)
        if column.dtype in (int, bool, str):
            values = values.astype(column.dtype)
        if shape:
            return values.reshape(shape)
        return values[0] if column.dtype == "date" else values.item()


def _check_shape(shape: Any, name: str) -> Shape:
    axes = [np.asarray(axis) for axis in (shape if isinstance(shape, tuple | list) else (shape,))]
    for axis in axes:
        if axis.size and (axis.dtype.kind not in "iu" or (axis < 0).any()):
            raise ModelError(
                f"The shape of '{name}' must be whole numbers, none negative, not {shape!r}. Read sizes with dtype=int."
            )
    # R writes a single number to JSON as a list of one.
    if not any(axis.ndim for axis in axes) or (all(axis.size == 1 for axis in axes) and axes[0].tolist() != 1):
        return tuple(axis.item() for axis in axes)
    if axes[0].ndim or any(axis.ndim and len(axis) != axes[0] for axis in axes):
        raise ModelError(f"The ragged shape of '{name}' must be (n, lengths), with n lengths.")
    return [_check_shape(tuple(axis[i] if axis.ndim else axis for axis in axes[1:]), name) for i in range(int(axes[0]))]
