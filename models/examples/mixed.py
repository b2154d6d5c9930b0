"""A mixed model: fish counted in hauls, where each vessel has its own catching power.

Data: one row for each haul, with vessel, depth (m), hours and count.
Try: admbpy fit mixed example:vessel_hauls --laplace-check --bias-correction
"""

import jax.numpy as jnp
import numpy as np

import admbpy as ad


def model(m: ad.Model) -> None:
    vessels, vessel = np.unique(m.data("vessel", dtype=str), return_inverse=True)
    depth, hours = m.data("depth", min=0), m.data("hours", above=0)

    log_rate = m.param("log_rate", 0.0)
    slope = m.param("slope", 0.0)  # per 100 m
    sd_vessel = m.param("sd_vessel", 1.0, lower=0)
    power = m.random("power", np.zeros(len(vessels)), labels=vessels)

    m.prior("vessels", power, ad.Normal(0, sd_vessel))
    rate = jnp.exp(log_rate + slope * (depth - depth.mean()) / 100 + power[vessel])
    m.observe("count", m.data("count", min=0), ad.Poisson(hours * rate))
    m.report("fleet_rate", jnp.mean(jnp.exp(log_rate + power)))
