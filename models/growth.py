"""Von Bertalanffy growth from tags (de Pontual et al. 2013, equation 1).

Data: one row for each recaptured fish, with
  length (L1)                                     at release
  increment (dl) or recapture_length (L2)
  years (dt), days, T1 and T2 in decimal years, or release_date and recapture_date
Options: min_days leaves out fish that were at liberty for less.
"""

import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy.fisheries import tag_increments


def model(m: ad.Model) -> None:
    tags = tag_increments(m)
    length, increment, years = tags.length, tags.increment, tags.years

    longest = 1.2 * np.percentile(length + np.maximum(increment, 0), 99)
    rate = np.abs(increment).sum() / (np.abs(longest - length) * years).sum()
    Linf = m.param("Linf", longest, lower=0)
    K = m.param("K", rate, lower=0)
    sigma = m.param("sigma", increment.std() or longest, lower=0)

    expected = (Linf - length) * -jnp.expm1(-K * years)
    m.observe("increment", increment, ad.Normal(expected, sigma), labels=tags.rows)
