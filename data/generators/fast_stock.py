"""Simulate a fast-growing stock whose ages are read about twice too high. It is not the data of any paper.

python fast_stock.py FOLDER [SEED]

Growth, the years and the rise in F follow Bertignac and de Pontual (2007); all else is made up.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

LINF, K, CV, M = 120.0, 0.2, 0.1, 0.2
OVER_READING, READING_CV = 2.0, 0.15
YEARS, AGES, WIDTH = np.arange(1978, 2005), np.arange(16), 2
LENGTHS = np.arange(0, 140, WIDTH)
MIDDLE = LENGTHS + WIDTH / 2
WEIGHT = 5.13e-6 * MIDDLE**3.074  # kg, so that thousands of fish make tonnes
MATURITY = expit(0.2 * (MIDDLE - 43))
LANDED = expit(0.35 * (MIDDLE - 30))
MEASURED, AGED_IN_A_CLASS = 20_000, 20  # fish a quarter, and a year
FLEETS = {  # quarters fished, first year, selectivity, the ages tuned on with the current key and with a simulated one
    "autumn survey": ([3], 1987, expit(0.8 * (MIDDLE - 10)) * expit(-0.05 * (MIDDLE - 50)), (0, 5), (0, 2)),
    "coastal trawlers": ([0, 1, 2, 3], 1985, LANDED * expit(-0.06 * (MIDDLE - 70)), (2, 6), (1, 4)),
    "offshore trawlers": ([0, 1, 2, 3], 1985, expit(0.25 * (MIDDLE - 42)), (3, 7), (2, 6)),
}


def at_length(quarter: int) -> np.ndarray:
    """The share of each age (rows) in each length class, in the middle of a quarter counted from 0."""
    mean = LINF * -np.expm1(-K * (AGES[:, None] + (quarter + 0.5) / 4))
    shares = np.diff(ndtr((np.append(LENGTHS, 140) - mean) / (CV * mean)))
    return shares / shares.sum(axis=1, keepdims=True)


def population(rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """Mean numbers and catches by year, quarter, age and length; and the truth."""
    effort = np.interp(YEARS, [1978, 1985, 1995, 2000, 2004], [0.5, 0.6, 1.0, 0.95, 0.7])
    effort *= rng.lognormal(0, 0.06, len(YEARS))
    recruits = np.linspace(220_000, 140_000, len(YEARS)) * rng.lognormal(0, 0.25, len(YEARS))
    shares = np.array([at_length(quarter) for quarter in range(4)])
    selected = shares @ LANDED
    N = recruits[0] * np.exp(-np.append(0, np.cumsum(M + effort[0] * selected.mean(axis=0))[:-1]))
    present, truth = np.zeros((len(YEARS), *shares.shape)), []
    for y, year in enumerate(YEARS):
        N[0] = recruits[y]
        ssb = N @ (shares.mean(axis=0) @ (WEIGHT * MATURITY))  # with mid-year weights, as the assessment has
        truth.append((year, round(N[0]), round(ssb), round(effort[y] * selected[:, 1:4].mean(), 4)))
        for quarter in range(4):
            Z = (M + effort[y] * selected[quarter]) / 4
            present[y, quarter] = (N * -np.expm1(-Z) / Z)[:, None] * shares[quarter]
            N = N * np.exp(-Z)
        N = np.append(0, np.append(N[:-2], N[-2:].sum()))
    caught = present * LANDED * effort[:, None, None, None] / 4
    return present, caught, pd.DataFrame(truth, columns=["year", "recruitment", "ssb", "fbar"])


def measured(rng: np.random.RandomState, numbers: np.ndarray, fish: int) -> list[tuple[int, float]]:
    sample = np.bincount(rng.choice(len(numbers), fish, p=numbers / numbers.sum()), minlength=len(numbers))
    sample = sample * numbers.sum() / fish
    return [(length, float(f"{number:.4g}")) for length, number in zip(LENGTHS, sample, strict=True) if number]


def read_ages(rng: np.random.RandomState, fish: np.ndarray) -> list[tuple[int, int, int]]:
    """Otoliths from each length class of a year's fish, by quarter, age and length. Two rings are counted a year."""
    rows = []
    for position in np.flatnonzero(fish.sum(axis=(0, 1)) > 1e-7 * fish.sum()):
        chances = fish[:, :, position].ravel()
        quarter, age = np.divmod(rng.choice(len(chances), AGED_IN_A_CLASS, p=chances / chances.sum()), len(AGES))
        true = age + (quarter + 0.5) / 4
        # The reader counts back from the date of capture to 1 January, as the true age does.
        read = np.round(OVER_READING * true * rng.lognormal(0, READING_CV, len(age)) - (quarter + 0.5) / 4)
        ages, counts = np.unique(np.clip(read, 0, 12).astype(int), return_counts=True)
        rows += [(LENGTHS[position], age, count) for age, count in zip(ages, counts, strict=True)]
    return rows


def simulate(seed: int = 2007) -> dict[str, pd.DataFrame]:
    rng = np.random.RandomState(seed)  # whose stream is the same in every NumPy
    present, caught, truth = population(rng)
    catch, key, indices, fleets = [], [], [], []
    for y, year in enumerate(YEARS):
        for quarter in range(4):
            catch += [(year, quarter + 1, *row) for row in measured(rng, caught[y, quarter].sum(axis=0), MEASURED)]
        key += [(year, *row) for row in read_ages(rng, present[y])]
    for name, (quarters, first, selectivity, read, simulated) in FLEETS.items():
        fleets.append((name, quarters[0] / 4, (quarters[-1] + 1) / 4, *read, *simulated))
        for y in np.flatnonzero(first <= YEARS):
            numbers = present[y, quarters].sum(axis=1).mean(axis=0) * selectivity * rng.lognormal(0, 0.15) / 1000
            indices += [(name, YEARS[y], *row) for row in measured(rng, numbers, 3000)]
    limits = ["min_age", "max_age", "simulated_min_age", "simulated_max_age"]
    return {
        "catch_lengths": pd.DataFrame(catch, columns=["year", "quarter", "length", "number"]),
        "index_lengths": pd.DataFrame(indices, columns=["fleet", "year", "length", "number"]),
        "fleets": pd.DataFrame(fleets, columns=["fleet", "alpha", "beta", *limits]),
        "key": pd.DataFrame(key, columns=["year", "length", "age", "number"]),
        "lengths": pd.DataFrame({"length": LENGTHS, "weight": WEIGHT.round(6), "maturity": MATURITY.round(4)}),
        "truth": truth,
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in simulate(*map(int, sys.argv[2:])).items():
        text = table.to_csv(index=False, lineterminator="\n", float_format="%.7g")
        (folder / f"{name}.csv").write_text("# Simulated, not real data\n" + text)
