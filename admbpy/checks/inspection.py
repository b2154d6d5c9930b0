"""Run every check that suits a verdict."""

import numpy as np

from admbpy.checks import collapse, gradients, rises, steps
from admbpy.checks.caveat import Caveat
from admbpy.fitting.delta import Errors
from admbpy.fitting.search import Search
from admbpy.fitting.verdict import Verdict

_STOPPED = (
    "The objective uses value() of a variable, or one from the evaluation before, so its gradient is not that of its "
    "values. The estimates are where that gradient is zero, which ADMB's search aims for but may stop short of. The "
    "errors come from its differences, as in ADMB. This is not the objective's minimum, so do not rely on profiles, "
    "likelihood ratios or AIC."
)


def inspect_fit(search: Search, verdict: Verdict, parameters: Errors, reports: Errors) -> list[Caveat]:
    """A fit without a Hessian has nothing to be checked against, unless it has failed and needs a cause."""
    with np.errstate(all="ignore"):
        if verdict.failure:
            return _cause_of_failure(search, verdict)
        if verdict.findings is None:
            return []
        if search.objective.compiled.trace.declared.stops_gradient and gradients.wrong_gradient(search, verdict):
            return [Caveat("stopped_gradient", [], _STOPPED)]
        # A step also makes the gradient look wrong, and either makes the rises meaningless.
        faults = steps.in_objective(search, verdict) or gradients.wrong_gradient(search, verdict)
        caveats = faults or rises.doubtful_errors(search, verdict, parameters, reports)
        return caveats + steps.in_reports(search, verdict, reports) + rises.sharply_peaked_effects(search)


def _cause_of_failure(search: Search, verdict: Verdict) -> list[Caveat]:
    if found := collapse.without_floor(search):
        return found
    if verdict.findings is None or search.exhausted:
        return []
    return steps.in_objective(search, verdict) or gradients.wrong_gradient(search, verdict)
