"""Probability distributions for ``m.observe`` and ``m.prior``."""

from admbpy.distributions.base import Distribution
from admbpy.distributions.circular import VonMises
from admbpy.distributions.compositions import Dirichlet, DirichletMultinomial, Multinomial, RobustComposition
from admbpy.distributions.continuous import Beta, Exponential, Gamma, StudentT, Weibull
from admbpy.distributions.deviance import RobustMultinomial
from admbpy.distributions.discrete import Binomial, NegativeBinomial, Poisson
from admbpy.distributions.dispersed import BetaBinomial, ConwayMaxwellPoisson
from admbpy.distributions.fields import AR1, GMRF, RandomWalk, Separable
from admbpy.distributions.intrinsic import IntrinsicGMRF
from admbpy.distributions.limits import Censored, IntervalCensored, Truncated
from admbpy.distributions.location_scale import Laplace, SkewNormal
from admbpy.distributions.logistic_normal import LogisticNormal
from admbpy.distributions.lognormal import LogNormal, RobustLogNormal
from admbpy.distributions.mixtures import Hurdle, Mixture, ZeroInflated
from admbpy.distributions.multivariate import MultivariateNormal
from admbpy.distributions.normal import Normal, RobustNormal
from admbpy.distributions.ordinal import Ordinal
from admbpy.distributions.tweedie import Tweedie

__all__ = [
    "AR1",
    "GMRF",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Censored",
    "ConwayMaxwellPoisson",
    "Dirichlet",
    "DirichletMultinomial",
    "Distribution",
    "Exponential",
    "Gamma",
    "Hurdle",
    "IntervalCensored",
    "IntrinsicGMRF",
    "Laplace",
    "LogNormal",
    "LogisticNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Poisson",
    "RandomWalk",
    "RobustComposition",
    "RobustLogNormal",
    "RobustMultinomial",
    "RobustNormal",
    "Separable",
    "SkewNormal",
    "StudentT",
    "Truncated",
    "Tweedie",
    "VonMises",
    "Weibull",
    "ZeroInflated",
]
