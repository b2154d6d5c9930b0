"""Bad input and broken model files exit 2, with the cause and the place and no traceback."""

import pytest

K = 'K = m.param("K", 0.5, lower=0, upper=2)\n'
V = 'v = m.param("v", np.ones(3))\n'


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (K + 'm.nll("f", np.exp(K))', ["line 6", "np.exp(K)", "@ad.loops", "jnp.exp"]),
        (K + "if K > 0:\n    pass", ["line 6", "if K > 0", "ad.where"]),
        (K + "x = np.zeros(3)\nx[1] = K", ["line 7", "@ad.loops", "ad.zeros", "x.at[i].set"]),
        (K + "x = jnp.zeros(3)\nx[1] = K", ["line 7", "@ad.loops", "ad.zeros", "x.at[i].set"]),
        (K + "import math\nmath.exp(K)", ["line 7", "@ad.loops", "jnp.exp"]),
        (V + "v[v > 0]", ["line 6", "ad.where"]),
        (V + "import pandas\nv * pandas.Series([1, 2, 3])", ["line 7", "pandas"]),
        (V + 'm.observe("y", np.ones(3), ad.Normal(v[:, None], 1))', ["line 6", "(3,)", "(3, 1)"]),
        (V + 'm.observe("y", np.ones((3, 1)), ad.Normal(v, 1))', ["line 6", "(3,)", "(3, 1)"]),
        (V + 'm.nll("f", v[np.array([1, 2, 3])])', ["line 6", "index of 3", "length 3"]),
        (V + 'm.nll("f", v[3])', ["line 6", "3"]),
        (
            V + 'import jax\nm.nll("f", jax.lax.scan(lambda c, i: (c + v[i], 0), 0.0, np.arange(1, 4))[0])',
            ["line 7", "index of 3"],
        ),
        (K + "return K**2", ["m.nll"]),
        (K + K, ["line 6", "'K' is declared twice"]),
        (K + "undefined", ["line 6", "NameError"]),
        ('m.parameter("K", 1)', ["line 5", "Did you mean 'param'"]),
        ("x = (", ["line 5", "SyntaxError"]),
        ('m.param("K", 3.0, lower=0, upper=2)', ["K is 3", "[0, 2]"]),
        ('m.param("K", 1.0, lower=2, upper=0)', ["line 5", "lower must be smaller"]),
        ('m.param("v", np.ones(3), labels=["a", "b"])', ["line 5", "2 labels"]),
        (K + 'm.observe("y", [1, -2, 3], ad.Poisson(K))', ["[1]", "'y'", "-2"]),
        (
            K + V + 'm.observe("y", [1, 2, 3], ad.Normal(jnp.log(K - np.array([0, 1, 2])), 1))',
            ["'y'", "[1] = 2", "K = 0.5."],
        ),
        (K + V + 'm.nll("root", jnp.sqrt(K - np.array([0, 0.5])))', ["gradient", "'root'", "[1]", "K = 0.5."]),
        (K + 'm.nll("branch", jnp.where(K > 1, jnp.sqrt(K - 1), 0))', ["gradient", "'branch'", "K = 0.5."]),
    ],
)
def test_a_broken_model_file(cli, model_file, body, words):
    result = cli("fit", model_file(body))
    assert (result.exit_code, result.stdout) == (2, "")
    assert "Traceback" not in result.stderr
    assert all(word in result.stderr for word in words), result.stderr


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["--fix", "Lnif=100"], ["Did you mean 'Linf'"]),
        (["--fix", "K=-1"], ["fixed value of K is -1", "[0, inf]"]),
        (["--start", "K=0,2"], ["'0,2' is not a number"]),
        (["--start", "nowhere.csv"], ["nowhere.csv"]),
        (["--set", "min_day=60"], ["Did you mean 'min_days'"]),
        (["--set", "min_days=9999"], ["No fish"]),
        (["--robust", "--standard"], ["--robust or --standard"]),
    ],
)
def test_bad_flags(cli, args, words):
    result = cli("fit", "growth", "example:hake_tags", *args)
    assert result.exit_code == 2
    assert all(word in result.stderr for word in words), result.stderr


DAT = 'n = m.data("n", dtype=int)\nm.observe("y", m.data("y", n), ad.Normal(m.param("mean", 0.0), 1))'


@pytest.mark.parametrize(
    ("text", "words"), [("3\n1 2\n", ["d.dat", "line 2", "'y'"]), ("#\n3.5\n1 2 3", ["d.dat", "line 2", "'n'", "3.5"])]
)
def test_a_broken_dat_file(cli, model_file, tmp_path, text, words):
    (tmp_path / "d.dat").write_text(text)
    result = cli("fit", model_file(DAT), tmp_path / "d.dat")
    assert result.exit_code == 2
    assert all(word in result.stderr for word in words), result.stderr


def test_leftovers_in_a_dat_file_warn_unless_strict(cli, model_file, tmp_path):
    (tmp_path / "d.dat").write_text("2\n1 2\n3 4 5\n")
    result = cli("fit", model_file(DAT), tmp_path / "d.dat", "--json")
    assert (result.exit_code, result.json["problems"][0]["kind"]) == (0, "unread_data")
    assert "line 3" in result.stderr
    assert cli("fit", model_file(DAT), tmp_path / "d.dat", "--strict").exit_code == 2


def test_a_missing_covariate_is_placed(cli, model_file, tmp_path):
    (tmp_path / "d.csv").write_text("x,y\n1,2\nNA,3\n")
    result = cli(
        "fit", model_file(K + 'm.observe("y", m.data("y"), ad.Normal(K * m.data("x"), 1))'), tmp_path / "d.csv"
    )
    assert result.exit_code == 2
    assert "row 3" in result.stderr


def test_debug_shows_the_traceback(cli, model_file):
    assert "Traceback" in cli("fit", model_file("1 / 0"), "--debug").stderr


def test_check_finds_a_wrong_gradient_and_idle_parameters(cli, model_file):
    body = K + V + 'import jax\nm.nll("f", K * jax.lax.stop_gradient(K) + (v[0] - 1) * (v[1] - 1))'
    result = cli("check", model_file(body), "--json")
    assert (result.exit_code, result.json["objective"], result.json["components"]) == (1, 0.25, {"f": 0.25})
    assert {p["kind"]: p["names"] for p in result.json["problems"]} == {"gradient": ["K"], "no_effect": ["v[2]"]}
    assert cli("check", "growth", "example:hake_tags", "--json").json["problems"] == []


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("m.nll('f', m.param('a', np.zeros(2))[np.zeros(3)])", "dtype=int"),
        ("ad.Gamma(1, 2)", "shape=, scale="),
        ("m.observe('y', [3, 12], ad.Binomial(10, m.param('p', 0.5)))", "is 12, but it must be"),
    ],
)
def test_slips(cli, model_file, line, advice):
    result = cli("fit", model_file(line))
    assert result.exit_code == 2 and advice in result.stderr


def test_a_model_that_prints_does_not_spoil_the_json(cli, model_file):
    result = cli("fit", model_file("print('hello')\nm.nll('f', (m.param('a', 0.0) - 1) ** 2)"), "--json")
    assert result.json["converged"] and "hello" in result.stderr
