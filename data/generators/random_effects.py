"""Simulate the data of the four examples with random effects.

python random_effects.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd


def vessel_hauls(rng: np.random.Generator) -> pd.DataFrame:
    """Simulated hauls, not real data: log_rate 1, slope -0.4 per 100 m, sd_vessel 0.5"""
    vessel = np.repeat(np.arange(25), 8)
    depth, hours = rng.integers(50, 350, 200), rng.choice([0.5, 1, 2], 200)
    count = rng.poisson(hours * np.exp(1 - 0.4 * (depth - depth.mean()) / 100 + rng.normal(0, 0.5, 25)[vessel]))
    return pd.DataFrame({"vessel": [f"V{v + 1:02}" for v in vessel], "depth": depth, "hours": hours, "count": count})


def colony_counts(rng: np.random.Generator) -> pd.DataFrame:
    """Simulated counts, not real data: r 0.25, K 5000, sd_process 0.2, sd_count 0.15"""
    log_n = [np.log(300)]
    for shock in rng.normal(0, 0.2, 79):
        log_n.append(log_n[-1] + 0.25 * (1 - np.exp(log_n[-1]) / 5000) + shock)
    table = pd.DataFrame({"year": np.arange(1941, 2021), "count": np.exp(rng.normal(log_n, 0.15)).round()})
    table.loc[[12, 13, 47], "count"] = np.nan
    return table.astype("Int64")


def cod_like_stock(rng: np.random.Generator) -> pd.DataFrame:
    """Simulated stock, not real data: rho 0.8; sd of recruits 0.35, survival 0.15, F 0.12, catch 0.1, index 0.25"""
    years, ages = np.arange(1981, 2021), np.arange(1, 7)
    M, maturity = np.array([0.6, 0.35, 0.25, 0.2, 0.2, 0.2]), np.array([0.0, 0.1, 0.5, 0.9, 1, 1])
    steps = rng.multivariate_normal(np.zeros(5), 0.12**2 * (0.8 + 0.2 * np.eye(5)), len(years), method="cholesky")
    F = ([0.1, 0.35, 0.5, 0.55, 0.5] * np.exp(np.cumsum(steps, axis=0)))[:, [0, 1, 2, 3, 4, 4]]
    Z, N = F + M, np.tile([200_000.0, 100_000, 50_000, 24_000, 11_000, 10_000], (len(years), 1))
    for t in range(len(years) - 1):
        left = N[t] * np.exp(-Z[t])
        N[t + 1] = [N[t, 0], *left[:-2], left[-2:].sum()] * rng.lognormal(0, [0.35] + [0.15] * 5)
    catch = N * F / Z * -np.expm1(-Z) * rng.lognormal(0, 0.1, N.shape)
    index = N * np.exp(-Z / 4) * [0.002, 0.005, 0.008, 0.008, np.nan, np.nan] * rng.lognormal(0, 0.25, N.shape)
    index[:5] = np.nan
    weight = (12 * -(np.expm1(-0.3 * ages) ** 3)).round(2)
    columns = {"year": years[:, None], "age": ages, "catch": catch.round(1), "index": index.round(2)}
    columns |= {"M": M, "weight": weight, "maturity": maturity}
    return pd.DataFrame({name: np.broadcast_to(value, N.shape).ravel() for name, value in columns.items()})


def varied_tags(rng: np.random.Generator) -> pd.DataFrame:
    """Simulated tags, not real data: Linf 110, sd_Linf 12, K 0.2, sigma 1.2"""
    length, days = rng.uniform(20, 70, 400).round(1), np.ceil(30 + rng.exponential(450, 400)).astype(int)
    increment = rng.normal((rng.normal(110, 12, 400) - length) * -np.expm1(-0.2 * days / 365.25), 1.2)
    return pd.DataFrame({"length": length, "days": days, "increment": increment.round(1) + 0.0})


if __name__ == "__main__":
    for seed, simulate in enumerate((vessel_hauls, colony_counts, cod_like_stock, varied_tags)):
        with open(Path(sys.argv[1], f"{simulate.__name__}.csv"), "w", encoding="utf-8", newline="") as file:
            file.write(f"# {simulate.__doc__}\n")
            simulate(np.random.default_rng(seed)).to_csv(file, index=False, lineterminator="\n")
