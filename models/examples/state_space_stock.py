"""A state-space stock assessment, after Nielsen and Berg (2014): numbers and fishing mortality at age are random.

Data: one row for each year and age, with catch, index, M, weight and maturity. Catches and indices can be missing.
The oldest age is a plus group, and shares the fishing mortality of the age before it.
Options: survey_time is the share of the year that has passed at the survey.
Try: admbpy fit state_space_stock example:cod_like_stock
"""

import jax.numpy as jnp
import numpy as np

import admbpy as ad


def model(m: ad.Model) -> None:
    seen, known = ad.Column(float, above=0, missing="keep"), ad.Column(float, min=0)
    columns = {"year": int, "age": int, "catch": seen, "index": seen, "M": known, "weight": known, "maturity": known}
    table = m.table(columns=columns, key=["year", "age"]).sort_values(["year", "age"])
    years, ages = (np.arange(table[name].min(), table[name].max() + 1) for name in ("year", "age"))
    if len(table) != len(years) * len(ages) or len(ages) < 3 or len(years) < 3:
        raise ad.InputError("The data need a row for every age in every year, with at least three of each.")
    catch, index, M, weight, maturity = (table[name].to_numpy().reshape(len(years), -1) for name in list(columns)[2:])
    surveyed = ~np.isnan(index).all(axis=0)

    q = m.param("q", np.nanmean((index / catch)[:, surveyed], axis=0) / 3, lower=0, labels=ages[surveyed])
    sd_recruits, sd_survival, sd_F, sd_catch, sd_index = (
        m.param(f"sd_{name}", 0.3, lower=0) for name in ("recruits", "survival", "F", "catch", "index")
    )
    rho = m.param("rho", 0.5, lower=0, upper=0.999)  # between the steps in F at any two ages
    log_N = m.random("log_N", np.tile(np.log(3 * np.nanmean(catch, axis=0)), (len(years), 1)), labels=[years, ages])
    log_F = m.random("log_F", np.full((len(years), len(ages) - 1), -1.0), labels=[years, ages[:-1]])

    F = jnp.exp(jnp.column_stack([log_F, log_F[:, -1]]))
    Z = F + M
    left = (log_N - Z)[:-1]
    survivors = jnp.column_stack([left[:, :-2], jnp.logaddexp(left[:, -2], left[:, -1])])
    steps = sd_F**2 * (rho + (1 - rho) * np.eye(len(ages) - 1))
    m.prior("recruitment", log_N[:, 0], ad.RandomWalk(sd_recruits))
    m.prior("survival", log_N[1:, 1:], ad.Normal(survivors, sd_survival))
    m.prior("fishing", log_F[1:], ad.MultivariateNormal(log_F[:-1], steps))

    log_catch = log_N + jnp.log(F / Z * -jnp.expm1(-Z))
    log_index = (log_N - m.option("survey_time", 0.25) * Z)[:, surveyed] + jnp.log(q)
    m.observe("catch", catch, ad.LogNormal(meanlog=log_catch, sdlog=sd_catch), labels=[years, ages])
    m.observe(
        "index", index[:, surveyed], ad.LogNormal(meanlog=log_index, sdlog=sd_index), labels=[years, ages[surveyed]]
    )

    m.report("ssb", (jnp.exp(log_N) * weight * maturity).sum(axis=1), labels=years)
    m.report("mean_F", F[:, 1:-1].mean(axis=1), labels=years)
