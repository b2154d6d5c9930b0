"""Bootstrap and profiles beside TMB, compiled beforehand on both sides, and the memory of 100,000 replicates.

python studies.py [FOLDER]     the spatial model's data; by default the example stock
"""

import sys
from pathlib import Path

import growth
import numpy as np
import pandas as pd
import spatial
from common import ADMBPY, line, process, timed, tmb

import admbpy as ad


def main(folder: Path) -> None:
    tags = pd.read_csv(ad.example("hake_tags"), comment="#")
    peer, fit = tmb("growth_studies", "growth_studies", growth.peer_inputs(tags)), ad.fit("growth", tags)
    for name, limits in zip(("Linf", "K", "sigma"), peer["limits"], strict=True):
        profile = fit.profile(name)
        np.testing.assert_allclose([profile.lower, profile.upper], limits, rtol=1e-4)
    np.testing.assert_allclose(fit.bootstrap(1000).replicates["K"].std(), peer["sd_K"], rtol=0.15)
    ours = timed(lambda: fit.bootstrap(1000), 9)
    figures = f"{peer['bootstrap']:.2f} s / {ours:.3f} s"
    line("1,000 bootstrap refits: TMB / admbpy", figures, peer["bootstrap"] / ours, at_least=5)

    fit = ad.fit("spatial", folder, progress=False)
    curve = fit.profile("K").curve
    curve = curve[curve["delta"] > 0]
    curve = curve.iloc[np.linspace(0, len(curve) - 1, 20).round().astype(int)]
    where = {"position": ad.objective("spatial", folder).names.index("K"), "values": np.log(curve["value"])}
    peer = tmb("spatial_profile", "spatial", spatial.peer_inputs(folder, fit) | where)
    np.testing.assert_allclose(peer["objectives"], curve["objective"], atol=0.01)
    ours = timed(lambda: fit.profile("K", progress=False), 3)
    figures = f"{peer['profile']:.1f} s / {ours:.2f} s"
    line("20-point spatial profile of K: TMB / admbpy", figures, peer["profile"] / ours, at_least=8)

    run = process([*ADMBPY, "bootstrap", "growth", "example:hake_tags", "-n", 100_000])
    line("100,000 replicates: peak GB", f"{run.seconds:.1f} s", run.megabytes / 1024, at_most=2)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else ad.example("hake_stock"))
