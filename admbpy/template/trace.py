"""Run a model function once, giving a data-free program and the data that go into it."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np
from jax.extend import core

from admbpy.distributions import RobustComposition
from admbpy.distributions.evaluated import families_evaluated
from admbpy.errors import InputError, ModelError, suggest
from admbpy.maths.designs import sparse_products
from admbpy.reading import SETTINGS, Reader
from admbpy.template.declarations import Declarations, NeedsValues, Stage, Values, placeholder
from admbpy.template.loading import ModelFile
from admbpy.template.mistakes import LOOP, explained
from admbpy.template.model import Model
from admbpy.template.snapshots import copy_arrays_on_use, is_frozen
from admbpy.template.unrolling import LoopWatch


class Readable(Protocol):
    """Data, such as a ``Source``."""

    def reader(self) -> Reader: ...


@dataclass(frozen=True)
class Trace:
    """``jaxpr`` takes the constants, then each parameter. It returns the leaves of ``outputs``.

    Those are a (distribution, values, weight) for each term, and the reports. Log densities are added only when a
    program is built, which keeps tracing cheap and lets one trace serve fits, residuals and simulation.
    """

    jaxpr: core.Jaxpr
    outputs: jax.tree_util.PyTreeDef
    constants: list[np.ndarray]
    declared: Declarations
    gaps: Mapping[str, str]  # where each data entry that has missing values has its first
    filename: str  # of the model, by which its lines are found
    long_loop: str | None = None  # the warning about one, which has been given already


def trace(
    model: ModelFile,
    source: Readable,
    settings: Mapping[str, object],
    robust: bool | None,
    stage: Stage,
    make_m: Callable[..., Model] = Model,
) -> Trace:
    """Run the model on its data. Whatever goes wrong in it is raised as an InputError that gives the place."""
    with explained(model.filename), sparse_products():
        try:
            result = _run(model, source, settings, robust, stage, make_m, eager=False)
        except (NeedsValues, jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            # jnp.max(data) is traced like everything else, though it holds no parameter. Computing such values at
            # once costs a compilation each, so it is done only for the models that need it.
            result = _run(model, source, settings, robust, stage, make_m, eager=True)
    declared = result.declared
    if robust and "robust" not in declared.reads and not any(term.robust for term in declared.terms):
        raise InputError(
            "A robust fit was asked for, but no term of this model has a robust form. "
            "Observe with Normal, LogNormal or Multinomial, or read m.robust in the model."
        )
    return result


def check_options(settings: Mapping[str, object], known: Mapping[str, object]) -> None:
    """Refuse a setting that neither the model nor the reader asked for."""
    for name in settings:
        if name not in known and name not in SETTINGS:
            raise InputError(f"There is no option '{name}' here. {suggest(name, known)}")


def _run(
    model: ModelFile,
    source: Readable,
    settings: Mapping[str, object],
    robust: bool | None,
    stage: Stage,
    make_m: Callable[..., Model],
    eager: bool,
) -> Trace:
    reader = source.reader()
    found: list[tuple[Declarations, jax.tree_util.PyTreeDef]] = []  # a traced function can return only arrays
    watch = LoopWatch(model)

    def run(token: jax.Array) -> list[Values]:
        copy_arrays_on_use(watch.count_operation)
        m = make_m(reader, settings, robust, stage, token, eager, watch.count_term)
        with jax.ensure_compile_time_eval() if eager else contextlib.nullcontext(), families_evaluated() as families:
            returned = model.function(m)
        if isinstance(returned, jax.core.Tracer):
            raise ModelError("The model returns a value, which is not used. Add it with m.nll(name, value).")
        declared = m._declared
        families |= {type(distribution) for distribution, _, _ in declared.term_outputs}
        declared.uses_robust_composition = any(issubclass(family, RobustComposition) for family in families)
        leaves, outputs = jax.tree.flatten((declared.term_outputs, declared.report_outputs))
        declared.term_outputs, declared.report_outputs = [], []
        found.append((declared, outputs))
        return leaves

    closed = jax.make_jaxpr(run)(0.0)  # the token, whose value is never used
    declared, outputs = found[0]
    declared.notices[:0] = reader.finish()
    constants = [_kept(constant) for constant in closed.consts]
    jaxpr = _with_parameters_as_inputs(closed.jaxpr, declared)
    return Trace(jaxpr, outputs, constants, declared, dict(reader.gaps), model.filename, watch.message)


def _kept(constant: Values) -> np.ndarray:
    """A copy, unless nothing can change it."""
    array = np.asarray(constant)
    return array if is_frozen(array) or is_frozen(array.base) else array.copy()


def _with_parameters_as_inputs(jaxpr: core.Jaxpr, declared: Declarations) -> core.Jaxpr:
    """The same program, taking as inputs its constants and then what its placeholders stood for."""
    placeholders = [eqn for eqn in jaxpr.eqns if eqn.primitive is placeholder]
    if len(placeholders) != len(declared.blocks):
        raise ModelError(LOOP)
    parameters = [variable for eqn in placeholders for variable in eqn.outvars]
    # JAX drops the variable of a parameter that is never used, and an input needs a real one.
    inputs = [core.Var(v.aval) if isinstance(v, core.DropVar) else v for v in parameters]
    rest = [eqn for eqn in jaxpr.eqns if eqn.primitive is not placeholder]
    info = jaxpr.debug_info._replace(arg_names=None)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *inputs], eqns=rest, debug_info=info)
