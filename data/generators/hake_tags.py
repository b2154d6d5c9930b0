"""Simulate hake tags shaped like Table 2 of de Pontual et al. (2013). They are not the paper's data.

python hake_tags.py OUTPUT.csv [NUMBER_OF_FISH] [SEED]
"""

import sys

import numpy as np
import pandas as pd

LINF, K, SIGMA = 125.2, 0.17, 1.7  # Linf and K are the paper's best fit
OUTLIERS, OUTLIER_WIDTH = 0.08, 3.0


def simulate(n: int = 565, seed: int = 2013) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    length = np.clip(np.round(2 * rng.lognormal(np.log(27.2), 0.15, n)) / 2, 18, 48.5)
    days = np.minimum(30 + np.ceil(rng.lognormal(np.log(58), 1.05, n)), 1555).astype(int)
    sd = np.where(rng.uniform(size=n) < OUTLIERS, OUTLIER_WIDTH * SIGMA, SIGMA)
    increment = rng.normal((LINF - length) * -np.expm1(-K * days / 365.25), sd).round(1)
    sex = rng.choice(["M", "F", "U"], n, p=np.array([238, 286, 41]) / 565)
    year = rng.choice([2005, 2006, 2007], n)
    return pd.DataFrame({"length": length, "days": days, "increment": increment + 0.0, "sex": sex, "year": year})


if __name__ == "__main__":
    with open(sys.argv[1], "w", encoding="utf-8", newline="") as file:
        file.write(f"# Simulated hake tags, not real data: Linf {LINF}, K {K}, {OUTLIERS:.0%} outliers\n")
        simulate(*map(int, sys.argv[2:])).to_csv(file, index=False, lineterminator="\n")
