"""What a model asks of a column, and the conversion and checks that deliver it."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, Literal

import numpy as np

from admbpy.errors import InputError, ModelError, listing
from admbpy.reading.cells import MISSING_LABELS, MISSING_VALUES, Cells, and_more, distinct, first, objects, shown
from admbpy.reading.numbers import is_infinity, is_number, read_numbers, tidy


class _Required(Enum):
    REQUIRED = "required"

    def __repr__(self) -> str:
        return "<required>"


REQUIRED = _Required.REQUIRED
Limit = float | str | datetime.date | np.datetime64  # text is a date, such as "2024-01-31"

_DTYPES: dict[type | str, type | str] = {"date": "date", np.float64: float, np.int64: int}
_DTYPES.update({key: kind for kind in (float, int, str, bool) for key in (kind, kind.__name__)})
_TRUTHS = {
    **dict.fromkeys(("1", "true", "t", "yes", "y", "vrai", "oui", "verdadero", "si", "sí"), 1.0),
    **dict.fromkeys(("0", "false", "f", "no", "n", "faux", "non", "falso"), 0.0),
    **dict.fromkeys(MISSING_VALUES, np.nan),
}
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,]00?")
_LARGEST_WHOLE = 2.0**53  # from here on a float skips whole numbers
_NUMERIC_SHARE = 0.9  # if more of a column's filled cells are numbers, the rest are taken for slips


@dataclass(frozen=True)
class Column:
    """One column of a table, as a model wants it: its type, and the checks on its values. It goes in `m.table`.

    Args:
        dtype: `float` (the default), `int`, `str`, `bool` or `"date"`.
        min: The least value allowed: one number or date. By default there is no limit.
        max: The greatest value allowed.
        above: A limit that every value must exceed, such as 0 for a positive column.
        choices: The values allowed. Text matches in any case and comes back as it is spelt here.
        aliases: Other names for the column, in order of preference.
        missing: What a missing cell does: `"error"` (the default), `"drop"` (its row, with a warning) or `"keep"`
            (as NaN, "" or NaT). An int or bool column that keeps its gaps comes back as floats.
        default: Makes the column optional, and fills it when it is absent. A default that is itself missing, such
            as NaN, also lets single cells be missing.
        infinite: Whether a float column may hold `inf` and `-inf`, as censoring limits do. Default False.

    Raises:
        ModelError: If `dtype` or `missing` is none of those, text is given limits, or `choices` is one string.

    Examples:
        >>> import admbpy as ad
        >>> columns = {"length": ad.Column(above=0), "sex": ad.Column(str, choices=["F", "M"], default="F")}
    """

    dtype: type | str = float
    min: Limit | None = None
    max: Limit | None = None
    above: Limit | None = None
    choices: Sequence[object] | None = None
    aliases: Sequence[str] = ()
    missing: Literal["error", "keep", "drop"] = "error"
    default: object = REQUIRED
    infinite: bool = False

    _missing_labels: ClassVar[frozenset[str]] = MISSING_LABELS

    def __post_init__(self) -> None:
        if not isinstance(self.dtype, type | str) or self.dtype not in _DTYPES:
            raise ModelError(f'dtype must be float, int, str, bool or "date", not {self.dtype!r}.')
        if self.missing not in ("error", "keep", "drop"):
            raise ModelError(f'missing must be "error", "keep" or "drop", not {self.missing!r}.')
        object.__setattr__(self, "dtype", _DTYPES[self.dtype])
        if self.dtype is str and not (self.min is self.max is self.above is None):
            raise ModelError("min, max and above do not apply to text.")
        if isinstance(self.choices, str):
            raise ModelError(f"choices must be a list, not the text {self.choices!r}.")
        if self.choices is not None:
            object.__setattr__(self, "choices", tuple(self.choices))
        object.__setattr__(self, "aliases", (self.aliases,) if isinstance(self.aliases, str) else tuple(self.aliases))


class VerbatimColumn(Column):
    """A column of text in which only an empty cell is missing, so that NA can be a label."""

    _missing_labels = frozenset({""})


def label(cell: object) -> str:
    """A cell as text, the same for 3, 3.0, "3" and "3.0"."""
    if cell is None:
        return ""
    if isinstance(cell, np.datetime64):
        return str(cell.astype("datetime64[s]")).replace("T00:00:00", "")
    if not isinstance(cell, str):
        return str(cell).removesuffix(".0").removesuffix(" 00:00:00")
    text = unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\u202f", " ").strip()
    match = _WHOLE.fullmatch(text)
    return match[1] if match else text


def parse(cells: Cells, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """New values and a mask of the missing ones. Whole numbers and truth values are still floats."""
    if column.dtype is str:
        values = _read_labels(cells, column)
        return values, values == ""
    if column.dtype == "date":
        from admbpy.reading.dates import read_dates

        values = read_dates(cells)
        return values, np.isnat(values)
    values = _read_truths(cells) if column.dtype is bool else read_numbers(cells)
    return values, np.isnan(values)


def check(cells: Cells, column: Column, values: np.ndarray, present: np.ndarray) -> None:
    """Raise for the first of the ``present`` values that the column does not allow."""

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any() and (count := int(np.count_nonzero(bad & present))):
            raise cells.error(int(np.argmax(bad & present)), problem, count - 1)

    if values.dtype.kind == "f" and not (column.infinite and column.dtype is float):
        refuse(np.isinf(values), "is not a finite number")
    if column.dtype is int:
        refuse(values != np.rint(values), "is not a whole number")
        refuse(np.abs(values) >= _LARGEST_WHOLE, "is too large to hold as a whole number")
    for limit, breaks, problem in (
        (column.min, np.less, "is below the minimum of"),
        (column.max, np.greater, "is above the maximum of"),
        (column.above, np.less_equal, "must be above"),
    ):
        if limit is not None:
            if np.asarray(limit).ndim:
                raise ModelError("min, max and above must each be a single value.")
            bound = np.array(limit, "datetime64[D]" if column.dtype == "date" else None)
            refuse(breaks(values, bound), f"{problem} {shown(limit)}")
    if column.choices is not None:
        labels = [label(choice) for choice in column.choices]
        allowed = np.array(labels if column.dtype is str else column.choices, dtype=values.dtype)
        refuse(~np.isin(values, allowed), f"is not one of {listing(labels, 12)}")


def refuse_missing(cells: Cells, missing: np.ndarray) -> None:
    """Raise if any cell is missing."""
    if missing.any():
        position = int(np.argmax(missing))
        cell = cells.values[position]
        written = f" ({shown(cell)})" if isinstance(cell, str) and cell.strip() else ""
        more = and_more(int(missing.sum()) - 1)
        raise InputError(f"{cells.where(position)}: the value is missing{written}{more}")


def is_numeric(values: np.ndarray) -> bool:
    """Whether a column of no declared type is meant as numbers. One bad cell among them does not make it text."""
    unique, codes = distinct(values)
    filled = np.array([cell is not None and tidy(str(cell)).lower() not in MISSING_VALUES for cell in unique], bool)
    numeric = np.array([(is_number(cell) or is_infinity(cell)) and not isinstance(cell, bool) for cell in unique], bool)
    return not filled.any() or numeric[codes].sum() > _NUMERIC_SHARE * filled[codes].sum()


def is_prose(values: np.ndarray) -> bool:
    """Whether a column has something in it, and only words."""
    if values.dtype.kind != "O":
        return False
    texts = [text for cell in distinct(values)[0] if (text := label(cell)).lower() not in MISSING_VALUES]
    return bool(texts) and all(text[0].isalpha() for text in texts)


def _read_labels(cells: Cells, column: Column) -> np.ndarray:
    unique, codes = distinct(cells.values)
    choices = [label(choice) for choice in column.choices or ()]
    spelling = {choice.casefold(): choice for choice in choices} | {choice: choice for choice in choices}
    labels = [
        spelling.get(text) or spelling.get(text.casefold()) or ("" if text in column._missing_labels else text)
        for text in map(label, unique)
    ]
    return objects(labels)[codes]


def _read_truths(cells: Cells) -> np.ndarray:
    unique, codes = distinct(cells.values)
    truths = [_TRUTHS.get(label(cell).lower()) for cell in unique]
    if None in truths:
        raise cells.error(first(codes, truths.index(None)), "is neither true nor false")
    return np.array(truths, dtype=float)[codes]
