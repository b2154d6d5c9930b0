"""Reports and expected observations on new data, with errors by the delta method."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from admbpy.errors import InputError, listing
from admbpy.objectives.job import Job
from admbpy.objectives.negative_indices import check_negative_indices
from admbpy.reading import Source
from admbpy.record.fit import FitRecord
from admbpy.record.problems import UNSOUND, Problem
from admbpy.record.result import ResultRecord
from admbpy.studies.linearised import Linearised, differ, statuses, sum_of_squares
from admbpy.studies.prediction import safeguards
from admbpy.studies.prediction.matching import Matched, positions_in, require_estimates
from admbpy.studies.prediction.readers import Filling, Noting, Place
from admbpy.studies.prediction.runs import Run, outputs_of_fit
from admbpy.studies.prediction.stacking import pairing
from admbpy.studies.prediction.stand_ins import Reliance, reliance
from admbpy.template.indexing import check_indices
from admbpy.template.loading import OPENER

_CHANGED = "The model function has changed since it was fitted. Undo the change, or fit it again."


class NewData:
    """The model on new data. It needs no estimates, so what is wrong with the data is found before a long fit."""

    def __init__(self, job: Job, source: Source) -> None:
        if hasattr(job.request.model.function, OPENER):
            raise InputError("A template cannot predict. Write it as a model file that reads its data with m.data.")
        self.job = job
        self._source = source
        self.fitted = Run(job, lambda: Noting(job.request.source.reader()))
        if self.fitted.table.layout.pairs != job.parameters.layout.pairs:
            raise InputError(_CHANGED)
        self.run = self.with_raised(())
        if not self.run.outputs:
            raise InputError("There is nothing to predict: the model has no m.observe or m.report line.")
        require_estimates(job.parameters.layout, self.run.table)
        trace = self.run.trace
        dropped = check_indices(trace.jaxpr, trace.constants, trace.filename)
        # What the fit has said already is not said again, but rows that are dropped leave gaps in the predictions.
        notices = [n for n in trace.declared.notices if n not in job.notices or n.kind == "dropped_rows"]
        self.problems = [Problem(notice.kind, [], notice.message) for notice in notices]
        self.problems += [Problem("index", [], message) for message in dropped]

    def with_raised(self, places: Collection[Place]) -> Run[Filling]:
        return Run(self.job, lambda: Filling(self._source.reader(), self.fitted.reader, places))


def predict(fit: FitRecord, new: NewData) -> ResultRecord:
    job, run = new.job, new.run
    around = Linearised(fit, job)
    matched, problems = _matched_and_checked(around, new)
    estimate = run.carrier.at(matched.theta).copy()
    unknown = reliance(run, new.with_raised, matched)
    estimate[unknown.elements] = np.nan
    se, status = _errors(around, matched, run, estimate)

    sizes = [item.size for item in run.outputs]
    table = pd.DataFrame(
        {
            "name": pd.Series(np.repeat([item.name for item in run.outputs], sizes), dtype=str),
            "label": pd.Series([label for item in run.outputs for label in item.labels], dtype=str),
            "estimate": estimate,
            "se": se,
            "status": pd.Series(status, dtype=str),
            "kind": pd.Series(np.repeat(run.kinds, sizes), dtype=str),
        }
    )
    negative = check_negative_indices(run.model, replace(run.table, start=matched.theta))
    problems = [*new.problems, *problems, *(Problem("index", [], message) for message in negative)]
    problems += _about_gaps(table, unknown, run.reader)
    problems += [problem for problem in fit.problems if problem.kind in UNSOUND]
    lines = ["The errors are those of the expected values, and leave out the scatter of observations around them."]
    unseen = [run.table.layout.names[i] for i in np.flatnonzero(matched.unseen)]
    if unseen:
        lines.append(f"The fitted data did not have {listing(unseen)}, which follow from their priors.")
    return ResultRecord("predict", "Predictions", {"unseen": unseen}, {"predictions": table}, problems, lines)


def _matched_and_checked(around: Linearised, new: NewData) -> tuple[Matched, list[Problem]]:
    job, fitted, run = new.job, new.fitted, new.run
    outputs = fitted.carrier.at(around.theta)
    if not safeguards.agree(outputs, outputs_of_fit(job, around.theta)):
        raise InputError(_CHANGED)
    old = fitted.by_name(outputs)
    paired = pairing(fitted.reader.answers, run.reader.answers, run.reader.filled)
    both = safeguards.stacked_run(job, fitted.reader, run.reader, paired) if paired.relation == "other" else None
    if both is not None and (positions_in(both.table.layout, run.table.layout) < 0).any():
        both = None
    if both is not None:
        require_estimates(job.parameters.layout, both.table)
    matched = Matched(around, both or run, run)

    of_priors = safeguards.check_priors(job, around.theta, fitted, both or run, matched.host_theta)
    alone = run.by_name(run.carrier.at(matched.theta))
    if paired.relation == "same":
        return matched, of_priors
    if paired.relation == "longer":
        return matched, safeguards.check_longer(old, alone) + of_priors
    if both is None:
        return matched, safeguards.unchecked(job, run)
    together = both.by_name(both.carrier.at(matched.host_theta))
    of_rows = safeguards.check_stacked(job, around.theta, paired, (fitted, run), (old, alone, together))
    return matched, of_rows + of_priors


def _errors(around: Linearised, matched: Matched, run: Run, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = len(estimate)
    if not around.has_errors:
        return np.full(size, np.nan), np.full(size, "free", object)
    changes = partial(run.carrier.changes, matched.theta, matched.moving())
    variance = sum_of_squares(changes(matched.determined()), size)
    flat_variance = sum_of_squares(changes(matched.flat()), size)
    on_free, on_bound = (
        differ(run.carrier.at(matched.at(moved)), run.carrier.at(matched.at(around.theta)))
        for moved in (around.moved_by_chance(), around.moved_off_bounds())
    )
    status = statuses(variance, flat_variance, on_free, on_bound)
    declared = run.trace.declared
    unwanted = [
        kind == "report" and item.name in declared.without_se for kind, item in zip(run.kinds, run.outputs, strict=True)
    ]
    has_error = (status == "free") & (variance > 0) & np.isfinite(estimate)
    has_error &= ~np.repeat(unwanted, [item.size for item in run.outputs])
    return np.where(has_error, np.sqrt(variance), np.nan), status


def _about_gaps(table: pd.DataFrame, unknown: Reliance, reader: Filling) -> list[Problem]:
    problems = []
    if names := unknown.names:
        absent = listing(f"'{column or key.name}'" for key, column in reader.filled)
        message = f"Values of {listing(names)} are left out, since they depend on what the new data lack: {absent}."
        problems.append(Problem("prediction", names, message))
    not_finite = ~np.isfinite(table["estimate"]) & ~unknown.elements
    if not_finite.any():
        names = list(dict.fromkeys(table["name"][not_finite]))
        message = (
            f"Values of {listing(names)} are not finite on the new data. A covariate may be missing or out of range, "
            "or a distribution may have no mean."
        )
        problems.append(Problem("prediction", names, message))
    return problems
