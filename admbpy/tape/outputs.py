"""Finish a tape: turn the values that a marked function gives out into arrays of the traced program."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.tape.operations import INPUT
from admbpy.tape.pruning import N_BITS, Nodes, Pruned, pruned
from admbpy.tape.recording import Tape, is_known
from admbpy.tape.replay import replay, sources_p
from admbpy.tape.schedule import rounded_up, schedule, with_own_nodes
from admbpy.tape.sweeps import take

_DIFFERENTIATED = 1  # the bit of the nodes that the objective needs. Each output has one of the other bits besides
_CONSTANTS_OF_A_PENALTY = 8  # at most: a few weights and means. A term with more distinct ones holds data


class Output(NamedTuple):
    cells: np.ndarray
    is_report: bool = False
    is_nll: bool = False


class Finished(NamedTuple):
    arrays: list[jax.Array | np.ndarray]  # for each output; NumPy's if it holds no parameter
    wrapped_lines: list[str]  # those at which a negative index takes a value that is used


def finish(tape: Tape, outputs: Sequence[Output]) -> Finished:
    """What only reports need is replayed after the rest, so a gradient never passes through it."""
    numbers = [output.cells.imag[output.cells.imag != 0].astype(np.int32) for output in outputs]
    bits = [2 << i % (N_BITS - 1) for i in range(len(outputs))]
    masks = [bit if output.is_report else bit | _DIFFERENTIATED for output, bit in zip(outputs, bits, strict=True)]
    found = pruned(tape, list(zip(numbers, masks, strict=True)))
    lines = [
        line
        for line, taken in tape.wrapped.items()
        if any(found.is_used[cells.imag[cells.imag != 0].astype(int)].any() for cells in taken)
    ]
    arrays: list[jax.Array | np.ndarray] = [output.cells.real.copy() for output in outputs]
    traced = []
    for i, output in enumerate(outputs):
        if is_known(output.cells):
            continue
        if (unchanged := _part_of_an_input(tape, numbers[i])) is None:
            traced.append(i)
        else:
            arrays[i] = _among_known(unchanged, output.cells)
    if not traced:
        return Finished(arrays, lines)

    sources = {i: _inputs_used(tape, found, bits[i]) for i in traced}
    holds_data = {i: outputs[i].is_nll and _count_constants(found, bits[i]) > _CONSTANTS_OF_A_PENALTY for i in traced}
    inputs = jnp.concatenate([jnp.ravel(array).astype(float) for array, _ in tape.inputs])
    first = [i for i in traced if not outputs[i].is_report]
    last = [i for i in traced if outputs[i].is_report]
    wanted = [[found.position[numbers[i]] for i in group] for group in (first, last)]
    values, constants = _in_two_stages(found, inputs, *wanted)
    for i, value in zip(first + last, values, strict=True):
        value = sources_p.bind(value, *sources[i], *[constants] * holds_data[i])
        arrays[i] = _among_known(value, outputs[i].cells)
    return Finished(arrays, lines)


def _part_of_an_input(tape: Tape, numbers: np.ndarray) -> jax.Array | None:
    """If these nodes are consecutive elements of one input, they need not pass through the tape."""
    for array, nodes in tape.inputs:
        first = int(numbers[0]) - nodes.start
        if 0 <= first <= len(nodes) - len(numbers) and (np.diff(numbers) == 1).all():
            return jnp.ravel(array).astype(float)[first : first + len(numbers)]
    return None


def _inputs_used(tape: Tape, found: Pruned, bit: int) -> list[jax.Array]:
    def is_used(nodes: range) -> bool:
        return bool((found.users[found.position[nodes.start : nodes.stop]] & bit).any())

    return [array for array, nodes in tape.inputs if is_used(nodes)]


def _count_constants(found: Pruned, bit: int) -> int:
    is_used = found.users & bit != 0
    is_read = np.zeros(len(found.users), bool)
    is_read[found.nodes.left[is_used]] = is_read[found.nodes.right[is_used]] = True
    return int(is_read[: len(found.nodes.constants)].sum())


def _in_two_stages(
    found: Pruned, inputs: jax.Array, of_terms: list[np.ndarray], of_reports: list[np.ndarray]
) -> tuple[list[jax.Array], np.ndarray]:
    """The values of each list of nodes, and the constants of the first stage."""
    nodes = found.nodes
    is_constant = np.arange(len(nodes.codes)) < len(nodes.constants)
    is_early = (found.users & _DIFFERENTIATED != 0) | (nodes.codes == INPUT.code)
    is_late = ~is_early & ~is_constant
    if not is_late.any():
        return _stage(nodes, None, inputs, of_terms + of_reports)

    # The second stage takes as its inputs the values of the first that it reads.
    is_passed = np.zeros_like(is_late)
    for read in (nodes.left[is_late], nodes.right[is_late], *of_reports):
        is_passed[read] = True
    is_passed &= is_early
    passed = np.flatnonzero(is_passed)
    (*terms, later_inputs), constants = _stage(nodes, is_early | is_constant, inputs, of_terms, passed)
    nodes.codes[passed] = INPUT.code
    nodes.left[passed] = nodes.right[passed] = passed
    reports, _ = _stage(nodes, is_late | is_passed | is_constant, later_inputs, of_reports)
    return terms + reports, constants


def _stage(
    nodes: Nodes, keep: np.ndarray | None, inputs: jax.Array, wanted: list[np.ndarray], passed: np.ndarray | None = None
) -> tuple[list[jax.Array], np.ndarray]:
    """The values of those that are ``passed`` come last. They are padded, since phases seldom pass equally many."""
    lengths = [len(part) for part in wanted]
    if passed is not None:
        wanted, lengths = [*wanted, passed], [*lengths, rounded_up(len(passed))]
    outputs = np.concatenate(wanted)
    if keep is not None:
        nodes, position = nodes.chosen(keep)
        outputs = position[outputs]
        del position
    nodes, outputs = with_own_nodes(nodes, outputs)
    form, arrays = schedule(nodes, len(inputs), outputs, sum(lengths))
    for array in arrays:
        array.flags.writeable = False  # so that the trace need not copy it
    values = replay(inputs, form, arrays)
    return list(jax.lax.split(values, lengths)), arrays.constants


def _among_known(values: jax.Array, cells: np.ndarray) -> jax.Array:
    """The whole array, of which these are the elements that are not known."""
    is_unknown = cells.imag != 0
    if is_unknown.all():
        return values.reshape(cells.shape)
    order = np.argsort(np.argsort(~is_unknown, axis=None, kind="stable")).reshape(cells.shape)
    return take(jnp.concatenate([values, cells.real[~is_unknown]]), order)
