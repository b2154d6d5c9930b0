"""Building blocks for fisheries models, and the methods that are not likelihood fits."""

from admbpy.fisheries.increments import tag_increments

__all__ = ["tag_increments"]
