"""A long loop in a model that is not marked is pointed out before anything is compiled."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad
from admbpy import api
from admbpy.objectives import programs
from admbpy.objectives.job import Job
from admbpy.template import unrolling


@pytest.fixture
def low_limit(monkeypatch):
    """So that a loop which is quick to compile counts as long."""
    monkeypatch.setattr(unrolling, "MOST_REPEATED", 20)


def steps(x, n=2000):
    for _ in range(n):  # blamed
        x = jnp.sin(x) + 1
    return x


def in_a_helper(m):
    for name in "ab":
        m.nll(name, m.param(name, 0.0) ** 2)
    m.nll("f", steps(m.param("x", 0.0)))


def in_a_scan(m):
    m.nll("f", jax.lax.scan(lambda x, _: (steps(x, 600), None), m.param("x", 0.0), length=2)[0])


def of_terms_alone(m):
    mean = m.param("mean", 0.0)
    for y in range(200):  # blamed
        m.observe("y", float(y), ad.Normal(mean, 1.0))


def in_a_generator(m):
    x = m.param("x", 0.0)
    m.nll("f", sum((x - y) ** 2 for y in range(2000)))  # blamed


@pytest.mark.parametrize(
    ("model", "owner"),
    [(in_a_helper, steps), (in_a_scan, steps), (of_terms_alone, of_terms_alone), (in_a_generator, in_a_generator)],
)
def test_the_line_and_the_remedy_come_before_compiling(model, owner, monkeypatch):
    monkeypatch.setattr(programs, "compiled", lambda *args, **keywords: pytest.fail("compiled"))
    lines, first = inspect.getsourcelines(owner)
    number = first + next(i for i, line in enumerate(lines) if "blamed" in line)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(ad.FitWarning, match=rf"line {number}: .*\n.*@ad.loops"),
    ):
        for _ in range(1):  # a loop around the fit is not the model's
            ad.fit(model)


def test_it_comes_before_the_loop_ends():
    def endless(m):
        x = m.param("x", 0.0)
        for _ in range(2 * unrolling.MOST_REPEATED):
            x = x + 1
        pytest.fail("no warning yet")

    with warnings.catch_warnings(action="error"), pytest.raises(ad.FitWarning):
        ad.fit(endless)


def test_a_model_with_no_source_is_told_too(low_limit):
    names = {}
    exec("def model(m):\n x = m.param('x', 0.0)\n for i in range(30):\n  x = x + 1\n m.nll('f', x)", names)
    with pytest.warns(ad.FitWarning, match="line 4"):
        Job(api.request(names["model"]))


def test_short_loops_and_marked_ones_pass(low_limit):
    def few_turns(m):
        x = m.param("x", 0.0)
        for _ in range(5):
            x = jnp.sin(x) * jnp.cos(x) + jnp.exp(x) * x + 1
        m.nll("f", x)

    @ad.loops
    def total(x):
        return sum(np.exp(x * i) for i in range(100))

    for model in (few_turns, ad.loops(of_terms_alone), lambda m: m.nll("f", total(m.param("x", 0.0)))):
        assert Job(api.request(model)).long_loop is None


IN_PHASES = """mean = m.param("mean", 0.0)
other = m.param("other", 0.0, phase=2)
total = 0
for i in range(15):
    total = total + mean / 15
m.observe("y", [1.0, 2.0, 3.0], ad.Normal(total, 1.0))
m.nll("other", (other - m.phase) ** 2)"""


def test_it_is_said_once_and_kept_with_a_sound_fit(low_limit, model_file):
    with pytest.warns(ad.FitWarning, match="for i in range") as caught:
        fit = ad.fit(model_file(IN_PHASES))
    assert len(caught) == 1
    assert [(problem.kind, problem.message) for problem in fit.problems] == [("long_loop", str(caught[0].message))]
    assert fit.sound and fit.estimates["mean"] == pytest.approx(2)


@pytest.mark.parametrize("words", [["fit"], ["check"], ["compare"], ["profile", "mean"]])
def test_every_command_says_it_once(low_limit, cli, model_file, tmp_path, words):
    (tmp_path / "data.json").write_text('{"unused": 1}')
    result = cli(words[0], model_file(IN_PHASES), tmp_path / "data.json", *words[1:])
    assert result.exit_code == 0
    assert result.stderr.startswith("Warning: ") and result.stderr.count("@ad.loops") == 1
