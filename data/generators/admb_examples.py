"""Simulate a .dat file for each of ADMB's example models. They are not ADMB's data.

python admb_examples.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np


def line(rng: np.random.Generator) -> dict[str, object]:
    x = np.arange(12.0)
    return {"n": len(x), "x": x, "y": rng.normal(4 + 2 * x, 1.5)}


def sizes_at_age(rng: np.random.Generator) -> dict[str, object]:
    """Linf 57, K 0.17 and t0 0.1, with two outliers."""
    age = np.repeat(np.arange(1.0, 16), 2)
    size = rng.normal(57 * (1 - np.exp(-0.17 * (age - 0.1))), 1.5)
    size[[17, 27]] -= 20
    return {"n": len(age), "age and size": np.column_stack([age, size])}


def daily_returns(rng: np.random.Generator) -> dict[str, object]:
    """GARCH(1, 1) with a0 0.05, a1 0.15 and a2 0.8."""
    returns, variance = np.zeros(1001), 1.0
    for t in range(1, len(returns)):
        variance = 0.05 + 0.15 * returns[t - 1] ** 2 + 0.8 * variance
        returns[t] = rng.normal(0, variance**0.5)
    return {"T": len(returns) - 1, "r": returns[:, None]}


def catch_at_age(rng: np.random.Generator) -> dict[str, object]:
    M, effort, selectivity = 0.3, rng.uniform(5, 12, 12), np.array([0.1, 0.4, 0.8, 1, 1, 1])
    N, catch = 5000 * np.exp(-0.6 * np.arange(6)), []
    for F in 0.05 * effort[:, None] * selectivity:
        catch.append(rng.poisson(F / (F + M) * (1 - np.exp(-F - M)) * N))
        N = np.append(5000 * rng.lognormal(0, 0.4), (N * np.exp(-F - M))[:-1])
    return {"years": 12, "ages": 6, "catch": np.array(catch), "effort": effort, "M": M}


if __name__ == "__main__":
    for simulate in (line, sizes_at_age, daily_returns, catch_at_age):
        with Path(sys.argv[1], f"{simulate.__name__}.dat").open("w") as file:
            file.write("# Simulated by generators/admb_examples.py\n")
            for name, values in simulate(np.random.default_rng(0)).items():
                np.savetxt(file, np.atleast_2d(values), "%.4g", header=name)
