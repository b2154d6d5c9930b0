"""Fits side by side. The first is the one that the others are measured from."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from admbpy.errors import InputError
from admbpy.files import FORMAT
from admbpy.objectives.interface import FlatEffects
from admbpy.record import derived
from admbpy.record.fit import FitRecord

Fits = Mapping[str, FitRecord]

LIKELY_OUTLIER = 0.5  # the probability above which an observation is more likely an outlier than not
_ROUNDING = 1e-9  # observations and weights that differ by less are the same
_SAME_DESIGN = 1e-7  # in the summaries of two design matrices, which another processor may have rounded
_SEARCH_ERROR = 1e-5  # a larger model that fits worse by more than this, in deviance, cannot hold the smaller


def summary(fits: Fits) -> pd.DataFrame:
    """Each fit's estimates and errors. ``NAME_shift`` is how far an estimate moved, in the first fit's errors."""
    frames = {name: derived.summary(fit).set_index(["name", "label"]) for name, fit in fits.items()}
    index = pd.concat(frames.values()).index.drop_duplicates()
    first = next(iter(frames.values())).reindex(index)
    table = pd.DataFrame(index=index)
    for i, (name, frame) in enumerate(frames.items()):
        own = [name + suffix for suffix in ("", "_se", "_status", *(["_shift"] if i else []))]
        if taken := [column for column in own if column in (*index.names, *table.columns)]:
            raise InputError(f"The comparison would have two columns called '{taken[0]}'. Rename the fit '{name}'.")
        for column, suffix in (("estimate", ""), ("se", "_se"), ("status", "_status")):
            table[name + suffix] = frame[column].reindex(index)
        if i:
            table[f"{name}_shift"] = (table[name] - first["estimate"]) / first["se"]
    return table.reset_index()


def statistics(fits: Fits) -> pd.DataFrame:
    """One row for each fit. ``delta_aic`` is from the lowest AIC, and NaN where AICs cannot be compared."""
    table = pd.DataFrame([{"fit": name, **derived.statistics(fit)} for name, fit in fits.items()])
    above_lowest = np.nan if caution(fits) else table["aic"] - table["aic"].min()
    table.insert(table.columns.get_loc("aic") + 1, "delta_aic", above_lowest)
    return table


def caution(fits: Fits) -> str | None:
    """Why the AICs cannot be compared, if they cannot."""
    records = list(fits.values())
    if reason := _about_quasi_likelihoods(records):
        return f"The AICs cannot be compared: {reason}"
    if not _same_observations(records):
        return "The AICs cannot be compared: the fits are to different observations."
    if np.ptp([fit.settings["mean_weight"] for fit in records]) > _ROUNDING:
        return "The AICs cannot be compared: the observations have different weights."
    if reason := _about_flat_effects(records):
        return f"The AICs cannot be compared: {reason}"
    if not all(fit.converged for fit in records):
        return "The AICs cannot be compared: a fit has not converged."
    return None


def _about_flat_effects(fits: list[FitRecord]) -> str | None:
    """What forbids a comparison among the random effects that have no density, if anything does."""
    none = FlatEffects(count=0, coefficients=[], slopes=None, directions=None)
    recorded = [fit.settings.get("flat_effects") if "laplace" in fit.settings else none for fit in fits]
    known = [flat for flat in recorded if flat is not None]
    if not all(_same_flat_effects(a, b) for a, b in itertools.combinations(known, 2)):
        return (
            "the fits differ in the random effects that have no density, such as the coefficients of a REML fit or the "
            "start of a random walk, or in their covariates. Declare those with m.param to compare the fits."
        )
    if len(known) < len(fits) and any(flat["count"] for flat in known):
        return (
            "a fit has random effects with no density, as in REML, and another does not record whether it has the "
            "same. Fit that one again."
        )
    return None


def _same_flat_effects(a: FlatEffects, b: FlatEffects) -> bool:
    if a["count"] != b["count"]:
        return False
    if len(a["coefficients"]) != len(b["coefficients"]):
        return a["count"] == 1  # a flat intercept is the flat start of a walk that stands still
    for first, second in ((a["slopes"], b["slopes"]), (a["directions"], b["directions"])):
        if first is not None and second is not None:
            return np.allclose(first, second, rtol=0, atol=_SAME_DESIGN)
    return a["coefficients"] == b["coefficients"]


def _about_quasi_likelihoods(fits: list[FitRecord]) -> str | None:
    """Each leaves out constants of its own, so it must be fitted to the same terms in every fit."""
    uses = [{(t["name"], t["fitted"]) for t in fit.settings["terms"] if not t["normalised"]} for fit in fits]
    unshared = sorted({family for _, family in set.union(*uses) - set.intersection(*uses)})
    if not unshared:
        return None
    return " and ".join(unshared) + (" is a quasi-likelihood." if len(unshared) == 1 else " are quasi-likelihoods.")


def _same_observations(fits: list[FitRecord]) -> bool:
    """In any order. Models with no ``m.observe`` line are judged by their data's hashes."""
    observed = [np.sort(fit.residual_table()["observed"].to_numpy()) for fit in fits]
    first = observed[0]
    if not all(values.shape == first.shape and np.allclose(values, first, rtol=_ROUNDING) for values in observed):
        return False
    return first.size > 0 or len({fit.origin()["data_sha256"] for fit in fits}) == 1


def likelihood_ratio_tests(fits: Fits) -> pd.DataFrame:
    """Between fits of the same observations and distributions, if one has fewer parameters."""
    rows = []
    for (smaller, small), (larger, large) in itertools.permutations(fits.items(), 2):
        df = large.n_parameters - small.n_parameters
        if df <= 0 or _terms(small) != _terms(large) or caution({smaller: small, larger: large}):
            continue
        from scipy.special import chdtrc

        statistic = 2 * (small.objective - large.objective)
        nested = "no" if statistic < -_SEARCH_ERROR else _nested(small, large)
        valid = nested != "no" and derived.is_sound(small) and derived.is_sound(large)
        p_value = chdtrc(df, max(statistic, 0)) if valid else np.nan
        rows.append([smaller, larger, statistic, df, p_value, nested])
    return pd.DataFrame(rows, columns=["smaller", "larger", "statistic", "df", "p_value", "nested"])


def _terms(fit: FitRecord) -> tuple[set[str], set[str]]:
    """The distributions that were fitted, and the names of the objective's components."""
    return {term["fitted"] for term in fit.settings["terms"]}, set(fit.components)


def _nested(small: FitRecord, large: FitRecord) -> str:
    """Whether the smaller only fixes parameters of the larger: "yes", "no", or "assumed" if that cannot be seen."""
    models = [(fit.origin()["model_sha256"], fit.settings["options"]) for fit in (small, large)]
    if models[0] != models[1] or small.parameters.layout.names != large.parameters.layout.names:
        return "assumed"
    fixed = large.parameters.status == "fixed"
    also_fixed = (small.parameters.status[fixed] == "fixed").all()
    same_values = np.allclose(small.parameters.estimate[fixed], large.parameters.estimate[fixed])
    return "yes" if also_fixed and same_values else "no"


def outliers(fits: Fits) -> pd.DataFrame:
    """The observations that a robust fit takes to be more likely outliers than not, most certain first."""
    table = pd.concat([fit.residual_table().assign(fit=name) for name, fit in fits.items()], ignore_index=True)
    table = table[table["outlier_probability"] > LIKELY_OUTLIER]
    table = table.sort_values("outlier_probability", ascending=False, kind="stable")
    columns = ["fit", "term", "label", "observed", "expected", "residual", "outlier_probability"]
    return table[columns].reset_index(drop=True)


def comparison_dict(fits: Fits) -> dict[str, Any]:
    tables = {
        "summary": summary(fits),
        "statistics": statistics(fits),
        "outliers": outliers(fits),
        "tests": likelihood_ratio_tests(fits),
    }
    own = {"format": FORMAT, "fits": [], "caution": caution(fits)}
    own |= {key: table.to_dict("records") for key, table in tables.items()}
    by_key = {}
    for name, fit in fits.items():
        key = name
        while key in own or (key != name and key in fits):
            key += "_fit"
        by_key[key] = derived.fit_dict(fit)
    return {**by_key, **own, "fits": list(by_key)}
