"""Probability distributions for ``m.observe`` and ``m.prior``."""

from admbpy.distributions.base import Distribution
from admbpy.distributions.compositions import Dirichlet, DirichletMultinomial, Multinomial, RobustComposition
from admbpy.distributions.continuous import Beta, Exponential, Gamma, StudentT, Weibull
from admbpy.distributions.deviance import RobustMultinomial
from admbpy.distributions.discrete import Binomial, NegativeBinomial, Poisson
from admbpy.distributions.fields import AR1, GMRF, RandomWalk, Separable
from admbpy.distributions.intrinsic import IntrinsicGMRF
from admbpy.distributions.lognormal import LogNormal, RobustLogNormal
from admbpy.distributions.multivariate import MultivariateNormal
from admbpy.distributions.normal import Normal, RobustNormal

__all__ = [
    "AR1",
    "GMRF",
    "Beta",
    "Binomial",
    "Dirichlet",
    "DirichletMultinomial",
    "Distribution",
    "Exponential",
    "Gamma",
    "IntrinsicGMRF",
    "LogNormal",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "RandomWalk",
    "RobustComposition",
    "RobustLogNormal",
    "RobustMultinomial",
    "RobustNormal",
    "Separable",
    "StudentT",
    "Weibull",
]
