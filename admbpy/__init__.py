"""AD Model Builder's way of working, in Python on JAX.

import admbpy as ad

def model(m):
    y = m.data("y")
    mean, sd = m.param("mean", 0.0), m.param("sd", 1.0, lower=0)
    m.observe("y", y, ad.Normal(mean, sd))

print(ad.fit(model, {"y": [1.2, 0.7, 2.1, 1.6]}))
"""

from admbpy.launch import command_is_starting as _command_is_starting
from admbpy.version import __version__ as __version__

# The command line lies inside this package, so Python runs this file before even `admbpy --help`. There the names
# wait, and JAX with them, until a command needs them: see `_load_library` in cli/__init__.py.
if not _command_is_starting():
    from admbpy.api import compare, fit, load, objective
    from admbpy.distributions import (
        AR1,
        GMRF,
        Beta,
        BetaBinomial,
        Binomial,
        Censored,
        ConwayMaxwellPoisson,
        Dirichlet,
        DirichletMultinomial,
        Distribution,
        Exponential,
        Gamma,
        Hurdle,
        IntervalCensored,
        IntrinsicGMRF,
        Laplace,
        LogisticNormal,
        LogNormal,
        Mixture,
        Multinomial,
        MultivariateNormal,
        NegativeBinomial,
        Normal,
        Ordinal,
        Poisson,
        RandomWalk,
        RobustComposition,
        RobustLogNormal,
        RobustMultinomial,
        RobustNormal,
        Separable,
        SkewNormal,
        StudentT,
        Truncated,
        Tweedie,
        VonMises,
        Weibull,
        ZeroInflated,
    )
    from admbpy.errors import FitWarning, InputError, ModelError
    from admbpy.maths import (
        bessel_k,
        beta_quantile,
        betainc,
        gamma_quantile,
        gammainc,
        gammaincc,
        integrate,
        matern,
        posfun,
        regression,
        robust_regression,
        safe_exp,
        smooth_abs,
        smooth_max,
        smooth_min,
        where,
    )
    from admbpy.objectives.devices import configure as _configure
    from admbpy.reading import Column
    from admbpy.record.problems import Problem
    from admbpy.results.comparison import Comparison
    from admbpy.results.fit import Fit
    from admbpy.results.objective import Objective
    from admbpy.results.result import Result
    from admbpy.solvers import find_root, odeint
    from admbpy.structure import correlation_matrix, spline
    from admbpy.tape import loops, zeros
    from admbpy.template.loading import example
    from admbpy.template.model import Model

    _configure()

__all__ = [
    "AR1",
    "GMRF",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Censored",
    "Column",
    "Comparison",
    "ConwayMaxwellPoisson",
    "Dirichlet",
    "DirichletMultinomial",
    "Distribution",
    "Exponential",
    "Fit",
    "FitWarning",
    "Gamma",
    "Hurdle",
    "InputError",
    "IntervalCensored",
    "IntrinsicGMRF",
    "Laplace",
    "LogNormal",
    "LogisticNormal",
    "Mixture",
    "Model",
    "ModelError",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Objective",
    "Ordinal",
    "Poisson",
    "Problem",
    "RandomWalk",
    "Result",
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
    "bessel_k",
    "beta_quantile",
    "betainc",
    "compare",
    "correlation_matrix",
    "example",
    "find_root",
    "fit",
    "gamma_quantile",
    "gammainc",
    "gammaincc",
    "integrate",
    "load",
    "loops",
    "matern",
    "objective",
    "odeint",
    "posfun",
    "regression",
    "robust_regression",
    "safe_exp",
    "smooth_abs",
    "smooth_max",
    "smooth_min",
    "spline",
    "where",
    "zeros",
]
