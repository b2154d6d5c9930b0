"""Follow dependence through a program, its calls, its branches and its loops."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params
from jax.typing import ArrayLike
from scipy import sparse

from admbpy.objectives.laplace.equations import (
    Atom,
    Equations,
    abstract_like,
    apply_equation,
    array_type,
    shape_of,
    variables,
)
from admbpy.objectives.laplace.sparsity import moves
from admbpy.objectives.laplace.sparsity.jax_sparse import dense_equivalent
from admbpy.objectives.laplace.sparsity.rules import RULES, Fact, all_to_all, either, known, restricted
from admbpy.objectives.laplace.sparsity.sets import MAX_ENTRIES, Sets, product
from admbpy.objectives.laplace.sparsity.tape import TAPE_RULES

# The operations that only call a program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "closed_call": "call_jaxpr",
}
# NumPy's kinds of dtype.
_WHOLE = ("b", "i", "u")
_CONTINUOUS = ("f", "c")
_NUMERIC = _WHOLE + _CONTINUOUS

_Inputs = dict[int, ArrayLike]  # some of those of a loop's body, by position


def jacobian_pattern(equations: Equations, linear_input: int, values: Sequence[np.ndarray | None]) -> sparse.csr_array:
    """A boolean matrix: which elements of the input at ``linear_input`` each element of the outputs may depend on.

    The equations must be linear in that input. ``values`` has the inputs that never change, and None for the others.
    """
    shape = shape_of(equations.inputs[linear_input])
    n = int(np.prod(shape))
    facts = [Fact() if value is None else known(value) for value in values]
    facts[linear_input] = Fact(sets=Sets.of(sparse.eye_array(n, dtype=bool, format="csr"), shape))
    with np.errstate(all="ignore"):
        results = _propagate(equations, facts, [False] * len(equations.outputs))
    return _stacked(results, [array_type(output).size for output in equations.outputs], n)


def _stacked(facts: Sequence[Fact], sizes: Sequence[int], width: int) -> sparse.csr_array:
    """The sets of several arrays as one boolean matrix, with a row for each element."""
    parts = [
        fact.sets.widened(width).matrix() if fact.sets else sparse.csr_array((size, width), dtype=bool)
        for fact, size in zip(facts, sizes, strict=True)
    ]
    return sparse.vstack([sparse.csr_array((0, width), dtype=bool), *parts], format="csr")


def _kind(atom: Atom) -> str:
    """Empty for what is not an array of numbers, such as a random key."""
    return getattr(getattr(atom.aval, "dtype", None), "kind", "")


def _constant(value: ArrayLike) -> Fact:
    dtype = getattr(value, "dtype", np.dtype(float))
    return known(value) if getattr(dtype, "kind", "") in _NUMERIC else Fact()


def _propagate(equations: Equations, inputs: Sequence[Fact], wanted_outputs: Sequence[bool]) -> list[Fact]:
    """What is known of the outputs. ``wanted_outputs`` flags those whose values should be worked out."""
    wanted = _wanted_values(equations, wanted_outputs)
    last_use = {var: i for i, equation in enumerate(equations.steps) for var in variables(equation.invars)}
    last_use.update(dict.fromkeys(variables(equations.outputs), len(equations.steps)))
    facts = {var: _constant(value) for var, value in equations.constants.items()}
    facts.update(zip(equations.inputs, inputs, strict=True))

    def facts_of(atoms: Sequence[Atom]) -> list[Fact]:
        return [_constant(atom.val) if isinstance(atom, Literal) else facts[atom] for atom in atoms]

    for i, equation in enumerate(equations.steps):
        results = _through(equation, facts_of(equation.invars), [var in wanted for var in equation.outvars])
        for var, fact in zip(equation.outvars, results, strict=True):
            facts[var] = _simplified(fact, var)
        for var in variables(equation.invars):
            if last_use[var] == i:
                facts.pop(var, None)
    return facts_of(equations.outputs)


def _wanted_values(equations: Equations, wanted_outputs: Sequence[bool]) -> set[Var]:
    """Values are worked out only where they lead to an index, a condition, an inner program or a wanted output."""
    wanted = set(variables(atom for atom, flag in zip(equations.outputs, wanted_outputs, strict=True) if flag))
    for equation in reversed(equations.steps):
        wanted.update(var for var in equation.outvars if _kind(var) in _WHOLE)
        if not wanted.isdisjoint(equation.outvars) or any(jaxprs_in_params(equation.params)):
            wanted.update(variables(equation.invars))
    return wanted


def _simplified(fact: Fact, var: Var) -> Fact:
    """A zero depends on nothing, and nor does a whole number."""
    if _kind(var) not in _CONTINUOUS:
        return Fact(fact.value, None if fact.value is None else fact.nonzero)
    if fact.nonzero is None or fact.nonzero.all():
        return Fact(value=fact.value, sets=fact.sets)
    return restricted(fact, fact.nonzero, shape_of(var))._replace(value=fact.value)


def _through(equation: JaxprEqn, facts: list[Fact], wanted: list[bool]) -> list[Fact]:
    """From what is known of one equation's inputs to what is known of its outputs."""
    name, params = equation.primitive.name, equation.params
    if name in _CALLS and _CALLS[name] in params:
        return _propagate(Equations.of(params[_CALLS[name]]), facts, wanted)
    if name == "cond":
        return _cond(equation, facts, wanted)
    if name == "scan":
        return _scan(equation, facts, wanted)
    if any(wanted) and (computed := _computed(equation, facts)):
        return computed
    if rule := RULES.get(name) or TAPE_RULES.get(name):
        return rule(equation, facts)
    if name == "custom_linear_solve" and any(fact.sets for fact in facts):
        # Its inputs are the constants of each of its programs, and then the right-hand side.
        lengths = params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        inputs = facts[first : first + lengths.solve] + facts[sum(lengths) :]
        return _propagate(Equations.of(params["jaxprs"].solve), inputs, wanted)
    if function := dense_equivalent(equation):
        return _propagate(Equations.traced(function, *map(abstract_like, equation.invars)), facts, wanted)
    return all_to_all(equation, facts)


def _computed(equation: JaxprEqn, facts: list[Fact]) -> list[Fact] | None:
    """The outputs of an equation, if its inputs are known. None leaves it to the rules."""
    name = equation.primitive.name
    values = [fact.value for fact in facts if fact.value is not None]
    if len(values) < len(facts) or not all(_kind(var) in _NUMERIC for var in equation.outvars):
        return None
    if name in moves.GATHERS or name in moves.OVERWRITES or "callback" in name:
        return None
    results: Sequence[ArrayLike]
    if function := moves.MOVES.get(name) or moves.ARITHMETIC.get(name):
        results = moves.apply(function, equation, values)
    else:
        results = apply_equation(equation, values)
    return [
        known(np.broadcast_to(np.asarray(result).astype(aval.dtype, copy=False), aval.shape))
        for result, aval in zip(results, map(array_type, equation.outvars), strict=True)
    ]


def _cond(equation: JaxprEqn, facts: list[Fact], wanted: list[bool]) -> list[Fact]:
    branches = equation.params["branches"]
    choice, *operands = facts
    if choice.value is not None:
        return _propagate(Equations.of(branches[int(choice.value)]), operands, wanted)
    by_branch = [_propagate(Equations.of(branch), operands, wanted) for branch in branches]
    by_output = zip(*by_branch, strict=True)
    return [either(cases, shape_of(var)) for cases, var in zip(by_output, equation.outvars, strict=True)]


def _scan(equation: JaxprEqn, facts: list[Fact], wanted: list[bool]) -> list[Fact]:
    """All steps are followed at once, each with its own carry as further inputs. The carries are then joined up.

    A scan's inputs are constants, the carry and the scanned arrays. Its outputs are the carry and the stacked results.
    """
    body = Equations.of(equation.params["jaxpr"])
    n_steps = equation.params["length"]
    reverse = equation.params["reverse"]
    carry = _carry_inputs(equation, body)
    largest_input = max((array_type(var).size for var in body.inputs[carry.start :]), default=0)
    if not n_steps or n_steps * largest_input > MAX_ENTRIES // 2:
        return all_to_all(equation, facts)

    # Each element of the carry that may depend on anything gets, for each step, a column of its own after the n.
    dependent = _reached_at_any_step(body, carry, [fact.sets is not None for fact in facts])
    sizes = {i: array_type(body.inputs[i]).size for i in carry if dependent[i] and _kind(body.inputs[i]) in _CONTINUOUS}
    n = next((fact.sets.table.shape[1] for fact in facts if fact.sets), 0)
    width = n + n_steps * sum(sizes.values())
    inputs = [fact._replace(sets=fact.sets and fact.sets.widened(width)) for fact in facts]
    inputs[carry.start : carry.stop] = _counters(body, carry, facts, n_steps, reverse)
    first_column = n
    for i, size in sizes.items():
        own_columns = sparse.eye_array(n_steps * size, width, k=first_column, dtype=bool, format="csr")
        inputs[i] = Fact(sets=Sets.of(own_columns, (n_steps, *shape_of(body.inputs[i]))))
        first_column += n_steps * size

    constants = [abstract_like(var) for var in body.inputs[: carry.start]]
    per_step = [abstract_like(var, n_steps) for var in body.inputs[carry.start :]]
    all_steps = jax.vmap(body, [None] * len(constants) + [0] * len(per_step), axis_size=n_steps)
    results = _propagate(Equations.traced(all_steps, *constants, *per_step), inputs, wanted)

    # What enters a step is the initial carry, or else what left the step before.
    entering = [sparse.csr_array((0, width), dtype=bool)]
    for i, size in sizes.items():
        leaving = results[i - carry.start]
        if reverse:
            entering.append(_stacked([leaving.at(slice(1, None)), facts[i]], [(n_steps - 1) * size, size], width))
        else:
            entering.append(_stacked([facts[i], leaving.at(slice(-1))], [size, (n_steps - 1) * size], width))
    carry_pattern = sparse.vstack(entering, format="csr")
    last_step = 0 if reverse else -1
    results[: len(carry)] = [fact.at(last_step) for fact in results[: len(carry)]]
    return [fact._replace(sets=fact.sets and _without_carries(fact.sets, carry_pattern, n)) for fact in results]


def _carry_inputs(equation: JaxprEqn, body: Equations) -> range:
    """Where the carry is among a scan's inputs. Only what is scanned or stacked has an axis fewer inside the body."""

    def count_unscanned(outside: Sequence[Atom], inside: Sequence[Atom]) -> int:
        return sum(array_type(a).ndim == array_type(b).ndim for a, b in zip(outside, inside, strict=True))

    end = count_unscanned(equation.invars, body.inputs)
    return range(end - count_unscanned(equation.outvars, body.outputs), end)


def _reached_at_any_step(body: Equations, carry: range, flags: list[bool]) -> list[bool]:
    """The flagged inputs of a loop, and the parts of its carry that they reach."""
    while True:
        before = list(flags)
        for i, reached in zip(carry, body.outputs_reached(before), strict=False):
            flags[i] |= reached
        if flags == before:
            return flags


def _counters(body: Equations, carry: range, facts: list[Fact], n_steps: int, reverse: bool) -> list[Fact]:
    """The carry that enters each step, for those parts of it that the data decide, if any is a whole number."""
    unknown = _reached_at_any_step(body, carry, [fact.value is None for fact in facts])
    decided = [i for i in carry if not unknown[i]]
    if not any(_kind(body.inputs[i]) in _WHOLE for i in decided):
        return [Fact()] * len(carry)
    pruned = body.keeping(i - carry.start for i in decided)
    types = [array_type(var) for var in body.inputs]
    constants: _Inputs = {i: np.asarray(facts[i].value) for i in range(carry.start) if not unknown[i]}
    scanned: _Inputs = {i: np.asarray(facts[i].value) for i in range(carry.stop, len(facts)) if not unknown[i]}

    def step(entering: _Inputs, row: _Inputs) -> tuple[_Inputs, _Inputs]:
        given = constants | entering | row
        inputs = [given[i] if i in given else np.zeros(aval.shape, aval.dtype) for i, aval in enumerate(types)]
        return dict(zip(decided, pruned(*inputs), strict=True)), entering

    initial: _Inputs = {i: np.asarray(facts[i].value, types[i].dtype) for i in decided}
    _, history = lax.scan(step, initial, scanned, n_steps, reverse)
    return [known(history[i]) if i in decided else Fact() for i in carry]


def _without_carries(sets: Sets, carry_pattern: sparse.csr_array, n: int) -> Sets:
    """Replace dependence on a loop's carries, the columns from ``n`` on, by what those depend on."""
    used, rows = np.unique(sets.rows, return_inverse=True)
    table = sets.table[used]
    reached = table[:, n:]
    steps_back = carry_pattern[:, n:]
    while steps_back.nnz:  # twice as many each time
        before = reached.nnz
        reached = reached + product(reached, steps_back)
        if reached.nnz == before:
            break
        steps_back = product(steps_back, steps_back)
    resolved = Sets.of(table[:, :n] + product(reached, carry_pattern[:, :n]), (len(used),))
    return Sets(resolved.table, np.where(sets.rows > 0, rows.reshape(sets.rows.shape) + 1, 0))
