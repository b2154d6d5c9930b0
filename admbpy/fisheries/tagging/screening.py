"""Tags released, fish screened and tags found, by year class, and the table that gives them directly."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.errors import listing

YEAR = ad.Column(int, min=1800, max=2200)
_COLUMNS = {
    "ReleaseY": replace(YEAR, aliases=("release_year",)),
    "RecaptureY": replace(YEAR, aliases=("recapture_year",)),
    "Yearclass": replace(YEAR, aliases=("cohort",)),
    "Nscan": ad.Column(min=0, aliases=("screened",)),
    "R": ad.Column(min=0, aliases=("released",)),
    "r": ad.Column(min=0, aliases=("recaptured", "recaptures")),
    "Type": ad.Column(str, default=""),
}


@dataclass(frozen=True)
class Screening:
    """The three tables of Tenningen et al. (2011, section 2.4.1), over release years i, screening years j and year
    classes c."""

    release_years: np.ndarray
    screening_years: np.ndarray
    classes: np.ndarray
    released: np.ndarray  # i, c
    screened: np.ndarray  # j, c; corrected for the detector's efficiency
    recaptured: np.ndarray  # i, j, c
    searched: np.ndarray  # i, j, c: whether those tags could have been found in that year's screening


def read_by_year_class(source: Any, tag_type: str) -> Screening:
    """One row for each release year, recapture year and year class, as in SAM's tag files."""
    table = source.table("tags", _COLUMNS, optional=True)
    table = table if len(table) else source.table(None, _COLUMNS)
    types = [str(kind) for kind in table["Type"].unique()]
    if tag_type:
        if tag_type not in types:
            raise ad.InputError(f"No tag is of type '{tag_type}'. The types are: {listing(types) or 'none'}.")
        table = table[table["Type"] == tag_type]
    mixed = len(types) > 1 and not tag_type
    if mixed:
        source.warn(f"The tags are of types {listing(types)}, and all get one survival. --set type= chooses one.")
    hint = ". Choose one type of tag with --set type=" if mixed else ""

    release, screening = ["ReleaseY", "Yearclass"], ["RecaptureY", "Yearclass"]
    source.require(table, "RecaptureY", table["RecaptureY"] >= table["ReleaseY"], "is before the release")
    source.require(table, "Yearclass", table["Yearclass"] <= table["ReleaseY"], "is after the release")
    repeated = table.duplicated([*release, "RecaptureY"])
    source.require(table, "RecaptureY", ~repeated, f"is repeated for this release year and year class{hint}")
    for column, keys in (("R", release), ("Nscan", screening)):
        same = table[column] == table.groupby(keys)[column].transform("first")
        source.require(table, column, same, f"differs from an earlier row of the same {' and '.join(keys)}{hint}")
        so_far = table.groupby(keys)["r"].cumsum()
        source.require(table, "r", so_far <= table[column], f"brings the recaptures to more than {column}")

    pairs = pd.merge(*(table[[*keys, "Type"]].drop_duplicates() for keys in (release, screening)))
    absent = pairs.merge(table, how="left").query("RecaptureY > ReleaseY and r != r")
    if len(absent):
        row = absent.iloc[0]
        source.warn(
            f"{len(absent)} rows are absent, such as year class {row['Yearclass']} released in {row['ReleaseY']} and "
            f"screened in {row['RecaptureY']}. They are taken as not screened. If they were, and no tag was found, "
            "add them with r = 0, or the estimates are too low."
        )

    (release_years, i), (screening_years, j), (classes, c) = (
        np.unique(table[name], return_inverse=True) for name in ("ReleaseY", "RecaptureY", "Yearclass")
    )
    recaptured = np.zeros((len(release_years), len(screening_years), len(classes)))
    released, screened, searched = recaptured.sum(axis=1), recaptured.sum(axis=0), recaptured > 0
    released[i, c], screened[j, c], recaptured[i, j, c] = table["R"], table["Nscan"], table["r"]
    searched[i, j, c] = (table["R"] > 0) & (table["Nscan"] > 0)
    return Screening(release_years, screening_years, classes, released, screened, recaptured, searched)
