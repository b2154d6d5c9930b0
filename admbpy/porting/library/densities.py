"""Likelihoods: ADMB's own, and those of its statsLib. The latter give the negative log, summed over the elements."""

from __future__ import annotations

from typing import Any

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library import summaries
from admbpy.porting.library.arrays import Array
from admbpy.porting.library.branches import either, where
from admbpy.porting.library.cells import Number, as_numpy, from_numpy, known
from admbpy.porting.library.construction import vector
from admbpy.porting.library.elementwise import (
    Numbers,
    double,
    each_element,
    elem_div,
    exp,
    log,
    mfexp,
    pow,
    referred,
    sqrt,
    square,
    value,
)
from admbpy.porting.library.generators import random_number_generator
from admbpy.porting.library.nested import Nested, matrix_of
from admbpy.porting.library.special import cumd_norm, gammln, log_comb
from admbpy.porting.library.summaries import mean, norm2, size_count
from admbpy.porting.library.vectors import Vector

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_CONTAMINATION, _TAIL_WIDTH = 0.05, 3.0  # of robust_regression
_PROCESS_ERROR = 0.009  # which caps the sample size in the matrix form of dmultinom

times = each_element(lambda a, b: a * b)
over = each_element(lambda a, b: a / b)


def total(terms: Numbers) -> Any:
    return summaries.sum(terms) if isinstance(terms, Array) else terms


def _unless_positive(result: Number, *required: Numbers) -> Any:
    """statsLib answers 0 for an argument that is out of range."""
    lowest = (summaries.min(x) if isinstance(x, Array) else x for x in required)
    return where(either(*(x <= 0 for x in lowest)), np.float64(0), result)


def log_density_poisson(x: Numbers, mu: Numbers) -> Any:
    """The log of the Poisson probability of x."""
    return times(x, log(mu)) - mu - gammln(x + 1.0)


def log_negbinomial_density(x: Number, mu: Number, tau: Number) -> Any:
    """The log of the negative binomial probability of x, with mean mu and variance tau * mu."""
    size = double(mu) / (1e-120 + (tau - 1))
    ways = gammln(x + size) - gammln(size) - gammln(x + 1)
    return ways + size * log(size) + x * log(mu) - (size + x) * log(size + mu)


def log_gamma_density(x: Numbers, shape: Numbers, rate: Numbers) -> Any:
    """The log of the gamma density."""
    return times(shape, log(rate)) + times(shape - 1, log(x)) - times(rate, x) - gammln(shape)


def regression(observed: Array, predicted: Array) -> Any:
    """The normal negative log-likelihood, with the variance at its estimate and no constants."""
    n = size_count(observed)
    return 0.5 * n * log(norm2(observed - predicted) / n)


def robust_regression(observed: Vector, predicted: Vector, cutoff: Number = 0.7, width: float = 1.0) -> Any:
    """As `regression`, with 5% of a fat tail. ADMB gives that a `width` of 3 if the cutoff is a variable."""
    squares = square(observed - predicted)
    variance = cutoff * cutoff * (mean(squares) + 1e-80)
    height = 2 * _CONTAMINATION / (_TAIL_WIDTH * np.sqrt(np.pi))
    tail = height / (1 + square(squares / (width * width * variance)))
    mixture = (1 - _CONTAMINATION) * exp(-squares / (2 * variance)) + tail
    return 0.5 * squares.size() * log(variance) - total(log(mixture))


def dnorm(x: Numbers, *others: Any) -> Any:
    """Normal: `(x, mean, sd)`, `(residuals, sd)`, or `(residuals)` with the variance at its estimate."""
    if not others:
        return 0.5 * size_count(x) * log(norm2(x))  # type: ignore[arg-type]
    if len(others) == 1 and isinstance(x, Nested):  # of observed and predicted proportions
        return 0.5 * size_count(x) * log(total(elem_div(square(x - others[0]), 0.01 + others[0])))
    centre, sd, *as_log = others if len(others) > 1 else (0.0, *others)
    residuals = x - centre
    if isinstance(sd, Array):
        result = total(LOG_ROOT_TWO_PI + log(sd) + 0.5 * square(over(residuals, sd)))
    elif isinstance(residuals, Array):
        result = size_count(residuals) * (LOG_ROOT_TWO_PI + log(sd)) + 0.5 * norm2(residuals) / square(sd)
    else:
        result = _unless_positive(LOG_ROOT_TWO_PI + log(sd) + 0.5 * square(residuals) / square(sd), sd)
    return result if all(as_log) else mfexp(-result)


def dlnorm(x: Numbers, meanlog: Numbers, sdlog: Numbers) -> Any:
    """Lognormal."""
    logs = log(x)
    terms = LOG_ROOT_TWO_PI + log(sdlog) + logs + 0.5 * square(over(logs - meanlog, sdlog))
    return _unless_positive(total(terms), x, sdlog)


def dgamma(x: Numbers, shape: Numbers, rate: Numbers) -> Any:
    """Gamma."""
    return _unless_positive(-total(log_gamma_density(x, shape, rate)), x, shape, rate)


def dinvgamma(x: Number, shape: Number, scale: Number) -> Any:
    """Inverse gamma."""
    return -shape * log(scale) + gammln(shape) + (shape + 1) * log(x) + scale / double(x)


def dbeta(x: Number, a: Number, b: Number) -> Any:
    """Beta."""
    result = gammln(a) + gammln(b) - gammln(a + b) - (a - 1) * log(x) - (b - 1) * log(1 - x)
    return _unless_positive(result, x, 1 - x, a, b)


def dunif(x: Number, low: Number, high: Number) -> Any:
    """Uniform, wherever x is."""
    return log(high - low)


def dpois(x: Numbers, mu: Numbers) -> Any:
    """Poisson."""
    return -total(log_density_poisson(x, mu))


def dbinom(x: Numbers, n: Numbers, p: Numbers) -> Any:
    """Binomial. As in statsLib, with any vector the log of the binomial coefficient has the other sign."""
    sign = 1 if any(isinstance(argument, Array) for argument in (x, n, p)) else -1
    return total(sign * log_comb(n, x) - times(x, log(p)) - times(n - x, log(1 - p)))


def dnbinom(x: Numbers, mu: Numbers, size: Numbers) -> Any:
    """Negative binomial, with the variance mu + mu * mu / size."""
    ways = gammln(size + x) - gammln(size) - gammln(x + 1.0)
    result = -total(ways + times(size, log(size)) + times(x, log(mu)) - times(size + x, log(mu + size)))
    return where((summaries.min(size) if isinstance(size, Array) else size) < 0, np.float64(0), result)


def dstudent_t(residuals: Vector, df: Vector) -> Any:
    """Student's t."""
    power = 0.5 * (df + 1.0)
    scale = 0.5 * log(df * 3.141593) + gammln(0.5 * df) - gammln(power)  # statsLib's own value of pi
    return total(scale + times(power, log(1 + over(square(residuals), df))))


def dmultinom(counts: Any, p: Any, *pooling: Any) -> Any:
    """Multinomial. Matrices also take `(residuals, median residual, least share)`, and pool the small shares."""
    if not pooling:
        return -gammln(total(counts) + 1.0) + total(gammln(counts + 1.0)) - counts * log(p / total(p))
    residuals, median, least = pooling
    residuals.initialize()
    result, sizes = np.float64(0), vector()
    for i in range(counts.low, counts.indexmax() + 1):
        n = total(counts[i]) / (1 + _PROCESS_ERROR * total(counts[i]))
        observed, expected, bins = _pooled(counts[i], p[i], least)
        pearson = over(observed - expected, sqrt(times(expected, 1 - expected) / n))
        _place(residuals[i], bins, pearson)
        sizes = sizes & value(sqrt(square(pearson)))
        result = result + n * (observed * (log(observed) - log(expected)))
    referred(median, "dmultinom").value = summaries.sort(sizes)[(sizes.size() + 1) // 2]
    return result


def _pooled(counts: Vector, p: Vector, least: Number) -> tuple[Vector, Vector, list[int]]:
    """Shares, with each small one added to the next that is large enough, or else to the last; and their indices."""
    observed, expected = counts / total(counts), p / total(p)
    is_large = known(observed.cells, "The observed shares") > least
    if not is_large.any():
        raise ModelError(f"No share of an observed composition is above the least share, {least}.")
    pools = np.minimum(np.cumsum(is_large) - is_large, is_large.sum() - 1)
    members = (pools == np.arange(is_large.sum())[:, None]) * 1.0
    pooled = [Vector(1, from_numpy(members @ as_numpy(observed.aligned(x)))) for x in (observed, expected)]
    return pooled[0], pooled[1], (np.flatnonzero(is_large) + counts.low).tolist()


def _place(row: Vector, bins: list[int], values: Vector) -> None:
    for index, element in zip(bins, values, strict=True):
        row[index] = element


def dmvlogistic(counts: Nested, p: Nested, *others: Any) -> Any:
    """Multivariate logistic. It takes `(variance)`, which gets its estimate, or `(residuals, variance, least)`."""
    is_pooled = len(others) > 1
    residuals = others[0] if is_pooled else double(counts)
    residuals.initialize()
    tiny, freedom = 0.001 / counts.colsize(), 0
    for i in range(counts.low, counts.indexmax() + 1):
        if is_pooled:
            observed, expected, bins = _pooled(counts[i], p[i], others[2])
        else:
            observed, expected = counts[i] / total(counts[i]) + tiny, p[i] / total(p[i]) + tiny
            bins = list(range(observed.low, observed.indexmax() + 1))
        differences = log(observed) - log(expected)
        _place(residuals[i], bins, differences - mean(differences))
        freedom += len(bins) - 1
    variance = norm2(residuals) / freedom
    referred(others[is_pooled], "dmvlogistic").value = value(variance)
    return freedom * log(variance)


def rmvlogistic(p: Vector, sd: Number, seed: Number) -> Vector:
    """Shares that are drawn from the multivariate logistic distribution."""
    noise = double(p)
    noise.fill_randn(random_number_generator(seed))
    logs = log(p) + sd * noise
    shares = exp(logs - mean(logs))
    return shares / total(shares)


def neff(observed: Vector, predicted: Vector) -> Any:
    """The effective sample size of a composition, with no derivative."""
    return value((1 - predicted) * predicted / norm2(observed - predicted))


def pearson_residuals(n: Number, observed: Vector, predicted: Vector) -> Vector:
    """The residuals of a composition of n fish."""
    shares = predicted / total(predicted)
    variances = times(shares, 1 - shares) / n
    variances = where(summaries.max(variances) <= 0, variances * 0 + 1, variances)
    return over(observed / total(observed) - shares, sqrt(variances + 0.01 / 14))


def plogis(x: Numbers, location: Number, scale: Number) -> Any:
    """The logistic curve. For a single number, it is 0 unless the scale is positive."""
    curve = 1 / (1 + mfexp((location - double(x)) / scale))
    return curve if isinstance(x, Array) else _unless_positive(curve, scale)


def eplogis(x: Vector, alpha: Number, beta: Number, gamma: Number) -> Vector:
    """The exponential logistic curve, a dome with a height of 1."""
    height = pow((1 - gamma) / gamma, gamma) / (1 - gamma)
    return height * elem_div(exp(alpha * gamma * (beta - x)), 1 + exp(alpha * (beta - x)))


def _key(mu: Vector, sd: Vector, lower: Vector, upper: np.ndarray) -> Nested:
    centres, spreads = as_numpy(mu.cells[:, None]), as_numpy(mu.aligned(sd)[:, None])
    below, above = (
        cumd_norm(matrix_of(from_numpy((as_numpy(edges) - centres) / spreads), mu.low, lower.low))
        for edges in (lower.cells, upper)
    )
    key = above - below
    for row in key:
        row /= total(row)
    return key


def ageLengthKey(mu: Vector, sd: Vector, edges: Vector) -> Nested:
    """For each age, the shares of a normal length that lie between the edges of the bins."""
    return _key(mu, sd, edges.sub(edges.low, edges.indexmax() - 1), edges.cells[1:])


def ALK(mu: Vector, sd: Vector, middles: Vector) -> Nested:
    """As `ageLengthKey`, from the middles of bins of one width."""
    half = 0.5 * (middles[middles.low + 1] - middles[middles.low])
    return _key(mu, sd, middles - half, (middles + half).cells)
