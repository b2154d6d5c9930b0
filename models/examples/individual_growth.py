"""Growth from tags, where each fish has its own Linf, drawn from a normal distribution.

Data: as for the growth model. Long times at liberty are what tell the spread of Linf from the error of measurement.
Try: admbpy fit individual_growth example:varied_tags
"""

import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy.fisheries import tag_increments


def model(m: ad.Model) -> None:
    tags = tag_increments(m)
    length, increment, years = tags.length, tags.increment, tags.years

    longest = 1.2 * np.percentile(length + np.maximum(increment, 0), 99)
    Linf = m.param("Linf", longest, lower=0)
    K = m.param("K", np.abs(increment).sum() / (np.abs(longest - length) * years).sum(), lower=0)
    sd_Linf = m.param("sd_Linf", longest / 10, lower=0)
    sigma = m.param("sigma", increment.std() / 2 or longest, lower=0)
    own_Linf = m.random("own_Linf", np.full(len(length), longest), labels=tags.rows)

    m.prior("fish", own_Linf, ad.Normal(Linf, sd_Linf))
    m.observe("increment", increment, ad.Normal((own_Linf - length) * -jnp.expm1(-K * years), sigma), labels=tags.rows)
    m.report("cv_Linf", sd_Linf / Linf)
