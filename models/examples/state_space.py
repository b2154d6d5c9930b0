"""A state-space model: Ricker population growth with process error, counted with error.

Data: year and count, with a row for every year. A count can be missing.
Try: admbpy fit state_space example:colony_counts --one-step-residuals
"""

import jax.numpy as jnp
import numpy as np

import admbpy as ad


def model(m: ad.Model) -> None:
    table = m.table(columns={"year": int, "count": ad.Column(float, above=0, missing="keep")})
    m.require(table, "year", table["year"].diff().fillna(1) == 1, "must be one more than the year before")
    year, count = table["year"].to_numpy(), table["count"].to_numpy()

    r = m.param("r", 0.3, lower=0)
    K = m.param("K", np.nanmax(count), lower=0)
    sd_process = m.param("sd_process", 0.2, lower=0)
    sd_count = m.param("sd_count", 0.2, lower=0)
    log_N = m.random("log_N", np.full(len(year), np.nanmean(np.log(count))), labels=year)

    # The first year has no density of its own: it is integrated out with a flat one.
    N = jnp.exp(log_N)
    m.prior("process", log_N[1:], ad.Normal(log_N[:-1] + r * (1 - N[:-1] / K), sd_process))
    m.observe("count", count, ad.LogNormal(meanlog=log_N, sdlog=sd_count), labels=year)
    m.report("N", N, labels=year)
