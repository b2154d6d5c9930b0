"""What one run of a model function leaves behind, and the placeholder that stands for a parameter during it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

import jax
import numpy as np
from jax.extend.core import Primitive

from admbpy.distributions import Distribution
from admbpy.errors import InputError
from admbpy.reading import Notice
from admbpy.template.labels import Entry
from admbpy.template.parameters import Block, Parameters

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Values = jax.Array | np.ndarray  # traced if they depend on parameters
# The distribution, values and weight of a term. None stands for what the traced program need not return.
TermOutputs = tuple[Distribution | None, Values | None, Values | None]
Draw = Callable[[Any, "Figure"], object]  # the first argument is the Fit, whose class lies above this layer

# A model's parameters are known only once it has run, so they cannot be arguments of the traced function.
# Each is a call of this primitive instead, and afterwards those calls are turned into inputs.
placeholder = Primitive("admbpy_parameter")
placeholder.def_abstract_eval(lambda token, *, shape, index: jax.core.ShapedArray(shape, np.float64))


class NeedsValues(Exception):
    """A value that must be concrete came from jax.numpy: run again, computing at once whatever can be."""


class Examiner(Protocol):
    """What a model can find out about itself by running again at particular values."""

    def why_not_finite(self, theta: np.ndarray) -> str:
        """The place and cause of an objective that is not finite there. Empty if they are not known."""

    def doubts(self, theta: np.ndarray, objective: float) -> list[Notice]:
        """What is wrong with a fit that ends there. ``objective`` is the joint one."""


@dataclass(frozen=True)
class Term:
    """One ``observe``, ``prior`` or ``nll`` line.

    ``values`` and ``weight`` are None where they depend on parameters, and are then outputs of the traced program.
    """

    kind: Literal["observe", "prior", "nll"]
    entry: Entry
    values: np.ndarray | None = None
    weight: np.ndarray | None = None
    present: np.ndarray | None = None  # one flag for each observation; None when nothing is missing
    count: int = 0
    written: str = ""  # the distribution's name in the model file
    fitted: str = ""  # and after the robust switch
    robust: bool = False
    normalised: bool = True

    @property
    def weights(self) -> np.ndarray:
        """Of the observations that are present, or one for them all. NaN if they depend on parameters."""
        weight = np.array(np.nan) if self.weight is None else self.weight
        return weight if self.present is None else np.broadcast_to(weight, self.present.shape)[self.present]

    @property
    def weighted(self) -> bool:
        return bool((self.weights != 1).any())


@dataclass(frozen=True)
class Stage:
    """Where in a fit the model is being run. Before its first run the parameters are not known."""

    phase: int | None = None
    last: bool = True
    parameters: Parameters | None = None

    def is_active(self, name: str) -> bool:
        table = self.parameters
        if table is None:
            return True
        estimated = (table.phase > 0) & (table.phase <= (self.phase or 1))
        return bool(estimated[table.layout.find(name)].any())

    def gives_same_answers(self, declared: Declarations) -> bool:
        """Whether a model would be told here all that it was told in an earlier run, and so would do the same."""
        if declared.phases_read - {self.phase} or declared.last_read not in (None, self.last):
            return False
        try:
            return all(self.is_active(name) == answer for name, answer in declared.active_read.items())
        except InputError:  # no such parameter, which running the model again will report with its line
            return False


@dataclass
class Declarations:
    """All that a model declared, in order. The two lists of outputs hold traced values, and last only for the run."""

    blocks: list[Block] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    term_outputs: list[TermOutputs] = field(default_factory=list)
    reports: list[Entry] = field(default_factory=list)
    report_outputs: list[Values] = field(default_factory=list)
    without_se: set[str] = field(default_factory=set)
    figures: dict[str, Draw] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)  # each has the type of its default
    remembered: dict[str, object] = field(default_factory=dict)  # what m.remember was given, by name
    notices: list[Notice] = field(default_factory=list)
    wrapped_lines: list[str] = field(default_factory=list)  # where a negative index in plain loops takes a used value
    notes: list[str] = field(default_factory=list)  # how to read the results; not warnings
    starts_read: dict[str, np.ndarray] = field(default_factory=dict)  # what m.start gave, by name
    phases_read: set[int] = field(default_factory=set)  # what m.phase gave
    last_read: bool | None = None  # what m.last_phase gave
    active_read: dict[str, bool] = field(default_factory=dict)  # what m.active gave, by name
    reads: set[str] = field(default_factory=set)  # which of phase, last_phase, active and robust the model asked for
    uses_robust_composition: bool = False  # in a term, after the robust switch, or through its log_density
    examiner: Examiner | None = None
    holds_effects: bool = False  # whether the random effects stay at their starts in this phase, and are not integrated
    # Whether a value that moves with the parameters is used on purpose without its derivative, as by ADMB's value().
    stops_gradient: bool = False
    stops_report_slopes: bool = False
