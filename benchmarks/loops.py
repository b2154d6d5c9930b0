"""Models in plain loops: python benchmarks/loops.py [gradient] [fits] [sizes] [effects]

Without arguments it runs the first three. `admb` must be on the PATH for the gradient.
"""

import json
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import loops_models as models
import numpy as np
from common import ADMBPY, ROOT, line, process, timed

from admbpy.objectives.job import Job, Request
from admbpy.reading import open_source
from admbpy.template.loading import load_model

ROUNDS = 3
YEARS = 50  # as in peers/loops.tpl
ASSESSMENT = ROOT / "tests/fixtures/peers/assessment"


def job_of(model, data=None):
    return Job(Request(load_model(model), open_source(data or {})))


def gradient():
    """ADMB's time is the mean over a short search, and ours is the median of calls at one point."""
    if not shutil.which("admb"):
        raise SystemExit("The peer needs ADMB's command, admb, on the PATH.")
    job = job_of(models.ages_and_lengths(YEARS))
    theta = 0.1 * np.cos(np.arange(len(job.parameters.start)))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def run(*command):
            return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout

        shutil.copy(ROOT / "benchmarks/peers/loops.tpl", folder)
        np.savetxt(folder / "loops.dat", models.KEY)
        np.savetxt(folder / "loops.pin", theta)
        run("admb", "-f", "loops")
        search = [folder / "loops", "-nox", "-nohess", "-iprint", "0", "-maxfn"]
        run(*search, "0")
        objective = float(re.findall(r"value = (\S+)", (folder / "loops.par").read_text())[0])
        assert abs(job.objective.at(theta).value - objective) < 1e-6, objective
        theirs, ours = [], []
        for _ in range(3 * ROUNDS):
            theirs.append(float(re.findall(r"ms a gradient (\S+)", run(*search, "100"))[0]))
            ours.append(1000 * timed(lambda: job.objective.at(theta), 100))
    figures = f"{statistics.median(ours):.2f} ms, ADMB {statistics.median(theirs):.2f} ms"
    line("A gradient of scalar loops", figures, np.median(np.divide(ours, theirs)), at_most=1.5)


def fits():
    """Whole processes with an empty cache, in turn."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "counts.json").write_text(json.dumps(models.counts(200)))
        source = Path(models.__file__).read_text()
        for name in ("ricker", "ricker_in_arrays"):
            (folder / f"{name}.py").write_text(f"{source}\nmodel = {name}\n")
        compare("Ricker", folder / "ricker.py", folder / "ricker_in_arrays.py", folder / "counts.json", at_most=1.5)
    names = "assessment_loops.py", "assessment.py", "assessment.dat"
    compare("The assessment", *(ASSESSMENT / name for name in names), rounds=1)


def compare(what, in_loops, in_arrays, data, rounds=ROUNDS, at_most=None):
    seconds = []
    for _ in range(rounds):
        runs = [process([*ADMBPY, "fit", model, data, "--json"]) for model in (in_loops, in_arrays)]
        assert np.ptp([json.loads(run.output)["objective"] for run in runs]) < 1e-5
        seconds.append([run.seconds for run in runs])
    loops, arrays = np.transpose(seconds)
    figures = f"{np.median(loops):.2f} s, in arrays {np.median(arrays):.2f} s"
    line(f"{what}, from source", figures, np.median(loops / arrays), at_most=at_most)


def sizes():
    print(f"{'Operations':<28}{'Job, s':>10}{'Compile, s':>12}{'Gradient, ms':>14}{'Peak, GB':>10}")
    for style in ("scalar", "arrays"):
        for size in (100_000, 1_000_000, 10_000_000):
            run = process([sys.executable, __file__, "--size", style, size])
            job, compiling, one = json.loads(run.output)
            row = f"{job:10.2f}{compiling:12.2f}{1000 * one:14.1f}{run.megabytes / 1024:10.2f}"
            print(f"{f'{size:,}, {style}':<28}{row}", flush=True)


def one_size(style, size):
    began = time.perf_counter()
    job = job_of(models.ages_and_lengths(round(int(size) / models.OPERATIONS_A_YEAR), style == "arrays"))
    recording, before = time.perf_counter() - began, job.clock.compiling
    one = timed(lambda: job.objective.at(job.parameters.start), 7)
    print(json.dumps([recording, job.clock.compiling - before, one]))


def effects():
    print(f"{'Random effects':<28}{'Job, s':>10}{'Sparsity, s':>12}{'Entries':>14}{'Colours':>10}")
    for model in (models.ricker, models.groups, models.running_sum):
        for size in (10_000, 100_000):
            data = models.counts(size)
            began = time.perf_counter()
            job = job_of(model, data)
            recorded = time.perf_counter()
            found = job.objective.marginal.structure.summary()
            row = f"{recorded - began:10.2f}{time.perf_counter() - recorded:12.2f}"
            print(f"{f'{size:,}, {model.__name__}':<28}{row}{found['entries']:14,}{found['colours']:10}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gradient, fits, sizes, effects)}
    if sys.argv[1:2] == ["--size"]:
        one_size(*sys.argv[2:])
    else:
        for chosen in sys.argv[1:] or ("gradient", "fits", "sizes"):
            parts[chosen]()
