"""Fit a job, and put together the record of what was found."""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, TypedDict

import numpy as np

from admbpy.checks.inspection import inspect_fit
from admbpy.errors import InputError, ModelError
from admbpy.fitting import delta
from admbpy.fitting.search import Progress, Search
from admbpy.fitting.threads import one_blas_thread
from admbpy.fitting.tolerances import FINAL_DECREMENT
from admbpy.fitting.verdict import Verdict, judge, without_hessian
from admbpy.objectives.graph import CHANGED
from admbpy.objectives.interface import FlatEffects, LaplaceSummary, ObjectiveFunction
from admbpy.objectives.job import Job
from admbpy.objectives.residuals import residual_table_on_demand
from admbpy.record import problems
from admbpy.record.fit import STRONG, CorrelatedPair, FitRecord, ObservedTerm, Origin, Settings
from admbpy.record.problems import Problem
from admbpy.record.quantities import Quantities, effects_of
from admbpy.template.declarations import Term
from admbpy.template.parameters import Parameters
from admbpy.version import __version__

HESSIANS = ("auto", "exact", "none")
_MOST_PAIRS = 1000  # of strongly correlated elements that are listed; a long series can have millions


@dataclass(frozen=True)
class Method:
    """How to fit, as opposed to what."""

    hessian: str = "auto"
    max_iterations: int | tuple[int, ...] | None = None
    search: bool = False
    seed: int = 0
    first_phase: int = 1
    tolerance: float = FINAL_DECREMENT

    def __post_init__(self) -> None:
        if self.hessian not in HESSIANS:
            raise InputError(f"hessian must be one of {', '.join(HESSIANS)}, not '{self.hessian}'.")
        if self.seed < 0:
            raise InputError(f"The seed cannot be negative, but it is {self.seed}.")
        if self.max_iterations is not None and np.min(self.max_iterations) < 0:
            raise InputError(f"The limit on iterations cannot be negative, but it is {self.max_iterations}.")


class _AllErrors(NamedTuple):
    parameters: delta.Errors
    reports: delta.Errors
    effects: delta.Errors


@one_blas_thread()
def fit_job(job: Job, method: Method, progress: Progress | None = None) -> FitRecord:
    """Search, judge the end of the search, and work out the errors. Ctrl-C gives the best point so far."""
    search = Search(job, job.parameters.start, progress, method.max_iterations, method.tolerance)
    began = job.clock.running()
    searched = None
    interrupted = False
    try:
        if method.search:
            from admbpy.fitting.evolution import evolve

            search.enter(job.last_phase)
            evolve(search, method.seed)
        search.through_phases(job.last_phase if method.search else method.first_phase)
        searched = job.clock.running()
        verdict = without_hessian(search) if method.hessian == "none" else judge(search, method.hessian == "exact")
        errors = _errors(verdict, search.objective)
        failed_solves = problems.from_inner_solves(search.objective, verdict)  # before the checks add their own
        caveats = inspect_fit(search, verdict, errors.parameters, errors.reports)
    except KeyboardInterrupt:
        if not np.isfinite(search.value):
            raise
        interrupted = True
        search.progress = None
        verdict = without_hessian(search, f"Interrupted in {search.stage}. These are the best values so far.")
        errors = _errors(verdict, search.objective)
        failed_solves, caveats = [], []
    ended = job.clock.running()
    searched = ended if searched is None else searched
    seconds = {"compile": job.clock.compiling, "optimise": searched - began, "hessian": ended - searched}
    found = problems.from_verdict(verdict, job.parameters.layout, errors.parameters.status, caveats, interrupted)
    return _record(search, verdict, errors, seconds, found + failed_solves)


def changed_objective(fit: FitRecord, job: Job) -> float | None:
    """The job's objective at the fit's estimates if that is not the fit's own, as when the model or data are others."""
    value = float(job.objective.at(fit.parameters.estimate).value)
    # Another processor rounds differently, and the modes of random effects are found only to a tolerance.
    return None if np.isclose(value, fit.objective, rtol=1e-9, atol=1e-6) else value


def check_code_unchanged(fit: FitRecord, job: Job) -> None:
    """Raise if a study would run other code than the fit did. Only running a callback shows what it computes."""
    graph = job.compiled.graph
    graph.check_unchanged()
    calls_host = graph.behaviour is not None and graph.behaviour.calls_host
    if calls_host and np.isfinite(fit.objective) and changed_objective(fit, job) is not None:
        raise ModelError(CHANGED)


def _errors(verdict: Verdict, objective: ObjectiveFunction) -> _AllErrors:
    reports = delta.report_errors(verdict, objective)
    reports = reports._replace(se=np.where(_wants_error(objective), reports.se, np.nan))
    return _AllErrors(delta.parameter_errors(verdict), reports, delta.effect_errors(verdict, objective))


def _wants_error(objective: ObjectiveFunction) -> np.ndarray:
    """All elements of the reports but those declared with ``se=False``."""
    wanted = np.ones(objective.reports.size, bool)
    for name in objective.compiled.trace.declared.without_se:
        wanted[objective.reports.slices[name]] = False
    return wanted


def _record(
    search: Search, verdict: Verdict, errors: _AllErrors, seconds: dict[str, float], of_verdict: list[Problem]
) -> FitRecord:
    job = search.job
    table = job.parameters
    objective = search.objective
    theta = objective.with_modes(search.theta)
    point = objective.at(theta)

    transform = search.transform(logarithmic=True)
    gradient = transform.chain_rule(transform.x0, theta, point.gradient)
    off_bounds = ~transform.on_bound & ~verdict.transform.elements(verdict.at_edge)[transform.leads]

    wants_error = _wants_error(objective) & np.isfinite(point.reports)
    report_se = np.where(wants_error, errors.reports.se, np.nan)
    slopeless = wants_error & (errors.reports.status == "free") & np.isnan(report_se)

    has_error = np.isfinite(errors.parameters.se)
    root = np.zeros((0, 0)) if errors.parameters.root is None else errors.parameters.root[has_error]
    covariance = root @ root.T
    names = [table.layout.names[i] for i in np.flatnonzero(has_error)]

    found = [Problem(notice.kind, [], notice.message) for notice in job.notices]
    if job.long_loop is not None:
        found.append(Problem("long_loop", [], job.long_loop))
    found += of_verdict
    found += problems.from_examiner(search, verdict, theta)
    found += problems.from_likelihood(job.declared)
    found += problems.from_missing_hessian(verdict)
    found += problems.from_reports(objective.reports, point.reports)
    if errors.parameters.root is not None:
        found += problems.from_slopeless_reports(objective.reports, slopeless)
    return FitRecord(
        objective=float(point.value),
        converged=verdict.failure is None,
        n_parameters=transform.size,
        n_observations=sum(term.count for term in job.declared.terms if term.kind == "observe"),
        max_gradient=float(abs(gradient[off_bounds]).max(initial=0)),
        components=dict(zip(objective.components, point.components.tolist(), strict=True)),
        problems=found,
        seconds=seconds,
        settings=_settings(job, verdict, theta),
        parameters=Quantities(table.layout, theta, errors.parameters.se, errors.parameters.status),
        effects=effects_of(table, theta, errors.effects.se, errors.effects.status),
        reports=Quantities(objective.reports, point.reports, report_se, errors.reports.status),
        covariance=covariance,
        strong_correlations=_strong_correlations(covariance, names, _bound_to(table, has_error)[has_error]),
        origin=cache(partial(_origin, job)),
        residual_table=residual_table_on_demand(objective.compiled, theta),
        parameter_root=errors.parameters.root,
        effect_root=errors.effects.root,
        report_root=errors.reports.root,
    )


def _bound_to(table: Parameters, has_error: np.ndarray) -> np.ndarray:
    """For each element, the one that it moves with exactly: shared elements do, and so do two that have a fixed sum."""
    bound_to = table.lead.copy()
    for group in (*table.zero_sums, *table.unit_sums):
        members = group[has_error[group]]
        if len(members) == 2:
            bound_to[members] = members[0]
    return bound_to


def _strong_correlations(covariance: np.ndarray, names: list[str], bound_to: np.ndarray) -> list[CorrelatedPair]:
    """The pairs above STRONG, strongest first. Elements with the same ``bound_to`` are one by construction."""
    first = np.sort(np.unique(bound_to, return_index=True)[1])
    sd = np.sqrt(np.diag(covariance))[first]
    r = np.triu(covariance[first][:, first] / np.outer(sd, sd), 1)
    rows, columns = np.nonzero(abs(r) >= STRONG)
    order = np.argsort(-abs(r[rows, columns]), kind="stable")[:_MOST_PAIRS]
    return [
        CorrelatedPair(names=[names[first[i]], names[first[j]]], correlation=float(np.clip(r[i, j], -1, 1)))
        for i, j in zip(rows[order], columns[order], strict=True)
    ]


class _LaplaceSetting(TypedDict, total=False):
    laplace: LaplaceSummary
    flat_effects: FlatEffects


def _laplace_settings(job: Job, theta: np.ndarray) -> _LaplaceSetting:
    summary = job.objective.laplace_summary()
    if summary is None:
        return {}
    from admbpy.objectives.laplace.flat import flat_effects  # the Laplace code loads only when it is used

    flat = flat_effects(job.compiled, job.parameters, theta)
    return {"laplace": summary} if flat is None else {"laplace": summary, "flat_effects": flat}


def _settings(job: Job, verdict: Verdict, theta: np.ndarray) -> Settings:
    request = job.request
    observed = {term.entry.name: term for term in job.declared.terms if term.kind == "observe"}
    return {
        "model": request.model.name,
        "data": request.source.name,
        "robust": request.robust,
        "options": {**request.options, **job.declared.options},
        "fix": list(request.overrides.fix),
        "free": list(request.overrides.free),
        "last_phase": job.last_phase,
        "hessian": _hessian_used(verdict),
        "device": job.device.platform,
        "notes": list(job.declared.notes),
        **_laplace_settings(job, theta),
        "mean_weight": _mean_weight(job.declared.terms),
        "terms": [
            ObservedTerm(name=name, written=term.written, fitted=term.fitted, normalised=term.normalised)
            for name, term in observed.items()
        ],
    }


def _hessian_used(verdict: Verdict) -> str:
    if verdict.findings is None:
        return "none"
    return "exact" if verdict.findings.curvature.error is None else "differences"


def _mean_weight(terms: list[Term]) -> float:
    known = [term for term in terms if term.kind == "observe" and term.count and term.weight is not None]
    total = sum(term.count for term in known)
    return float(sum(term.count * term.weights.mean() for term in known) / total) if total else 1.0


def _origin(job: Job) -> Origin:
    import platform
    from importlib import import_module

    versions = {"python": platform.python_version(), "admbpy": __version__}
    versions |= {package: import_module(package).__version__ for package in ("jax", "jaxlib", "numpy", "pandas")}
    return {
        "versions": versions,
        "model_sha256": job.request.model.digest(),
        "data_sha256": job.request.source.digest(),
    }
