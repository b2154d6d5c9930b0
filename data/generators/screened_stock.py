"""Simulate tagging and screening of a small mackerel-like stock. They are not the paper's data.

python screened_stock.py FOLDER [SEED]

The true numbers at age go beside the folder, as FOLDER.truth.csv.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

YEARS, AGES = np.arange(2001, 2009), np.arange(2, 13)
Z, SURVIVAL = 0.3, 0.6
RELEASES, AGED, LANDINGS, MEASURED = 20_000, 800, 12, 100  # in a year; the last is for each landing
LENGTH = 42 * -np.expm1(-0.25 * (AGES + 2))
WEIGHT = (7e-6 * LENGTH**3).round(3)


def simulate(seed: int = 2011) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """The tables, and the true numbers."""
    rng = np.random.default_rng(seed)
    born = YEARS[:, None] - AGES
    N = 3e7 * rng.lognormal(0, 0.3, np.ptp(born) + 1)[born - born.min()] * np.exp(-Z * (AGES - 2))
    releases, keys, landing_keys, samples, landings, recaptures, tagged = [], [], [], [], [], [], {}

    def fish(n: int, stock: np.ndarray, **labels: object) -> pd.DataFrame:
        age = rng.choice(len(AGES), n, p=stock / stock.sum())
        return pd.DataFrame({**labels, "length": rng.normal(LENGTH[age], 1.0).astype(int), "age": AGES[age]})

    for year, stock in zip(YEARS, N, strict=True):
        keys.append(fish(AGED, stock, year=year))
        landing_keys.append(fish(AGED, stock, year=year))
        for number in range(LANDINGS):
            name, tonnes, efficiency = f"L{year}-{number + 1:02d}", rng.integers(80, 250), rng.integers(85, 101)
            mean_weight = stock @ WEIGHT / stock.sum()
            landings.append((name, year, tonnes, round(mean_weight, 4), efficiency))
            samples.append(fish(MEASURED, stock, landing=name).drop(columns="age"))
            share = 1000 * tonnes / mean_weight / stock.sum() * efficiency / 100
            for (then, age), count in tagged.items():
                found = rng.poisson(SURVIVAL * count * np.exp(-Z * (year - then)) * share)
                if found and age + year - then <= AGES[-1]:
                    recaptures.append((name, then, age + year - then, found))
        if year < YEARS[-2]:
            marked = fish(RELEASES, stock, year=year)
            tagged |= {(year, age): count for age, count in marked["age"].value_counts().sort_index().items()}
            releases.append(marked.drop(columns="age"))

    def at_age(values: object) -> pd.DataFrame:
        return pd.DataFrame(np.broadcast_to(values, N.shape), pd.Index(YEARS, name="year"), AGES).reset_index()

    single = {"releases": releases, "keys": keys, "landing_keys": landing_keys, "samples": samples}
    tables = {
        name: pd.concat(parts).value_counts().sort_index().reset_index(name="number") for name, parts in single.items()
    }
    tables["landings"] = pd.DataFrame(landings, columns=["landing", "year", "tonnes", "mean_weight", "efficiency"])
    tables["recaptures"] = pd.DataFrame(recaptures, columns=["landing", "release_year", "age", "number"])
    return tables | {"weights": at_age(WEIGHT), "mortality": at_age(Z)}, at_age(N.round().astype(int))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    tables, truth = simulate(*map(int, sys.argv[2:]))
    paths = [(folder / f"{name}.csv", table) for name, table in tables.items()]
    for path, table in [*paths, (folder.with_suffix(".truth.csv"), truth)]:
        text = table.to_csv(index=False, lineterminator="\n")
        path.write_text(f"# Simulated, not real data\n{text}", encoding="utf-8", newline="")
