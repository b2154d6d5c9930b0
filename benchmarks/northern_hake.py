"""The spatial model on real northern hake, beside Stock Synthesis. The tables are not distributed with admbpy.

ADMBPY_CASES=FOLDER python northern_hake.py [--free-K] [--retrospective] [--out RESULTS]

FOLDER/hake-real/northern_wgbie2020 has the tables that data/generators/northern_hake.py reads, and
reference_ss3_derived.csv. The first fit is timed as a whole process, with its errors and an empty compilation cache.
"""

import argparse
import os
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import ADMBPY, ROOT, line, process

import admbpy as ad

# The assessment's values. L0 is its growth curve's length at the age of recruitment, a quarter and a half.
FIXED = {"Linf": 130, "M": 0.4, "K": 0.177319, "L0": 8}
OPTIONS = {"max_length": 100, "composition": "deviance", "harvest": "fitted"}
FIRST_YEAR, LAST_YEAR = 1978, 2019
PEELS = 5
REPORTS = ("ssb", "ssb_by_zone", "recruitment", "F", "F_by_unit")


def compare(fit: ad.Fit, reference: pd.Series, *, has_targets: bool) -> pd.DataFrame:
    ssb = pd.DataFrame({"ssb": fit.estimates["ssb"], "se": fit.se["ssb"], "Stock Synthesis": reference})
    ratio = ssb["ssb"] / reference
    print(f"Objective {fit.objective:.3f}; {'sound' if fit.sound else 'NOT SOUND'}")
    for problem in fit.problems:
        print(problem.message)
    for factor, years in ((1.5, 36), (2, 42)):
        within = int((abs(np.log(ratio)) <= np.log(factor)).sum())
        span = f"ratios from {ratio.min():.2f} to {ratio.max():.2f}"
        line(f"years within a factor of {factor}", span, within, at_least=years if has_targets else None)
    return (ssb / 1000).assign(ratio=ratio).round(2)


def estimates_until(fit: ad.Fit, last_year: int) -> dict[str, float]:
    """The estimated parameters, without those of later years."""
    start = {}
    for row in fit.summary().itertuples():
        ending = str(row.label)[-4:]
        if row.name not in (*REPORTS, *FIXED, "cv") and not (ending.isdigit() and int(ending) > last_year):
            start[f"{row.name}[{row.label}]" if row.label else str(row.name)] = row.estimate
    return start


def retrospective(fit: ad.Fit, stock: Path) -> None:
    """Quicker than `fit.retrospective()`: each refit starts from the full fit, and takes no Hessian."""
    differences = []
    for year in range(LAST_YEAR - 1, LAST_YEAR - PEELS - 1, -1):
        options, start = OPTIONS | {"last_year": year}, estimates_until(fit, year)
        peel = ad.fit("spatial", stock, fix=FIXED, options=options, start=start, hessian="none")
        differences.append(peel.estimates["ssb"][-1] / fit.estimates["ssb"][year - FIRST_YEAR] - 1)
        verdict = "converged" if peel.converged else "NOT CONVERGED"
        print(f"Data until {year}: its last ssb differs from the full fit's by {differences[-1]:+.1%}; {verdict}")
    print(f"Mohn's rho {np.mean(differences):+.3f}")


def main(source: Path, scratch: Path, arguments: argparse.Namespace) -> None:
    derived = pd.read_csv(source / "reference_ss3_derived.csv", index_col="label")["value"]
    reference = pd.Series({year: derived[f"SSB_{year}"] for year in range(FIRST_YEAR, LAST_YEAR + 1)})
    stock, out = scratch / "stock", arguments.out or scratch / "fit"
    process([sys.executable, ROOT / "data/generators/northern_hake.py", source, stock])

    settings = [f"--fix={name}={value}" for name, value in FIXED.items()]
    settings += [f"--set={name}={value}" for name, value in OPTIONS.items()]
    settings += ["--hessian=exact", "--no-report"]  # differences are not accurate enough here, so they are not tried
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run = process([*ADMBPY, "fit", "spatial", stock, *settings, "--out", out], allowed=(0, 1))
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    line("seconds for the fit with its errors", f"{cpu:.0f} s of CPU", run.seconds, at_most=60)
    fit = ad.load(out)
    print(compare(fit, reference, has_targets=True).to_string())

    if arguments.free_K:
        fixed = {name: value for name, value in FIXED.items() if name != "K"}
        free = ad.fit(
            "spatial", stock, fix=fixed, options=OPTIONS, start=estimates_until(fit, LAST_YEAR), hessian="exact"
        )
        print(f"\nWith K free: {free.estimates['K']:.4f} (standard error {free.se['K']:.4f})")
        print(compare(free, reference, has_targets=False).to_string())
    if arguments.retrospective:
        retrospective(fit, stock)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--free-K", action="store_true", help="also fit with K estimated")
    parser.add_argument("--retrospective", action="store_true", help="also refit without the last 1 to 5 years")
    parser.add_argument("--out", type=Path, help="a folder in which to keep the first fit")
    arguments = parser.parse_args()
    source = Path(os.environ.get("ADMBPY_CASES", ""), "hake-real", "northern_wgbie2020")
    if not source.is_dir():
        raise SystemExit(f"There is no folder {source}. Set ADMBPY_CASES to the folder that holds hake-real.")
    with tempfile.TemporaryDirectory() as scratch:
        main(source, Path(scratch), arguments)
