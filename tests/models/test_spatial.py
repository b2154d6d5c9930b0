import json
import runpy

import numpy as np
import pandas as pd
import pytest
import slow_spatial
from expected_warnings import tolerates
from scipy import stats

import admbpy as ad
from admbpy.template.loading import shipped


def by_element(fit, column="estimate"):
    table = fit.summary()
    return {f"{n}[{a}]" if a else n: v for n, a, v in zip(table["name"], table["label"], table[column], strict=True)}


@pytest.fixture(scope="module")
def hake(peers):
    folder = peers / "spatial"
    return folder, json.loads((folder / "reference.json").read_text())


def test_the_objective_at_the_truth_is_tmbs(cli, hake):
    folder, reference = hake
    result = cli("check", "spatial", folder / "data", "--start", folder / "truth.csv", "--json")
    assert (result.exit_code, result.json["problems"]) == (0, [])
    assert result.json["components"] == pytest.approx(reference["components_at_truth"], abs=1e-6, rel=0)


@pytest.mark.parametrize("start", ["start.csv", None])
def test_the_optimum_is_tmbs(hake, start):
    folder, reference = hake
    fit = ad.fit("spatial", folder / "data", start=start and folder / start)
    estimates, se = by_element(fit), by_element(fit, "se")
    assert ([problem.kind for problem in fit.problems], fit.n_parameters) == (["biased_likelihood"], 73)
    assert fit.objective == pytest.approx(reference["objective"], abs=1e-6, rel=0)
    assert {name: se[name] for name in reference["se"]} == pytest.approx(reference["se"], rel=1e-5)
    assert max(abs(estimates[name] - value) / se[name] for name, value in reference["estimates"].items()) < 1e-4


@pytest.mark.slow
def test_rough_starts_reach_the_optimum(hake):
    folder, reference = hake
    table = pd.read_csv(folder / "start.csv")
    names = [
        name if pd.isna(label) else f"{name}[{label}]" for name, label in zip(table.name, table.label, strict=True)
    ]
    starts = table["value"].to_numpy() * np.random.default_rng(0).lognormal(0, 0.4, (20, len(table)))
    fits = [ad.fit("spatial", folder / "data", start=dict(zip(names, row, strict=True))) for row in starts]
    assert sum(abs(fit.objective - reference["objective"]) < 1e-5 for fit in fits) >= 19


def test_a_selectivity_that_runs_off_is_named(cases):
    folder = cases / "spatial" / "hake_undetermined"
    with pytest.warns(ad.FitWarning, match="FU08.* runs? off"):
        fit = ad.fit("spatial", folder / "data", start=folder / "start.csv")
    assert fit.converged and not fit.sound
    assert all("FU08" in name for problem in fit.problems for name in problem.names)
    assert 0 < fit.se["K"] < 0.001


@pytest.fixture(scope="module")
def small():
    simulate = runpy.run_path(shipped("data") / "generators" / "hake_stock.py")["simulate"]
    return simulate(years=3, zones=4, units=7, width=5)


def evaluated(tables, values, **options):
    """Every parameter is held, with those that ``values`` lacks at their start."""
    f = ad.objective("spatial", tables, options=options)
    start = {name: value for name, value in values.items() if name.partition("[")[0] in f.parameters(f.x0)}
    start = {name: value for name, value in start.items() if name in f.names or not name.startswith(("q", "L50", "SR"))}
    return ad.fit("spatial", tables, start=start, options=options, max_iterations=0, hessian="none")


def uneven(tables):
    """The classes from 63 up are twice as wide, and the last four lie above Linf."""
    lower = np.array([*range(3, 63, 5), *range(63, 150, 10)])
    lengths = pd.DataFrame(
        {"length": lower, "weight": 1e-5 * (lower + 3.0) ** 3, "maturity": np.minimum(lower / 60, 1)}
    )
    return (
        tables
        | {"lengths": lengths}
        | {n: tables[n][tables[n]["length"].isin(lower)] for n in ("landing_lengths", "survey_lengths")}
    )


def without_effort(tables):
    landings = tables["landings"]
    blank = landings["subunit"].isin(["U01a", "U03b"]) | ((landings["subunit"] == "U02a") & (landings["year"] == 2000))
    return tables | {"landings": landings.assign(effort=landings["effort"].mask(blank))}


def bare(tables):
    kept = {name: tables[name] for name in ("zones", "lengths", "fleets", "landing_lengths")}
    landings = tables["landings"].query("not (subunit == 'U07a' and quarter == 2)")
    landings = landings.assign(landings=landings["landings"].mask(landings.index % 7 == 0))
    return kept | {
        "landings": landings,
        "recruitment": pd.DataFrame({"zone": [1, 2, 2, 3, 4], "quarter": [1, 2, 3, 1, 4]}),
    }


@tolerates("The limit on iterations")
@pytest.mark.parametrize(
    ("change", "options"),
    [(uneven, {"max_length": 73, "max_sample": 200}), (without_effort, {}), (bare, {"spinup_years": 3})],
)
def test_it_equals_the_slow_version(small, change, options):
    tables = change(small[0])
    fit = evaluated(tables, small[1], **options)
    settings = {key.removesuffix("_years"): value for key, value in options.items()}
    components, ssb = slow_spatial.components(tables, by_element(fit), **settings)
    assert fit.components == pytest.approx(components, rel=1e-8)
    np.testing.assert_allclose(fit.estimates["ssb"], ssb, rtol=1e-8)


def test_the_bounded_deviance_with_a_share_of_strays():
    composition = runpy.run_path(shipped("models") / "spatial.py")["composition"]
    counts, options = np.array([[60, 36, 2, 2]]), {"composition": "deviance", "strays": True}
    fit = ad.fit(lambda m: m.observe("y", counts, composition(m)(np.array([[5.0, 3, 0, 0]]), 100)), options=options)
    assert fit.estimates["strays"] == pytest.approx(0.08, rel=0.01)  # half of them fall where no other fish can be
    expected = (1 - fit.estimates["strays"]) * np.array([62.5, 37.5, 0, 0]) + 25 * fit.estimates["strays"]
    ratio = stats.poisson.pmf(counts, expected) / stats.poisson.pmf(counts, counts)
    assert fit.objective == pytest.approx(-np.log(ratio + 1e-6).sum(), rel=1e-9)
    assert not fit.problems
    assert ad.objective("spatial", ad.example("hake_stock"), options=options).names.count("strays") == 1


def test_a_stock_with_solved_fishing_recovers_its_truth(small):
    fit = ad.fit("spatial", without_effort(small[0]))
    assert fit.sound
    assert abs(fit.estimates["K"] - 0.24) < 4 * fit.se["K"]
    solved = fit.residuals().query("term == 'landings' and label.str.endswith('U01a')")
    np.testing.assert_allclose(solved["expected"], solved["observed"], rtol=1e-8)


def test_last_year_equals_shorter_tables(small):
    short = {name: table.query("year <= 2000") if "year" in table else table for name, table in small[0].items()}
    a, b = ad.objective("spatial", small[0], options={"last_year": 2000}), ad.objective("spatial", short)
    assert a.value(a.x0) == b.value(b.x0)


def test_what_a_gamma_cannot_have_is_counted(small):
    tables = {name: table.copy() for name, table in small[0].items()}
    tables["landings"].loc[:1, "landings"] = 0
    tables["indices"].loc[:2, "index"] = 0
    tables["tags"].loc[:3, "length"] = 100
    with pytest.warns(ad.FitWarning) as caught:
        ad.objective("spatial", tables, fix={"Linf": 95})
    assert [str(warning.message).split()[:2] for warning in caught] == [
        ["landings:", "2"],
        ["indices:", "3"],
        ["tags:", "4"],
    ]


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("landings", "subunit", "FU99"),
        ("landing_lengths", "length", 14.5),
        ("landing_lengths", "year", 1890),
        ("migration", "target", 77),
        ("survey_lengths", "survey", "winter"),
        ("fleets", "zones", "1 77"),
        ("fleets", "selectivity", "dome"),
        ("discards", "proportion", 1.5),
        ("recruitment", "quarter", 5),
    ],
)
def test_tables_that_disagree(cli, small, tmp_path, table, column, value):
    for name, frame in small[0].items():
        frame = frame.astype(object)
        if name == table:
            frame.loc[1, column] = value
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    result = cli("fit", "spatial", tmp_path)
    assert result.exit_code == 2
    assert all(word in result.stderr for word in (f"{table}.csv", "row 3", str(value))), result.stderr


def test_a_repeated_row(small):
    with pytest.raises(ad.InputError, match=r"landings.*rows 0 and \d+.*U01a"):
        ad.objective("spatial", small[0] | {"landings": pd.concat([small[0]["landings"], small[0]["landings"][:1]])})


def test_real_hake_tables_convert_and_evaluate(cases):
    convert = runpy.run_path(shipped("data") / "generators" / "northern_hake.py")["convert"]
    source = cases / "hake-real" / "northern_wgbie2020"
    tables = convert(source)
    assert tables["landings"]["landings"].sum() == pd.read_csv(source / "landings.csv").iloc[:, 2:].sum().sum()
    f = ad.objective("spatial", tables, fix={"Linf": 130, "M": 0.4}, options={"max_length": 100})
    assert np.isfinite(f.gradient(f.x0)).all()


@pytest.mark.parametrize("table", ["zones", "lengths", "fleets", "landings", "recruitment"])
def test_a_required_table_without_rows(small, table):
    with pytest.raises(ad.InputError, match=f"The {table} table"):
        ad.objective("spatial", small[0] | {table: small[0][table][:0]})
