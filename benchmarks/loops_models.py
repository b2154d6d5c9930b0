"""The models that loops.py times. All their data are simulated."""

import jax.numpy as jnp
import numpy as np

import admbpy as ad

FLEETS, AGES, LENGTHS = 3, 15, 30
KEY = np.random.default_rng(1).uniform(size=(AGES, LENGTHS))
OPERATIONS_A_YEAR = 3_400  # of ages_and_lengths, roughly


def ages_and_lengths(years, whole_arrays=False):
    """peers/loops.tpl, line for line. With ``whole_arrays``, its innermost loops are one matrix product."""

    @ad.loops
    def model(m):
        R, N = m.param("R", np.zeros(years)), np.exp(m.param("N0", np.zeros(AGES)))
        ff, s = m.param("ff", np.zeros((FLEETS, years))), m.param("s", np.zeros((FLEETS, AGES)))
        F, Z, S, C = ad.zeros((FLEETS, AGES)), ad.zeros(AGES), ad.zeros(AGES), ad.zeros(AGES)
        f = 0
        for y in range(years):
            N[0] = np.exp(R[y])
            for g in range(FLEETS):
                for a in range(AGES):
                    F[g, a] = np.exp(ff[g, y] + s[g, a] - 2.0)
            for a in range(AGES):
                Z[a] = F[0, a] + F[1, a] + F[2, a] + 0.2
                S[a] = np.exp(-Z[a])
            for g in range(FLEETS):
                for a in range(AGES):
                    C[a] = F[g, a] / Z[a] * N[a] * (1 - S[a])
                total = C.sum()
                if whole_arrays:
                    f -= np.log(C @ KEY / total + 1e-4).sum()
                    continue
                for length in range(LENGTHS):
                    in_bin = 0
                    for a in range(AGES):
                        in_bin += C[a] * KEY[a, length]
                    f -= np.log(in_bin / total + 1e-4)
            N[AGES - 1] = N[AGES - 2] * S[AGES - 2] + N[AGES - 1] * S[AGES - 1]
            for a in range(AGES - 2, 0, -1):
                N[a] = N[a - 1] * S[a - 1]
        m.nll("f", f)

    return model


def counts(length):
    """Of a population that follows Ricker's curve."""
    rng = np.random.default_rng(0)
    X = np.zeros(length)
    for i in range(1, length):
        X[i] = X[i - 1] + 1.5 * (1 - np.exp(X[i - 1])) + rng.normal(0, 0.3)
    return {"Y": rng.poisson(50 * np.exp(X)).tolist()}


def _ricker_parameters(m, exp):
    Y = m.data("Y")
    r, K, Q = (exp(m.param(name, np.log(start))) for name, start in [("logr", 0.5), ("logK", 1.0), ("logQ", 0.1)])
    return Y, r, K, Q, m.random("X", np.log((Y + 1) / 50))


def ricker_in_arrays(m):
    Y, r, K, Q, X = _ricker_parameters(m, jnp.exp)
    m.prior("process", X[1:], ad.Normal(X[:-1] + r * (1 - jnp.exp(X[:-1]) / K), jnp.sqrt(Q)))
    m.observe("Y", Y, ad.Poisson(50 * jnp.exp(X)))


@ad.loops
def ricker(m):
    Y, r, K, Q, X = _ricker_parameters(m, np.exp)
    for i in range(1, len(Y)):
        m.prior("process", X[i], ad.Normal(X[i - 1] + r * (1 - np.exp(X[i - 1]) / K), np.sqrt(Q)))
    for i in range(len(Y)):
        m.observe("Y", Y[i], ad.Poisson(50 * np.exp(X[i])))


@ad.loops
def running_sum(m):
    """The same series, as one sum that is written out."""
    Y, r, K, Q, X = _ricker_parameters(m, np.exp)
    nll = 0
    for i in range(1, len(Y)):
        nll += (X[i] - X[i - 1] - r * (1 - np.exp(X[i - 1]) / K)) ** 2 / (2 * Q) + np.log(Q) / 2
    for i in range(len(Y)):
        nll += 50 * np.exp(X[i]) - Y[i] * X[i]
    m.nll("all", nll)


@ad.loops
def groups(m):
    """A slope and an intercept for each pair of counts."""
    Y = m.data("Y").reshape(-1, 2)
    mean, sd = m.param("mean", 4.0), m.param("sd", 0.5, lower=0)
    a, b = m.random("a", np.zeros(len(Y))), m.random("b", np.zeros(len(Y)))
    for j in range(len(Y)):
        m.prior("slopes", a[j], ad.Normal(0, sd))
        m.prior("intercepts", b[j], ad.Normal(0, sd))
        for t in range(2):
            m.observe("Y", Y[j, t], ad.Poisson(np.exp(mean + a[j] * (t - 0.5) + b[j])))
