"""Four models that need special mathematics: three of TMB's examples, and drug concentrations as an ODE."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

import admbpy as ad


def matern(m):
    """A Gaussian process whose smoothness is estimated."""
    phi, kappa = m.param("phi", 0.5, lower=0), m.param("kappa", 0.5, lower=0)
    m.observe("x", m.data("x"), ad.MultivariateNormal(0, ad.matern(m.data("D"), phi, kappa)))


def transform(m):
    """Gamma random effects through a Gaussian AR1 copula."""
    y = m.data("y")
    phi = m.param("phi", 0.0, lower=-1, upper=1)
    shape, scale, sd = (m.param(name, 1.0, lower=0) for name in ("shape", "scale", "sd"))
    u = m.random("u", np.zeros(len(y)))
    m.prior("copula", u, ad.AR1(phi))
    m.observe("y", y, ad.Normal(ad.gamma_quantile(ndtr(u), shape, scale=scale), sd))


def transform2(m):
    """Beta random effects through a Gaussian AR1 copula."""
    y = m.data("y")
    phi = m.param("phi", 0.0, lower=-1, upper=1)
    a, b, sd = (m.param(name, 1.0, lower=0) for name in ("shape1", "shape2", "sd"))
    u = m.random("u", np.zeros(len(y)))
    m.prior("copula", u, ad.AR1(phi))
    m.observe("y", y, ad.Normal(ad.beta_quantile(ndtr(u), a, b), sd))


def pk_ode(m):
    """One oral dose and one compartment, with three effects for each subject."""
    time, conc, dose = (m.data(name).reshape(12, 11) for name in ("time", "conc", "dose"))
    mean, sd = m.param("mean", [0.5, -3.0, -1.0]), m.param("sd", np.full(3, 0.3), lower=0)
    u = m.random("u", np.zeros((12, 3)))
    m.prior("subjects", u, ad.Normal(0, sd))

    def rates(amounts, t, absorption, elimination):
        gut, blood = amounts
        return -absorption * gut, absorption * gut - elimination * blood

    def concentration(dose, times, ka, clearance, volume):
        _, blood = ad.odeint(rates, (dose, 0.0), jnp.append(0.0, times), ka, clearance / volume)
        return blood[1:] / volume

    expected = jax.vmap(concentration)(dose[:, 0], time, *jnp.exp(mean + u).T)
    m.observe("conc", conc, ad.Normal(expected, m.param("sigma", 1.0, lower=0)))
