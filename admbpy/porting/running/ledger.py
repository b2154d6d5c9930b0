"""What a template has declared, and where in ADMB's sequence of phases it is being run."""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from admbpy.errors import ModelError, suggest
from admbpy.porting.library.inputs import DataFile
from admbpy.porting.running.elements import Elements
from admbpy.porting.running.parameters import Parameter


class Question(NamedTuple):
    """Something that the template has asked about the phase."""

    topic: str  # "current_phase", "last_phase", "active", "nvarcalc" or "sd_phase"
    name: str = ""  # of the parameter
    part: tuple[int, ...] = ()  # of a vector of parameters


@dataclass
class Ledger:
    data_name: str  # of the file that is read first
    pin_name: str | None
    # By parameter, the values at which the user holds elements in place of the template's. The others are NaN.
    held_at: dict[str, np.ndarray] = field(default_factory=dict)
    members: dict[str, Any] = field(default_factory=dict)  # the template's attributes
    section: str = ""
    data: DataFile | None = None  # opened when it is first read, since a template need have no data
    pin: DataFile | None = None
    initial_values: dict[str, object] = field(default_factory=dict)
    names: dict[str, None] = field(default_factory=dict)  # of all the members, in order
    parameters: dict[str, Parameter] = field(default_factory=dict)
    sdreports: dict[str, Elements] = field(default_factory=dict)
    profiled: list[str] = field(default_factory=list)  # those of them that are a likeprof_number
    errors: dict[str, Any] = field(default_factory=dict)  # of the sdreport variables, in their own shapes
    objective: str | None = None

    last_phase: int = 1
    phase: int = 1
    active_in: int = 0  # the phase whose parameters count as active. ADMB moves it on after BETWEEN_PHASES_SECTION
    first_phases: dict[str, np.ndarray] = field(default_factory=dict)  # of each element, after the user's fix and free
    max_gradient: float = 0.0
    is_sd_phase: bool = False
    is_mceval_phase: bool = False
    answers: dict[Question, int] = field(default_factory=dict)  # those given since it was last emptied

    def parameter(self, name: str) -> Parameter:
        if name not in self.parameters:
            raise ModelError(f"'{name}' is not a parameter. {suggest(name, self.parameters)}")
        return self.parameters[name]

    def is_active(self, name: str) -> np.ndarray:
        """For each element."""
        first = self.first_phases.get(name, self.parameter(name).phase)
        return (first > 0) & (first <= self.active_in)

    def answer(self, question: Question) -> int:
        if question.topic == "active":
            is_active = self.is_active(question.name)
            return int(is_active[self.parameters[question.name].elements.within(question.part)].any())
        if question.topic == "nvarcalc":
            fixed_effects = (name for name, one in self.parameters.items() if not one.kind.is_random)
            return sum(int(self.is_active(name).sum()) for name in fixed_effects)
        if question.topic == "current_phase":
            return self.phase
        return int(self.is_sd_phase if question.topic == "sd_phase" else self.phase >= self.last_phase)

    def ask(self, question: Question) -> int:
        if question not in self.answers:
            self.answers[question] = self.answer(question)
        return self.answers[question]

    def would_repeat(self, answers: dict[Question, int]) -> bool:
        return all(self.answer(question) == answer for question, answer in answers.items())


LEDGER: ContextVar[Ledger] = ContextVar("ledger")


def current_ledger() -> Ledger:
    try:
        return LEDGER.get()
    except LookupError:
        raise ModelError("This works only while a template runs. Give the file that has it to admbpy fit.") from None
