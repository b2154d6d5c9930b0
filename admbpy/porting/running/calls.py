"""The functions by which a template asks about phases, its declarations and its files."""

from typing import Any

import numpy as np

from admbpy.errors import ModelError, suggest
from admbpy.porting.library.cells import whole
from admbpy.porting.library.inputs import DataFile
from admbpy.porting.names import attribute
from admbpy.porting.running.kinds import IN_PARAMETERS
from admbpy.porting.running.ledger import Question, current_ledger
from admbpy.porting.running.parameters import for_each_element


def current_phase() -> int:
    """The number of the phase, from 1."""
    return current_ledger().ask(Question("current_phase"))


def last_phase() -> int:
    """1 in the last phase, and otherwise 0."""
    return current_ledger().ask(Question("last_phase"))


def max_number_phases() -> int:
    """The number of the last phase."""
    return current_ledger().last_phase


def max_gradient() -> np.float64:
    """The largest gradient at the estimates, in what `admbpy run` writes after a fit. Elsewhere it is 0."""
    return np.float64(current_ledger().max_gradient)


def sd_phase() -> int:
    """1 in the evaluation that gives the sdreport variables, and otherwise 0."""
    return current_ledger().ask(Question("sd_phase"))


def mceval_phase() -> int:
    """1 under `admbpy run -mceval`, and otherwise 0."""
    return int(current_ledger().is_mceval_phase)


def mc_phase() -> int:
    """Always 0: the sampler uses the same objective as the fit."""
    return 0


def active(name: str, *part: int) -> int:
    """1 if a parameter is estimated in this phase, and otherwise 0.

    Args:
        name: The parameter.
        *part: The index of one part of a vector of parameters.
    """
    return current_ledger().ask(Question("active", name, _indices(part)))


def nvarcalc() -> int:
    """The number of values that are estimated in this phase, without the random effects."""
    return current_ledger().ask(Question("nvarcalc"))


def has_pinfile() -> bool:
    """Whether the parameters take their starts from a file."""
    ledger = current_ledger()
    return ledger.pin is not None or ledger.pin_name is not None


def initial_value(name: str, value: object) -> None:
    """Give a parameter that is not yet declared its start, as a line of INITIALIZATION_SECTION does.

    Args:
        name: The parameter.
        value: One number, or for a vector of parameters a number for each.
    """
    current_ledger().initial_values[name] = value


def datafile() -> DataFile:
    """The data file that is being read."""
    ledger = current_ledger()
    if ledger.data is None:
        change_datafile_name(ledger.data_name)
    assert ledger.data is not None
    return ledger.data


def change_datafile_name(name: str, position: int = 0) -> None:
    """Read the data that follow from another file.

    Args:
        name: The file.
        position: Where to start in it, as `datafile().tellg()` gave. By default, at the top.
    """
    current_ledger().data = stream = DataFile(name)
    if position:
        stream.seekg(position)


def change_pinfile_name(name: str) -> None:
    """Read the starts of the parameters that follow from another file.

    Args:
        name: The file.
    """
    current_ledger().pin = DataFile(name)


class about:
    """What belongs to a declaration and not to its value, under ADMB's names.

    Args:
        name: A parameter or an sdreport variable.
        *part: The index of one part of a vector of parameters.
    """

    def __init__(self, name: str, *part: int) -> None:
        self._ledger = current_ledger()
        self._name = name
        self._part = _indices(part)

    @property
    def sd(self) -> Any:  # a number or an array, as the variable is
        """The standard error of an sdreport variable. It is 0 until FINAL_SECTION."""
        errors = self._ledger.errors
        if self._name not in errors:
            raise ModelError(f"'{self._name}' is not an sdreport variable. {suggest(self._name, errors)}")
        return errors[self._name][self._part] if self._part else errors[self._name]

    def _elements(self) -> np.ndarray:
        return self._ledger.parameter(self._name).elements.within(self._part)

    def get_phase_start(self) -> int:
        """The first phase in which it is estimated."""
        declared = self._ledger.parameter(self._name).phase
        phases = self._ledger.first_phases.get(self._name, declared)[self._elements()]
        return int(phases[0]) if phases.size else -1

    def set_phase_start(self, phase: int) -> None:
        """Change that phase, before the first evaluation."""
        if self._ledger.section not in ("parameter_section", "preliminary_calcs_section"):
            raise ModelError("A phase can be changed only in PARAMETER_SECTION or PRELIMINARY_CALCS_SECTION.")
        self._ledger.parameter(self._name).phase[self._elements()] = whole(phase, "A phase") or 1

    def get_minb(self) -> float:
        """The lower bound."""
        return self._ledger.parameter(self._name).lower[self._elements()][0]

    def get_maxb(self) -> float:
        """The upper bound."""
        return self._ledger.parameter(self._name).upper[self._elements()][0]

    def set_initial_value(self, value: object) -> None:
        """As `initial_value`. After its declaration, ADMB changes only an `init_bounded_number_vector`."""
        initial_value(self._name, value)
        declared = self._ledger.parameters.get(self._name)
        if declared is not None and declared.kind == IN_PARAMETERS["init_bounded_number_vector"] and not self._part:
            starts = for_each_element(self._name, declared.kind, declared.elements, value)
            self._ledger.members[attribute(self._name)].store(starts + 0j)

    def label(self) -> str:
        """The name."""
        return self._name + "".join(f"[{i}]" for i in self._part)

    def get_scalefactor(self) -> float:
        """0, which to ADMB means none."""
        return 0.0

    def get_stepnumber(self) -> int:
        """ADMB's default."""
        return 8

    def get_stepsize(self) -> float:
        """ADMB's default."""
        return 0.5

    def set_scalefactor(self, factor: object) -> None:
        """Does nothing, since the search finds its own scales."""

    def set_stepnumber(self, count: int) -> None:
        """Does nothing, since a profile finds its own steps."""

    def set_stepsize(self, size: float) -> None:
        """Does nothing, since a profile finds its own steps."""


def _indices(part: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(whole(i, "The index of a parameter") for i in part)
