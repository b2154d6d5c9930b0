"""ADMB's catch-at-age model.

Data: years, ages, catch[years, ages], effort[years], M.
Try: admbpy fit catage example:catch_at_age
"""

import jax
import jax.numpy as jnp
import numpy as np

import admbpy as ad


def model(m: ad.Model) -> None:
    Y = m.data("years", dtype=int, min=2)
    A = m.data("ages", dtype=int, min=2)
    catch = m.data("catch", (Y, A), min=0)
    effort = m.data("effort", Y, min=0)
    M = m.data("M", min=0)

    log_q = m.param("log_q", -1.0)
    log_popscale = m.param("log_popscale", 5.0)
    log_sel_coff = m.deviations("log_sel_coff", A - 1, lower=-15, upper=15, phase=2)
    log_relpop = m.deviations("log_relpop", Y + A - 1, lower=-15, upper=15, phase=2)
    effort_devs = m.deviations("effort_devs", Y, lower=-5, upper=5, phase=3)

    log_sel = log_sel_coff[np.minimum(np.arange(A), A - 2)]
    F = effort[:, None] * jnp.exp(log_q + effort_devs[:, None] + log_sel)
    Z = F + M

    def year(N: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """From the numbers at ages 2..A to next year's."""
        recruits, Z = now
        N = jnp.append(recruits, N)
        return (N * jnp.exp(-Z))[:-1], N

    initial = jnp.exp(log_popscale + log_relpop)
    predicted_N, N = jax.lax.scan(year, initial[Y:], (initial[:Y], Z))
    C = F / Z * (1 - jnp.exp(-Z)) * N
    avg_F = F.mean()

    misfit = jnp.sum((C - catch) ** 2 / (0.01 + C)) + 0.1 * jnp.sum(effort_devs**2)
    m.nll("catch", 0.5 * (Y * A + Y) * jnp.log(misfit))
    m.nll("relpop", 0.01 * log_relpop**2)
    m.nll("avg_F", (0.001 if m.last_phase else 1000) * jnp.log(avg_F / 0.2) ** 2)

    m.report("avg_F", avg_F)
    m.report("predicted_N", predicted_N)
    m.report("ratio_N", predicted_N / N[0, 1:])
    m.report("pred_B", predicted_N @ np.sqrt(np.arange(1, A) / (A - 1)))
