"""Simulate monthly returns from the release sets of de Pontual et al. (2013, Table 6). They are not the paper's data.

python hake_returns.py OUTPUT.csv [SEED]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

M, MEAN_F, ALPHA = 0.26, 0.03, 0.5  # the paper's estimates, by month
GAMMA = 1184 / 1190  # Table 6's share of dated returns


def simulate(seed: int = 2013) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    sets = pd.read_csv(Path(__file__).parent.parent / "hake_release_sets.csv", comment="#")
    months = pd.period_range("2002-07", "2009-12", freq="M").astype(str)
    F = MEAN_F * rng.lognormal(-(0.4**2) / 2, 0.4, len(months))
    rows = []
    for release, released in zip(sets["release"], sets["released"], strict=True):
        alive, undated = rng.binomial(released, ALPHA), 0
        for month, fishing in zip(months[months >= release], F[months >= release], strict=True):
            dead = rng.binomial(alive, -np.expm1(-fishing - M))
            caught = rng.binomial(dead, fishing / (fishing + M))
            dated = rng.binomial(caught, GAMMA)
            alive, undated = alive - dead, undated + caught - dated
            rows.append((release, released, month, dated))
        rows.append((release, released, "", undated))
    return pd.DataFrame(rows, columns=["release", "released", "recapture", "returns"]).query("returns > 0")


if __name__ == "__main__":
    with open(sys.argv[1], "w", encoding="utf-8", newline="") as file:
        file.write(f"# Simulated hake tag returns, not real data: M {M}, mean F {MEAN_F}, alpha {ALPHA}\n")
        simulate(*map(int, sys.argv[2:])).to_csv(file, index=False, lineterminator="\n")
