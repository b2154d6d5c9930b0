"""The part of ``Model`` that reads data and settings. All of it is plain NumPy and pandas: nothing is traced."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import jax
from numpy.typing import ArrayLike

from admbpy.errors import ModelError
from admbpy.maths.recordable import Recorded
from admbpy.reading import DataChecks, Notice, Reader, ShapeLike, TableChecks, require
from admbpy.template import options
from admbpy.template.declarations import Declarations

if TYPE_CHECKING:
    import pandas as pd


class Inputs:
    """What a model can ask of its data and settings. A result is typed Any where the arguments decide its type."""

    def __init__(self, reader: Reader, settings: Mapping[str, object]) -> None:
        self._reader = reader
        self._settings = settings
        self._declared = Declarations()

    def data(
        self, name: str, shape: ShapeLike | None = None, dtype: type | str = float, **checks: Unpack[DataChecks]
    ) -> Any:
        """Read one entry: by name from a table, JSON, dict or DataFrame, or the next values of an ADMB `.dat`.

        Args:
            name: The entry or column. Case, punctuation and a unit in brackets are ignored in matching it.
            shape: A length or a tuple of them. `(n, lengths)`, with an array of n lengths, reads a ragged array.
                The default is the whole entry, or one value from a `.dat`.
            dtype: `float` (the default), `int`, `str`, `bool` or `"date"`.

        Keyword Args:
            min (float | str | None): The least value allowed: one number or date. By default there is no limit.
            max (float | str | None): The greatest value allowed.
            above (float | str | None): A limit that every value must exceed, such as 0 for positive data.
            aliases (Sequence[str]): Other names for the entry, in order of preference.
            default (object): What to return if the entry is absent. Without one, that is an error.
            missing (bool): Whether values may be missing, as NaN, "" or NaT. Default True, but never for int or bool.

        Returns:
            A NumPy array of `dtype`, a Python value for a scalar, or a list of arrays for a ragged entry. Floats may
                be `inf` or `-inf`, as censoring limits are.

        Raises:
            InputError: If the entry is absent, has another shape or fails a check. The message gives the place.
            ModelError: If `shape`, `dtype` or a check makes no sense.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     length = m.data("length", above=0)
            ...     print(length, m.data("ages", dtype=int, default=8))
            ...     m.observe("length", length, ad.Normal(m.param("mean", 20.0), 1.0))
            >>> objective = ad.objective(model, {"Length (cm)": [21.5, 30.0]})
            [21.5 30. ] 8
        """
        return self._reader.data(name, shape, dtype, **checks)

    def table(
        self,
        name: str | None = None,
        columns: Mapping[str, Any] | None = None,
        **checks: Unpack[TableChecks],
    ) -> pd.DataFrame:
        """Read and check one table of a folder, workbook or dict, or the only table.

        Args:
            name: The file, sheet or key. The default is the only table.
            columns: For each column wanted, its type or an `ad.Column`. The default takes all, and infers their types.

        Keyword Args:
            key (str | Sequence[str]): A column, or several, whose values must not repeat from row to row.
            optional (bool): Whether an absent table gives an empty frame with the declared columns. Default False.
            aliases (Sequence[str]): Other names for the table, in order of preference.
            others (type | str | Column | None): Keep the undeclared columns too, read as this type or `ad.Column`.
            min_rows (int): The fewest rows that the table may have, if it is there. Default 0.

        Returns:
            A DataFrame under the declared column names. Its index is the row number in the file.

        Raises:
            InputError: If the table or a column is absent, or a check fails. The message gives the place.
            ModelError: If `columns` is not a dict of types, or `key` is not among them.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     catch = m.table("catch", {"year": int, "tonnes": ad.Column(min=0)}, key="year")
            ...     print(catch["year"].tolist())
            ...     m.observe("catch", catch["tonnes"], ad.Normal(m.param("mean", 5.0), 1.0))
            >>> objective = ad.objective(model, {"catch": {"year": [2020, 2021], "tonnes": [4.5, 6.0]}})
            [2020, 2021]
        """
        return self._reader.table(name, columns, **checks)

    def has(self, name: str, aliases: Sequence[str] = ()) -> bool:
        """Whether the data have this entry, column or table.

        Args:
            name: Its name, matched as in `m.data`.
            aliases: Other names for it. By default there are none.

        Returns:
            True if there is one. It is never true of a `.dat`, which has no names.
        """
        return self._reader.has(name, aliases)

    def require(self, table: pd.DataFrame, column: str, ok: ArrayLike, message: str) -> None:
        """Stop at the first row of a table that breaks a rule of your own.

        Args:
            table: A table from `m.table`.
            column: The column whose value the message quotes.
            ok: True or false for each row.
            message: What follows the value, such as "is not in the fleets table".

        Raises:
            InputError: If `ok` is false for any row. It gives the file, row and value, then `message`.
            ModelError: If there is no such column, or `ok` is not one truth value for each row.
        """
        require(table, column, ok, message)

    def remember(self, name: str, value: object) -> Any:
        """Keep something that is computed from the data, so that `Fit.predict` uses it again on new data.

        Args:
            name: A name that nothing else is remembered under.
            value: Such as the mean that a covariate is centred by, or the levels of a factor. If new data may not
                suffice to compute it, give a function of no arguments, which is called only for the fitted data.

        Returns:
            The value. On new data it is the value that the fitted data gave.

        Raises:
            ModelError: If the name is taken, or the value is traced, as is whatever depends on a parameter.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     x = m.data("x")
            ...     centred = x - m.remember("centre", x.mean())
            ...     m.observe("y", m.data("y"), ad.Normal(m.param("a", 0.0) + m.param("b", 0.0) * centred, 1.0))
            >>> fit = ad.fit(model, {"x": [1, 2, 3], "y": [2, 4, 6]})
            >>> fit.predict({"x": [10]})["estimate"].round(3).tolist()
            [20.0]
        """
        if name in self._declared.remembered:
            raise ModelError(f"'{name}' is remembered twice. Each value needs a name of its own.")
        value = value() if callable(value) else value
        if any(isinstance(part, jax.core.Tracer | Recorded) for part in jax.tree.leaves(value)):
            raise ModelError(f"Only data can be remembered. Compute '{name}' with NumPy, and from no parameter.")
        self._declared.remembered[name] = copy.deepcopy(value)
        return value

    def warn(self, message: str) -> None:
        """Tell the user something about the data.

        Args:
            message: A sentence. It stays with the fit, as a problem of kind `data`.
        """
        self._declared.notices.append(Notice("data", message))

    def note(self, message: str) -> None:
        """Say how the results are to be read, such as in which unit. It is no warning.

        Args:
            message: A sentence. It goes above the estimates in the printout and the report, and in `settings["notes"]`.
        """
        self._declared.notes.append(str(message))

    def option(self, name: str, default: object, *, choices: Sequence[object] | None = None) -> Any:
        """Read a setting, given by `--set name=value` or by `options=` in Python.

        Args:
            name: The setting's name.
            default: Its value if it is not given. A given value is converted to this one's type; for a tuple or list,
                text is split at commas. With a default of None, text that is a number becomes one.
            choices: The values that may be given. By default, any may.

        Returns:
            The converted value, or `default`.

        Raises:
            InputError: If the value cannot be converted, or is not one of `choices`.
        """
        value = options.convert(name, self._settings[name], default, choices) if name in self._settings else default
        self._declared.options[name] = value
        return value
