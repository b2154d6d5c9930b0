"""Six structures of random effects beside TMB: from source to answer, and a fit that is already compiled.

python random_effects.py [STRUCTURE ...]

Both sides give the estimates, the modes and all their errors. Our source-to-answer time is a whole process with an
empty cache. TMB's is its build and its first fit, without the start of R. Our compiled fit traces the model again.
"""

import json
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import random_data
import random_models
from common import ADMBPY, Run, line, process, timed, tmb

import admbpy as ad

STRUCTURES = ("series", "groups", "lattice", "dense", "stock", "mesh")


def whole_process(structure: str, case: random_data.Case) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.json")
        path.write_text(json.dumps({name: value.tolist() for name, value in case.ours().items()}))
        return process([*ADMBPY, "fit", random_models.__file__, path, "--set", f"structure={structure}", "--json"])


def compare(structure: str) -> float:
    case, repeats = getattr(random_data, structure)(), 1 if structure == "mesh" else 5
    peer, data = tmb("random", f"random_{structure}", case.theirs() | {"repeats": repeats}), case.ours()

    def fit() -> ad.Fit:
        return ad.fit(random_models.model, data, options={"structure": structure}, progress=False)

    result = fit()
    assert result.sound and abs(result.objective - peer["objective"]) < 1e-4, (result, peer)
    assert np.allclose(result.se["p"], peer["se"], rtol=1e-2), (result, peer)
    ours, theirs = whole_process(structure, case).seconds, peer["build"] + peer["first"]
    line(f"{structure}: source to answer, TMB's / ours", f"{theirs:.1f} s / {ours:.1f} s", theirs / ours, at_least=3)
    ours, theirs = timed(fit, repeats), peer["fit"]
    line(f"{structure}: compiled fit, ours / TMB's", f"{ours:.3f} s / {theirs:.3f} s", ours / theirs, at_most=3)
    return ours / theirs


if __name__ == "__main__":
    ratios = [compare(structure) for structure in sys.argv[1:] or STRUCTURES]
    line("compiled fits, geometric mean", "", statistics.geometric_mean(ratios), at_most=1)
