"""Where a model could have steps or kinks, from the operations in its program. It tells the checks where to look."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from admbpy.objectives.compiled import CompiledModel
from admbpy.tape.replay import operations_in

_ROUNDING = {"floor", "ceil", "round", "sign", "rem"}
_BENDING = {"abs", "max", "min", "clamp", "select_n", "sqrt"}  # a root is how a kink is usually smoothed
_WITH_OWN_RULES = {"custom_jvp_call", "custom_vjp_call"}  # they compare inside only to choose an accurate formula


class Roughness(NamedTuple):
    """Most of what is flagged is smooth, or at least continuous, all the same."""

    objective_may_step: bool  # it depends on a comparison, an index or a rounding of a parameter
    reports_may_step: list[bool]  # the same for each array
    may_have_many_kinks: bool  # a whole array of parameters or predictions is bent


def roughness(model: CompiledModel) -> Roughness:
    return model.graph.once("roughness", lambda: _read(model))


def _read(model: CompiledModel) -> Roughness:
    program = model.graph.jaxpr
    moving = set(program.invars[len(model.data.constants) :])
    stepped: set[core.Var] = set()
    many_kinks = False
    for equation in program.eqns:
        inputs = _variables(equation)
        if moving.isdisjoint(inputs):
            continue
        moving.update(equation.outvars)
        operations = list(_operations(equation))
        on_tapes = [each for operation in operations for each in operations_in(operation)]
        jumps = any(map(_makes_steps, operations)) or any(each.jumps for each in on_tapes)
        if jumps or not stepped.isdisjoint(inputs):
            stepped.update(equation.outvars)
        many_kinks |= any(map(_bends_an_array, operations)) or any(each.bends for each in on_tapes)
    flags = [isinstance(output, core.Var) and output in stepped for output in program.outvars]
    first_report = len(flags) - len(model.reports.entries)
    return Roughness(any(flags[:first_report]), flags[first_report:], many_kinks)


def _variables(equation: core.JaxprEqn) -> list[core.Var]:
    return [atom for atom in equation.invars if isinstance(atom, core.Var)]


def _operations(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """The equation itself or, for a loop or a call, all those inside it."""
    if equation.primitive.name in _WITH_OWN_RULES:
        return
    programs = list(core.jaxprs_in_params(equation.params))
    if not programs and not _is_in_logsumexp(equation):
        yield equation
    for program in programs:
        for inner in program.eqns:
            yield from _operations(inner)


def _is_in_logsumexp(equation: core.JaxprEqn) -> bool:
    """That function is smooth, but takes a maximum and compares on the way."""
    if equation.primitive.name not in {*_BENDING, "sign", "is_finite", "eq", "ne"}:
        return False
    frames = getattr(equation.source_info.traceback, "frames", [])
    return any(frame.function_name == "logsumexp" for frame in frames)


def _makes_steps(operation: core.JaxprEqn) -> bool:
    """Whether it turns a real number into a whole one or a truth value."""
    if not any(map(_is_real, _variables(operation))):
        return False
    return operation.primitive.name in _ROUNDING or not all(map(_is_real, operation.outvars))


def _bends_an_array(operation: core.JaxprEqn) -> bool:
    if operation.primitive.name not in _BENDING:
        return False
    result = operation.outvars[0]
    return _is_real(result) and getattr(result.aval, "size", 1) > 1


def _is_real(variable: core.Var) -> bool:
    return jax.dtypes.issubdtype(getattr(variable.aval, "dtype", np.float64), np.inexact)
