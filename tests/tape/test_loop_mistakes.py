"""What a tape cannot do is refused at the model's line, with what to write instead."""

import re

import pytest

import admbpy as ad
from admbpy.tape import recording

HEAD = """\
import math, jax, jax.numpy as jnp, numpy as np, admbpy as ad
from scipy import special, stats
@ad.loops
def model(m):
    y, s, v, N, plain = m.data("y"), m.param("s", 1.0), m.param("v", np.ones(3)), ad.zeros(3), np.zeros(3)
"""
DATA = {"y": [1.0, 2.0, 3.0]}
REMEDIES = {
    "index 3 is out of bounds": ["N[3] = s", "v[3]", "for i in range(3): N[i + 1] = v[i]"],
    "dtype=int": ["N[y[0]]", "y[s]", "N[y]"],
    "cannot depend on a parameter": ["v[s]", "range(s)", "ad.zeros(s)"],
    "ad.where(mask": ["y[v > 0]", "v[v > 0]", "N[v > 0] = 1"],
    "cannot branch on a parameter": ["if s > 0: pass", "max(s, 0)", "min(v)", "while s < 3: s += 1", "0 < s < 1"],
    "ad.zeros, not np.zeros": ["plain[0] = s", "plain[:] = v", "plain += v", "plain[0] += s", "y[:2] *= s"],
    "np.exp, not math.exp": ["math.exp(s)"],
    "np.exp for jnp.exp": ["jnp.exp(s)", "jnp.array([s, s])", "N.at[0].set(s)", "jnp.zeros(3).at[0].set(s)"],
    "cannot be recorded": ["np.argmax(v)", "special.i0(s)", "np.sum(v, initial=1)", "np.maximum.at(N, 0, 1.0)"],
    "function of SciPy's": [
        "special.logsumexp(v)",
        "stats.norm.logpdf(y, s)",
        "special.softmax(v)",
    ],
    "np.stack": ["np.linalg.inv(np.array([[s, 0], [0, s]]))"],
    "A power is x ** 2": ["s ^ 2"],
    "does not fit into one element": ["N[0] = v"],
    "Give it to m.prior": ["ad.GMRF(np.eye(3), sd=s).log_density(v)"],
    "observations of shape (3,)": ['m.observe("y", y, ad.Normal(v[:2], 1))'],
    "declared twice": ['for i in range(3): m.report("r", v[i])'],
    "limit of 5,000 operations": ["while True: s = s * s", "ad.zeros((10**6, 10**6))", "v * np.ones((2000, 3))"],
}


def written(folder, line):
    path = folder / "model.py"
    path.write_text(f"{HEAD}    {line}\n")
    return path


@pytest.mark.parametrize(("line", "remedy"), [(line, remedy) for remedy, lines in REMEDIES.items() for line in lines])
def test_a_mistake_is_shown_at_its_line_with_the_remedy(line, remedy, tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "MOST_OPERATIONS", 5000)
    with pytest.raises(ad.ModelError, match=f"line 6: {re.escape(line)}\n.*{re.escape(remedy)}"):
        ad.objective(written(tmp_path, line), DATA)


def test_an_objective_that_is_not_finite_at_the_start_is_traced_to_its_line(tmp_path):
    lines = [
        "untaken = ad.where(s > 0, s, np.sqrt(-s))",
        "for i in range(3): N[i] = np.log(v[i] * (1.5 - i))",
        'm.observe("y", y, ad.Normal(untaken + 2 * N, 1))',
    ]
    with pytest.raises(ad.InputError, match=r"line 7: for i in .*\nThe objective is nan.*observation \[2\]"):
        ad.fit(written(tmp_path, "\n    ".join(lines)), DATA)


def test_the_command_shows_the_line(cli, tmp_path):
    (tmp_path / "data.csv").write_text("y\n1\n2\n3\n")
    result = cli("check", written(tmp_path, "plain[0] = s"), tmp_path / "data.csv")
    assert result.exit_code == 2
    assert "line 6: plain[0] = s" in result.stderr


def test_a_model_that_returns_its_objective_is_told_to_add_it(tmp_path):
    with pytest.raises(ad.ModelError, match=r"Add it with m\.nll"):
        ad.objective(written(tmp_path, "return s * s"), DATA)


@pytest.mark.parametrize("add", [lambda m, a: m.nll("a", a), lambda m, a: m.observe("y", 1.0, ad.Normal(a, 1))])
def test_a_helper_that_closes_over_m_is_told_to_take_it(add):
    def model(m):
        ad.loops(lambda a: add(m, a))(m.param("a", 1.0))

    with pytest.raises(ad.ModelError, match="must take m as an argument"):
        ad.objective(model, {})


@pytest.mark.parametrize("use", [lambda old, new: old * 2, lambda old, new: new + old, lambda old, new: old.sum()])
def test_a_value_from_an_earlier_run_is_refused(use):
    kept = []

    @ad.loops
    def model(m):
        kept.append(m.param("a", 1.0))
        m.nll("a", use(kept[0], kept[-1]) ** 2)

    ad.objective(model, {})
    with pytest.raises(ad.ModelError, match="from an earlier run"):
        ad.objective(model, {})
