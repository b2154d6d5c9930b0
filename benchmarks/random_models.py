"""The six models of the random-effects benchmark, chosen by the option ``structure``. Each twins a file in peers/."""

import jax.numpy as jnp
import numpy as np

import admbpy as ad


def series(m, p):
    y = m.data("y")
    u = m.random("u", np.zeros(len(y)))
    growth = jnp.exp(p[0]) * (1 - jnp.exp(jnp.exp(p[1]) * (u[:-1] - p[2])))
    m.prior("process", u[1:], ad.Normal(u[:-1] + growth, jnp.exp(p[3])))
    m.observe("y", y, ad.Normal(u, jnp.exp(p[4])))


def groups(m, p):
    age, group = m.data("age"), m.data("group", dtype=int)
    u = m.random("u", np.zeros(group.max() + 1))
    m.prior("u", u, ad.Normal(0, jnp.exp(p[4])))
    mean = (192 + p[0] + u[group]) / (1 + jnp.exp(-(age - 726 - p[1]) / (356 + p[2])))
    m.observe("y", m.data("y"), ad.Normal(mean, jnp.exp(p[3])))


def lattice(m, p):
    y = m.data("y")
    u = m.random("u", np.zeros(y.shape))
    m.prior("u", u, ad.Separable(ad.AR1(jnp.tanh(p[0])), ad.AR1(jnp.tanh(p[1]))))
    m.observe("y", y, ad.Poisson(jnp.exp(u)))


def dense(m, p):
    y = m.data("y")
    u = m.random("u", np.zeros(len(y)))
    m.prior("u", u, ad.MultivariateNormal(0, jnp.exp(-jnp.exp(p[2]) * m.data("distance"))))
    m.observe("y", y, ad.Poisson(jnp.exp(p[0] + p[1] * m.data("x") + jnp.exp(p[3]) * u)))


def mesh(m, p):
    from scipy import sparse

    M0, M1, M2 = (
        sparse.coo_array((m.data(f"M{k}_x"), (m.data(f"M{k}_i", dtype=int), m.data(f"M{k}_j", dtype=int))))
        for k in range(3)
    )
    log_time, died, node = np.log(m.data("time")), m.data("died"), m.data("node", dtype=int)
    u = m.random("u", np.zeros(M0.shape[0]))
    m.prior("u", u, ad.GMRF([(jnp.exp(4 * p[6]), M0), (2 * jnp.exp(2 * p[6]), M1), (1, M2)]))
    eta, omega = m.data("x") @ p[:5] + jnp.exp(-p[5]) * u[node], jnp.exp(p[7])
    m.nll("survival", jnp.exp(eta + omega * log_time) - died * (eta + p[7] + (omega - 1) * log_time))


def stock(m, p):
    log_catch, ages, sd = m.data("log_catch"), np.arange(7), jnp.exp(p[5:13])
    u = m.random("u", np.zeros((len(log_catch), 13)))
    n, f = u[:, :7], u[:, 7:]
    log_F = f[:, np.minimum(ages, 5)]
    Z = jnp.exp(log_F) + m.data("M")
    left, spawners = (n - Z)[:-1], jnp.exp(n[:-1]) @ m.data("fecundity")
    recruits = p[13] + jnp.log(spawners) - jnp.log1p(jnp.exp(p[14]) * spawners)
    expected = jnp.column_stack([recruits, left[:, :5], jnp.log(jnp.exp(left[:, 5]) + jnp.exp(left[:, 6]))])
    m.prior("F", f[1:], ad.MultivariateNormal(f[:-1], sd[0] ** 2 * (p[15] + (1 - p[15]) * np.eye(6))))
    m.prior("N", n[1:], ad.Normal(expected, sd[1 + np.minimum(ages, 1)]))
    m.observe("catch", log_catch, ad.Normal(n + log_F + jnp.log(-jnp.expm1(-Z) / Z), sd[3 + np.minimum(ages, 2)]))
    m.observe("index", m.data("log_index"), ad.Normal((n - Z / 8)[:, :5] + p[:5], sd[6 + np.minimum(ages[:5], 1)]))


def model(m: ad.Model) -> None:
    bounds = {name: m.data(name) for name in ("lower", "upper") if m.has(name)}
    globals()[m.option("structure", "series")](m, m.param("p", m.data("start"), **bounds))
