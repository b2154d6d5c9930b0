"""The things that a fit can have to say about itself."""

from dataclasses import dataclass

import numpy as np

from admbpy.checks.caveat import Caveat
from admbpy.errors import listing
from admbpy.fitting.search import Search
from admbpy.fitting.spectrum import is_undetermined
from admbpy.fitting.verdict import Verdict
from admbpy.objectives.interface import ObjectiveFunction
from admbpy.template.declarations import Declarations
from admbpy.template.labels import Layout

UNSOUND = frozenset(
    {
        "not_converged",
        "interrupted",
        "undetermined",
        "better_optimum",
        "partly_redrawn",
        "kink",
        "gradient",
        "carried_over",
    }
)
# A sound fit, with errors to doubt.
ABOUT_ERRORS = frozenset({"standard_error", "step", "laplace", "no_slope", "stopped_gradient", "guard"})
ABOUT_INPUT = frozenset({"data", "dropped_rows", "unread_data", "index", "device", "template"})
# Printed, but never a FitWarning: the fit is what was asked for, and a program that stops at warnings must still run.
ABOUT_LIKELIHOOD = frozenset({"biased_likelihood"})

_NEAR_THE_END = 100  # evaluations: a failed search for the modes that is older than this is not what stopped the fit
_LINKED = np.array(1e-4)  # in place of a variance: far smaller squared cosines between flat directions are rounding


@dataclass(frozen=True)
class Problem:
    """Something about a fit, a study or their input that needs a second look.

    Attributes:
        kind: A word that a program can test, such as `"at_bound"`. The manual's page on failed fits lists them all.
            `not_converged`, `interrupted`, `undetermined`, `better_optimum`, `partly_redrawn`, `kink`, `gradient` and
            `carried_over` make a result unsound.
        names: The elements concerned, as `NAME[label]`. It may be empty.
        message: What is wrong, in words for the user.
    """

    kind: str
    names: list[str]
    message: str


def from_verdict(
    verdict: Verdict, layout: Layout, status: np.ndarray, caveats: list[Caveat], interrupted: bool
) -> list[Problem]:
    """With what the checks have found, which takes the place of vaguer advice about the same thing."""
    problems = []
    if verdict.failure and interrupted:
        problems.append(Problem("interrupted", [], verdict.failure))
    elif verdict.failure and not any(caveat.kind == "not_converged" for caveat in caveats):
        problems.append(Problem("not_converged", [], verdict.failure))

    def add(kind: str, mask: np.ndarray, one: str, several: str) -> None:
        if names := [layout.names[i] for i in np.flatnonzero(mask)]:
            problems.append(Problem(kind, names, (one if len(names) == 1 else several).format(listing(names))))

    undetermined = status == "undetermined"
    if undetermined.any():
        assert verdict.findings is not None
        stepped = undetermined & np.isin(layout.names, [n for c in caveats if c.kind == "step" for n in c.names])
        unused = undetermined & ~stepped & verdict.transform.elements(verdict.findings.unused)
        running = undetermined & ~stepped & verdict.transform.elements(verdict.findings.runs_off)
        add(
            "undetermined",
            unused,
            "{} is unused: it has no effect on the objective. Use it, fix it or remove it.",
            "{} are unused: they have no effect on the objective. Use them, fix them or remove them.",
        )
        add(
            "undetermined",
            running,
            "{} runs off: the objective levels out with no minimum, so the value is only where the search stopped. "
            "Fix it, or give it a prior or a tighter bound.",
            "{} run off: the objective levels out with no minimum, so the values are only where the search stopped. "
            "Fix one, or give it a prior or a tighter bound.",
        )
        add(
            "undetermined",
            stepped,
            "{} has no slope between its steps, so the search cannot estimate it.",
            "{} have no slope between their steps, so the search cannot estimate them.",
        )
        for group in _flat_groups(verdict, undetermined & ~unused & ~running & ~stepped):
            add(
                "undetermined",
                group,
                "The objective is flat in {} here, so the data do not determine it.",
                "The data do not tell {} apart: the objective is flat along a combination of them. "
                "Fix one, or centre their covariates.",
            )
    add(
        "at_bound",
        status == "at_bound",
        "{} is on a bound. It has no standard error, and the others are conditional on it.",
        "{} are on a bound. They have no standard errors, and the others are conditional on them.",
    )
    if verdict.on_kink is not None:
        advice = (
            "The estimates are a minimum, but there is no Hessian at a kink, and so no standard errors. "
            "Take intervals from profiles or a bootstrap. Smoothing the kink would give errors that are far too small."
        )
        cause = "The optimum lies on a kink in {}, such as abs, minimum or where makes. "
        add("kink", verdict.transform.elements(verdict.on_kink), cause + advice, cause + advice)
    return problems + [Problem(*caveat) for caveat in caveats]


def from_inner_solves(objective: ObjectiveFunction, verdict: Verdict) -> list[Problem]:
    """A search backs off from where the modes are not found. That matters only if it then gets no further."""
    failure = objective.latest_inner_failure()
    if not verdict.failure or failure is None or failure.evaluations_since > _NEAR_THE_END:
        return []
    message = f"Near where the search ended, the modes were not found: {failure.cause}"
    return [Problem("inner_solve", failure.names, message)]


def from_examiner(search: Search, verdict: Verdict, theta: np.ndarray) -> list[Problem]:
    """What the model itself finds at the estimates, and at a point that a failed search could not go to."""
    model = search.objective.compiled
    examiner = model.trace.declared.examiner
    if examiner is None or not np.isfinite(theta).all():
        return []
    problems = [Problem(doubt.kind, [], doubt.message) for doubt in examiner.doubts(theta, model.at(theta).value)]
    if verdict.failure and search.last_not_finite is not None:
        beyond = np.where(search.job.parameters.random, theta, search.last_not_finite)
        if cause := examiner.why_not_finite(beyond):
            problems.append(Problem("guard", [], f"The search met values where the objective is not finite.\n{cause}"))
    return problems


def from_likelihood(declared: Declarations) -> list[Problem]:
    """The figures are those of the 100 simulated stocks in docs/uncertainty.md."""
    if not declared.uses_robust_composition:
        return []
    message = (
        "RobustComposition gives biased estimates, and the standard errors do not allow for that. In simulations of "
        "the spatial model, spawning biomass was 3.5% too low, and its 95% intervals covered the truth about 5% of the "
        "time. ad.RobustMultinomial is robust without that bias: for the spatial model, --set composition=deviance."
    )
    return [Problem("biased_likelihood", [], message)]


def from_missing_hessian(verdict: Verdict) -> list[Problem]:
    if verdict.findings is not None or verdict.failure or verdict.on_kink is not None:
        return []
    return [Problem("no_hessian", [], "No Hessian was asked for: there are no errors, and no check of the minimum.")]


def from_reports(layout: Layout, values: np.ndarray) -> list[Problem]:
    names = [layout.names[i] for i in np.flatnonzero(~np.isfinite(values))]
    return [Problem("report", names, f"Reported values are not finite: {listing(names)}.")] if names else []


def from_slopeless_reports(layout: Layout, slopeless: np.ndarray) -> list[Problem]:
    names = [layout.names[i] for i in np.flatnonzero(slopeless)]
    message = (
        f"There is no standard error for {listing(names)}. It changes with the parameters, but its derivative is zero "
        "here, as that of a value picked from a grid is. Compute it smoothly, or take its interval from a bootstrap."
    )
    return [Problem("no_slope", names, message)] if names else []


def _flat_groups(verdict: Verdict, elements: np.ndarray) -> list[np.ndarray]:
    """Split the elements into sets that share no flat direction."""
    assert verdict.findings is not None
    if not elements.any():
        return []
    from scipy.sparse.csgraph import connected_components

    rows = verdict.transform.tangent(verdict.transform.x0, verdict.findings.directions.flat.T).T[elements]
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)  # a row of zeros stays one
    linked = is_undetermined((rows @ rows.T) ** 2, _LINKED)
    count, labels = connected_components(linked)
    positions = np.flatnonzero(elements)
    return [np.isin(np.arange(len(elements)), positions[labels == k]) for k in range(count)]
