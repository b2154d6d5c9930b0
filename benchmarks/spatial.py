"""The 73-parameter spatial model beside TMB, and how it grows with the years.

python spatial.py [FOLDER START.csv]     by default the example stock, from the model's own start
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import ADMBPY, ROOT, line, process, timed, tmb

import admbpy as ad
from admbpy.fisheries import Stock


def peer_inputs(folder: Path, start: Any) -> dict[str, Any]:
    """The data as peers/spatial.cpp takes them, with indices into admbpy's own free coordinates."""
    found: list[Stock] = []
    ad.objective(lambda m: found.append(Stock(m)), folder)
    stock, f = found[0], ad.objective("spatial", folder, start=start)
    at, zones = {name: i for i, name in enumerate(f.names)}, len(stock.zones)
    forms = {"flat": (0, "", ""), "logistic": (1, "L50", "SR"), "dome": (2, "mode", "shape")}
    curves = zip(stock.units + stock.surveys, (forms[c] for c in stock.curves + stock.survey_curves), strict=True)

    def move(quarter: int, stage: int, source: int, target: int) -> list[int]:
        label = f"Q{quarter + 1} {('immature', 'mature')[stage]} {stock.zones[source]} to {stock.zones[target]}"
        return [(2 * quarter + stage) * zones + source, target, at.get(f"migration[{label}]", -1)]

    landed, index, surveyed = stock.landing_samples, stock.indices, stock.survey_samples
    nodes, weights = np.polynomial.legendre.leggauss(10)
    data = {
        "low": stock.edges[:-1],
        "wt": stock.weight,
        "mat": stock.maturity,
        "rec": np.column_stack([stock.nurseries, stock.season.argmax(1)]),
        "iR": [[at[f"R[{stock.zones[z]} {year}]"] for year in stock.years] for z in stock.nurseries],
        "iq": [at[f"q[{name}]"] for name in stock.subunits],
        "isq": [at[f"survey_q[{name}]"] for name in stock.surveys],
        "sel": [[kind, at.get(f"{a}[{name}]", 0), at.get(f"{b}[{name}]", 0)] for name, (kind, a, b) in curves],
        "moves": [move(*row) for row in stock.moves.tolist()],
        "unit": stock.unit_of,
        "share": stock.zone_share,
        "keep": 1 - stock.discarded,
        "effort": stock.effort,
        "Y": stock.landings,
        "lkey": np.column_stack([landed.time, 1 + 3 * landed.yearly, landed.who]),
        "lcount": landed.counts,
        "skey": np.column_stack([index.time, index.zone, index.survey]),
        "sfac": index.effort,
        "I": index.value,
        "scount": surveyed.counts[[surveyed.labels.index(label) for label in index.labels]],
        "tags": stock.tags.to_numpy(float),
        "gx": nodes,
        "gw": weights,
    }
    return {"data": data, "start": f.x0}


def main(folder: Path, start: str | None) -> None:
    peer = tmb("spatial", "spatial", peer_inputs(folder, start))
    f, fit = ad.objective("spatial", folder, start=start), ad.fit("spatial", folder, start=start, progress=False)
    assert fit.sound and abs(fit.objective - peer["objective"]) < 1e-3, (fit.objective, peer["objective"])
    print(f"TMB's build, which is not counted: {peer['build']:.0f} s")

    gradient = timed(lambda: f.gradient(f.x0), 500)
    figures = f"{1e3 * peer['gradient']:.1f} ms / {1e3 * gradient:.2f} ms"
    line("one gradient: TMB / admbpy", figures, peer["gradient"] / gradient, at_least=6)

    def against_tmb(what: str, seconds: float, target: float) -> None:
        line(what, f"{peer['fit']:.1f} s / {seconds:.2f} s", peer["fit"] / seconds, at_least=target)

    against_tmb("second fit and errors", timed(lambda: ad.fit("spatial", folder, start=start, progress=False), 5), 8)
    command = [*ADMBPY, "fit", "spatial", folder, *(["--start", start] if start else [])]
    cold = sorted(process(command) for _ in range(3))[1]
    against_tmb("whole process, empty cache", cold.seconds, 1.3)
    with tempfile.TemporaryDirectory() as scratch:
        against_tmb("whole process, cache filled", sorted(process(command, scratch) for _ in range(4))[1].seconds, 2.5)
        line("peak GB", "", cold.megabytes / 1024, at_most=1)

        times = []
        for years in (7, 70):
            stock = Path(scratch, f"stock{years}")
            process([sys.executable, ROOT / "data/generators/hake_stock.py", stock, "--years", years])
            times.append(json.loads(process([*ADMBPY, "bench", "spatial", stock, "--json"]).output)["seconds"])
    for stage, target in (("compile", 1.5), ("gradient", 10)):
        short, long = (seconds[stage] for seconds in times)
        line(f"{stage}: 70 years / 7 years", f"{long:.3g} s / {short:.3g} s", long / short, at_most=target)


if __name__ == "__main__":
    main(*((Path(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else (ad.example("hake_stock"), None)))
