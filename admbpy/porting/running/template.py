"""``admb.Template``: the class from which a translation derives."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from admbpy.errors import InputError, ModelError, suggest
from admbpy.porting.library import algebra, construction
from admbpy.porting.library.arrays import Array
from admbpy.porting.library.branches import Members
from admbpy.porting.library.cells import Number, cell_of, integer_of, number_of
from admbpy.porting.library.elementwise import integer
from admbpy.porting.library.files import read_text
from admbpy.porting.library.generators import random_number_generator
from admbpy.porting.library.inputs import DataFile, cifstream, ifstream
from admbpy.porting.library.journal import JOURNAL
from admbpy.porting.library.output import ofstream
from admbpy.porting.library.run import current_run
from admbpy.porting.library.strings import adstring, adstring_array
from admbpy.porting.library.vectors import Vector
from admbpy.porting.names import attribute
from admbpy.porting.running import kinds
from admbpy.porting.running.calls import datafile
from admbpy.porting.running.elements import Elements
from admbpy.porting.running.kinds import Kind
from admbpy.porting.running.ledger import Ledger, current_ledger
from admbpy.porting.running.parameters import Parameter
from admbpy.tape.values import Scalar

_OBJECTS = {made.__name__: made for made in (ofstream, ifstream, cifstream, random_number_generator)}
_IN_SECTION = {"data_section": kinds.IN_DATA, "parameter_section": kinds.IN_PARAMETERS}
_REAL_AS_IT_IS = (np.float64, Scalar)
_IN_PLACE = object()  # stands for the conversion of a member that is assigned to in place, as an array is


class Template(Members):
    """The base of a translated template. Its sections and functions are methods, and its variables are attributes.

    The sections are `globals_section`, `top_of_main_section`, `data_section`, `initialization_section`,
    `parameter_section`, `preliminary_calcs_section`, `between_phases_section`, `procedure_section`,
    `report_section(report)` and `final_section`. Assigning to a declared variable copies into it by ADMB's rules.
    """

    def __init__(self) -> None:
        self._tpl_conversions: dict[str, Any]
        vars(self)["_tpl_conversions"] = {}

    def declare(self, kind: str, name: str, *arguments: Any) -> None:
        """Declare a variable, as a line of DATA_SECTION or PARAMETER_SECTION does, or a C++ global.

        Args:
            kind: Such as `"init_bounded_vector"`, or a C++ type such as `"dvector"` or `"ofstream"`.
            name: The template's name for it.
            *arguments: Index ranges, bounds and the phase, as in the template.

        Raises:
            ModelError: If there is no such kind in this section, or the arguments do not suit it.
            InputError: If the data or the `.pin` do not have its values.
        """
        ledger = current_ledger()
        if name in ledger.names:
            raise ModelError(f"'{name}' is declared twice.")
        ledger.names[name] = None
        in_section = _IN_SECTION.get(ledger.section, {})
        if kind in _OBJECTS:
            vars(self)[attribute(name)] = _OBJECTS[kind](*arguments)
        elif kind in in_section:
            _declare(self, ledger, in_section[kind], name, arguments)
        elif kind in kinds.IN_CPP:
            _construct(self, kinds.IN_CPP[kind], name, arguments)
        else:
            raise ModelError(f"'{kind}' cannot be declared here. {suggest(kind, [*in_section, *kinds.IN_CPP])}")

    def __setattr__(self, name: str, value: Any) -> None:
        held = self.__dict__
        convert = held["_tpl_conversions"].get(name)
        if convert is _IN_PLACE:
            if value is not held[name]:  # it is the same after +=
                held[name].assign(value)
            return
        if convert is not None and not (convert is _real and type(value) in _REAL_AS_IT_IS):
            value = convert(value)
        journal = JOURNAL.get()
        if journal is not None:
            journal.note(held, name)
        held[name] = value

    def __getattr__(self, name: str) -> Any:
        """Only for what has no value: a plain `int` or `number` of DATA_SECTION, to which C++ gives none."""
        convert = vars(self).get("_tpl_conversions", {}).get(name)
        if convert is None:
            raise AttributeError(f"'{name}' is used before it is declared.")
        frame = sys._getframe(1)
        while frame.f_back and str(frame.f_globals.get("__name__")).startswith("admbpy.porting."):
            frame = frame.f_back
        current_run().warn(
            f"{frame.f_code.co_filename}, line {frame.f_lineno}: '{name}' is read before it is set. It is taken as 0, "
            "whereas in ADMB it holds whatever was in the memory."
        )
        vars(self)[name] = convert(0)
        return vars(self)[name]


def _real(value: object) -> Number:
    return number_of(cell_of(value))


def _whole(value: Any) -> object:
    return value if type(value) is int else integer(_real(value))


_CONVERSIONS: dict[str, Callable[[Any], object]] = {"real": _real, "int": _whole, "text": adstring, "line": adstring}


def _add(template: Template, kind: Kind, name: str, ranges: tuple[Any, ...]) -> Any:
    """Give the template a new variable, of zeros or blanks."""
    if not kind.rank:
        convert = _CONVERSIONS[kind.holds]
        value = convert(0 if kind.holds in ("real", "int") else "")
    elif kind.holds == "text":
        value = adstring_array(*ranges)
    else:
        value = (construction.iarray if kind.holds == "int" else construction.array)(kind.rank, *ranges)
    template._tpl_conversions[attribute(name)] = _IN_PLACE if kind.rank else convert
    vars(template)[attribute(name)] = value
    return value


def _construct(template: Template, kind: Kind, name: str, arguments: tuple[Any, ...]) -> None:
    """C++ starts a global at zero."""
    _add(template, kind, name, arguments)
    if not kind.rank and arguments:
        setattr(template, attribute(name), adstring(*arguments) if kind.holds == "text" else arguments[0])


def _declare(template: Template, ledger: Ledger, kind: Kind, name: str, arguments: tuple[Any, ...]) -> None:
    if kind.holds == "table":
        _add(template, kind, name, ()).assign(_table(arguments[0] if arguments else ledger.data_name))
        return
    if kind.role == "prior":
        template._tpl_conversions[attribute(name)] = _IN_PLACE
        vars(template)[attribute(name)] = _NormalPrior(template, ledger, *arguments[:1])
        return
    if arguments and isinstance(arguments[-1], str):  # a label
        arguments = arguments[:-1]
    if kind.is_bounded and kind.own_axes == kind.rank == 1 and len(arguments) == 1:  # a matrix, with a row for each
        arguments = (arguments[0].indexmin(), arguments[0].indexmax(), *arguments)
    ranges, rest = arguments[: 2 * kind.rank], arguments[2 * kind.rank :]
    if rest and kind.role != "parameter":
        raise ModelError(f"'{name}' has {len(arguments)} arguments, and its kind takes {len(ranges)}.")
    value = _add(template, kind, name, ranges)
    if kind.role == "data":
        if not isinstance(value, Array) or len(value.flat()):  # an empty array needs no file
            setattr(template, attribute(name), _read(datafile(), kind, name, value))
    elif kind.role == "parameter":
        _declare_parameter(template, ledger, Parameter.declared(name, kind, Elements.of(value), rest))
    elif kind.role == "sdreport":
        ledger.sdreports[name] = Elements.of(value)
        ledger.errors[name] = value.copy() if kind.rank else value
        ledger.profiled += [name] * kind.is_profiled
    elif kind.role == "objective":
        ledger.objective = name
    elif ledger.section == "data_section" and not kind.rank and kind.holds != "text":
        del vars(template)[attribute(name)]  # see __getattr__


def _read(stream: ifstream, kind: Kind, name: str, value: Any) -> object:
    if kind.holds == "line":
        return stream.getline()
    return stream.read(value if kind.rank else {"real": float, "int": int, "text": str}[kind.holds], name)


def _declare_parameter(template: Template, ledger: Ledger, parameter: Parameter) -> None:
    name = parameter.name
    ledger.parameters[name] = parameter
    ledger.last_phase = int(parameter.phase.max(initial=ledger.last_phase))
    if ledger.pin is None and ledger.pin_name is not None:
        ledger.pin = DataFile(ledger.pin_name)
    if ledger.pin is None:
        put(template, attribute(name), parameter.default_start(ledger.initial_values.get(name)) + 0j)
    else:
        setattr(template, attribute(name), _read(ledger.pin, parameter.kind, name, getattr(template, attribute(name))))
    if name in ledger.held_at:  # as if from a .pin, so that the preliminary code has them too
        held, own = ledger.held_at[name], cells_in(getattr(template, attribute(name)))
        assert own is not None
        put(template, attribute(name), np.where(np.isnan(held), own, held))


def _table(name: str) -> Array:
    """A whole file, with a row of the matrix on each line."""
    text = read_text(current_run(), name)
    if text is None:
        raise InputError(f"{name} is read, but there is no such file.")
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            rows.append([float(word) for word in re.findall(r"[^\s,]+", line.partition("#")[0])])
        except ValueError:
            raise InputError(f"{name}, line {number}: a table may hold only numbers.") from None
    rows = [row for row in rows if row]
    lengths = construction.ivector(1, len(rows))
    lengths.store(np.array([len(row) for row in rows], complex))
    table = construction.matrix(1, len(rows), 1, lengths)
    table.store(np.array([value for row in rows for value in row], complex))
    return table


class _NormalPrior:
    """Assigning a covariance matrix to it adds the normal density of its random effects to the objective."""

    def __init__(self, template: Template, ledger: Ledger, effects: Vector) -> None:
        self._template, self._ledger, self._effects = template, ledger, effects

    def assign(self, covariance: Any) -> None:
        objective = attribute(str(self._ledger.objective))
        density = 0.5 * (self._effects * algebra.solve(covariance, self._effects) + algebra.ln_det(covariance))
        setattr(self._template, objective, getattr(self._template, objective) + density)


def cells_in(value: object) -> np.ndarray | None:
    """A copy of the cells of a member. None unless it holds numbers."""
    if isinstance(value, Array):
        return value.flat().copy()
    if isinstance(value, Scalar):
        return np.array([value.cell])
    return np.array([value], complex) if isinstance(value, int | float) else None


def put(template: Template, name: str, cells: np.ndarray) -> None:
    """The reverse. An array that has been allocated anew with another size is left as it is."""
    held = vars(template)
    if isinstance(array := held.get(name), Array):
        if len(array.flat()) == len(cells):
            for row, part in _by_row(array, cells):
                row[...] = part  # not through the array, which would round the cells of an ivector again
    else:
        held[name] = (integer_of if template._tpl_conversions[name] is _whole else number_of)(complex(cells[0]))


def _by_row(array: Any, cells: np.ndarray) -> zip[tuple[np.ndarray, np.ndarray]]:
    rows = [row.cells for row in ([array] if array.rank == 1 else array.vectors())]
    return zip(rows, np.split(cells, np.cumsum([len(row) for row in rows], dtype=int)), strict=False)
