"""What ``admbpy run`` writes for a template: ADMB's files, and those that the template's own code writes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from admbpy.errors import InputError
from admbpy.objectives.job import Job
from admbpy.porting.library.files import files_to_write
from admbpy.porting.library.run import Exit
from admbpy.porting.running.examiner import TemplateExaminer
from admbpy.porting.running.execution import Execution
from admbpy.porting.running.plain import by_name, evaluate_at
from admbpy.record.fit import FitRecord
from admbpy.report import admb
from admbpy.template.mistakes import explained


def centred(job: Job, thetas: np.ndarray) -> np.ndarray:
    """With the dev vectors as the template sees them, which is how ADMB's files have them."""
    examiner = job.declared.examiner
    assert isinstance(examiner, TemplateExaminer)
    thetas = thetas.copy()
    for name, where in job.parameters.layout.slices.items():
        moves = admb.varied(job)[where]
        if examiner.program.parameters[name].kind.is_centred and moves.any():
            thetas[..., where] -= moves * thetas[..., where].sum(axis=-1, keepdims=True) / moves.sum()
    return thetas


class TemplateOutputs:
    """Runs the template on plain numbers, with its streams open.

    Attributes:
        files: What it has written, by path in the working folder. Nothing here touches the disk.
        warnings: What has gone wrong on the way.
    """

    def __init__(self, job: Job, screen: Callable[[str], object]) -> None:
        examiner = job.declared.examiner
        assert isinstance(examiner, TemplateExaminer)
        self.program = examiner.program
        self.files: dict[str, bytes] = {}
        self.warnings: list[str] = []
        self._job, self._examiner, self._screen = job, examiner, screen
        self._as_left: np.ndarray | None = None  # the parameters as an evaluation leaves them, which ADMB prints

    def labels(self) -> list[str]:
        """ADMB's name for each element. Each part of a vector of parameters has its own, such as ``q[2]``."""
        return [
            name + "".join(f"[{i}]" for i in index[: one.kind.own_axes])
            for name, one in self.program.parameters.items()
            for index in one.elements.indices.tolist()
        ]

    def par(self, fit: FitRecord) -> str:
        table, labels = self._job.parameters, self.labels()
        values = fit.parameters.estimate if self._as_left is None else self._as_left
        lines = [admb.par_heading(fit, self._job)]
        for name, one in sorted(self.program.parameters.items(), key=lambda item: item[1].kind.is_random):
            first, rank = table.layout.slices[name].start, one.kind.rank
            label = None
            for row in one.elements.runs(max(rank - 1, one.kind.own_axes)):
                if labels[first + row[0]] != label:
                    label = labels[first + row[0]]
                    lines.append(f"# {label}:")
                text = " ".join(admb.exact(value) for value in values[first + row].tolist())
                lines.append(text if rank == one.kind.own_axes else f" {text}")
        return "".join(f"{line}\n" for line in lines)

    def after_fit(self, fit: FitRecord) -> None:
        """In ADMB's order: an evaluation at the estimates, the report, one in sd_phase, and FINAL_SECTION."""
        table, theta = self._job.parameters, fit.parameters.estimate
        with self._surviving("The template's own files are not written"):
            execution = self._examiner.reached(theta, self._screen)
            with self._surviving("The evaluation at the estimates stopped early"):
                with execution.muted():  # ADMB's last evaluation is not its first, and finds what others left
                    evaluate_at(execution, table, theta)
                evaluate_at(execution, table, theta)
                self._as_left = np.concatenate([[], *execution.state(self.program.parameters).values()]).real
            execution.ledger.max_gradient = fit.max_gradient
            if table.random.any():
                execution.restore({self.program.objective: np.array([fit.objective], complex)})
            if execution.has("report_section"):
                with self._surviving("REPORT_SECTION stopped early"):
                    execution.report()
            if fit.parameter_root is not None:
                with self._surviving("The evaluation in sd_phase() stopped early"):
                    self._in_sd_phase(execution, fit)
            self._finish(execution)

    def _in_sd_phase(self, execution: Execution, fit: FitRecord) -> None:
        """Its output counts only if it asks for that phase. Otherwise it would write the same a second time."""
        with execution.muted(not self._examiner.asks_for_sd_phase):
            evaluate_at(execution, self._job.parameters, fit.parameters.estimate, is_sd_phase=True)
        is_constant = np.isin(fit.reports.status, ["fixed", "at_bound"])
        errors = np.where(is_constant, 0, fit.reports.se)
        execution.set_errors({name: errors[where] for name, where in fit.reports.layout.slices.items()})

    def mceval(self, thetas: np.ndarray) -> None:
        """As ADMB does, this goes straight to the last phase, and takes the draws as they are."""
        examiner, table = self._examiner, self._job.parameters
        with explained(self._job.request.model.filename):
            execution = self.program.started(examiner.schedule, self._screen)
        execution.enter(examiner.phase)
        execution.ledger.is_mceval_phase = True
        for number, theta in enumerate(thetas, 1):
            is_done = False
            with self._surviving(f"-mceval stopped at draw {number}"):
                execution.load(by_name(table, theta), execution.assigned_by_template())
                execution.evaluate()
                is_done = True
            if not is_done:
                break
        execution.ledger.is_mceval_phase = False
        self._finish(execution)

    def _finish(self, execution: Execution) -> None:
        with self._surviving("FINAL_SECTION stopped early"):
            execution.section("final_section")
        execution.run.read += self._job.request.inputs()
        self.files = files_to_write(execution.run)
        said = {notice.message for notice in self._job.notices}
        self.warnings += [warning for warning in execution.run.warnings if warning not in said]

    @contextmanager
    def _surviving(self, what: str) -> Iterator[None]:
        """A failure in code that only writes reports is a warning, and keeps what has been written."""
        try:
            with explained(self._job.request.model.filename):
                yield
        except InputError as error:
            if not (isinstance(error.__cause__, Exit) and error.__cause__.status == 0):
                self.warnings.append(f"{what}. {error}")
