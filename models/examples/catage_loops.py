"""ADMB's catch-at-age model, in plain loops. catage is the same model in whole arrays.

Data: years, ages, catch[years, ages], effort[years], M.
Try: admbpy fit catage_loops example:catch_at_age
"""

import numpy as np

import admbpy as ad


@ad.loops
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

    # Mortality. The two oldest ages have the same selectivity.
    log_sel = ad.zeros(A)
    for a in range(A - 1):
        log_sel[a] = log_sel_coff[a]
    log_sel[A - 1] = log_sel_coff[A - 2]
    F = ad.zeros((Y, A))
    for y in range(Y):
        for a in range(A):
            F[y, a] = effort[y] * np.exp(log_q + effort_devs[y] + log_sel[a])
    Z = F + M
    S = np.exp(-Z)

    # Numbers at age: each year's recruits, the first year's older fish, and then the survivors of both.
    N = ad.zeros((Y, A))
    for y in range(Y):
        N[y, 0] = np.exp(log_popscale + log_relpop[y])
    for a in range(1, A):
        N[0, a] = np.exp(log_popscale + log_relpop[Y + a - 1])
    for y in range(Y - 1):
        for a in range(A - 1):
            N[y + 1, a + 1] = N[y, a] * S[y, a]
    predicted_N = ad.zeros(A - 1)
    for a in range(A - 1):
        predicted_N[a] = N[Y - 1, a] * S[Y - 1, a]

    C = F / Z * (1 - S) * N
    avg_F = F.mean()

    misfit = np.sum((C - catch) ** 2 / (0.01 + C)) + 0.1 * np.sum(effort_devs**2)
    m.nll("catch", 0.5 * (Y * A + Y) * np.log(misfit))
    m.nll("relpop", 0.01 * log_relpop**2)
    if m.last_phase:
        m.nll("avg_F", 0.001 * np.log(avg_F / 0.2) ** 2)
    else:
        m.nll("avg_F", 1000 * np.log(avg_F / 0.2) ** 2)

    m.report("avg_F", avg_F)
    m.report("predicted_N", predicted_N)
    m.report("ratio_N", predicted_N / N[0, 1:])
    m.report("pred_B", predicted_N @ np.sqrt(np.arange(1, A) / (A - 1)))
