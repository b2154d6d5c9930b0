"""From a sheet to the checked DataFrame that a model declared."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from admbpy.errors import InputError, ModelError, listing, suggest
from admbpy.frames import is_series
from admbpy.reading.cells import and_more, shown
from admbpy.reading.columns import REQUIRED, Column, check, is_numeric, is_prose, label, parse, refuse_missing
from admbpy.reading.names import LENGTH_UNITS, find, fold, looks_like_unit, near_miss, rivals, spellings, split_unit
from admbpy.reading.settings import Notice, Settings, counted
from admbpy.reading.sheet import ROW_INDEX, Sheet, place_of

if TYPE_CHECKING:
    import pandas as pd

_EXACT_DIGITS = 15  # a longer whole number may not survive being read as a float
_DATE_EVIDENCE_ROWS = 100  # a column with no date this far down is not one of dates


class Request(NamedTuple):
    """What a model asks of a table. ``infer`` keeps every column, with the type that its cells suggest."""

    columns: dict[str, Column]
    key: tuple[str, ...]
    others: Column | None
    infer: bool


def declare(
    columns: Mapping[str, type | str | Column] | None, key: str | Sequence[str], others: type | str | Column | None
) -> Request:
    """Check the arguments of a call for a table."""
    if columns is not None and not isinstance(columns, Mapping):
        raise ModelError('columns must give the type of each column, as in {"year": int, "catch": float}.')
    declared = {name: _as_column(column) for name, column in (columns or {}).items()}
    request = Request(
        declared,
        (key,) if isinstance(key, str) else tuple(key),
        None if others is None else _as_column(others),
        infer=columns is None and others is None,
    )
    for name in request.key:
        if name not in declared and others is None and columns is not None:
            raise ModelError(f"The key '{name}' is not a declared column. {suggest(name, declared)}")
    return request


def _as_column(given: type | str | Column) -> Column:
    column = given if isinstance(given, Column) else Column(given)
    # A column that may be missing altogether may be missing in part.
    return replace(column, missing="keep") if column.missing == "error" and _is_gap(column.default) else column


def _is_gap(default: object) -> bool:
    import pandas as pd

    return default is not REQUIRED and (bool(pd.isna(default)) or (isinstance(default, str) and not default))


def build_table(
    sheet: Sheet, request: Request, settings: Settings, notices: list[Notice], gaps: dict[str, str]
) -> pd.DataFrame:
    """Match, convert and check the columns, and drop the rows that they say to drop."""
    columns, positions = _match(sheet, request, notices)
    cells = {name: sheet.cells(index, columns[name], settings, notices) for name, index in positions.items()}
    parsed = {name: parse(cells[name], columns[name]) for name in cells}

    keep = np.ones(len(sheet.rows), dtype=bool)
    lacking = [name for name, (_, missing) in parsed.items() if columns[name].missing == "drop" and missing.any()]
    for name in lacking:
        keep &= ~parsed[name][1]
    if lacking:
        what = " or ".join(f"'{sheet.headers[positions[name]]}'" for name in lacking)
        if not keep.any():
            raise InputError(f"{sheet.place}: no row is left, since each lacks {what}.")
        dropped = sheet.rows[~keep]
        where = f"{'row' if len(dropped) == 1 else 'rows'} {listing(map(str, dropped), 5)}"
        message = f"{sheet.place}: dropped {counted(len(dropped), 'row')} with no {what} ({where})."
        notices.append(Notice("dropped_rows", message))

    rows = sheet.rows[keep]
    arrays = {}
    for name, column in columns.items():
        if name not in parsed:
            arrays[name] = _filled(column, len(rows))
            continue
        values, missing = parsed.pop(name)
        if column.missing == "error":
            refuse_missing(cells[name], missing & keep)
        elif (missing & keep).any():
            gaps.setdefault(name, cells[name].where(int(np.argmax(missing & keep))))
        check(cells[name], column, values, keep & ~missing)
        arrays[name] = _typed(values[keep] if lacking else values, column)

    headers = {name: sheet.headers[index] for name, index in positions.items()}
    _check_key(arrays, request.key, rows, sheet.place)
    return _frame(arrays, rows, sheet.file, sheet.sheet, headers)


def empty_table(request: Request, name: str) -> pd.DataFrame:
    """No rows, with the declared columns and types."""
    arrays = {title: _filled(replace(column, default=None), 0) for title, column in request.columns.items()}
    return _frame(arrays, np.arange(0), name, None, {})


def require(table: pd.DataFrame, column: str, ok: ArrayLike, message: str) -> None:
    """Raise an InputError, with its place and value, for the first row of ``table`` where ``ok`` is false.

    ``message`` follows the value: "is not in the fleets table".
    """
    if column not in table.columns:
        raise ModelError(f"require: the table has no column '{column}'. {suggest(column, map(str, table.columns))}")
    if is_series(ok):
        ok = _in_row_order(ok, table)
    passed = np.asarray(ok)
    if passed.shape != (len(table),) or (passed.size and passed.dtype.kind != "b"):
        raise ModelError(f"require: ok must be true or false for each of the table's {counted(len(table), 'row')}.")
    if passed.all():
        return
    position = int(np.argmin(passed))
    place = [place_of(table.attrs.get("file", "the table"), table.attrs.get("sheet"))]
    if table.index.name == ROW_INDEX:  # a merge or a new index loses the row numbers
        place.append(f"row {table.index[position]}")
    place.append(f"column '{table.attrs.get('headers', {}).get(column, column)}'")
    value = table[column].iloc[position]
    quoted = "a missing value" if _is_gap(value) else shown(value)
    more = and_more(int(np.count_nonzero(~passed)) - 1)
    raise InputError(f"{', '.join(place)}: {quoted} {message.removesuffix('.')}{more}")


def _in_row_order(ok: pd.Series, table: pd.DataFrame) -> np.ndarray:
    """The flags in the order of the table's rows. A missing flag is false."""
    if len(ok) == len(table) and ok.index.name == table.index.name == ROW_INDEX and table.index.is_unique:
        ok = ok.reindex(table.index)  # the same rows, perhaps sorted another way
    return ok.to_numpy(dtype=bool, na_value=False) if ok.dtype.kind == "b" else np.asarray(ok)


def no_column(sheet: Sheet, names: Sequence[str], taken: Sequence[int] = ()) -> InputError:
    """The error for a column that is absent."""
    headers = [header for header in sheet.headers if header]
    free = [header for i, header in enumerate(sheet.headers) if header and i not in taken]
    also = f" (or {listing(names[1:])})" if len(names) > 1 else ""
    hint = next((f" {hint}" for name in names if (hint := suggest(name, free)).endswith("?")), "")
    if sheet.encoding_assumed and not "".join(headers).isascii():
        hint += " If the names look wrong, give --set encoding=NAME."
    return InputError(f"{sheet.place} has no column '{names[0]}'{also}.{hint} Its columns: {listing(headers, 12)}.")


def check_units(place: str, matched: Mapping[str, str], notices: list[Notice]) -> None:
    """Warn where what was ignored to match these headers to their names could matter."""
    lengths = {}
    for name, header in matched.items():
        unit = split_unit(header)[1]
        if not unit or fold(name) == fold(header):
            continue
        if unit.lower() in LENGTH_UNITS:
            lengths[unit.lower()] = header
        elif not looks_like_unit(unit):
            notices.append(Notice("data", f"{place}: the column '{header}' is used as '{name}'."))
    if len(lengths) > 1:
        both = " and ".join(f"'{header}'" for header in lengths.values())
        notices.append(Notice("data", f"{place}: {both} are in different units, and nothing is converted."))


def same_cells(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two columns are copies, so that it does not matter which is read."""
    return first.shape == second.shape and all(
        label(a) == label(b) for a, b in zip(first.flat, second.flat, strict=True)
    )


def passed_over(place: str, name: str, used: str, other: str) -> Notice:
    """The warning that two different columns or entries fit one name."""
    return Notice(
        "data",
        f"{place}: both '{used}' and '{other}' could be '{name}', and '{used}' is used. "
        "Rename or remove the one that is not meant.",
    )


def _match(sheet: Sheet, request: Request, notices: list[Notice]) -> tuple[dict[str, Column], dict[str, int]]:
    """Every column of the result, and where in the sheet those that are present lie."""
    columns = dict(request.columns)
    positions: dict[str, int] = {}
    free = list(sheet.headers)
    # A header serves one column only, and first the column whose own name it is.
    own = {fold(header) for header in free}
    for name in sorted(columns, key=lambda name: (name not in sheet.headers, fold(name) not in own)):
        index = find(spellings(name, columns[name].aliases), free, sheet.place, "column")
        if index is not None:
            positions[name], free[index] = index, ""
    for name, column in columns.items():
        if name not in positions and column.default is REQUIRED:
            raise no_column(sheet, spellings(name, column.aliases), list(positions.values()))
        if name not in positions and (near := near_miss(name, free)):
            notices.append(
                Notice("data", f"{sheet.place}: the column '{near}' is not used as '{name}'. Is it misspelt?")
            )
    positions = {name: positions[name] for name in columns if name in positions}
    for name, index in positions.items():
        for rival in rivals(spellings(name, columns[name].aliases), free):
            if not same_cells(sheet.column(index), sheet.column(rival)):
                notices.append(passed_over(sheet.place, name, sheet.headers[index], sheet.headers[rival]))
    check_units(sheet.place, {name: sheet.headers[index] for name, index in positions.items()}, notices)

    if request.infer or request.others:
        for index in undeclared(sheet, list(positions.values()), notices):
            header = sheet.headers[index]
            numbers_wanted = request.others is not None and request.others.dtype in (float, int)
            if numbers_wanted and index not in sheet.parsed and is_prose(sheet.column(index)):
                notices.append(Notice("data", f"{sheet.place}: the column '{header}' has no numbers and is left out."))
                continue
            if header in columns:
                raise InputError(f"{sheet.place}: two columns are both '{header}'. Rename one.")
            columns[header], positions[header] = request.others or _inferred(sheet, index), index
    for name in request.key:
        if name not in columns:
            raise no_column(sheet, [name])
    return columns, positions


def undeclared(sheet: Sheet, taken: Sequence[int], notices: list[Notice]) -> list[int]:
    """The named columns not yet taken. An unnamed first column holds row names; any other is worth a warning."""
    found = []
    for index, header in enumerate(sheet.headers):
        if header and header != "Unnamed: 0" and index not in taken:
            found.append(index)
        elif not header and index and any(map(label, sheet.column(index))):
            notices.append(Notice("data", f"{sheet.place}: column {index + 1} has no name and is left out."))
    return found


def _inferred(sheet: Sheet, index: int) -> Column:
    values = sheet.parsed[index] if index in sheet.parsed else sheet.column(index)
    kind = values.dtype.kind
    if kind != "O":
        types: dict[str, type | str] = {"i": int, "u": int, "b": bool, "M": "date"}
        return Column(types.get(kind, float), missing="error" if kind in "iub" else "keep", infinite=True)
    if len(values) and all(
        text.removeprefix("-").isdecimal() and len(text) <= _EXACT_DIGITS for text in map(label, values)
    ):
        padded = any(isinstance(cell, str) and len(cell) > 1 and cell[0] == "0" and cell.isdecimal() for cell in values)
        if padded:  # a code such as 007
            return Column(str)
        return Column(float if any("." in str(cell) for cell in values) else int)
    has_dates = any(hasattr(cell, "year") for cell in values[:_DATE_EVIDENCE_ROWS])
    if has_dates and all(hasattr(cell, "year") or not label(cell) for cell in values):
        return Column("date", missing="keep")
    return Column(float if is_numeric(values) else str, missing="keep", infinite=True)


def _typed(values: np.ndarray, column: Column) -> np.ndarray:
    if column.dtype == "date":
        return values.astype("datetime64[s]")  # the coarsest unit that pandas has
    return values.astype(column.dtype) if column.dtype in (int, bool) and column.missing != "keep" else values


def _filled(column: Column, count: int) -> np.ndarray:
    gap = _is_gap(column.default)
    if column.dtype is str:
        return np.full(count, "" if gap else label(column.default), dtype=object)
    if column.dtype == "date":
        return np.full(count, np.array("NaT" if gap else column.default, "datetime64[s]"))
    values = np.full(count, np.nan if gap else column.default, dtype=float)
    return values if gap and count else _typed(values, column)


def _check_key(arrays: dict[str, np.ndarray], key: tuple[str, ...], rows: np.ndarray, place: str) -> None:
    import pandas as pd

    if not key:
        return
    combined = np.zeros(len(rows), dtype=np.int64)
    for name in key:
        codes, unique = pd.factorize(arrays[name], use_na_sentinel=False)
        combined = pd.factorize(combined * len(unique) + codes)[0]
    # Codes are given in order of appearance, so they equal the positions until the first repeat.
    repeats = combined != np.arange(len(rows))
    if repeats.any():
        second = int(np.argmax(repeats))
        cells = ((name, arrays[name][second]) for name in key)
        values = ", ".join(f"no {name}" if _is_gap(cell) else f"{name} {shown(cell)}" for name, cell in cells)
        raise InputError(f"{place}, rows {rows[combined[second]]} and {rows[second]}: both have {values}.")


def _frame(
    arrays: dict[str, np.ndarray], rows: np.ndarray, file: str, sheet: str | None, headers: dict[str, str]
) -> pd.DataFrame:
    import pandas as pd

    index = pd.Index(rows, name=ROW_INDEX)
    if not len(rows):  # pandas cannot see that an empty column is text
        arrays = {name: pd.Series(a, index, dtype=str) if a.dtype.kind == "O" else a for name, a in arrays.items()}
    frame = pd.DataFrame(arrays, index=index, copy=False)
    frame.attrs = {"file": file, "sheet": sheet, "headers": headers}
    return frame
