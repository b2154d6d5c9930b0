"""Run a fitted model's function on other data, as the last phase of its fit did."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from admbpy.distributions import Distribution
from admbpy.errors import ModelError
from admbpy.maths.equations import upstream
from admbpy.objectives.compiled import CompiledModel
from admbpy.objectives.graph import Data, Graph, joined
from admbpy.objectives.job import Job
from admbpy.objectives.sources import outputs_of
from admbpy.reading import Reader
from admbpy.studies.linearised import Arrays, Carrier
from admbpy.template.declarations import Stage
from admbpy.template.labels import Entry, Labels
from admbpy.template.model import Model
from admbpy.template.parameters import Parameters
from admbpy.template.trace import Trace, trace

R = TypeVar("R", bound=Reader)


class _Predicting(Model):
    """Takes from the fit what the model remembered, and keeps every observation, missing or not."""

    def __init__(self, job: Job, *arguments: Any) -> None:  # the rest are a Model's
        super().__init__(*arguments)
        self._job = job

    def remember(self, name: str, value: object) -> object:
        remembered = self._job.declared.remembered
        if name not in remembered:
            raise ModelError(f"The model did not remember '{name}' when it was fitted.")
        return copy.deepcopy(remembered[name])

    def start(self, name: str) -> float | np.ndarray:
        table = self._job.parameters
        if name not in table.layout.entries:
            raise ModelError(f"The fit has no parameter '{name}'.")
        return table.layout.split(table.start)[name]

    def observe(
        self, name: str, values: ArrayLike, distribution: Distribution, weight: ArrayLike = 1, **keywords: Any
    ) -> None:
        if isinstance(values, jax.core.Tracer):
            super().observe(name, values, distribution, **keywords)
            return
        # Stand-ins need not be values that the distribution can have, so the checks are shown missing ones.
        numbers: np.ndarray = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
        super().observe(name, np.full(numbers.shape, np.nan), distribution, **keywords)
        terms = self._declared.terms
        terms[-1] = replace(terms[-1], values=numbers, present=None, count=numbers.size)


class _Densities(_Predicting):
    """Keeps only what gives the random effects their density: the priors, and the chosen ``m.nll`` terms."""

    def __init__(self, penalties: Collection[int], job: Job, *arguments: Any) -> None:
        super().__init__(job, *arguments)
        self._penalties = penalties  # by their positions among all the terms

    def observe(
        self, name: str, values: ArrayLike, distribution: Distribution, weight: ArrayLike = 1, **keywords: Any
    ) -> None:
        super().nll(name, 0.0)

    def nll(self, name: str, value: ArrayLike) -> None:
        super().nll(name, value if len(self._declared.terms) in self._penalties else 0.0)

    def report(self, name: str, value: ArrayLike, labels: Labels | None = None, se: bool = True) -> None:
        return None


@dataclass
class _Opening(Generic[R]):
    """Gives a trace its reader, and keeps the last one that it gave."""

    open_reader: Callable[[], R]
    latest: R | None = None

    def reader(self) -> R:
        self.latest = self.open_reader()
        return self.latest


def _predictions(graph: Graph, arrays: Arrays, data: Data) -> jax.Array:
    """The reports, and then the expected value of each observation."""
    terms, reports = graph.run(arrays, data)
    expected = []
    for key, term in zip(graph.terms, terms, strict=True):
        if key.kind == "observe":
            try:
                mean, _ = term.require_distribution().given(term.values).moments()
            except NotImplementedError:  # a user's distribution need have only a density
                mean = jnp.array(np.nan)
            expected.append(jnp.broadcast_to(mean, jnp.shape(term.values)))
    return joined([reports, *expected])


def _takes_numbers(traced: Trace, term: int) -> bool:
    """Whether any array of real numbers goes into the term, which may then be a likelihood."""
    needed = upstream(traced.jaxpr, outputs_of(traced, term))
    used = (array for var, array in zip(traced.jaxpr.invars, traced.constants, strict=False) if var in needed)
    return any(array.dtype.kind == "f" for array in used)


def outputs_of_fit(job: Job, theta: np.ndarray) -> np.ndarray:
    """From the program that was fitted, with NaN for the observations that it left out."""
    kept = [np.ones(job.objective.reports.size, bool)]
    for term in job.declared.terms:
        if term.kind == "observe":
            present = np.ones(1, bool) if term.present is None else term.present
            kept.append(np.repeat(present, term.entry.size // max(present.size, 1)))
    return np.where(np.concatenate(kept), Carrier(job.compiled, "predictions", _predictions).at(theta), np.nan)


class Run(Generic[R]):
    """The model on the data of one reader. Its *outputs* are the reports, and then the expected observations."""

    def __init__(self, job: Job, open_reader: Callable[[], R]) -> None:
        self._job = job
        self._opening = _Opening(open_reader)
        self.trace = self._traced(partial(_Predicting, job))
        assert self._opening.latest is not None
        self.reader: R = self._opening.latest
        declared = self.trace.declared
        self.table = Parameters.of(declared.blocks)
        self.observed = [term for term in declared.terms if term.kind == "observe"]
        self.outputs: list[Entry] = [*declared.reports, *(term.entry for term in self.observed)]
        self.kinds = ["report"] * len(declared.reports) + ["expected"] * len(self.observed)

    @cached_property
    def model(self) -> CompiledModel:
        return CompiledModel(self.trace, self._job.device, self._job.clock)

    @cached_property
    def carrier(self) -> Carrier:
        return Carrier(self.model, "predictions", _predictions)

    def by_name(self, flat: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
        """A vector over the outputs, cut up by kind and name. Terms that share a name are joined."""
        found: dict[tuple[str, str], np.ndarray] = {}
        parts = np.split(flat, np.cumsum([item.size for item in self.outputs], dtype=int))
        for kind, item, part in zip(self.kinds, self.outputs, parts, strict=False):
            found[kind, item.name] = np.append(found.get((kind, item.name), flat[:0]), part)
        return found

    @cached_property
    def densities(self) -> CompiledModel:
        """The same model without its observations, nor any ``m.nll`` term that may hold some."""
        terms = enumerate(self.trace.declared.terms)
        penalties = [i for i, term in terms if term.kind == "nll" and not _takes_numbers(self.trace, i)]
        traced = self._traced(partial(_Densities, penalties, self._job))
        return CompiledModel(traced, self._job.device, self._job.clock)

    def _traced(self, make_model: Callable[..., Model]) -> Trace:
        job, request = self._job, self._job.request
        stage = Stage(job.last_phase, True, job.parameters)

        def make(*arguments: object) -> Model:
            model = make_model(*arguments)
            model._declared.reads.add("robust")  # the fit has shown that the model has a robust form
            return model

        with jax.default_device(job.device):
            return trace(request.model, self._opening, request.options, request.robust, stage, make)
