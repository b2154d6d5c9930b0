"""Simulate where hake tagged in the northern Bay of Biscay are recaptured. They are not the paper's data.

python hake_positions.py OUTPUT.csv [NUMBER_OF_FISH] [SEED]

Most fish stay near their release, and one in ten ranges along the shelf. There is no coastline.
"""

import sys

import numpy as np
import pandas as pd


def simulate(n: int = 200, seed: int = 2013) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    released = pd.to_datetime([f"{year}-06-15" for year in rng.choice([2005, 2006, 2007], n)])
    released += pd.to_timedelta(rng.integers(0, 20, n), "D")
    days = np.ceil(rng.exponential(120, n))
    lat, lon = rng.normal(47.2, 0.12, n), rng.normal(-3.5, 0.25, n)
    along = rng.normal(0, np.where(rng.uniform(size=n) < 0.1, 5.0, 1.0) * np.sqrt(days))  # km to the south-east
    across = rng.normal(0, 0.6 * np.sqrt(days))
    north, east = (across - along) / np.sqrt(2), (across + along) / np.sqrt(2)
    columns = {
        "tag": np.arange(1, n + 1),
        "release_date": released,
        "release_lat": lat.round(3),
        "release_lon": lon.round(3),
        "recapture_date": released + pd.to_timedelta(days, "D"),
        "recapture_lat": (lat + north / 111.2).round(3),
        "recapture_lon": (lon + east / (111.2 * np.cos(np.radians(lat)))).round(3),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    with open(sys.argv[1], "w", encoding="utf-8", newline="") as file:
        file.write("# Simulated hake releases and recaptures, not real data\n")
        simulate(*map(int, sys.argv[2:])).to_csv(file, index=False, lineterminator="\n")
