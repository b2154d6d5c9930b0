"""``Model``: the object that a model function receives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from admbpy.distributions import Distribution
from admbpy.errors import ModelError, suggest
from admbpy.reading import Reader
from admbpy.template.declarations import Draw, NeedsValues, Stage, Term, TermOutputs, Values, placeholder
from admbpy.template.inputs import Inputs
from admbpy.template.labels import Labels, entry
from admbpy.template.observations import density_term, refuse_recorded
from admbpy.template.parameters import Kind, block


class Model(Inputs):
    """Declares a model's data, parameters, likelihood and reports. admbpy makes it and passes it to `model(m)`.

    Data come back as ordinary NumPy and pandas objects. In a model marked with `ad.loops`, parameters act as
    NumPy's numbers and arrays, and terms may be added in a loop. In any other they are traced JAX values, for use with
    `jax.numpy`.

    Examples:
        >>> import admbpy as ad
        >>> def model(m):
        ...     mean = m.param("mean", 0.0)
        ...     sd = m.param("sd", 1.0, lower=0)
        ...     m.observe("y", m.data("y"), ad.Normal(mean, sd))
        >>> fit = ad.fit(model, {"y": [1.0, 2.0, 6.0]})
        >>> round(fit.estimates["mean"], 3)
        3.0
    """

    def __init__(
        self,
        reader: Reader,
        settings: Mapping[str, object],
        robust: bool | None,
        stage: Stage,
        token: jax.Array,
        eager: bool,
        count_term: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(reader, settings)
        self._robust = robust  # None leaves each distribution as it is written
        self._stage = stage
        self._token = token  # a traced value, which ties each parameter's placeholder to the trace
        self._eager = eager  # whether jax.numpy computes at once whatever holds no parameter
        self._count_term = count_term
        self._names: set[str] = set()

    def param(
        self,
        name: str,
        start: ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        phase: ArrayLike = 1,
        labels: Labels | None = None,
        share: ArrayLike | None = None,
    ) -> jax.Array:
        """Declare a parameter to be estimated.

        Args:
            name: A name that no other parameter or report has, without brackets.
            start: The starting value, which gives the shape. The bounds, `phase` and `share` broadcast to it.
            lower: The lower bound. By default there is none.
            upper: The upper bound. By default there is none.
            phase: The first phase in which it is estimated. A negative phase holds it fixed. Default 1.
            labels: One label for each element, or a list for each axis. By default elements are numbered from 0.
            share: Elements with the same entry here are one parameter, which starts at their mean.

        Returns:
            A traced array with the shape of `start`.

        Raises:
            ModelError: If the name is taken, a shape does not fit, or a start, bound or phase depends on a parameter.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     q = m.param("q", [1.0, 1.0], lower=0, labels=["trawl", "net"])
            ...     m.observe("y", m.data("y"), ad.Normal(q, 1.0))
            >>> fit = ad.fit(model, {"y": [2.0, 3.0]})
            >>> fit.estimates["q"].round(3).tolist()
            [2.0, 3.0]
        """
        return self._declare(name, "param", start, lower, upper, phase, labels, share)

    def deviations(
        self,
        name: str,
        n: int,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        phase: ArrayLike = 1,
        labels: Labels | None = None,
    ) -> jax.Array:
        """Declare `n` values that start at 0 and always sum to zero, so that `n - 1` are free.

        Args:
            name: A name that no other parameter or report has, without brackets.
            n: How many there are.
            lower: The lower bound: one number, or one for each. By default there is none.
            upper: The upper bound, likewise.
            phase: As for `m.param`.
            labels: As for `m.param`.

        Returns:
            A traced array of length `n`.

        Raises:
            ModelError: As for `m.param`.
        """
        return self._declare(name, "deviations", np.zeros(n), lower, upper, phase, labels, group=0)

    def proportions(
        self,
        name: str,
        start: ArrayLike,
        groups: ArrayLike | None = None,
        phase: ArrayLike = 1,
        labels: Labels | None = None,
    ) -> jax.Array:
        """Declare positive values that sum to one.

        Args:
            name: A name that no other parameter or report has, without brackets.
            start: Starting values, which give the shape. They are rescaled to sum to one.
            groups: A group for each element, so that each group sums to one. By default all are in one group.
            phase: As for `m.param`.
            labels: As for `m.param`.

        Returns:
            A traced array with the shape of `start`.

        Raises:
            ModelError: As for `m.param`.
        """
        group = 0 if groups is None else groups
        return self._declare(name, "proportions", start, lower=0, upper=1, phase=phase, labels=labels, group=group)

    def random(self, name: str, start: ArrayLike, labels: Labels | None = None) -> jax.Array:
        """Declare random effects, which the Laplace approximation integrates out in every phase.

        Give them their density with `m.prior` or `m.nll`.

        Args:
            name: A name that no other parameter or report has, without brackets.
            start: Starting values, usually zeros, which give the shape.
            labels: As for `m.param`.

        Returns:
            A traced array with the shape of `start`.

        Raises:
            ModelError: As for `m.param`.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     u = m.random("u", [0.0, 0.0])
            ...     m.prior("u", u, ad.Normal(m.param("mean", 0.0), 1.0))
            ...     m.observe("y", m.data("y"), ad.Normal(u, 1.0))
            >>> fit = ad.fit(model, {"y": [1.0, 5.0]})
            >>> fit.estimates["u"].round(3).tolist()
            [2.0, 4.0]
        """
        return self._declare(name, "random", start, lower=None, upper=None, phase=1, labels=labels, group=None)

    def observe(
        self,
        name: str,
        values: ArrayLike,
        distribution: Distribution,
        weight: ArrayLike = 1,
        *,
        labels: Labels | None = None,
        switch: bool = True,
    ) -> None:
        """Add the full negative log density of data to the objective. This also gives residuals and simulation.

        Args:
            name: The term's name, under which the fit lists its part of the objective.
            values: The observations, of any shape. NaN is a missing observation.
            distribution: Their distribution, whose arguments broadcast to the shape of `values`.
            weight: Multiplies the log density: one number, or one for each observation. 0 leaves it out. Default 1.
            labels: Name the observations in residuals and messages, in the form that `m.param` takes.
            switch: False keeps the distribution as written, whatever the robust switch says. Default True.

        Raises:
            ModelError: If `distribution` is not one, or its arguments, the weights or the labels do not fit `values`.
            InputError: If a value is one that the distribution can never have, or a weight is negative or not finite.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     m.observe("n", m.data("n"), ad.Poisson(m.param("rate", 1.0, lower=0)))
            >>> fit = ad.fit(model, {"n": [2, None, 4]})
            >>> fit.n_observations, round(fit.estimates["rate"], 3)
            (2, 3.0)
        """
        if not self._eager and isinstance(values, jax.core.Tracer):
            raise NeedsValues  # they may be jnp.log(data), say, which can be simulated and can be missing
        robust = self._robust if switch else None
        self._add(*density_term("observe", name, values, distribution, weight, labels, robust))

    def prior(self, name: str, value: ArrayLike, distribution: Distribution) -> None:
        """Add the negative log density of parameters or random effects. The robust switch leaves it as written.

        Args:
            name: The term's name, under which the fit lists its part of the objective.
            value: Parameters, random effects or a function of them, of any shape.
            distribution: Their distribution, whose arguments broadcast to the shape of `value`.

        Raises:
            ModelError: If `distribution` is not one, or its arguments do not fit `value`.
        """
        self._add(*density_term("prior", name, _array(value), distribution, weight=1, labels=None, robust=None))

    def nll(self, name: str, value: ArrayLike) -> None:
        """Add any term to the objective, as `f +=` does in ADMB. It has no residuals and is not simulated.

        Args:
            name: The term's name, under which the fit lists its part of the objective.
            value: A negative log likelihood or a penalty. An array is summed.

        Raises:
            ModelError: If `value` is None.
        """
        value = _array(value)
        self._add(Term("nll", entry(name, value.shape, None)), (None, value, None))

    def report(self, name: str, value: ArrayLike, labels: Labels | None = None, se: bool = True) -> None:
        """Declare a derived quantity, which the fit gives beside the parameters.

        Args:
            name: A name that no other parameter or report has, without brackets.
            value: A number or an array, usually a function of parameters.
            labels: As for `m.param`.
            se: Whether it gets a delta-method standard error. Default True; False saves time on a large array.

        Raises:
            ModelError: If the name is taken, `value` is None, or the labels do not fit it.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     mean = m.param("mean", 0.0)
            ...     m.observe("y", m.data("y"), ad.Normal(mean, 1.0))
            ...     m.report("total", 10 * mean)
            >>> fit = ad.fit(model, {"y": [1.0, 2.0, 3.0, 4.0]})
            >>> round(fit.estimates["total"], 3), round(fit.se["total"], 3)
            (25.0, 5.0)
        """
        value = _array(value)
        self._declared.reports.append(entry(self._claim(name), value.shape, labels))
        self._declared.report_outputs.append(value)
        if not se:
            self._declared.without_se.add(name)

    def figure(self, title: str, draw: Draw) -> None:
        """Add a figure of your own to the report.

        Args:
            title: Its heading.
            draw: Called after the fit as `draw(fit, figure)`, with the `Fit` and an empty matplotlib Figure.

        Raises:
            ModelError: If `draw` is not a function.
        """
        if not callable(draw):
            raise ModelError(f"The figure '{title}' needs a function of (fit, figure).")
        self._declared.figures[str(title)] = draw

    @property
    def phase(self) -> int:
        """The current phase, from 1."""
        self._declared.reads.add("phase")
        # On the first run, it is the last phase of the parameters declared so far.
        phase = self._stage.phase or max((int(b.phase.max(initial=1)) for b in self._declared.blocks), default=1)
        self._declared.phases_read.add(phase)
        return phase

    @property
    def last_phase(self) -> bool:
        """Whether this is the last phase."""
        self._declared.reads.add("last_phase")
        self._declared.last_read = self._stage.last
        return self._stage.last

    def active(self, name: str) -> bool:
        """Whether a parameter is estimated in this phase, as ADMB's `active` says.

        Args:
            name: A parameter, or one element as `NAME[label]`.

        Returns:
            True if any element of it is. Random effects are active in every phase, unless they are fixed.

        Raises:
            InputError: If there is no such parameter.
        """
        self._declared.reads.add("active")
        answer = self._declared.active_read[name] = self._stage.is_active(name)
        return answer

    def start(self, name: str) -> Any:  # the parameter's shape decides the type
        """The starting or fixed value of a parameter, after the user's `start` and `fix`.

        Args:
            name: A parameter that is declared above.

        Returns:
            A float, or a NumPy array of the parameter's shape. It is not traced, so Python can branch on it.

        Raises:
            ModelError: If no such parameter has been declared yet.
        """
        declared = {b.entry.name: b for b in self._declared.blocks}
        if name not in declared:
            raise ModelError(f"m.start needs a parameter that is already declared. {suggest(name, declared)}")
        table = self._stage.parameters
        shape = declared[name].entry.shape
        start = declared[name].start if table is None else table.start[table.layout.slices[name]]
        self._declared.starts_read[name] = start
        return start.reshape(shape).copy() if shape else float(start[0])

    @property
    def robust(self) -> bool:
        """Whether a robust fit was asked for."""
        self._declared.reads.add("robust")
        return bool(self._robust)

    def __getattr__(self, name: str) -> NoReturn:
        known = [attribute for attribute in dir(type(self)) if not attribute.startswith("_")]
        raise AttributeError(f"m has no '{name}'. {suggest(name, known)}")

    def _claim(self, name: str) -> str:
        if name in self._names:
            raise ModelError(f"'{name}' is declared twice. Parameters and reports each need a name of their own.")
        self._names.add(name)
        return name

    def _add(self, term: Term, outputs: TermOutputs) -> None:
        self._count_term()
        self._declared.terms.append(term)
        self._declared.term_outputs.append(outputs)

    def _declare(
        self,
        name: str,
        kind: Kind,
        start: ArrayLike,
        lower: ArrayLike | None,
        upper: ArrayLike | None,
        phase: ArrayLike,
        labels: Labels | None,
        group: ArrayLike | None,
    ) -> jax.Array:
        if any(isinstance(x, jax.core.Tracer) for x in (start, lower, upper, phase, group)):
            if not self._eager:
                raise NeedsValues
            raise ModelError(f"The start, bounds and phase of '{name}' cannot depend on another parameter.")
        values = np.array(start, dtype=float)
        declared = block(entry(self._claim(name), values.shape, labels), kind, values, lower, upper, phase, group)
        self._declared.blocks.append(declared)
        return placeholder.bind(self._token, shape=values.shape, index=len(self._declared.blocks) - 1)


def _array(value: ArrayLike) -> Values:
    if isinstance(value, jax.core.Tracer):
        return value
    refuse_recorded(value)
    if isinstance(value, list | tuple) and any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value)):
        return jnp.asarray(value)
    if value is None:
        raise ModelError("The value is None. Does the function that computes it lack a return?")
    return np.array(value, dtype=float)
