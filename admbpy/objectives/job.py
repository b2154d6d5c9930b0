"""A model with its data and settings: everything that a fit, or a study of one, starts from."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import jax
import numpy as np

from admbpy.errors import InputError, ModelError
from admbpy.objectives.ahead import Ahead
from admbpy.objectives.compiled import CompiledModel
from admbpy.objectives.devices import find_device, slow_helpers
from admbpy.objectives.gaps import with_unused_gaps_filled
from admbpy.objectives.interface import ObjectiveFunction
from admbpy.objectives.library import forget_foreign_traces
from admbpy.objectives.negative_indices import check_negative_indices
from admbpy.objectives.phases import share_evaluation
from admbpy.objectives.plain import PlainObjective
from admbpy.objectives.programs import Clock
from admbpy.reading import Notice, Source
from admbpy.tape import blame
from admbpy.template.declarations import Stage
from admbpy.template.indexing import check_indices
from admbpy.template.loading import ModelFile
from admbpy.template.overrides import Overrides
from admbpy.template.parameters import Parameters
from admbpy.template.trace import Trace, check_options, trace

_GAPS_NAMED = 3  # data entries in one message, to keep it short


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    model: ModelFile
    source: Source
    robust: bool | None = None
    options: Mapping[str, object] = field(default_factory=dict)
    overrides: Overrides = field(default_factory=Overrides)
    device: str | None = None
    last_phase: int | None = None
    strict: bool = False
    start_files: tuple[Path, ...] = ()

    def inputs(self) -> list[Path]:
        """The files of data and starts, which saving must not replace. It is complete once the model is traced."""
        return [*self.source.files_used(), *self.start_files]


class Job:
    """A model, traced on its data and ready to fit. ``objective`` is that of the last phase."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.clock = Clock()
        self.device = find_device(request.device, in_loops=request.model.is_in_loops)
        if request.last_phase is not None and request.last_phase < 1:
            raise InputError(f"The last phase must be 1 or more, not {request.last_phase}.")
        first = self._trace(Stage())
        self.parameters = self._parameters(first)
        if self._read_other_starts(first):
            first = self._trace(Stage(parameters=self.parameters))
            self.parameters = self._parameters(first)
        self.last_phase = min(self.parameters.last_phase, request.last_phase or self.parameters.last_phase)
        self.by_phase = bool(first.declared.reads - {"robust"})
        self._traces = [first]  # one serves every phase in which the model would be told the same
        self._models: dict[int, CompiledModel] = {}  # by trace, so that a later study has the model as it was fitted
        self._ahead = Ahead(self._evaluate_start)
        if self.by_phase and not self.parameters.random.any():
            with suppress(InputError):  # a fault in an earlier phase is raised if that phase is entered
                share_evaluation([self._model_in(phase) for phase in self.phases()])
        self.objective = self._objective(self._model_in(self.last_phase))
        self.compiled = self.objective.compiled
        final = self.compiled.trace
        self.declared = final.declared
        check_options(request.options, final.declared.options)
        dropped = check_indices(final.jaxpr, final.constants, request.model.filename)
        negative = check_negative_indices(self.compiled, self.parameters)
        self.notices = [
            *final.declared.notices,
            *request.overrides.notices,
            *(Notice("index", message) for message in dropped + negative),
            *slow_helpers(final.jaxpr, self.device),
        ]
        for notice in self.notices:
            if request.strict and notice.kind == "unread_data":
                raise InputError(notice.message)

    @property
    def long_loop(self) -> str | None:
        """The warning about one. It is not among the notices, since it was given while the model was traced."""
        return next((traced.long_loop for traced in self._traces if traced.long_loop), None)

    def _read_other_starts(self, traced: Trace) -> bool:
        """Whether the model used a start that the user has overridden, so that it must be traced again."""
        start, slices = self.parameters.start, self.parameters.layout.slices
        return any((start[slices[name]] != read).any() for name, read in traced.declared.starts_read.items())

    def phases(self) -> list[int]:
        """Those in which something changes."""
        starting = set(self.parameters.phase.tolist())
        return [p for p in range(1, self.last_phase + 1) if self.by_phase or p in starting or p == self.last_phase]

    def objective_in(self, phase: int) -> ObjectiveFunction:
        """The next phase that needs other programs has them built meanwhile."""
        if not self.by_phase:
            return self.objective
        model = self._model_in(phase)
        self._ahead.wait_for(model)
        with suppress(InputError):  # a fault in a later phase is raised when that phase is entered
            later = map(self._model_in, range(phase + 1, self.last_phase + 1))
            unlike = (other for other in later if other.graph is not model.graph and other.shared is None)
            if (following := next(unlike, None)) is not None:
                self._ahead.begin(following)
        return self.objective if phase == self.last_phase else self._objective(model)

    def line_at_fault(self, model: CompiledModel, term: str, theta: np.ndarray) -> str:
        """In a model in loops, the line at which this term stops being finite. Empty if it is not known."""
        stages = (Stage(phase, phase == self.last_phase, self.parameters) for phase in range(1, self.last_phase + 1))
        stage = next((stage for stage in stages if stage.gives_same_answers(model.trace.declared)), None)
        if stage is None or not self.request.model.is_in_loops:
            return ""
        return blame.line_at_fault(lambda: self._trace(stage), term, self.parameters.layout.split(theta))

    def _evaluate_start(self, model: CompiledModel) -> None:
        self._objective(model).at(self.parameters.start)

    def _model_in(self, phase: int) -> CompiledModel:
        stage = Stage(phase, phase == self.last_phase, self.parameters)
        alike = (i for i, traced in enumerate(self._traces) if stage.gives_same_answers(traced.declared))
        number = next(alike, len(self._traces))
        if number == len(self._traces):
            self._traces.append(self._trace(stage))
        traced = self._traces[number]
        declared = [(block.entry.name, block.entry.shape) for block in traced.declared.blocks]
        if declared != [(item.name, item.shape) for item in self.parameters.layout.entries.values()]:
            raise ModelError(f"The model declares other parameters in phase {phase}. Declare them all in every phase.")
        if number not in self._models:
            self._models[number] = CompiledModel(traced, self.device, self.clock)
        return self._models[number]

    def _objective(self, model: CompiledModel) -> ObjectiveFunction:
        compiled = with_unused_gaps_filled(model, self.parameters.start)
        if not self.parameters.random.any() or model.trace.declared.holds_effects:
            return PlainObjective(compiled)
        from admbpy.objectives.laplace.objective import LaplaceObjective  # SciPy's sparse matrices are slow to import

        return LaplaceObjective(compiled, self.parameters)

    def _trace(self, stage: Stage) -> Trace:
        request = self.request
        began = time.perf_counter()
        forget_foreign_traces()
        with jax.default_device(self.device):  # for what the model computes from its data alone
            traced = trace(request.model, request.source, request.options, request.robust, stage)
        self.clock.compiling += time.perf_counter() - began
        return traced

    def _parameters(self, traced: Trace) -> Parameters:
        try:
            return self.request.overrides.apply(Parameters.of(traced.declared.blocks))
        except InputError as error:
            if "not finite" not in str(error) or not traced.gaps:
                raise
            raise InputError(f"{error} {gaps_in(traced)} np.nanmax and np.nanmean pass over them.") from None


def gaps_in(traced: Trace) -> str:
    places = "; ".join(f"'{name}' ({place})" for name, place in list(traced.gaps.items())[:_GAPS_NAMED])
    return f"The data have missing values, first in {places}."
