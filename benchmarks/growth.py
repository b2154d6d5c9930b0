"""The growth model: a whole process, a second fit beside TMB's, and up to a million tags."""

import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import ADMBPY, BARE_IMPORTS, ROOT, in_turn, line, process, timed, tmb

import admbpy as ad


def peer_inputs(tags: pd.DataFrame) -> dict[str, object]:
    data = {"length": tags["length"], "years": tags["days"] / 365.25, "increment": tags["increment"]}
    return {"data": data, "start": ad.objective("growth", tags).x0}


def main() -> None:
    ours, bare = in_turn([*ADMBPY, "fit", "growth", "example:hake_tags"], BARE_IMPORTS)
    line("whole process, empty cache / bare imports", f"{ours:.2f} s / {bare:.2f} s", ours / bare, at_most=1.6)

    tags = pd.read_csv(ad.example("hake_tags"), comment="#")
    peer = tmb("growth", "growth", peer_inputs(tags))
    assert abs(ad.fit("growth", tags).objective - peer["objective"]) < 1e-5
    second = timed(lambda: ad.fit("growth", tags), 200)
    figures = f"{1e3 * second:.1f} ms / {1e3 * peer['fit']:.1f} ms"
    line("second fit with errors / TMB's", figures, second / peer["fit"], at_most=2)

    with tempfile.TemporaryDirectory() as folder:
        for n in (10_000, 100_000, 1_000_000):
            path = Path(folder, "tags.csv")
            process([sys.executable, ROOT / "data/generators/hake_tags.py", path, n])
            run = process([*ADMBPY, "fit", "growth", path, "--robust", "--json"])
            fitting = sum(json.loads(run.output)["seconds"][stage] for stage in ("optimise", "hessian"))
            figures = f"{run.seconds:.2f} s, of which fitting {fitting:.3f} s"
            line(f"{n:,} tags, robust: peak GB", figures, run.megabytes / 1024, at_most=1)


if __name__ == "__main__":
    main()
