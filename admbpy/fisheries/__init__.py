"""Building blocks for fisheries models, and the methods that are not likelihood fits.

- For a length-structured model: `Stock`, `growth_transition`, `normal_classes`, `logistic_selectivity`,
  `dome_selectivity`, `double_normal_selectivity`, `selectivity_curves`, `retention_curves`, `recruitment_shares`,
  `baranov`, `migration_matrices`, `migrate`, `fishing_from_landings`, `project`,
  `surveyed_numbers`, `sampled_catch`, `pick` and `sum_by`.
- For a model of tags: `tag_increments`, `tag_returns`, `TagFates` and `UniformOutliers`.
- Methods for tags and samples: `ancova`, `movement`, `abundance` and `matched_samples`.
- Assessment by age: `age_length_key`, `xsa`, `reference_points`, `per_recruit`, `forecast` and `ageing_bias`.

Each function of the last two groups returns an `admbpy.Result`, and is also a subcommand of `admbpy fisheries`.
"""

import importlib
from typing import TYPE_CHECKING

__all__ = [
    "Guesses",
    "Samples",
    "Stock",
    "TagFates",
    "UniformOutliers",
    "abundance",
    "age_length_key",
    "ageing_bias",
    "ancova",
    "baranov",
    "dome_selectivity",
    "double_normal_selectivity",
    "fishing_from_landings",
    "forecast",
    "growth_transition",
    "logistic_selectivity",
    "matched_samples",
    "migrate",
    "migration_matrices",
    "movement",
    "normal_classes",
    "per_recruit",
    "pick",
    "project",
    "recruitment_shares",
    "reference_points",
    "retention_curves",
    "sampled_catch",
    "selectivity_curves",
    "sum_by",
    "surveyed_numbers",
    "tag_increments",
    "tag_returns",
    "xsa",
]

# A module is imported when one of its names is first used, so that a model pays only for what it needs. Type checkers,
# editors and the API reference cannot follow that, and read the imports below. A new name goes in all three lists.
_NAMES_BY_MODULE = {
    "assessment.ageing": ("age_length_key",),
    "assessment.assess": ("xsa",),
    "assessment.equilibrium": ("per_recruit",),
    "assessment.precaution": ("reference_points",),
    "assessment.projection": ("forecast",),
    "assessment.study": ("ageing_bias",),
    "catch_equation": ("fishing_from_landings",),
    "curves": ("retention_curves", "selectivity_curves"),
    "dynamics": (
        "baranov",
        "dome_selectivity",
        "double_normal_selectivity",
        "growth_transition",
        "logistic_selectivity",
        "migrate",
        "migration_matrices",
        "normal_classes",
        "project",
    ),
    "guesses": ("Guesses",),
    "lookups": ("pick", "sampled_catch", "sum_by", "surveyed_numbers"),
    "seasons": ("recruitment_shares",),
    "stock": ("Stock",),
    "stock_arrays": ("Samples",),
    "tagging.covariance": ("ancova",),
    "tagging.increments": ("tag_increments",),
    "tagging.likelihoods": ("TagFates", "UniformOutliers"),
    "tagging.matched": ("matched_samples",),
    "tagging.movements": ("movement",),
    "tagging.returns": ("tag_returns",),
    "tagging.tag_abundance": ("abundance",),
}

if TYPE_CHECKING:
    from admbpy.fisheries.assessment.ageing import age_length_key
    from admbpy.fisheries.assessment.assess import xsa
    from admbpy.fisheries.assessment.equilibrium import per_recruit
    from admbpy.fisheries.assessment.precaution import reference_points
    from admbpy.fisheries.assessment.projection import forecast
    from admbpy.fisheries.assessment.study import ageing_bias
    from admbpy.fisheries.catch_equation import fishing_from_landings
    from admbpy.fisheries.curves import retention_curves, selectivity_curves
    from admbpy.fisheries.dynamics import (
        baranov,
        dome_selectivity,
        double_normal_selectivity,
        growth_transition,
        logistic_selectivity,
        migrate,
        migration_matrices,
        normal_classes,
        project,
    )
    from admbpy.fisheries.guesses import Guesses
    from admbpy.fisheries.lookups import pick, sampled_catch, sum_by, surveyed_numbers
    from admbpy.fisheries.seasons import recruitment_shares
    from admbpy.fisheries.stock import Stock
    from admbpy.fisheries.stock_arrays import Samples
    from admbpy.fisheries.tagging.covariance import ancova
    from admbpy.fisheries.tagging.increments import tag_increments
    from admbpy.fisheries.tagging.likelihoods import TagFates, UniformOutliers
    from admbpy.fisheries.tagging.matched import matched_samples
    from admbpy.fisheries.tagging.movements import movement
    from admbpy.fisheries.tagging.returns import tag_returns
    from admbpy.fisheries.tagging.tag_abundance import abundance
else:

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"admbpy.fisheries has no '{name}'")


def __dir__() -> list[str]:
    return __all__
