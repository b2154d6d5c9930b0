"""The commonest functions of ADMB's qfclib. Each likelihood is the negative log, summed over the elements."""

from __future__ import annotations

from typing import Any

import numpy as np

from admbpy.porting.library.cells import Number
from admbpy.porting.library.densities import LOG_ROOT_TWO_PI, log_gamma_density, over, times, total
from admbpy.porting.library.elementwise import Numbers, log, mfexp, square
from admbpy.porting.library.special import gammln, log_comb
from admbpy.porting.library.vectors import Vector

_TINY = 1e-20  # which qfclib adds before it takes a log or divides


def nllNormal(x: Numbers, mu: Numbers, sd: Number) -> Any:
    """Normal."""
    return total(log(sd * np.sqrt(2 * np.pi) + _TINY) + 0.5 * square(over(x - mu, sd + _TINY)))


def nllNormal2(x: Numbers, mu: Numbers, precision: Number) -> Any:
    """Normal, with the inverse of the variance."""
    return total(LOG_ROOT_TWO_PI - 0.5 * log(precision + _TINY) + 0.5 * precision * square(x - mu))


def nllLognormal(x: Numbers, meanlog: Numbers, sdlog: Number) -> Any:
    """Lognormal."""
    return nllNormal(log(x + _TINY), meanlog, sdlog) + total(log(x + _TINY))


def nllLognormal2(x: Numbers, meanlog: Numbers, precision: Number) -> Any:
    """Lognormal, with the inverse of the variance of the log."""
    return nllNormal2(log(x + _TINY), meanlog, precision) + total(log(x + _TINY))


def nllPoisson(x: Numbers, mu: Number) -> Any:
    """Poisson."""
    return total(mu - times(x, log(mu + _TINY)) + gammln(x + 1.0))


def nllBinomial(x: Numbers, n: Numbers, p: Number) -> Any:
    """Binomial."""
    return -total(times(x, log(p + _TINY)) + times(n - x, log(1 - p + _TINY)) + log_comb(n, x))


def nllNegativeBinomial(x: Numbers, mu: Number, size: Number) -> Any:
    """Negative binomial, with the variance mu + mu * mu / size."""
    ways = gammln(x + size) - gammln(size) - gammln(x + 1.0)
    return -total(ways + size * log(over(size, mu + size) + _TINY) + x * log(over(mu, mu + size) + _TINY))


def nllMultiNomial(counts: Vector, p: Vector) -> Any:
    """Multinomial."""
    return total(gammln(counts + 1.0)) - gammln(total(counts) + 1.0) - counts * log(p + _TINY)


def nllDirichlet(p: Vector, shape: Vector) -> Any:
    """Dirichlet."""
    return total(gammln(shape)) - gammln(total(shape)) - (shape - 1.0) * log(p + _TINY)


def nllGamma(x: Numbers, shape: Number, rate: Number) -> Any:
    """Gamma."""
    return -total(log_gamma_density(x, shape, rate))


def nllInverseGamma(x: Numbers, shape: Number, scale: Number) -> Any:
    """Inverse gamma. For a vector, qfclib divides the scale by the sum of x and not by each, and so does this."""
    return total(gammln(shape) - shape * log(scale) + (shape + 1) * log(x + _TINY)) + over(scale, total(x + _TINY))


def nllBeta(x: Numbers, a: Number, b: Number) -> Any:
    """Beta."""
    return total(gammln(a) + gammln(b) - gammln(a + b) - (a - 1) * log(x + _TINY) - (b - 1) * log(1 - x + _TINY))


def logitProp(logits: Vector) -> Vector:
    """Shares from their logs relative to the last, which is one more."""
    weights = mfexp(logits) & Vector(1, np.ones(1, complex))
    return weights / total(weights)


def invLogitProp(p: Vector) -> Vector:
    """The inverse of `logitProp`."""
    logs = log(p + _TINY)
    return logs.sub(1, p.size() - 1) - logs[p.size()]
