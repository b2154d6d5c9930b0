"""Simulate a hake-like stock of any size from the spatial model itself. It is not the paper's data.

python hake_stock.py FOLDER [--years 7] [--zones 4] [--units 10] [--width 2] [--seed 1]

With the defaults it has the paper's layout of 73 parameters (Drouineau et al. 2010, Tables 1, 2 and 4). The areas,
fleet zones, survey calendar and true values are assumed. The true values go beside the folder, as FOLDER.truth.csv.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.fisheries import Stock

# The curve with its two parameters, the zones, the number of sub-units, and whether lengths are sampled by quarter.
UNITS = [
    ("logistic", 33, 7, (1, 2), 3, True),
    ("logistic", 17, 5, (4,), 1, True),
    ("dome", 68, 26, (1,), 2, True),
    ("dome", 60, 20, (3,), 2, True),
    ("logistic", 36, 9, (2,), 2, True),
    ("logistic", 28, 5, (4,), 1, True),
    ("dome", 76, 34, (1, 2), 3, False),
    ("logistic", 26, 8, (2,), 1, False),
    ("dome", 64, 28, (4,), 2, True),
    ("logistic", 30, 6, (3,), 1, True),
]
# By quarter, stage and source, the share that goes to each target.
MOVES = {
    (1, "mature", 2): {1: 0.55, 2: 0.45},
    (1, "mature", 4): {3: 1},
    (2, "immature", 4): {3: 0.15, 4: 0.85},
    (2, "mature", 2): {1: 1},
    (2, "mature", 3): {1: 0.1, 3: 0.6, 4: 0.3},
    (3, "immature", 2): {1: 0.2, 2: 0.8},
    (3, "mature", 1): {1: 0.7, 2: 0.3},
    (3, "mature", 2): {1: 0.4, 2: 0.6},
    (3, "mature", 3): {3: 0.7, 4: 0.3},
    (3, "mature", 4): {3: 0.4, 4: 0.6},
    (4, "mature", 1): {1: 0.75, 2: 0.25},
    (4, "mature", 2): {1: 0.45, 2: 0.55},
    (4, "mature", 4): {3: 0.5, 4: 0.5},
}
SURVEYS = {"autumn": ("flat", 0.004, (4,)), "coastal": ("logistic", 0.006, (2, 4)), "spring": ("flat", 0.002, (1,))}
FISH_MEASURED, TAGS = 500, 120


def design(years: int, zones: int, units: int, width: float, rng: np.random.Generator) -> tuple[dict, dict]:
    """The tables, with 1 in place of every observation, and the true values. More zones repeat the first four."""
    calendar, lower = np.arange(1999, 1999 + years), np.arange(3, 110, width)
    middle, numbers = lower + width / 2, range(1, zones + 1)
    truth = {"K": 0.24, "C": 0.7, "L0": 9.0, "sigma0": 2.2}

    def like(zone: int) -> list[int]:
        return list(range(zone, zones + 1, 4)) or [zones]

    fleets, landings, samples = [], [], []
    for u, (curve, a, b, places, subunits, quarterly) in enumerate(itertools.islice(itertools.cycle(UNITS), units), 1):
        unit, names = f"U{u:02}", ("L50", "SR") if curve == "logistic" else ("mode", "shape")
        truth |= {f"{names[0]}[{unit}]": a, f"{names[1]}[{unit}]": b}
        for subunit in (unit + letter for letter in "abc"[:subunits]):
            fleets.append((subunit, unit, curve, " ".join(map(str, sorted({z for p in places for z in like(p)})))))
            truth[f"q[{subunit}]"] = 3e-4 * rng.lognormal(0, 0.3) / subunits / max(units / 10, 1)
            for year, quarter in itertools.product(calendar, (1, 2, 3, 4)):
                landings.append((year, quarter, subunit, round(1000 * rng.lognormal(0, 0.2), 1), 1.0))
                if quarterly or quarter == 1:
                    samples.append((year, quarter if quarterly else None, subunit, lower[0], FISH_MEASURED))

    nurseries = {z: quarter for zone, quarter in ((4, 2), (2, 3)) for z in like(zone)}
    truth |= {f"R[{z} {year}]": 30_000 * rng.lognormal(0, 0.5) for z in nurseries for year in calendar}
    moves = []
    for offset, ((quarter, stage, source), targets) in itertools.product(range(0, zones, 4), MOVES.items()):
        reached = {t + offset: share for t, share in targets.items() if max(t, source) + offset <= zones}
        moves += [(quarter, stage, source + offset, target) for target in reached]
        for target, share in reached.items() if len(reached) > 1 else ():
            truth[f"migration[Q{quarter} {stage} {source + offset} to {target}]"] = share / sum(reached.values())

    covered = {"autumn": list(numbers), "coastal": like(4), "spring": like(1)}
    hauls = [
        (name, y, q, z) for name, (*_, when) in SURVEYS.items() for y in calendar for q in when for z in covered[name]
    ]
    hauls = pd.DataFrame(hauls, columns=["survey", "year", "quarter", "zone"])
    truth |= {f"survey_q[{name}]": q for name, (_, q, _) in SURVEYS.items()} | {"L50[coastal]": 14, "SR[coastal]": 5}
    small = lower[lower < 38] if units > 1 else lower[:0]
    maturity = 1 / (1 + np.exp(-0.2 * (middle - 42.85)))
    tables = {
        "zones": pd.DataFrame({"zone": numbers, "area": np.resize([110, 160, 35, 50], zones)}),
        "lengths": pd.DataFrame({"length": lower, "weight": 5.13e-6 * middle**3.074, "maturity": maturity}),
        "fleets": pd.DataFrame(fleets, columns=["subunit", "unit", "selectivity", "zones"]),
        "discards": pd.DataFrame({"unit": "U02", "length": small, "proportion": 1 / (1 + np.exp(0.4 * (small - 20)))}),
        "recruitment": pd.DataFrame(nurseries.items(), columns=["zone", "quarter"]),
        "migration": pd.DataFrame(moves, columns=["quarter", "stage", "source", "target"]),
        "surveys": pd.DataFrame([(name, s[0]) for name, s in SURVEYS.items()], columns=["survey", "selectivity"]),
        "landings": pd.DataFrame(landings, columns=["year", "quarter", "subunit", "effort", "landings"]),
        "landing_lengths": pd.DataFrame(samples, columns=["year", "quarter", "subunit", "length", "count"]),
        "indices": hauls.assign(effort=1.0, index=1.0),
        "survey_lengths": hauls.assign(length=lower[0], count=FISH_MEASURED),
        "tags": pd.DataFrame(
            {"length": rng.integers(40, 80, TAGS) / 2, "days": rng.integers(91, 500, TAGS), "increment": 1.0}
        ),
    }
    return {name: table for name, table in tables.items() if len(table)}, truth


def simulate(years: int = 7, zones: int = 4, units: int = 10, width: float = 2, seed: int = 1) -> tuple[dict, dict]:
    """The tables of a simulated stock, and the true values."""
    tables, truth = design(years, zones, units, width, np.random.default_rng(seed))
    at_truth = ad.fit("spatial", tables, fix=truth, progress=False)
    drawn, layouts = at_truth.simulate(seed=seed), []
    ad.objective(lambda m: layouts.append(Stock(m)), tables)  # to learn which row of the tables each draw is for
    stock = layouts[0]

    landings = tables["landings"]
    time = 4 * (landings["year"] - 1999) + landings["quarter"] - 1
    landings["landings"] = drawn["landings"][time, landings["subunit"].map(stock.subunits.index)]
    tables["indices"]["index"] = drawn["indices"]
    tables["tags"]["increment"] = np.maximum(drawn["tags"].round(1), 0.1)
    for name, samples, who, names in (
        ("landing_lengths", stock.landing_samples, "subunit", stock.subunits),
        ("survey_lengths", stock.survey_samples, "survey", stock.surveys),
    ):
        row, cell = np.nonzero(drawn[name])
        columns = {
            "year": 1999 + samples.time[row] // 4,
            "quarter": pd.Series(samples.time[row] % 4 + 1, dtype="Int64").mask(samples.yearly[row]),
            who: np.array(names)[samples.who[row]],
            "zone": samples.zone[row] + 1,
            "length": stock.edges[cell],
            "count": drawn[name][row, cell].round().astype(int),
        }
        tables[name] = pd.DataFrame(columns)[tables[name].columns]
    return tables, truth


def write(folder: Path, tables: dict, truth: dict) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        text = table.to_csv(index=False, float_format="%.6g", lineterminator="\n")
        (folder / f"{name}.csv").write_text("# Simulated, not real data\n" + text)
    rows = [(*name.removesuffix("]").partition("[")[::2], value) for name, value in truth.items()]
    pd.DataFrame(rows, columns=["name", "label", "value"]).to_csv(
        f"{folder}.truth.csv", index=False, lineterminator="\n"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    for flag, default in {"years": 7, "zones": 4, "units": 10, "width": 2.0, "seed": 1}.items():
        parser.add_argument(f"--{flag}", type=type(default), default=default)
    settings = vars(parser.parse_args())
    write(settings.pop("folder"), *simulate(**settings))
