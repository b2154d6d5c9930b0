"""What a real stock adds to the spatial model, against a slow version that is written for one small made-up stock."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import admbpy as ad
from admbpy import fisheries

YEARS, QUARTERS, FLEETS = [2000, 2001, 2002, 2003], [1, 2, 3, 4], ["net", "trawl"]
LOWER = np.arange(10.0, 70, 10)
MIDDLE, EDGES, WEIGHT = LOWER + 5, np.append(LOWER, 70), 1e-5 * (LOWER + 5) ** 3
SAMPLE_WEIGHT = {"net": 1, "trawl": 0.5, "spring": 0.3, "autumn": 1}
OPTIONS = {"spinup_years": 2, "composition": "deviance", "harvest": "fitted"}


def made_up_tables():
    rng = np.random.default_rng(0)

    def every(value, low, high, **keys):
        table = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
        return table.assign(**{value: rng.uniform(low, high, len(table))})

    hauls = {"survey": ["spring", "autumn"], "year": YEARS, "quarter": [2], "zone": ["sea"]}
    return {
        "zones": pd.DataFrame({"zone": ["sea"], "area": 1.0}),
        "lengths": pd.DataFrame({"length": LOWER, "weight": WEIGHT, "maturity": LOWER / 60}),
        "fleets": pd.DataFrame(
            {"subunit": FLEETS, "unit": FLEETS, "zones": "sea", "selectivity": ["double_normal", "logistic"]}
        ).assign(retention=[None, "logistic"], sample_weight=[None, 0.5]),
        "discards": pd.DataFrame({"unit": ["net"], "length": 10, "proportion": 0.6}),
        "recruitment": pd.DataFrame({"zone": "sea", "quarter": [1, 3], "share_sd": [None, 0.3], "deviation_sd": 0.5}),
        "surveys": pd.DataFrame({"survey": ["spring", "autumn"], "selectivity": "dome"}).assign(
            selectivity_of=[None, "spring"], sample_weight=[0.3, None]
        ),
        "changes": pd.DataFrame(
            [
                ("net", "selectivity", 2001, 0.2),
                ("net", "selectivity", 2003, None),
                ("trawl", "retention", 2002, 0.1),
                ("spring", "selectivity", 2002, None),
            ],
            columns=["name", "curve", "year", "drift_sd"],
        ),
        "landings": every("landings", 50, 100, year=YEARS, quarter=QUARTERS, subunit=FLEETS),
        "landing_lengths": every("count", 2, 9, year=YEARS, quarter=[3], subunit=FLEETS, length=LOWER),
        "discard_weights": every("discards", 5, 9, year=YEARS, quarter=[1, 4], subunit=["trawl"]).assign(cv=0.4),
        "discard_lengths": every("count", 2, 9, year=YEARS, quarter=[np.nan], subunit=["trawl"], length=LOWER[:3]),
        "indices": every("index", 5, 9, **hauls).assign(effort=1.0, index_cv=[0.2, 0.5, None, 0.3] * 2),
        "survey_lengths": every("count", 2, 9, **hauls, length=LOWER),
    }


def logistic(L50, SR):
    return 1 / (1 + 9 ** ((L50 - MIDDLE) / SR))


def curves(p, year):
    """Selectivity and retention, with the years of the changes written out."""
    net = "net" if year == 2000 else f"net {year}"
    peak, rise, fall = (p[f"{name}[{net}]"] for name in ("peak", "rise", "fall"))
    floor = p["floor[net 2003]" if year == 2003 else "floor[net]"]
    falling = floor + (1 - floor) * np.exp(-0.5 * ((MIDDLE - peak) / fall) ** 2)
    mode, shape = (p[f"{name}[{'spring' if year < 2002 else 'spring 2002'}]"] for name in ("mode", "shape"))
    selectivity = {
        "net": np.where(peak < MIDDLE, falling, np.exp(-0.5 * ((MIDDLE - peak) / rise) ** 2)),
        "trawl": logistic(p["L50[trawl]"], p["SR[trawl]"]),
        "survey": (MIDDLE / mode) ** shape * np.exp(shape * (1 - MIDDLE / mode)),
    }
    trawl = "trawl" if year < 2002 else f"trawl {year}"
    kept = logistic(p[f"retention_L50[{trawl}]"], p[f"retention_SR[{trawl}]"])
    return selectivity, {"net": np.where(LOWER == 10, 0.4, 1), "trawl": kept}


def fish_for_a_quarter(f, N, M, selectivity):
    Z = M + sum(f_k * selectivity[k] for k, f_k in zip(FLEETS, f, strict=True))
    caught = {k: f_k * selectivity[k] / Z * (1 - np.exp(-Z / 4)) * N for k, f_k in zip(FLEETS, f, strict=True)}
    return caught, N * np.exp(-Z / 4)


def solve(N, M, selectivity, retention, wanted):
    f = np.ones(2)
    for _ in range(300):
        caught = fish_for_a_quarter(f, N, M, selectivity)[0]
        f = np.minimum(f * [wanted[k] / (caught[k] * retention[k] @ WEIGHT) for k in FLEETS], 20)
    return f


def slow_population(tables, p):
    growth = np.asarray(fisheries.growth_transition(EDGES, p["Linf"], p["K"], p["C"], 0.25))
    landings = tables["landings"].set_index(["year", "quarter", "subunit"])["landings"]
    N, surveyed, landed, discarded = np.zeros(len(LOWER)), {}, {}, {}
    for year in [1998, 1999, *YEARS]:
        selectivity, retention = curves(p, max(year, 2000))
        odds = p["season[sea Q3]"] / p["season[sea Q1]"] * np.exp(p[f"season_deviation[sea Q3 {max(year, 2000)}]"])
        R = p[f"R[sea {year}]" if year in YEARS else f"R_spinup[sea {year}]"]
        for quarter, share in zip(QUARTERS, [1 / (1 + odds), 0, odds / (1 + odds), 0], strict=True):
            N = N @ growth + R * share * np.diff(stats.norm.cdf(EDGES, p["L0"], p["sigma0"]))
            if quarter == 1:
                biomass = N @ WEIGHT
            f = [p[f"F_spinup[{k}]"] for k in FLEETS]
            if year in YEARS:
                wanted = landings[year, quarter] / landings[year].sum() * p[f"harvest[{year}]"] * biomass
                f = solve(N, p["M"], selectivity, retention, wanted)
            surveyed[year, quarter] = selectivity["survey"] * N
            caught, N = fish_for_a_quarter(f, N, p["M"], selectivity)
            for k in FLEETS:
                landed[year, quarter, k] = caught[k] * retention[k]
                discarded[year, quarter, k] = caught[k] * (1 - retention[k])
    return surveyed, landed, discarded


def slow_components(tables, p):
    surveyed, landed, discarded = slow_population(tables, p)

    def gamma(observed, mean, cv):
        return -stats.gamma.logpdf(observed, cv**-2, scale=mean * cv**2)

    def lengths(name, who, expected):
        total = 0
        for key, sample in tables[name].groupby(["year", "quarter", who], dropna=False):
            c = sample.set_index("length")["count"].reindex(LOWER, fill_value=0).to_numpy() * SAMPLE_WEIGHT[key[2]]
            mu = c.sum() * expected(*key) / expected(*key).sum()
            total -= np.log(np.exp(-(c * np.log(np.where(c > 0, c, 1) / mu) - c + mu)) + 1e-6).sum()
        return total

    def normal(values, sd):
        return -stats.norm.logpdf(values, 0, sd).sum()

    def drift(name, labels, sd):
        return normal(np.diff(np.log([p[f"{name}[{label}]"] for label in labels])), sd)

    R = np.array([value for name, value in p.items() if name.startswith(("R[", "R_spinup["))])
    indices = tables["indices"].fillna({"index_cv": p["cv"]}).to_numpy()
    return {
        "landings": sum(gamma(w, landed[y, q, k] @ WEIGHT, 0.1) for y, q, k, w in tables["landings"].to_numpy()),
        "discard_weights": sum(
            gamma(w, discarded[y, q, k] @ WEIGHT, cv) for y, q, k, w, cv in tables["discard_weights"].to_numpy()
        ),
        "indices": sum(gamma(i, p[f"survey_q[{k}]"] * surveyed[y, q].sum(), cv) for k, y, q, _, i, _, cv in indices),
        "landing_lengths": lengths("landing_lengths", "subunit", lambda *key: landed[key]),
        "discard_lengths": lengths(
            "discard_lengths", "subunit", lambda y, _, k: sum(discarded[y, q, k] for q in QUARTERS)
        ),
        "survey_lengths": lengths("survey_lengths", "survey", lambda y, q, _: surveyed[y, q]),
        "recruitment_deviations": normal(np.log(R / p["median_R[sea]"]), 0.5),
        "season_deviations": normal([p[f"season_deviation[sea Q3 {year}]"] for year in YEARS], 0.3),
        **{f"{name}_drift": drift(name, ["net", "net 2001", "net 2002"], 0.2) for name in ("peak", "rise", "fall")},
        **{
            f"{name}_drift": drift(name, ["trawl", "trawl 2002", "trawl 2003"], 0.1)
            for name in ("retention_L50", "retention_SR")
        },
    }


@pytest.fixture(scope="module")
def evaluated():
    """At values that are scattered about the start, so that no two years are alike."""
    tables, rng = made_up_tables(), np.random.default_rng(1)
    f = ad.objective("spatial", tables, options=OPTIONS)
    start = f.parameters(f.x0 + rng.normal(0, 0.1, len(f.x0)) * np.where(f.logarithmic | (f.x0 == 0), 1, f.x0))
    with pytest.warns(ad.FitWarning, match="The limit on iterations"):
        fit = ad.fit("spatial", tables, start=start, options=OPTIONS, max_iterations=0, hessian="none")
    p = {f"{row.name}[{row.label}]" if row.label else row.name: row.estimate for row in fit.summary().itertuples()}
    return fit, p


def test_all_of_it_equals_the_slow_version(evaluated):
    fit, p = evaluated
    assert fit.components == pytest.approx(slow_components(made_up_tables(), p), rel=1e-8)


def test_the_figures_have_the_discards_and_each_periods_curve(evaluated):
    fit, p = evaluated
    figures = fit.figures()
    assert [axes.get_title() for axes in figures["Discards"].axes] == ["trawl"]
    fleets, _, retention = figures["Selectivity"].axes
    for line, year in zip(fleets.lines, [2003, 2000, 2001, 2002], strict=False):
        np.testing.assert_allclose(line.get_ydata(), curves(p, year)[0]["net"])
    np.testing.assert_allclose(retention.lines[0].get_ydata(), curves(p, 2003)[1]["trawl"])


def test_changes_after_the_last_year_are_left_out():
    names = ad.objective("spatial", made_up_tables(), options={"last_year": 2001}).names
    assert [name for name in names if name.startswith(("peak", "retention_L50"))] == [
        "peak[net]",
        "peak[net 2001]",
        "retention_L50[trawl]",
    ]


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "message"),
    [
        ("changes", 1, "name", "line", "is not in the units"),
        ("changes", 2, "name", "net", "has no retention curve of its own"),
        ("changes", 3, "name", "autumn", "has no selectivity curve of its own"),
        ("changes", 0, "year", 2000, "is the first year"),
        ("changes", 0, "year", 2010, "is outside the years"),
        ("changes", 0, "drift_sd", 0, "above 0"),
        ("discards", 0, "unit", "trawl", "has a retention curve"),
        ("discard_weights", 1, "subunit", "net", "has no retention curve"),
        ("discard_lengths", 1, "subunit", "net", "has no retention curve"),
        ("surveys", 1, "selectivity_of", "winter", "is not a survey with a curve of its own"),
        ("surveys", 1, "selectivity", "flat", "differs from that of the survey"),
        ("recruitment", 1, "deviation_sd", None, "is needed in every row"),
        ("recruitment", 1, "deviation_sd", 0.6, "differs from the first row"),
        ("indices", 1, "index_cv", -0.2, "above 0"),
        ("fleets", 1, "sample_weight", 0, "above 0"),
    ],
)
def test_a_bad_cell_is_named(table, row, column, value, message):
    tables = made_up_tables()
    tables[table].loc[row, column] = value
    with pytest.raises(ad.InputError, match=message) as caught:
        ad.objective(fisheries.Stock, tables)
    assert all(place in str(caught.value) for place in (table, f"row {row}", column))
