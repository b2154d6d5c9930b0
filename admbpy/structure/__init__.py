"""Parts of a model that declare their own parameters. They use only what a model file can, so they work in loops."""

from admbpy.structure.correlations import correlation_matrix
from admbpy.structure.splines import spline

__all__ = ["correlation_matrix", "spline"]
