"""Divide the years among a stock's curves of selectivity and retention, as its `changes` table says."""

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.fisheries.stock_arrays import Periods

_WITHOUT_PARAMETERS = ("", "flat")


def borrowed_curves(m: ad.Model, surveys: pd.DataFrame) -> dict[str, str]:
    """For each survey that has another's selectivity, the name of that other."""
    rows = list(zip(surveys["survey"], surveys["selectivity"], surveys["selectivity_of"], strict=True))
    own = {name: form for name, form, lender in rows if lender in ("", name)}
    known = [name in own or lender in own for name, _, lender in rows]
    m.require(surveys, "selectivity_of", known, "is not a survey with a curve of its own")
    alike = [name in own or form == own[lender] for name, form, lender in rows]
    m.require(surveys, "selectivity", alike, "differs from that of the survey in selectivity_of")
    return {name: lender for name, _, lender in rows if name not in own}


def periods(
    m: ad.Model,
    changes: pd.DataFrame,
    curve: str,
    years: np.ndarray,
    owners: list[str],
    forms: list[str],
    borrowed: dict[str, str],
) -> Periods:
    """``curve`` is "selectivity" or "retention", and ``forms`` has one for each of ``owners``.

    A change without a ``drift_sd`` starts one new curve. One with it starts another each year, until the next change.
    """
    rows = {
        (name, year): sd
        for name, kind, year, sd in zip(*(changes[c] for c in ("name", "curve", "year", "drift_sd")), strict=True)
        if kind == curve
    }
    if rows:
        fitted = {name for name, form in zip(owners, forms, strict=True) if form not in _WITHOUT_PARAMETERS}
        can_change = changes["name"].isin(fitted - set(borrowed)) | (changes["curve"] != curve)
        m.require(changes, "name", can_change, f"has no {curve} curve of its own to change")

    curves: list[tuple[str, str, int, float]] = []
    in_force = np.zeros((len(years), len(owners)), int)
    for k, (name, form) in enumerate(zip(owners, forms, strict=True)):
        if name in borrowed:
            continue
        curves.append((name, form, k, np.nan))
        drift_sd = np.nan
        for y, year in enumerate(years.tolist()):
            drift_sd = rows.get((name, year), drift_sd)
            if (name, year) in rows or drift_sd > 0:
                curves.append((f"{name} {year}", form, k, drift_sd))
            in_force[y, k] = len(curves) - 1
    for name, lender in borrowed.items():
        in_force[:, owners.index(name)] = in_force[:, owners.index(lender)]
    labels, curve_forms, owner, drift = map(np.array, zip(*curves, strict=True))
    return Periods(labels, curve_forms, owner, drift, in_force)
