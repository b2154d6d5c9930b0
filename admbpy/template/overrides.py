"""Apply the user's ``start``, ``fix`` and ``free`` to the declared parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from admbpy.errors import InputError, listing
from admbpy.reading import Notice, Start
from admbpy.template.labels import element_name
from admbpy.template.parameters import Parameters


@dataclass(frozen=True)
class Overrides:
    """``starts`` apply in order. Each is a dict, the records of a start file, or an ``Earlier`` fit."""

    starts: Sequence[Any] = ()
    fix: Mapping[str, Any] = field(default_factory=dict)
    free: Sequence[str] = ()
    notices: Sequence[Notice] = ()  # from reading the start files

    def apply(self, declared: Parameters) -> Parameters:
        if not (self.starts or self.fix or self.free):
            return declared.checked()
        table = replace(declared, start=declared.start.copy(), phase=declared.phase.copy())
        for start in self.starts:
            if isinstance(start, Earlier):
                _from_fit(table, start)
            elif isinstance(start, Mapping):
                for name, value in start.items():
                    _assign(table, name, value)
            else:
                _from_file(table, start)
        for name in self.free:
            if name in self.fix:
                raise InputError(f"'{name}' is both fixed and freed.")
            chosen = table.tied_to(table.layout.find(name))
            table.phase[chosen] = abs(table.phase[chosen])
        for name, value in self.fix.items():
            chosen = table.tied_to(table.layout.find(name))
            table.phase[chosen] = -abs(table.phase[chosen])
            if value is not None:
                _assign(table, name, value)
        for name in self.free:  # an element that is freed by name stays free when its whole array is fixed
            if "[" in name:
                chosen = table.tied_to(table.layout.find(name))
                table.phase[chosen] = abs(table.phase[chosen])
        return table.checked()


class Earlier(dict[str, float]):
    """The estimates of an earlier fit by element. Its model may have had other parameters as well."""


def _assign(table: Parameters, name: str, value: Any) -> None:
    positions = table.layout.find(name)
    by_label = isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex)
    if name in table.layout.entries and (by_label or isinstance(value, Mapping)):
        for label, one in value.items():
            _assign(
                table, element_name(name, " ".join(map(str, label)) if isinstance(label, tuple) else str(label)), one
            )
        return
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The value given for {name} is {value!r}, which is not a number.") from None
    shape = table.layout.entries[name].shape if name in table.layout.entries else ()
    if values.size != 1 and values.shape not in (shape, positions.shape):
        raise InputError(f"{name} has shape {shape}, but the values given for it have shape {values.shape}.")
    _set(table, positions, np.broadcast_to(values.ravel(), positions.shape))


def _set(table: Parameters, positions: np.ndarray, values: np.ndarray) -> None:
    leads = table.lead[positions]
    table.start[leads] = values
    clash = ~np.isclose(table.start[leads], values, rtol=1e-9, atol=0, equal_nan=True)
    if clash.any():
        name = table.layout.names[positions[np.argmax(clash)]]
        raise InputError(f"{name} is shared with other elements, but they were given different values.")
    table.start[:] = table.start[table.lead]


def _from_fit(table: Parameters, estimates: Earlier) -> None:
    positions = [i for i, name in enumerate(table.layout.names) if name in estimates]
    if table.layout.size and not positions:
        raise InputError(f"The fit given as a start has none of this model's parameters; it has {listing(estimates)}.")
    table.start[table.lead[positions]] = [estimates[table.layout.names[i]] for i in positions]
    table.start[:] = table.start[table.lead]


def _from_file(table: Parameters, records: Sequence[Start]) -> None:
    seen: set[str] = set()
    for record in records:
        try:
            if record.name is None:
                name, positions = "the model", np.arange(table.layout.size)
            else:
                name = element_name(record.name, record.label or "")
                if not table.layout.has(name):  # saved tables put an apostrophe before what looks like a formula
                    name = name.replace("['", "[", 1)
                if not record.label and not record.complete and table.layout.has(f"{name}[NA]"):
                    name += "[NA]"  # a label that was read as a missing one
                positions = table.layout.find(name)
            if name in seen:
                raise InputError(f"{name} is given twice.")
            seen.add(name)
            if record.values.size != positions.size:
                raise InputError(f"{name} has {positions.size} values, but the file gives {record.values.size}.")
            _set(table, positions, record.values.ravel())
        except InputError as error:
            raise InputError(f"{record.place}: {error}") from None
    if records and records[-1].complete:
        absent = [name for name, item in table.layout.entries.items() if item.size and name not in seen]
        if absent:
            raise InputError(f"{records[-1].place}: the file ends without {listing(absent)}. Is it for another model?")
