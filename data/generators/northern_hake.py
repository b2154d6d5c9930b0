"""Convert the northern hake assessment's tables (ICES WGBIE 2020) into a one-zone folder for the spatial model.

python northern_hake.py SOURCE_FOLDER OUTPUT_FOLDER
admbpy fit spatial OUTPUT_FOLDER --fix Linf=130 --fix M=0.4 --fix cv=0.3 --set max_length=100

The source has landings.csv, survey_indices.csv and length_compositions.csv, extracted from the Stock Synthesis input
in github.com/flr/ss3om (tests/testthat/3.30/nhke). Those data are not distributed with admbpy.

- Classes are 2 cm wide from 4 to 130 cm. The observed 1 cm bins are added in pairs, and that of 100 cm is a plus group.
- Rows that the assessment leaves out, marked by a negative year or fleet, are left out. Landed lengths before 1990
  are yearly. Each sample is scaled to its input sample size.
- No fleet has effort, so F is solved from its landings. Discards are not used, so selectivity is that of landed fish,
  and the deaths of discarded fish are not counted.
- The fleet OTHERS has logistic selectivity. The other fleets have a dome, and so do the surveys, which miss large fish.
- The four quarterly RESSGASC series are one survey. Weight and maturity are the assessment's.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

LANDED = 2  # Stock Synthesis's code for that part of the catch


def convert(source: Path) -> dict[str, pd.DataFrame]:
    lower = np.arange(4, 130, 2)
    middle = lower + 1.0
    wide = pd.read_csv(source / "landings.csv")
    fleets = list(wide.columns[2:])
    landings = wide.melt(["year", "quarter"], var_name="subunit", value_name="landings").assign(effort=np.nan)

    indices = pd.read_csv(source / "survey_indices.csv").query("year > 0 and fleet > 0")
    indices = indices.assign(survey=_survey(indices), zone=1, effort=1.0)

    samples = pd.read_csv(source / "length_compositions.csv").query("year > 0 and fleet > 0")
    bins = [column for column in samples if column[0] == "l" and column[1:].isdigit()]
    counts = samples[bins].div(samples[bins].sum(axis=1), axis=0).mul(samples["nsamp"], axis=0)
    counts = counts.T.groupby(lambda column: int(column[1:]) // 2 * 2).sum().T
    samples = pd.concat([samples.drop(columns=bins), counts], axis=1)
    long = samples.melt(["year", "quarter", "fleet_name", "partition"], list(counts), "length", "count").query(
        "count > 0"
    )

    landed = long[long["fleet_name"].isin(fleets) & (long["partition"] == LANDED)].rename(
        columns={"fleet_name": "subunit"}
    )
    fished = landings[landings["landings"] > 0].set_index(["year", "quarter", "subunit"]).index
    landed = landed[landed.set_index(["year", "quarter", "subunit"]).index.isin(fished)]
    landed = landed.assign(quarter=landed["quarter"].astype("Int64").mask(landed["year"] < 1990))
    surveyed = long[~long["fleet_name"].isin(fleets)]
    surveyed = surveyed.assign(survey=_survey(surveyed), zone=1)

    curves = ["logistic" if fleet == "OTHERS" else "dome" for fleet in fleets]
    maturity = 1 / (1 + np.exp(-0.2 * (middle - 42.85)))
    return {
        "zones": pd.DataFrame({"zone": [1], "area": [1.0]}),
        "lengths": pd.DataFrame({"length": lower, "weight": 5.13e-6 * middle**3.074, "maturity": maturity}),
        "fleets": pd.DataFrame({"subunit": fleets, "unit": fleets, "selectivity": curves, "zones": 1}),
        "recruitment": pd.DataFrame({"zone": 1, "quarter": [2, 3]}),
        "surveys": pd.DataFrame({"survey": indices["survey"].unique(), "selectivity": "dome"}),
        "landings": landings[["year", "quarter", "subunit", "effort", "landings"]],
        "landing_lengths": landed[["year", "quarter", "subunit", "length", "count"]],
        "indices": indices[["survey", "year", "quarter", "zone", "effort", "index"]],
        "survey_lengths": surveyed[["survey", "year", "quarter", "zone", "length", "count"]],
    }


def _survey(table: pd.DataFrame) -> pd.Series:
    return table["fleet_name"].str.replace(r"^RESSGASC.*", "RESSGASC", regex=True)


if __name__ == "__main__":
    output = Path(sys.argv[2])
    output.mkdir(parents=True, exist_ok=True)
    for name, table in convert(Path(sys.argv[1])).items():
        table.to_csv(output / f"{name}.csv", index=False)
