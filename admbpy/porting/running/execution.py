"""One instance of a template, taken through its sections as an ADMB executable takes it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.arrays import Array
from admbpy.porting.library.cells import binary, sums
from admbpy.porting.library.generators import random_number_generator
from admbpy.porting.library.inputs import ifstream
from admbpy.porting.library.output import ofstream
from admbpy.porting.library.run import Run, running
from admbpy.porting.library.strings import REAL
from admbpy.porting.names import attribute
from admbpy.porting.running.ledger import LEDGER, Ledger
from admbpy.porting.running.template import Template, cells_in, put
from admbpy.tape.operations import DIVIDE, MULTIPLY, SUBTRACT

State: TypeAlias = dict[str, np.ndarray]  # by the template's name for a member, its cells laid end to end

_SETTING_UP = (
    *("globals_section", "top_of_main_section", "data_section"),
    *("initialization_section", "parameter_section", "preliminary_calcs_section"),
)
_MEAN_PENALTY = 10_000.0  # ADMB's weight on the squared mean of a dev vector


class Execution:
    """Making one runs the sections that come before the first evaluation."""

    def __init__(self, template: type[Template], name: str, run: Run, ledger: Ledger) -> None:
        self.name = name
        self.run = run
        self.ledger = ledger
        self.template = template()
        ledger.members = vars(self.template)
        for section in _SETTING_UP:
            self.section(section)
        if ledger.objective is None:
            raise ModelError("The template declares no objective_function_value.")
        if ledger.pin is not None and (unread := ledger.pin.unread()) and REAL.fullmatch(unread[0]):
            run.warn(
                f"{ledger.pin.place()}: the parameters end here, but the file has more values. Is it for this model?"
            )
        self._given = self.state(ledger.parameters)  # the values that they were last given
        for name, start in self._given.items():
            if len(start) != ledger.parameters[name].elements.size:
                raise ModelError(f"The parameter '{name}' does not keep the size that it was declared with.")
            for warning in ledger.parameters[name].settle(start.real, ledger.last_phase):
                run.warn(warning)

    @contextmanager
    def current(self) -> Iterator[None]:
        token = LEDGER.set(self.ledger)
        try:
            with running(self.run):
                yield
        finally:
            LEDGER.reset(token)

    @contextmanager
    def muted(self, is_muted: bool = True) -> Iterator[None]:
        was_muted = self.run.is_muted
        self.run.is_muted |= is_muted
        try:
            yield
        finally:
            self.run.is_muted = was_muted

    def has(self, section: str) -> bool:
        return hasattr(type(self.template), section)

    def section(self, name: str, *arguments: object) -> None:
        if self.has(name):
            self.ledger.section, self.ledger.answers = name, {}
            with self.current():
                getattr(self.template, name)(*arguments)

    def enter(self, phase: int, *, is_between: bool = False) -> None:
        self.ledger.phase = phase
        self.ledger.active_in = phase - 1 if is_between else phase

    def evaluate(self, *, is_sd_phase: bool = False) -> np.ndarray:
        """Run PROCEDURE_SECTION, and give the cell of the objective."""
        name = self.ledger.objective
        assert name is not None
        self.restore({name: np.zeros(1, complex)})
        self.ledger.is_sd_phase, self.ledger.answers = is_sd_phase, {}
        try:
            self.section("procedure_section")
        finally:
            self.ledger.is_sd_phase = False
        return self.state([name])[name]

    def report(self) -> None:
        with self.current():
            stream = ofstream(f"{self.name}.rep")
        self.section("report_section", stream)

    def state(self, names: Iterable[str] | None = None) -> State:
        """A copy of these members, or of all that hold numbers."""
        held = vars(self.template)
        found = ((name, cells_in(held.get(attribute(name)))) for name in self._names(names))
        return {name: cells for name, cells in found if cells is not None}

    def _names(self, names: Iterable[str] | None) -> Iterable[str]:
        return self.ledger.names if names is None else names

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        for name, cells in state.items():
            put(self.template, attribute(name), cells)

    def is_counter(self, name: str) -> bool:
        return type(vars(self.template).get(attribute(name))) is int

    def objects_with_state(self) -> list[str]:
        """The members that give something else each time that they are used."""
        held = vars(self.template)
        kinds = (random_number_generator, ifstream)
        return [name for name in self.ledger.names if isinstance(held.get(attribute(name)), kinds)]

    def load(self, values: Mapping[str, np.ndarray], kept: Mapping[str, np.ndarray]) -> None:
        """Give the parameters these values, but for those of the ``kept`` elements that are not active."""
        self._given = dict(values)
        values = dict(values)
        for name, cells in self.state(kept).items():
            values[name] = np.where(kept[name] & ~self.ledger.is_active(name), cells, values[name])
        self.restore(values)

    def assigned_by_template(self) -> dict[str, np.ndarray]:
        """By parameter, the elements that no longer have the values that they were given."""
        return {name: cells != self._given[name] for name, cells in self.state(self._given).items()}

    def set_errors(self, errors: Mapping[str, np.ndarray]) -> None:
        """Those that ``about(name).sd`` gives."""
        for name, values in errors.items():
            if isinstance(self.ledger.errors[name], Array):
                self.ledger.errors[name].store(values + 0j)
            else:
                self.ledger.errors[name] = values[0]

    def centred(self, values: State) -> tuple[State, np.ndarray]:
        """The values as the template sees them, and the cell of a penalty.

        ADMB takes its mean from an active dev vector, and holds that mean near zero with a penalty. That adds a little
        to each element's variance, so only the same method gives the same errors.
        """
        values, means = dict(values), [np.zeros(0, complex)]
        for name in self.centred_now():
            moves = self.ledger.is_active(name)  # all of it, unless the user has fixed some elements
            mean = binary(DIVIDE, sums(values[name]), np.array(moves.sum(), complex)).reshape(1)
            values[name] = np.where(moves, binary(SUBTRACT, values[name], mean), values[name])
            means.append(mean)
        joined = np.concatenate(means)
        return values, binary(MULTIPLY, sums(binary(MULTIPLY, joined, joined)), np.array(_MEAN_PENALTY, complex))

    def centred_now(self) -> list[str]:
        ledger = self.ledger
        return [name for name, one in ledger.parameters.items() if one.kind.is_centred and ledger.is_active(name).any()]
