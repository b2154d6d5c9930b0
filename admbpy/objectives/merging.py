"""Merge several traced programs into one, which computes whichever of them it is told to as it runs.

The programs are lined up as two versions of a text are, and an operation that they have in common is done once. Where
they give it different operands, a switch chooses. Any way of lining them up gives the right results, and a good one
gives a short program.

The operations of the other programs still run, except for loops, and may give NaN. No switch chooses their values, and
a gate stops their derivatives where they would join those that count.

A set of programs is a whole number, with one bit for each.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from admbpy.maths.equations import REPLAY, Atom, apply, is_real, upstream
from admbpy.objectives.fingerprint import Names

MOST_PROGRAMS = 31  # the bits of a positive 32-bit integer
_LOOPS = ("scan", "while", REPLAY)


@dataclass(eq=False)
class _Value:
    """An input, a constant, or a result of a step."""

    role: Hashable  # what it looks like to the steps that read it, when programs are lined up
    varies: bool = False  # whether it may have a derivative
    differentiated: int = 0  # the programs in which a derivative goes on from here towards the inputs


_Choice = dict[_Value, int]  # each candidate, and the programs that take it


@dataclass(eq=False)
class Step:
    """One operation of the merged program."""

    equation: core.JaxprEqn
    likeness: Hashable  # steps are lined up only if this is equal
    operands: list[_Choice]
    results: list[_Value]
    programs: int = 0
    differentiated: int = 0  # the programs whose first output depends on it


class Merged:
    """Of ``n_inputs`` inputs. It may be differentiated in its first output, with respect to its first input."""

    def __init__(self, n_inputs: int) -> None:
        self.steps: list[Step] = []
        self._n_programs = 0
        self._inputs = [_Value("data") if i else _Value("parameters", varies=True) for i in range(n_inputs)]
        self._outputs: dict[int, _Choice] = {}  # by position
        self._names = Names()
        self._constants: dict[str, _Value] = {}  # by name
        self._contents: dict[_Value, jax.Array] = {}  # of the constants

    def add(self, program: core.ClosedJaxpr, places: Sequence[int]) -> None:
        """One more program. ``places`` says which of the shared inputs each of its own is."""
        bit = 1 << self._n_programs
        self._n_programs += 1
        self._inputs[0].differentiated |= bit
        jaxpr = program.jaxpr
        values = {var: self._inputs[place] for var, place in zip(jaxpr.invars, places, strict=True)}
        values |= {var: self._constant(var, held) for var, held in zip(jaxpr.constvars, program.consts, strict=True)}

        def value_of(atom: Atom) -> _Value:
            return self._constant(atom, atom.val) if isinstance(atom, core.Literal) else values[atom]

        needed, differentiated = upstream(jaxpr, jaxpr.outvars), upstream(jaxpr, jaxpr.outvars[:1])
        own = []
        for equation in jaxpr.eqns:
            if not needed.isdisjoint(equation.outvars):
                own.append(self._step(equation, [value_of(atom) for atom in equation.invars]))
                values.update(zip(equation.outvars, own[-1].results, strict=True))

        for new, step in zip(own, self._take_in(own), strict=True):
            operands = [value_of(atom) for atom in new.equation.invars]
            step.programs |= bit
            if not differentiated.isdisjoint(new.equation.outvars):
                step.differentiated |= bit
            for choice, operand in zip(step.operands, operands, strict=True):
                choice[operand] = choice.get(operand, 0) | bit
            for var, result in zip(new.equation.outvars, step.results, strict=True):
                result.differentiated = step.differentiated
                values[var] = result
        for position, value in enumerate(map(value_of, jaxpr.outvars)):
            choice = self._outputs.setdefault(position, {})
            choice[value] = choice.get(value, 0) | bit

    def _constant(self, atom: Atom, content: jax.Array) -> _Value:
        name = self._names.text((atom.aval, content))
        if name not in self._constants:
            self._constants[name] = _Value("constant")
            self._contents[self._constants[name]] = content
        return self._constants[name]

    def _step(self, equation: core.JaxprEqn, operands: list[_Value]) -> Step:
        operation = self._names.of_operation(equation)
        # One product is much like another, so what made its operands counts too. A loop is known by its body.
        context = () if _has_loop(equation) else tuple(operand.role for operand in operands)
        results = [_Value((operation, i)) for i in range(len(equation.outvars))]
        return Step(equation, (operation, context), [{} for _ in operands], results)

    def _take_in(self, own: list[Step]) -> list[Step]:
        """Insert the steps that have no match, keeping both orders. Return the step that does the work of each."""
        matches = common_subsequence([step.likeness for step in self.steps], [step.likeness for step in own])
        steps: list[Step] = []
        taken = 0
        for position, step in enumerate(own):
            if position in matches:
                steps += self.steps[taken : matches[position] + 1]
                taken = matches[position] + 1
            else:
                steps.append(step)
        serving = [self.steps[matches[i]] if i in matches else step for i, step in enumerate(own)]
        self.steps = steps + self.steps[taken:]
        return serving

    def run(self, program: jax.Array, inputs: Sequence[jax.Array]) -> list[jax.Array]:
        """The outputs of the one program whose bit is set in ``program``."""
        arrays = self._contents | dict(zip(self._inputs, inputs, strict=True))
        everywhere = (1 << self._n_programs) - 1

        @cache
        def is_among(programs: int) -> jax.Array:
            return (program & programs) != 0

        @cache
        def gated(value: _Value, differentiated: int) -> jax.Array:
            """With a derivative only in those programs."""
            if not value.varies or differentiated == value.differentiated:
                return arrays[value]
            held = lax.stop_gradient(arrays[value])
            return lax.select(is_among(differentiated), arrays[value], held) if differentiated else held

        def chosen(choice: _Choice, differentiated: int) -> jax.Array:
            (first, programs), *others = choice.items()
            array = gated(first, programs & differentiated)
            for value, programs in others:
                array = lax.select(is_among(programs), gated(value, programs & differentiated), array)
            return array

        for step in self.steps:
            operands = [chosen(choice, step.differentiated) for choice in step.operands]
            if step.programs != everywhere and _has_loop(step.equation):
                results = _only_if(is_among(step.programs), step.equation, operands)
            else:
                results = apply(step.equation, operands)
            varies = any(value.varies for choice in step.operands for value in choice)
            for value, var, array in zip(step.results, step.equation.outvars, results, strict=True):
                value.varies = varies and is_real(var)
                arrays[value] = array
        return [chosen(choice, 0 if position else everywhere) for position, choice in self._outputs.items()]


def _only_if(wanted: jax.Array, equation: core.JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
    """A loop is costly, and on another program's numbers it might never end."""

    def zeros() -> list[jax.Array]:
        return [jnp.zeros_like(var.aval) for var in equation.outvars]  # type: ignore[arg-type]

    return lax.cond(wanted, lambda: apply(equation, operands), zeros)


def _has_loop(equation: core.JaxprEqn) -> bool:
    inner = (e for program in core.jaxprs_in_params(equation.params) for e in program.eqns)
    return equation.primitive.name in _LOOPS or any(map(_has_loop, inner))


def common_subsequence(old: Sequence[Hashable], new: Sequence[Hashable]) -> dict[int, int]:
    """A longest one, as a position in ``old`` for each of its positions in ``new``.

    Each row of the usual table of lengths is one whole number, whose bits are clear where the length rises. ``difflib``
    would take minutes over a long loop that is written out, in which a few items are repeated thousands of times.
    """
    places: dict[Hashable, int] = {}
    for i, item in enumerate(old):
        places[item] = places.get(item, 0) | 1 << i
    full = (1 << len(old)) - 1
    rows = [full]
    for item in new:
        matched = rows[-1] & places.get(item, 0)
        rows.append(((rows[-1] + matched) | (rows[-1] - matched)) & full)

    matches = {}
    i, j = len(old) - 1, len(new) - 1
    while i >= 0 and j >= 0:
        if rows[j + 1] >> i & 1:  # as long without old[i]
            i -= 1
        elif not rows[j] >> i & 1:  # as long without new[j]
            j -= 1
        else:
            matches[j] = i
            i, j = i - 1, j - 1
    return matches
