"""Values that come from one of several distributions, of which one may be a certain zero."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from admbpy.distributions.base import Distribution, Shape, check_form, non_negative, probability, real, require, stored
from admbpy.distributions.limits import Truncated
from admbpy.distributions.univariate import JUST_OFF_ZERO, Tails, Univariate
from admbpy.distributions.wrapping import Wrapper, has_exact_zeros, log_tails, stand_in
from admbpy.errors import ModelError
from admbpy.maths.special import log_complement

_LARGEST_EXPONENT = 200.0  # for a part whose weight is 0; its cube is still a float


class _Mixed(Wrapper):
    """The weighted sum of some distributions."""

    def _weighted(self) -> list[tuple[Array, Distribution]]:
        """Each with its weight. The weights sum to 1."""
        raise NotImplementedError

    def _log_densities(self, y: Array) -> list[Array]:
        """Where some part has a chance of an exact 0, a part that has only a density there counts for nothing."""
        return [
            law.log_density(y)
            if has_exact_zeros(law) or not has_exact_zeros(self)
            else jnp.where(y == 0, -jnp.inf, law.log_density(jnp.where(y == 0, stand_in(law), y)))
            for _, law in self._weighted()
        ]

    def _log_mean(self, logs: Sequence[Array]) -> Array:
        """log Σ weight × exp(log). A weight of 0 has its one-sided derivatives, and a log of -inf has none."""
        arrays = jnp.broadcast_arrays(*(weight for weight, _ in self._weighted()), *logs)
        weights, values = jnp.split(jnp.stack(arrays), 2)
        # The largest part is taken out with its derivatives, which may be huge and would cancel in the sum.
        place = jnp.argmax(values + jnp.log(weights), axis=0)
        is_largest = np.arange(len(logs)).reshape(-1, *(1,) * place.ndim) == place
        largest = jnp.sum(jnp.where(is_largest, jnp.where(weights == 0, -jnp.inf, values), 0.0), axis=0)
        is_impossible = largest == -jnp.inf
        exponents = jnp.where(is_impossible, 0.0, values - largest)
        exponents = jnp.where((weights == 0) & (exponents > _LARGEST_EXPONENT), _LARGEST_EXPONENT, exponents)
        return largest + jnp.log(jnp.sum(weights * jnp.exp(exponents), axis=0))

    def log_density(self, y: ArrayLike) -> Array:
        return self._log_mean(self._log_densities(real(y)))

    def _log_tails_anywhere(self, y: ArrayLike) -> Tails:
        lower, upper = zip(*(log_tails(law, real(y)) for _, law in self._weighted()), strict=True)
        return self._log_mean(lower), self._log_mean(upper)

    def outlier_probability(self, y: ArrayLike) -> Array | None:
        chances = [law.outlier_probability(y) for _, law in self._weighted()]
        if all(chance is None for chance in chances):
            return None
        logs = self._log_densities(real(y))
        shares = [w * jnp.exp(log - self._log_mean(logs)) for (w, _), log in zip(self._weighted(), logs, strict=True)]
        pairs = zip(shares, chances, strict=True)
        return real(sum(jnp.where(share == 0, 0.0, share * chance) for share, chance in pairs if chance is not None))

    def sample(self, key: Array, shape: Shape) -> Array:
        weighted = self._weighted()
        choice_key, *keys = jax.random.split(key, len(weighted) + 1)
        left, draw = jax.random.uniform(choice_key, shape), jnp.full(shape, jnp.nan)
        for (weight, law), own_key in zip(weighted, keys, strict=True):
            draw = jnp.where((left >= 0) & (weight > 0), law.sample(own_key, shape), draw)
            left = left - weight
        return draw

    def moments(self) -> tuple[Array, Array]:
        parts = [(weight, *law.moments()) for weight, law in self._weighted()]
        mean = real(sum(weight * own_mean for weight, own_mean, _ in parts))
        return mean, jnp.sqrt(sum(weight * (sd**2 + (own_mean - mean) ** 2) for weight, own_mean, sd in parts))


class Mixture(_Mixed):
    """Each value comes from one of several distributions, and it is not known which.

    Args:
        components: A list of distributions of single numbers, all of counts or all continuous.
        weights: One for each component, at least 0, such as `[p, 1 - p]` or the result of `m.proportions`. Each is a
            number or an array that broadcasts to the observations. They are scaled to sum to 1.

    Raises:
        ModelError: If the components are not such a list, or there is not one weight for each.

    Examples:
        >>> import admbpy as ad
        >>> cohorts = ad.Mixture([ad.Normal(20.0, 2.0), ad.Normal(30.0, 3.0)], [0.75, 0.25])
        >>> float(cohorts.moments()[0])
        22.5
    """

    def __init__(self, components: Sequence[Distribution], weights: Sequence[ArrayLike] | np.ndarray | Array) -> None:
        if not isinstance(components, list | tuple) or not components:
            raise ModelError("Mixture takes a list of distributions, and a weight for each.")
        self._wrap(*components)
        if len({component.discrete for component in components}) > 1:
            raise ModelError("A Mixture cannot join counts with continuous values. For zeros, use ZeroInflated.")
        given = (len(weights),) if isinstance(weights, list | tuple) else getattr(weights, "shape", ())
        if given[:1] != (len(components),):
            raise ModelError(
                f"Mixture has {len(components)} components, but weights of shape {given}. "
                "Give a list with one for each component."
            )
        self.weights = [stored(weight) for weight in weights]

    def _weighted(self) -> list[tuple[Array, Distribution]]:
        weights = [non_negative(weight) for weight in self.weights]
        return [(weight / sum(weights), part) for weight, part in zip(weights, self.parts, strict=True)]

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        masks, rules = zip(*(part.invalid(y) for part in self.parts), strict=True)
        return np.all(masks, axis=0), " or ".join(dict.fromkeys(rules))


class _WithZeros(_Mixed):
    """A certain zero, or else a value from one distribution."""

    _has_exact_zeros = True

    def __init__(
        self, distribution: Distribution, p: ArrayLike | None = None, *, logit: ArrayLike | None = None
    ) -> None:
        self._wrap(distribution)
        check_form(type(self).__name__, [("p",), ("logit",)], p=p, logit=logit)
        self.p, self.logit = stored(p), stored(logit)

    def _otherwise(self) -> Distribution:
        return self.parts[0]

    def _weighted(self) -> list[tuple[Array, Distribution]]:
        if self.p is None:
            zero, other = lax.logistic(real(self.logit)), lax.logistic(-real(self.logit))
        else:
            zero, other = probability(self.p), 1 - probability(self.p)
        return [(zero, _Zero()), (other, self._otherwise())]

    def invalid(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        impossible, rule = self.parts[0].invalid(y)
        return impossible & (y != 0), f"{rule}, or 0," if impossible[y == 0].any() else rule


class ZeroInflated(_WithZeros):
    """A value is 0 with probability p, and otherwise comes from a distribution that may give 0 as well.

    Args:
        distribution: Any distribution of single numbers.
        p: The probability of an extra zero, from 0 to 1: a number or an array that broadcasts to the observations.
        logit: In place of `p`, log(p / (1 - p)).

    Raises:
        ModelError: Unless exactly one of `p` and `logit` is given, or if the distribution is of vectors or censored.

    Examples:
        >>> import admbpy as ad
        >>> float(ad.ZeroInflated(ad.Poisson(4.0), 0.25).moments()[0])
        3.0
    """


class Hurdle(_WithZeros):
    """A value is 0 with probability p, and otherwise comes from a distribution with its zeros taken out.

    With a `Gamma` or a `LogNormal` this is the delta model of catch rates.

    Args:
        distribution: Any distribution of single numbers. If it can give 0, it must give nothing below that.
        p: The probability of a zero, from 0 to 1: a number or an array that broadcasts to the observations.
        logit: In place of `p`, log(p / (1 - p)).

    Raises:
        ModelError: Unless exactly one of `p` and `logit` is given, or if the distribution is of vectors or censored.
    """

    def _otherwise(self) -> Distribution:
        (law,) = self.parts
        return _AboveZero(law, lower=1.0 if law.discrete else JUST_OFF_ZERO) if has_exact_zeros(law) else law


class _AboveZero(Truncated):
    """A distribution without its zeros. Its density and moments need no CDF."""

    def _log_kept(self) -> Array:
        log_zero = self.parts[0].log_density(0.0)
        return require(log_zero < 0, log_complement(log_zero))

    def moments(self) -> tuple[Array, Array]:
        (mean, sd), kept = self.parts[0].moments(), jnp.exp(self._log_kept())
        return mean / kept, jnp.sqrt(jnp.maximum((sd**2 + mean**2) / kept - (mean / kept) ** 2, JUST_OFF_ZERO))


class _Zero(Univariate):
    """Always 0."""

    discrete = True

    def log_density(self, y: ArrayLike) -> Array:
        return jnp.where(real(y) == 0, 0.0, -jnp.inf)

    def _log_tails_anywhere(self, y: ArrayLike) -> Tails:
        return jnp.where(real(y) < 0, -jnp.inf, 0.0), jnp.where(real(y) < 0, 0.0, -jnp.inf)

    def sample(self, key: Array, shape: Shape) -> Array:
        return jnp.zeros(shape)

    def moments(self) -> tuple[Array, Array]:
        return real(0.0), real(0.0)
