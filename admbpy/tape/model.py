"""The ``m`` that a marked function receives. Terms and reports wait here until the tape is finished."""

import linecache
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any

import jax
import numpy as np

from admbpy.distributions import Distribution
from admbpy.errors import ModelError
from admbpy.tape.outputs import Output
from admbpy.tape.recording import Tape
from admbpy.tape.terms import Call, Kind, check_distribution, joined, kind_of
from admbpy.tape.values import Operand, cells_of, known, value_of
from admbpy.template.labels import Labels
from admbpy.template.mistakes import place
from admbpy.template.model import Model

_DECLARING = ("param", "deviations", "proportions", "random")
_ONE = np.array(1, complex)


class RecordingModel:
    """Stands in for a ``Model``, to which it passes whatever does not touch the tape."""

    def __init__(self, model: Model, tape: Tape) -> None:
        self._model = model
        self._tape = tape
        self.parameter_cells: dict[str, np.ndarray] = {}  # the cells of those that were declared here
        self._calls: dict[Kind, list[Call]] = {}
        self._numbers: dict[Kind, list[int]] = {}  # of each call, among those of its name
        self._counts: Counter[str] = Counter()
        self._places: dict[Kind | int, TracebackType] = {}  # of the first call of each kind, and of each report
        self._terms: dict[Kind, Call] = {}
        self._reports: list[tuple[str, np.ndarray, Labels | None, bool]] = []

    def __getattr__(self, name: str) -> Any:  # whatever the Model has under that name
        found = getattr(self._model, name)
        return self._declaring(found) if name in _DECLARING else found

    def _declaring(self, method: Callable[..., jax.Array]) -> Callable[..., Operand]:
        def declare(name: str, *args: Operand, **keywords: Operand) -> Operand:
            refusal = f"The start, bounds and phase of '{name}' cannot depend on another parameter."
            args, keywords = jax.tree.map(lambda value: known(value, refusal), (args, keywords))
            self.parameter_cells[name] = self._tape.input(method(name, *args, **keywords))
            return value_of(self.parameter_cells[name].copy(), self._tape)

        return declare

    def observe(
        self,
        name: str,
        values: Operand,
        distribution: Distribution,
        weight: Operand = 1,
        *,
        labels: Labels | None = None,
        switch: bool = True,
    ) -> None:
        self._add_density("observe", name, values, distribution, weight, labels, switch)

    def prior(self, name: str, value: Operand, distribution: Distribution) -> None:
        self._add_density("prior", name, value, distribution, 1, None, True)

    def nll(self, name: str, value: Operand) -> None:
        self._add(Kind("nll", name), Call(self._snapshot(value), _ONE, [], None), depth=2)

    def report(self, name: str, value: Operand, labels: Labels | None = None, se: bool = True) -> None:
        self._places[len(self._reports)] = _place(depth=1)
        self._reports.append((name, self._snapshot(value), labels, se))

    def _snapshot(self, value: Operand) -> np.ndarray:
        """The model may go on to change the array."""
        if value is None:
            raise ModelError("The value is None. Does the function that computes it lack a return?")
        return cells_of(value, self._tape).copy()

    def _add_density(
        self,
        method: str,
        name: str,
        values: Operand,
        law: Distribution,
        weight: Operand,
        labels: Labels | None,
        switch: bool,
    ) -> None:
        check_distribution(name, law)
        cells = self._snapshot(_with_nan_for_none(values))
        if labels is not None and not cells.ndim and (isinstance(labels, tuple) or not isinstance(labels, Iterable)):
            labels = [labels]  # the label of one observation needs no list
        arguments, family = jax.tree.flatten(law)
        call = Call(cells, self._snapshot(weight), [self._snapshot(argument) for argument in arguments], labels)
        self._add(kind_of(method, name, switch, law, family, call), call, depth=3)

    def _add(self, kind: Kind, call: Call, depth: int) -> None:
        if kind not in self._calls:
            self._calls[kind], self._numbers[kind] = [], []
            self._places[kind] = _place(depth)
        self._calls[kind].append(call)
        self._numbers[kind].append(self._counts[kind.name])
        self._counts[kind.name] += 1

    def given_to(self, name: str) -> tuple[np.ndarray, str]:
        """The cells of a term's observations that count, and the ``place`` of its first call. Empty if it has none."""
        kinds = [kind for kind in self._calls if kind.name == name]
        if not kinds:
            return np.zeros(0, complex), ""
        calls = [call for kind in kinds for call in self._calls[kind]]
        counted = [call for call in calls if call.weight.any() and not np.isnan(call.values).all()]
        cells = [part.ravel() for call in counted for part in (call.values, call.weight, *call.arguments)]
        first = self._places[kinds[0]]
        filename = first.tb_frame.f_code.co_filename
        line = place(filename, first.tb_lineno, linecache.getline(filename, first.tb_lineno))
        return np.concatenate([np.zeros(0, complex), *cells]), line

    def outputs(self) -> list[Output]:
        """All that the tape must give for the terms and the reports."""
        outputs = []
        for kind, calls in self._calls.items():
            numbers = self._numbers[kind] if len(calls) < self._counts[kind.name] else None
            with self._blaming(kind):
                call = self._terms[kind] = joined(kind, calls, numbers)
            outputs += [Output(cells, is_nll=kind.method == "nll") for cells in (*call[:2], *call.arguments)]
        return outputs + [Output(cells, is_report=True) for _, cells, _, _ in self._reports]

    def declare(self, arrays: Iterator[jax.Array | np.ndarray]) -> None:
        """Pass the terms and reports to the Model, with an array for each of ``outputs``."""
        model = self._model
        for kind, call in self._terms.items():
            values, weight = next(arrays), next(arrays)
            arguments = [next(arrays) for _ in call.arguments]
            with self._blaming(kind):
                if kind.family is None:
                    model.nll(kind.name, values)
                elif kind.method == "prior":
                    model.prior(kind.name, values, jax.tree.unflatten(kind.family, arguments))
                else:
                    law = jax.tree.unflatten(kind.family, arguments)
                    model.observe(kind.name, values, law, weight, labels=call.labels, switch=kind.switch)
        for number, (name, _, labels, se) in enumerate(self._reports):
            with self._blaming(number):
                model.report(name, next(arrays), labels, se)

    @contextmanager
    def _blaming(self, key: Kind | int) -> Iterator[None]:
        """An error in here is shown at the line of the model that made the call."""
        try:
            yield
        except ModelError as error:
            raise ModelError(str(error)).with_traceback(self._places[key]) from None


def _with_nan_for_none(values: Operand) -> Operand:
    if getattr(values, "dtype", None) == np.dtype(object):
        values = values.tolist()
    if isinstance(values, list | tuple):
        return [_with_nan_for_none(item) for item in values]
    return np.nan if values is None else values


def _place(depth: int) -> TracebackType:
    """Of the caller so many calls above the function that asks."""
    frame = sys._getframe(depth + 1)
    return TracebackType(None, frame, frame.f_lasti, frame.f_lineno)
