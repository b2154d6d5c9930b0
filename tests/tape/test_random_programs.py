"""Random programs give the same values on the tape as in plain NumPy, and the same derivatives as in JAX.

Compiling is the cost, so an example is a batch of programs on one tape. ADMBPY_BATCHES asks for more of them.
"""

import os
import random
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.testing import assert_allclose
from quick import quickly_compiled

import admbpy as ad

PROGRAMS_IN_A_BATCH = 30
STATEMENTS = 12
LARGEST = 16  # elements in an array
POINT = np.array([0.31, -1.17, 0.83, 1.49, -0.57, 0.68])
DIRECTION = np.array([0.9, 0.4, -1.3, 0.7, 1.1, -0.6])
START = """\
a = zeros((3, 4))
b = zeros(4) + np.array([0.0, 1.0, 1.0, -0.7])
c = x[:4] * np.array([[1.0], [0.0], [0.4], [-1.2]])
d = x[3:] * 1.0
a[1] = x[2:]
b[2] = x[0]
"""


def run(program, x, zeros):
    names = {"np": np, "x": x, "zeros": zeros}
    exec(program, names)
    return [names[name] for name in "abcd"]


class Writer:
    """Proposes statements, and keeps those that NumPy can run."""

    def __init__(self, seed):
        self.random = random.Random(seed)

    def one(self, *choices):
        return self.random.choice(choices)

    def index(self):
        along_an_axis = (
            *("0", "1", "2", "-1", ":", ":", "1:", ":-1", "::-1", "::2", "1:3", "2:2", "None", "..."),
            *("[0, 2]", "[2, 0, 1]", "np.array([True, False, True])", "np.array([False, True, True, False])"),
        )
        return ", ".join(self.one(*along_an_axis) for _ in range(self.one(1, 1, 2)))

    def place(self):
        name = self.one(*"abcd")
        return self.one(name, f"{name}.T", *(f"{name}[{self.index()}]" for _ in range(4)))

    def known(self):
        return self.one(
            "0", "1.0", "-0.6", "np.float64(0)", "np.array([1.0, 0.0, 2.0])", "np.eye(4)", "np.ones((3, 1))"
        )

    def expression(self, depth=2):
        if not depth:
            return self.one(self.place(), self.place(), f"x[{self.one(*range(6))}]")
        first = self.expression(depth - 1)
        second = self.one(self.expression(depth - 1), self.expression(0), self.known())
        left, right = self.one((first, second), (second, first))
        axis = self.one("None", "0", "-1")
        return self.one(
            first,
            *(f"({left} {sign} {right})" for sign in "+-**@@"),
            f"({left} / (1 + {right} ** 2))",
            f"np.{self.one('sin', 'tanh', 'negative', 'exp')}({first})",
            f"np.{self.one('maximum', 'minimum')}({left}, {right} + 0.0137)",
            f"np.{self.one('sum', 'sum', 'prod', 'max', 'mean')}({first}, axis={axis})",
            f"np.cumsum({first}, axis={axis})",
            f"np.where({first} > 0.1234, {left}, {right})",
            f"np.where({first} > 0.1234, np.log({first}), {second})",
        )

    def statement(self):
        name = self.one(*"abcd")
        return self.one(
            f"{name}[{self.index()}] = {self.one(self.expression(), self.expression(), self.known())}",
            f"{name}[{self.index()}] {self.one('+=', '-=', '*=')} {self.expression(self.one(0, 1, 2))}",
            f"{name}[{self.index()}] {self.one('=', '+=', '*=')} {name}[{self.index()}]",
            f"{name} {self.one('+=', '*=')} {self.expression(1)}",
            f"{name} = {self.place()}",
            f"{name} = zeros(()) + {self.expression()}",  # alone, one of known numbers may be a plain NumPy array
        )

    def program(self):
        program = START
        for _ in range(STATEMENTS):
            while not is_sound(longer := f"{program}{self.statement()}\n"):
                pass
            program = longer
        return program


def is_sound(program):
    try:
        arrays = run(program, POINT.copy(), np.zeros)
    except (IndexError, ValueError, TypeError, AttributeError, DeprecationWarning, RuntimeWarning):
        return False
    return all(type(a) is np.ndarray and a.ndim and 0 < a.size <= LARGEST and np.abs(a).max() < 50 for a in arrays)


# JAX has no views. So an array here is a NumPy array of positions in one JAX vector, and each operation is padded to
# one shape, which is compiled once.
WIDTH, MEMORY = 64, 2048
ONE, ZERO, LOWEST, UNUSED = range(4)  # positions


@partial(jax.jit, static_argnums=0)
def step(function, memory, changes, into, operands):
    return jax.jvp(lambda memory: memory.at[into].set(function(*memory[operands])), (memory,), (changes,))


def unchanged(value):
    return value


def along_rows(reduction):
    return lambda *columns: reduction(jnp.stack(columns), axis=0)


REDUCTIONS = {np.sum: (along_rows(jnp.sum), ZERO), np.prod: (along_rows(jnp.prod), ONE)}
REDUCTIONS[np.max] = along_rows(jnp.max), LOWEST


class TooLarge(Exception):
    pass


class Memory:
    def __init__(self):
        self.values, self.changes = np.zeros(MEMORY), np.zeros(MEMORY)
        self.values[[ONE, LOWEST]] = 1, -np.inf
        self.used = UNUSED + 1

    def new(self, shape):
        first, self.used = self.used, self.used + int(np.prod(shape))
        if self.used > MEMORY or self.used - first > WIDTH:
            raise TooLarge
        return np.arange(first, self.used).reshape(shape)

    def array(self, values, changes=0.0):
        if isinstance(values, InJax):
            return values
        positions = self.new(np.shape(values))
        self.values[positions], self.changes[positions] = values, changes
        return InJax(self, positions)

    def apply(self, function, *operands, into=None):
        operands = np.broadcast_arrays(*operands)
        into = self.new(operands[0].shape) if into is None else into
        padded = np.full((1 + len(operands), WIDTH), UNUSED)
        padded[:, : into.size] = [np.ravel(positions) for positions in (into, *operands)]
        self.values, self.changes = map(np.array, step(function, self.values, self.changes, padded[0], padded[1:]))
        return InJax(self, into)


class InJax(NDArrayOperatorsMixin):
    def __init__(self, memory, positions):
        self.memory, self.positions = memory, np.asarray(positions)

    @property
    def T(self):
        return InJax(self.memory, self.positions.T)

    def __getitem__(self, index):
        picked = self.positions[index]
        is_view = np.may_share_memory(picked, self.positions)
        return InJax(self.memory, picked) if is_view else self.memory.apply(unchanged, picked)

    def __setitem__(self, index, value):
        sources = self.positions.copy()
        sources[index] = self.memory.array(value).positions
        self.memory.apply(unchanged, sources, into=self.positions)

    def __array_ufunc__(self, ufunc, method, *operands, out=None):
        operands = [self.memory.array(operand) for operand in operands]
        if ufunc is np.matmul:
            a, b = operands
            if b.positions.ndim == 1:
                return np.sum(a * b, axis=-1)
            is_vector = a.positions.ndim == 1
            return np.sum(a[..., None] * (b if is_vector else b[..., None, :, :]), axis=-2)
        function = IN_JAX[ufunc.__name__]
        result = self.memory.apply(function, *(operand.positions for operand in operands))
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function, types, args, keywords):
        if function is np.where:
            return self.memory.apply(jnp.where, *(self.memory.array(arg).positions for arg in args))
        axis = keywords["axis"]
        rows = self.positions.ravel() if axis is None or not self.positions.ndim else self.positions
        rows = np.moveaxis(rows, axis or 0, 0)
        if len(rows) > LARGEST:
            raise TooLarge
        if function is np.mean:
            return np.sum(self, axis=axis) / len(rows)
        reduction, neutral = REDUCTIONS[np.sum if function is np.cumsum else function]
        if function is np.cumsum:
            steps = np.arange(len(rows))
            rows = [
                np.moveaxis(np.where(steps >= i, row[..., None], ZERO), -1, axis or 0) for i, row in enumerate(rows)
            ]
            shape = self.positions.shape if axis is not None and self.positions.ndim else steps.shape
        else:
            shape = rows.shape[1:]
        return self.memory.apply(reduction, *rows, *[np.full(shape, neutral)] * (LARGEST - len(rows)))


IN_JAX = {
    **{name: getattr(jnp, name) for name in ("add", "subtract", "multiply", "divide", "maximum", "minimum")},
    **{name: getattr(jnp, name) for name in ("sin", "tanh", "negative", "exp", "log")},
    "greater": lambda a, b: (a > b) * 1.0,
    "power": lambda base, _: base * base,
}


def changes_in_jax(program):
    memory = Memory()
    arrays = run(program, memory.array(POINT, DIRECTION), lambda shape: memory.array(np.zeros(shape)))
    return np.concatenate([memory.changes[memory.array(array).positions].ravel() for array in arrays])


def programs_with_changes(seed):
    writer, found = Writer(seed), {}
    while len(found) < PROGRAMS_IN_A_BATCH:
        program = writer.program()
        try:
            found[program] = changes_in_jax(program)
        except TooLarge:
            continue
    return found


@settings(max_examples=int(os.environ.get("ADMBPY_BATCHES", 1)), phases=[Phase.generate])
@given(st.integers(0, 2**32))
def test_random_programs_equal_numpy_and_their_derivatives_equal_jax(seed):
    @ad.loops
    def recorded(points):
        results = [run(program, x, ad.zeros) for program, x in zip(programs, points, strict=True)]
        shapes.extend([array.shape for array in arrays] for arrays in results)
        return np.concatenate([np.ravel(array) for arrays in results for array in arrays])

    def both_modes(points):
        values, forwards = jax.linearize(recorded, points)
        weights = jnp.cos(jnp.arange(len(values)))
        (gradients,) = jax.linear_transpose(forwards, points)(weights)
        return values, forwards(np.tile(DIRECTION, (len(points), 1))), weights, gradients

    with np.errstate(all="ignore"):
        programs, shapes = programs_with_changes(seed), []
        values, changes, weights, gradients = map(
            np.asarray, quickly_compiled(both_modes, np.tile(POINT, (len(programs), 1)))
        )
        expected = [run(program, POINT.copy(), np.zeros) for program in programs]
    end = 0
    for i, (program, wanted) in enumerate(programs.items()):
        own = slice(end, end := end + len(wanted))
        close = partial(assert_allclose, rtol=1e-8, atol=1e-9, err_msg=program)
        assert shapes[i] == [array.shape for array in expected[i]], program
        close(values[own], np.concatenate([array.ravel() for array in expected[i]]))
        close(changes[own], wanted)
        close(gradients[i] @ DIRECTION, weights[own] @ wanted)
