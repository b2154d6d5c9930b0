"""Convert the northern hake assessment's tables (ICES WGBIE 2020) into a one-zone folder for the spatial model.

python northern_hake.py SOURCE_FOLDER OUTPUT_FOLDER

The source has landings.csv, discards.csv, survey_indices.csv and length_compositions.csv, extracted from the Stock
Synthesis input in github.com/flr/ss3om (tests/testthat/3.30/nhke). Those data are not distributed with admbpy.
benchmarks/northern_hake.py fits the result, and docs/spatial.md says how it differs from the assessment.

- Classes are 2 cm wide from 4 to 130 cm. The observed 1 cm bins are added in pairs, and that of 100 cm is a plus group.
- Rows that the assessment leaves out, marked by a negative year or fleet, are left out. Landed lengths before 1990
  are yearly. Each sample is scaled to its input sample size.
- No fleet has effort, so F is solved from its landings.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

SURVEYED, DISCARDED, LANDED = 0, 1, 2  # Stock Synthesis's codes for the parts of a catch

# The assessment's settings
LOGISTIC_FLEETS = ("TRAWLOTH", "OTHERS")  # the other fleets and the surveys have a dome with a floor
LANDS_ALL = "LONGLINE"
RETENTION_BLOCKS = [("SPTRAWL7", 1998), ("SPTRAWL7", 2010), ("SPTRAWL8", 1998)]
DRIFTING_FLEET, DRIFT_FROM = "OTHERS", 2003
RECRUITMENT_SD = 0.4
RESSGASC = [f"RESSGASCQ{quarter}" for quarter in (1, 2, 3, 4)]  # they share one curve
ADDED_INDEX_ERROR = {"EVHOE": 0.1, **dict.fromkeys(RESSGASC, 0.2), "PORCUPINE": 0.3, "IGFS": 0.2}
SURVEY_SAMPLE_WEIGHT = {"EVHOE": 1.0, **dict.fromkeys(RESSGASC, 0.525), "PORCUPINE": 0.35, "IGFS": 0.525}
FLEET_SAMPLE_WEIGHT, LONGLINE_SAMPLE_WEIGHT = 0.5, 1.0

# Our assumptions
DRIFT_SD = 0.1
SHARE_SD = RECRUITMENT_SD
# Fish born in quarters 1 to 3 join the population a quarter later, when they have grown into its length classes.
RECRUITMENT_QUARTERS = [2, 3, 4]


def convert(source: Path) -> dict[str, pd.DataFrame]:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(source / f"{name}.csv").query("year > 0 and fleet > 0")

    wide = pd.read_csv(source / "landings.csv")
    landings = wide.melt(["year", "quarter"], var_name="subunit", value_name="landings").assign(effort=np.nan)

    discards = read("discards").rename(columns={"fleet_name": "subunit", "discards_t": "discards"})
    discards = discards.assign(cv=_cv(discards["se_log"]))

    indices = read("survey_indices").rename(columns={"fleet_name": "survey"})
    index_cv = _cv(indices["se_log"] + indices["survey"].map(ADDED_INDEX_ERROR))
    indices = indices.assign(zone=1, effort=1.0, index_cv=index_cv)

    samples = _by_length(read("length_compositions"))
    landed, discarded, surveyed = (samples[samples["partition"] == part] for part in (LANDED, DISCARDED, SURVEYED))
    landed = landed.assign(quarter=landed["quarter"].astype("Int64").mask(landed["year"] < 1990))

    def lengths_of(who: str, samples: pd.DataFrame) -> pd.DataFrame:
        return samples.rename(columns={"fleet_name": who})[[who, "year", "quarter", "length", "count"]]

    return _structure(fleets=list(wide.columns[2:])) | {
        "landings": landings[["year", "quarter", "subunit", "effort", "landings"]],
        "landing_lengths": lengths_of("subunit", landed),
        "discard_weights": discards[["year", "quarter", "subunit", "discards", "cv"]],
        "discard_lengths": lengths_of("subunit", discarded),
        "indices": indices[["survey", "year", "quarter", "zone", "effort", "index", "index_cv"]],
        "survey_lengths": lengths_of("survey", surveyed).assign(zone=1),
    }


def _structure(fleets: list[str]) -> dict[str, pd.DataFrame]:
    """The tables that hold no observations."""
    lower = np.arange(4, 130, 2)
    middle = lower + 1.0
    maturity = 1 / (1 + np.exp(-0.2 * (middle - 42.85)))
    fleet_columns = {
        "subunit": fleets,
        "unit": fleets,
        "zones": 1,
        "selectivity": ["logistic" if fleet in LOGISTIC_FLEETS else "double_normal" for fleet in fleets],
        "retention": ["" if fleet == LANDS_ALL else "logistic" for fleet in fleets],
        "sample_weight": [LONGLINE_SAMPLE_WEIGHT if fleet == "LONGLINE" else FLEET_SAMPLE_WEIGHT for fleet in fleets],
    }
    survey_columns = {
        "survey": list(SURVEY_SAMPLE_WEIGHT),
        "selectivity": "double_normal",
        "selectivity_of": [RESSGASC[0] if survey in RESSGASC else "" for survey in SURVEY_SAMPLE_WEIGHT],
        "sample_weight": list(SURVEY_SAMPLE_WEIGHT.values()),
    }
    changes = [(fleet, "retention", year, np.nan) for fleet, year in RETENTION_BLOCKS]
    changes += [(DRIFTING_FLEET, curve, DRIFT_FROM, DRIFT_SD) for curve in ("selectivity", "retention")]
    recruitment = {"quarter": RECRUITMENT_QUARTERS, "share_sd": [0, SHARE_SD, 0], "deviation_sd": RECRUITMENT_SD}
    return {
        "zones": pd.DataFrame({"zone": [1], "area": [1.0]}),
        "lengths": pd.DataFrame({"length": lower, "weight": 5.13e-6 * middle**3.074, "maturity": maturity}),
        "fleets": pd.DataFrame(fleet_columns),
        "surveys": pd.DataFrame(survey_columns),
        "changes": pd.DataFrame(changes, columns=["name", "curve", "year", "drift_sd"]),
        "recruitment": pd.DataFrame({"zone": 1} | recruitment),
    }


def _by_length(samples: pd.DataFrame) -> pd.DataFrame:
    """A row for each sample and 2 cm class that has fish."""
    bins = [column for column in samples if column[0] == "l" and column[1:].isdigit()]
    counts = samples[bins].div(samples[bins].sum(axis=1), axis=0).mul(samples["nsamp"], axis=0)
    counts = counts.T.groupby(lambda column: int(column[1:]) // 2 * 2).sum().T
    samples = pd.concat([samples.drop(columns=bins), counts], axis=1)
    long = samples.melt(["year", "quarter", "fleet_name", "partition"], list(counts), "length", "count")
    return long.query("count > 0")


def _cv(se_log: pd.Series) -> pd.Series:
    """The coefficient of variation of a lognormal."""
    return np.sqrt(np.expm1(se_log**2))


if __name__ == "__main__":
    output = Path(sys.argv[2])
    output.mkdir(parents=True, exist_ok=True)
    for name, table in convert(Path(sys.argv[1])).items():
        table.to_csv(output / f"{name}.csv", index=False)
