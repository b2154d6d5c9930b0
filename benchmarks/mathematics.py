"""CPU time of models that use admbpy's quantiles and ODE solver, beside the same models written long-hand.

ADMBPY_CASES names the folder of reference cases. Each folder in its tmb/ has data.json, reference.json and the
long-hand model.py. Every fit is a whole process with an empty cache, and must reach the reference's answer.
"""

import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import byte_compile, line, process

NAMES = ["transform", "transform2", "pk_ode"]
TARGET = 0.5  # of the long-hand form's time
# TMB's stored error comes from too long a difference step. This one is from a step of 1e-5, in the reference's note.
CORRECTED_ERRORS = {"transform2": {"sd": 0.00042482}}


def fit(name: str, form: str) -> None:
    import mathematics_models
    import numpy as np

    import admbpy as ad

    folder = Path(os.environ["ADMBPY_CASES"]) / "tmb" / name
    found = ad.fit(folder / "model.py" if form == "long" else getattr(mathematics_models, name), folder / "data.json")
    print(time.process_time())
    reference = json.loads((folder / "reference.json").read_text())
    assert found.sound
    np.testing.assert_allclose(found.objective, reference["objective"], rtol=0, atol=1e-4)
    for each, estimate in reference["estimates"].items():
        np.testing.assert_allclose((found.estimates[each] - np.array(estimate)) / found.se[each], 0, atol=0.01)
    for each, se in (reference["se"] | CORRECTED_ERRORS.get(name, {})).items():
        np.testing.assert_allclose(found.se[each], se, rtol=0.01)


def cpu_seconds(name: str, form: str) -> float:
    return float(process([sys.executable, __file__, "--fit", name, form]).output)


def main(names: list[str]) -> None:
    if "ADMBPY_CASES" not in os.environ:
        raise SystemExit("Set ADMBPY_CASES to the folder of reference cases.")
    byte_compile()
    with ThreadPoolExecutor(2) as pool:  # side by side, so that a busy spell falls on both forms
        runs = [(name, [pool.submit(cpu_seconds, name, form) for form in ("short", "long")]) for name in names]
        for name, pair in runs:
            short, long = (run.result() for run in pair)
            line(name, f"{short:.1f} s, long-hand {long:.1f} s", short / long, at_most=TARGET)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--fit"]:
        fit(*sys.argv[2:])
    else:
        main(sys.argv[1:] or NAMES)
