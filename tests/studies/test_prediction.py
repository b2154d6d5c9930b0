"""predict, evaluate and joint_covariance, against closed forms. All the data are made up by formula."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import admbpy as ad

ROW = np.arange(12)
X, GROUP = np.sqrt(ROW), np.array(list("bdf"))[ROW % 3]
Y = 1 + 2 * X + np.array([1.0, -0.8, 0.3])[ROW % 3] + 0.4 * np.cos(ROW**2)
DATA = {"x": X, "group": GROUP, "y": Y}
DESIGN, Z = np.column_stack([np.ones(12), X]), np.eye(3)[ROW % 3]
NEW = {"x": np.array([0.5, 5.0, 2.0]), "group": ["f", "a", "b"]}  # 'a' is unseen, and sorts before the others
NEW_DESIGN = np.column_stack([np.ones(3), NEW["x"]])


def line(covariate=lambda m, x: x):
    def model(m):
        y = m.data("y")
        mean = m.param("a", y.mean()) + m.param("b", 0.0) * covariate(m, m.data("x"))
        m.observe("y", y, ad.Normal(mean, m.param("sd", y.std() + 1, lower=0)))
        m.report("first", mean[0])

    return model


def least_squares():
    b, squares, *_ = np.linalg.lstsq(DESIGN, Y)
    covariance = squares / 12 * np.linalg.inv(DESIGN.T @ DESIGN)
    return np.column_stack([NEW_DESIGN @ b, np.sqrt(np.diag(NEW_DESIGN @ covariance @ NEW_DESIGN.T))])


def expected(table):
    return table[table["kind"] == "expected"][["estimate", "se"]].to_numpy()


def mixed(m):
    table = m.table(None, {"x": float, "group": str, "y": float})
    groups, group = np.unique(table["group"], return_inverse=True)
    b = m.param("b", np.zeros(2))
    u = m.random("u", np.zeros(len(groups)), labels=groups if m.option("labelled", True) else None)
    m.prior("u", u, ad.Normal(b[0], m.param("tau", 0.8, lower=0)))
    m.observe("y", table["y"], ad.Normal(b[1] * table["x"].to_numpy() + u[group], m.param("sd", 0.4, lower=0)))
    m.report("doubled", 2 * u, labels=groups)


def henderson():
    """The estimates and covariance of the coefficients and the groups' deviations, at the starting variances."""
    both = np.column_stack([DESIGN, Z])
    covariance = np.linalg.inv(both.T @ both / 0.16 + np.diag([0, 0, 1, 1, 1]) / 0.64)
    return covariance @ both.T @ Y / 0.16, covariance


@pytest.fixture(scope="module")
def fit():
    return ad.fit(mixed, DATA)


@pytest.mark.parametrize("covariate", [lambda m, x: x, lambda m, x: x - m.remember("centre", x.mean())])
def test_a_line(covariate):
    fit = ad.fit(line(covariate), DATA)
    table = fit.predict({"x": NEW["x"]})
    assert table.dtypes.equals(fit.summary().dtypes) and list(table["name"]) == ["first", "y", "y", "y"]
    assert_allclose(expected(table), least_squares(), rtol=1e-5)
    assert_allclose(expected(fit.predict({"x": NEW["x"], "y": [9, None, 9]})), least_squares(), rtol=1e-5)
    with pytest.raises(ad.InputError, match="no 'x' in the data"):
        fit.predict({"y": [1.0, 2.0, 3.0]})


@pytest.mark.parametrize("marked", [lambda model: model, ad.loops], ids=["arrays", "loops"])
def test_a_mixed_model_with_an_unseen_group(marked):
    estimates, covariance = henderson()
    rows = np.column_stack([NEW_DESIGN, [[0, 0, 1], [0, 0, 0], [1, 0, 0]]])
    variances = np.diag(rows @ covariance @ rows.T) + np.array([0, 0.64, 0])
    table = ad.fit(marked(mixed), DATA, fix=["tau", "sd"]).predict(pd.DataFrame(NEW))
    assert_allclose(expected(table), np.column_stack([rows @ estimates, np.sqrt(variances)]), rtol=1e-6)
    assert list(table["label"][:3]) == ["a", "b", "f"]


def test_a_loaded_fit_predicts_its_own_reports_and_covariance(fit, tmp_path):
    fit.save(tmp_path, report=False)
    loaded = ad.load(tmp_path, mixed, DATA)
    table = loaded.predict(DATA)
    assert_allclose(table[["estimate", "se"]][:3].T, [fit.estimates["doubled"], fit.se["doubled"]], rtol=1e-5)
    assert_allclose(table["estimate"][3:], fit.residuals()["expected"])
    assert_allclose(np.sqrt(np.diag(loaded.joint_covariance())), fit.summary()["se"], rtol=1e-5)
    with pytest.raises(ad.InputError, match="needs the model"):
        ad.load(tmp_path).predict(NEW)


def test_the_joint_covariance_is_hendersons():
    rows = np.array([[0, 1, 0, 0, 0], [1, 0, 0, 1, 0], [2, 0, 0, 0, 2], [0, 0, 0, 0, 0]])
    names = ["b[1]", "u[d]", "doubled[f]", "tau"]
    found = ad.fit(mixed, DATA, fix=["tau", "sd"]).joint_covariance(names)
    assert list(found.index) == names
    assert_allclose(found, rows @ henderson()[1] @ rows.T, rtol=1e-6)


def test_evaluate(fit):
    values = {"b": [1.0, 2.0], "tau": 0.5, "sd": 0.3}
    covariance = 0.25 * Z @ Z.T + 0.09 * np.eye(12)
    there = fit.evaluate(values)
    assert there["objective"] == pytest.approx(-stats.multivariate_normal(1 + 2 * X, covariance).logpdf(Y))
    assert_allclose(there["reports"]["doubled"], 2 + 0.5 * Z.T @ np.linalg.solve(covariance, Y - 1 - 2 * X))
    held = fit.evaluate(values | {"u": 1.0})
    assert held["components"]["y"] == pytest.approx(-stats.norm(1 + 2 * X, 0.3).logpdf(Y).sum())
    assert fit.evaluate()["objective"] == pytest.approx(fit.objective)
    for wrong, message in [({"tau": -1}, "outside its bounds"), ({"tua": 1}, "Did you mean 'tau'")]:
        with pytest.raises(ad.InputError, match=message):
            fit.evaluate(wrong)


@pytest.mark.parametrize(
    "covariate, new",
    [(lambda m, x: x - x.mean(), NEW["x"]), (lambda m, x: x - x.min(), NEW["x"]), (lambda m, x: x / x.max(), [*X, 9])],
)
def test_what_follows_the_whole_data_is_refused(covariate, new):
    with pytest.raises(ad.InputError, match=r"cannot predict.*m\.remember"):
        ad.fit(line(covariate), DATA).predict({"x": new})


@pytest.mark.parametrize("groups", [["f", "d", "f"], ["a", "b", "d"], ["z", "z", "z"]])
def test_groups_that_are_only_numbered_are_refused(groups):
    with pytest.raises(ad.InputError, match="labels="):
        ad.fit(mixed, DATA, options={"labelled": False}).predict(NEW | {"group": groups})


def test_a_level_that_was_not_estimated():
    def model(m):
        levels = np.unique(m.data("group", dtype=str))
        levels = m.remember("levels", levels) if m.option("remember", False) else levels
        index = pd.Index(levels).get_indexer(m.data("group", dtype=str))
        m.observe("y", m.data("y"), ad.Normal(m.param("mean", np.zeros(len(levels)), labels=levels)[index], 1))

    with pytest.raises(ad.InputError, match=r"need mean\[a\]"):
        ad.fit(model, DATA).predict(NEW)
    with pytest.warns(ad.FitWarning, match="negative"):
        ad.fit(model, DATA, options={"remember": True}).predict(NEW)


@pytest.mark.parametrize("years", [np.arange(14), np.array([12, 13])])
def test_a_series_of_effects_is_forecast_from_its_end(years):
    def model(m):
        year = m.data("year", dtype=int)
        u = m.random("u", np.zeros(len(year)), labels=year)
        m.prior("u", u, ad.AR1(0.8, sd=2.0))
        m.observe("y", m.data("y"), ad.Normal(u, 1))

    prior = 4 * 0.8 ** abs(np.subtract.outer(np.arange(14), np.arange(14)))
    gain = prior[:, :12] @ np.linalg.inv(prior[:12, :12] + np.eye(12))
    kriged = np.column_stack([gain @ Y, np.sqrt(np.diag(prior - gain @ prior[:12]))])
    assert_allclose(expected(ad.fit(model, {"year": ROW, "y": Y}).predict({"year": years})), kriged[years], rtol=1e-6)


def test_a_running_total_is_taken_from_its_start():
    fit = ad.fit(line(lambda m, x: np.cumsum(x)), DATA)
    with pytest.warns(ad.FitWarning, match="series from its start"):
        table = fit.predict({"x": NEW["x"]})
    assert_allclose(expected(table)[:, 0], fit.estimates["a"] + fit.estimates["b"] * np.cumsum(NEW["x"]))


def test_what_rests_on_an_absent_response_is_left_out():
    def model(m):
        n, y = m.data("n"), m.data("y", dtype=int)
        p = m.param("p", 0.5, 0, 1)
        m.observe("y", y, ad.Binomial(n, p))
        m.report("residual", y - n * p)

    with pytest.warns(ad.FitWarning, match="residual are left out.*'y'"):
        table = ad.fit(model, {"n": [50, 50], "y": [10, 30]}).predict({"n": [5]})
    assert_allclose(table[["estimate", "se"]], [[np.nan, np.nan], [2, 5 * np.sqrt(0.24 / 100)]], rtol=1e-5)


def test_undetermined_and_bounded_parameters():
    def model(m):
        x = m.data("x")
        first, second, floor = m.param("first", 0.0), m.param("second", 0.0), m.param("floor", 1.0, lower=0)
        m.observe("y", m.data("y"), ad.Normal(first + second + m.param("b", 0.0) * x, m.param("sd", 1.0, lower=0)))
        m.nll("floor", floor)
        m.report("parts", jnp.stack([first, floor, 3.0]))

    with pytest.warns(ad.FitWarning, match="first"):
        fit = ad.fit(model, DATA)
    with pytest.warns(ad.FitWarning, match="first"):
        table = fit.predict(NEW)
    assert list(table["status"]) == ["undetermined", "at_bound", "fixed", "free", "free", "free"]
    assert_allclose(expected(table), least_squares(), rtol=1e-5)
    assert_allclose(np.diag(fit.joint_covariance(["first", "floor", "b"])), [np.nan, 0, fit.se["b"] ** 2], rtol=1e-5)


def test_a_robust_fit_predicts_as_it_was_fitted():
    def model(m):
        m.observe("y", m.data("y"), ad.LogNormal(median=m.param("q", 1.0, lower=0) * (1 + m.data("x")), sdlog=0.2))

    fit = ad.fit(model, DATA, robust=True)
    assert_allclose(fit.predict({"x": X[3:6]})["estimate"], fit.residuals()["expected"][3:6])


def test_the_command(cli, model_file, tmp_path):
    path = model_file("""
        n = m.data("n", dtype=int)
        x, y = m.data("x", n), m.data("y", n)
        m.observe("y", y, ad.Normal(m.param("a", 0.0) + m.param("b", 0.0) * x, m.param("sd", 1.0, lower=0)))
    """)
    (tmp_path / "old.dat").write_text(" ".join(map(str, [12, *X, *Y])))
    (tmp_path / "new.json").write_text('{"n": 3, "x": [0.5, 5, 2]}')
    result = cli("predict", path, tmp_path / "old.dat", tmp_path / "new.json", "--json", "--out", tmp_path / "out")
    assert (result.exit_code, result.stderr) == (0, "")
    assert_allclose(expected(pd.DataFrame(result.json["predictions"])), least_squares(), rtol=1e-5)
    assert_allclose(expected(pd.read_csv(tmp_path / "out/predict_predictions.csv")), least_squares(), rtol=1e-5)


def test_a_covariate_of_the_groups_is_guarded_too():
    def model(m):
        groups, size = m.data("group", dtype=str), m.data("size")
        u = m.random("u", np.zeros(len(groups)), labels=groups)
        m.prior("u", u, ad.Normal(0.5 * (size - size.mean()), 1))
        m.observe("y", m.data("y"), ad.Normal(u, 1))

    fit = ad.fit(model, {"group": list("abc"), "size": [1, 2, 6], "y": [0, 1, 3]})
    with pytest.raises(ad.InputError, match="no 'size'"):
        fit.predict({"group": list("xyz")})
    with pytest.warns(ad.FitWarning, match="change the prior of the fitted u"):
        fit.predict({"group": list("xyz"), "size": [7, 8, 9]})


def test_rows_that_the_response_chooses_are_left_out():
    def model(m):
        x, y = m.data("x"), m.data("y")
        m.observe("large", y[y > 5], ad.Normal(m.param("b", 0.0) * x[y > 5], 1))
        m.report("x", x)

    with pytest.warns(ad.FitWarning, match="large are left out"):
        assert list(ad.fit(model, DATA).predict({"x": [1.0, 2.0]})["name"]) == ["x", "x"]
