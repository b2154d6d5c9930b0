"""Growth increments of tagged fish, from any of the usual sets of columns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import admbpy as ad

DAYS_A_YEAR = 365.25

_LENGTH = ad.Column(above=0, aliases=("L1", "release_length"), missing="drop")
_GROWTH = (
    {"increment": ad.Column(aliases=("dl",), missing="drop")},
    {"recapture_length": ad.Column(above=0, aliases=("L2",), missing="drop")},
)
_TIME = (
    {"years": ad.Column(min=0, aliases=("dt",), missing="drop")},
    {"days": ad.Column(min=0, missing="drop")},
    dict.fromkeys(("T1", "T2"), ad.Column(missing="drop")),
    dict.fromkeys(("release_date", "recapture_date"), ad.Column("date", missing="drop")),
)


class Increments(NamedTuple):
    """One element for each fish."""

    length: np.ndarray
    increment: np.ndarray
    years: np.ndarray  # at liberty
    released: np.ndarray | None  # in decimal years, where the data say
    rows: np.ndarray  # in the file
    groups: dict[str, np.ndarray]


def tag_increments(m: ad.Model, groups: Sequence[str] = ()) -> Increments:
    """Read a model's tags, with the columns in ``groups`` as text. It declares the option ``min_days``."""
    return read_increments(m, m.option("min_days", 0.0), groups)


def read_increments(source: Any, min_days: float, groups: Sequence[str]) -> Increments:
    """``source`` has a model's ``has``, ``table``, ``require`` and ``warn``."""
    columns = {"length": _LENGTH, **_first_present(source, _GROWTH), **_first_present(source, _TIME)}
    dated = "T1" in columns or "release_date" in columns
    derived = {"year"} if "year" in groups and dated and not source.has("year") else set()
    table = source.table(None, columns | {g: ad.Column(str, missing="drop") for g in groups if g not in derived})
    values = {name: table[name].to_numpy() for name in table.columns}

    length, released = values["length"], None
    increment = values["increment"] if "increment" in values else values["recapture_length"] - length
    if "T1" in values:
        released, years = values["T1"], values["T2"] - values["T1"]
        source.require(table, "T2", years >= 0, "is before the release")
    elif dated:
        years = (values["recapture_date"] - values["release_date"]) / np.timedelta64(1, "D") / DAYS_A_YEAR
        source.require(table, "recapture_date", years >= 0, "is before the release")
        dates = table["release_date"].dt
        released = (dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year)).to_numpy()
    else:
        years = values["years"] if "years" in values else values["days"] / DAYS_A_YEAR
    if derived and released is not None:
        values["year"] = np.floor(released).astype(int)

    keep = years * DAYS_A_YEAR >= min_days - 1e-6
    if not (keep & (years > 0)).any():
        raise ad.InputError(f"No fish was at liberty for {f'{min_days:g} days' if min_days else 'any time'}.")
    if not keep.all():
        source.warn(
            f"{np.sum(~keep)} of {len(keep)} fish were at liberty for less than {min_days:g} days and are left out."
        )
    released = None if released is None else released[keep]
    labels = {name: values[name][keep].astype(str) for name in groups}
    return Increments(length[keep], increment[keep], years[keep], released, table.index.to_numpy()[keep], labels)


def _first_present(source: Any, forms: Sequence[dict[str, ad.Column]]) -> dict[str, ad.Column]:
    for form in forms:
        if any(source.has(name, column.aliases) for name, column in form.items()):
            return form
    # Let the reader say what is missing: it knows the file, and the nearest name to any of these.
    spellings = [spelling for form in forms for name, column in form.items() for spelling in (name, *column.aliases)]
    try:
        source.table(None, {spellings[0]: ad.Column(aliases=spellings[1:])})
    except ad.InputError as error:
        choices = "; ".join(" and ".join(form) for form in forms)
        raise ad.InputError(f"{error} The tags need one of: {choices}.") from None
    return forms[0]
