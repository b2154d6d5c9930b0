"""The programs that replay a tape: their derivatives, how XLA compiles them, and what phases share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import admbpy as ad
from admbpy.objectives import programs
from admbpy.objectives.job import Job, Request
from admbpy.reading import open_source
from admbpy.tape import gamma, schedule
from admbpy.tape.operations import CONSTANT, COPY, INPUT, OPERATIONS
from admbpy.tape.outputs import Output, finish
from admbpy.tape.recording import Tape
from admbpy.template.loading import load_model

NATIVE = 'xla_cpu_small_call="true"'  # marks a loop that is one piece of machine code; any other is 100 times slower


@pytest.fixture(params=["short", "long"])
def either_length(request, monkeypatch):
    """A long tape has its products in runs, and its edges in blocks."""
    if request.param == "long":
        monkeypatch.setattr(schedule, "_FEW_STEPS", 0)


@pytest.fixture
def long_tapes(monkeypatch):
    monkeypatch.setattr(schedule, "_FEW_STEPS", 0)


def job_of(model):
    return Job(Request(load_model(model), open_source({})))


def assert_loops_are_native(program):
    text = program.as_text()
    main = text[text.index("\nENTRY ") :]
    assert NATIVE in main
    assert " while(" not in main


def every_operation(x):
    tape = Tape()
    a, b = tape.input(x).reshape(2, 1)
    results = [
        tape.steps(operation, a, b if operation.operands == 2 else a)
        for operation in OPERATIONS
        if operation not in (INPUT, CONSTANT, COPY)
    ]
    return finish(tape, [Output(np.concatenate(results))]).arrays[0].sum()


@pytest.mark.parametrize("batch", [(), (3,)])
def test_loops_are_native_with_every_operation_on_the_tape(long_tapes, batch):
    function = jax.value_and_grad(every_operation)
    lowered = jax.jit(jax.vmap(function) if batch else function).lower(np.ones((*batch, 2)))
    assert_loops_are_native(programs.compiled(lowered, jax.devices("cpu")[0]))


@pytest.mark.parametrize("name", ["gammaln", "psi"])
def test_the_gamma_functions_equal_scipy(name):
    edges = [0.0, 1.0, 2.0, 9.0, -1.0, -20.0, np.inf, np.nan]
    x = np.concatenate([edges, np.geomspace(1e-300, 1e300, 601), np.arange(-30.013, 30, 0.1), [-1e-9, -1e6 - 0.5]])
    np.testing.assert_allclose(jax.jit(getattr(gamma, name))(x), getattr(special, name)(x), rtol=2e-14, atol=2e-14)


@ad.loops
def series(m):
    rate, x = m.param("rate", 0.5), m.random("x", np.full(30, 0.1))
    nll = 0
    for i in range(1, len(x)):
        nll += (x[i] - rate * np.tanh(x[i - 1])) ** 2 + np.log(1 + np.exp(x[i])) / rate
    m.nll("all", nll + x[0] ** 2)


def test_loops_are_native_in_the_laplace_programs(long_tapes, monkeypatch):
    built = {}
    run = programs.program

    def spy(graph, name, *args):
        built[name[-1]] = run(graph, name, *args)
        return built[name[-1]]

    monkeypatch.setattr("admbpy.objectives.laplace.marginal.program", spy)
    job = job_of(series)
    assert np.isfinite(job.objective.at(job.parameters.start).gradient).all()
    for name in ("inner", "outer", "cross"):
        assert_loops_are_native(built[name])


def repeats(np, x, y):
    """Outputs that repeat each other, or are inputs in and out of order."""
    shared = np.log(x[0] * y) / x[1]
    return np.stack([shared, x[2], shared, x[0]]), x[1:], x[::-1], np.exp(y) * y, shared + x @ x


def test_outputs_and_their_derivatives_equal_jax_in_nested_batches(either_length):
    def derivatives(function):
        def total(x, y):
            return jnp.sin(jnp.hstack(function(x, y))) @ np.arange(1.0, 12)

        def at(x, y):
            return function(x, y), jax.hessian(total)(x, y)

        return jax.jit(jax.vmap(at))(np.array([[0.5, 1.5, 2.0], [1.1, 0.7, -1.0]]), np.array([0.3, 2.0]))

    found = derivatives(ad.loops(lambda x, y: repeats(np, x, y)))
    expected = derivatives(lambda x, y: repeats(jnp, x, y))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11)


def test_an_output_has_no_derivative_in_an_input_that_it_does_not_use():
    both = ad.loops(lambda x, y: (np.exp(x), np.exp(y)))
    slope = jax.make_jaxpr(lambda y: jax.jvp(lambda x: both(x, y)[1], (y,), (y,))[1])(1.0)
    assert "sweep" not in str(jax.interpreters.partial_eval.dce_jaxpr(slope.jaxpr, [True])[0])


def in_phases(n_extra):
    @ad.loops
    def model(m):
        a, b = m.param("a", 0.5), m.param("b", 0.5, phase=2)
        terms = [np.exp(a * i + b) for i in range(1, 4 + (m.phase == 2) * n_extra)]
        m.nll("all", sum(1 / term for term in terms))
        m.report("product", np.prod(np.array(terms[: 1 + m.phase])))

    return model


def test_phases_whose_padded_tapes_agree_have_one_program():
    job = job_of(in_phases(n_extra=2))
    first, last = (job.objective_in(phase) for phase in (1, 2))
    assert first.compiled.graph is last.compiled.graph
    for objective, n_terms in ((first, 3), (last, 5)):
        expected = np.exp(-0.5 * np.arange(2, n_terms + 2)).sum()
        assert objective.at(job.parameters.start).value == pytest.approx(expected)


def test_phases_whose_tapes_differ_are_not_merged():
    job = job_of(in_phases(n_extra=200))
    first, last = (job._model_in(phase) for phase in (1, 2))
    assert first.graph is not last.graph
    assert first.shared is None and last.shared is None
