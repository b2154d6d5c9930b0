"""ADMB's output files, laid out as version 13 writes them."""

from collections.abc import Callable

import numpy as np

from admbpy.objectives.job import Job
from admbpy.record.fit import FitRecord
from admbpy.template.parameters import Parameters

_MOST_CORRELATED = 5000  # rows of a .cor; beyond that it has the parameters alone
_INDEPENDENT = 1e-9  # a smaller pivot is that of a parameter that follows from the others
_MOST_WITHOUT_SCIPY = 400  # parameters: up to here, a QR factorisation in NumPy takes less time than importing SciPy


def exact(value: float) -> str:
    """ADMB's twelve figures where they are enough to give the same number back."""
    text = f"{value:#.12g}"
    return text if float(text) == value else repr(value)


def _lines(values: float | np.ndarray, number: Callable[[float], str]) -> list[str]:
    if isinstance(values, float):
        return [number(values)]
    rows = values.reshape(-1, values.shape[-1]).tolist() if values.size else []
    return ["".join(f" {number(x)}" for x in row) for row in rows]


def _word(name: str) -> str:
    return "_".join(name.split())


def in_admb_order(table: Parameters) -> np.ndarray:
    """The positions of all elements, with the random effects last, which is where ADMB makes a template put them."""
    return np.argsort(table.effects, kind="stable")


def varied(job: Job) -> np.ndarray:
    """The elements that are estimated or integrated out, as a mask."""
    return job.parameters.active(job.last_phase) | job.parameters.random


def _labels(job: Job) -> list[str]:
    """The name that each element goes by, in the .par and the .std alike.

    Readers take an array that the .std names to be there in full. So the elements of one that is partly fixed are
    named one by one, counting from 1, as those of ADMB's ``init_number_vector`` are.
    """
    layout = job.parameters.layout
    moving = varied(job)
    labels = []
    for name, item in layout.entries.items():
        own = moving[layout.slices[name]]
        if own.any() and not own.all():
            labels += [_word(name) + "".join(f"[{i + 1}]" for i in index) for index in np.ndindex(item.shape)]
        else:
            labels += [_word(name)] * item.size
    return labels


def par_heading(fit: FitRecord, job: Job) -> str:
    """The count is that of the parameters' rows in the .std and .cor, by which readers tell them from the rest."""
    count = job.parameters.active(job.last_phase).sum()
    return (
        f"# Number of parameters = {count} Objective function value = {fit.objective:#.15g}  "
        f"Maximum gradient component = {fit.max_gradient:#.15g}"
    )


def par(fit: FitRecord, job: Job) -> str:
    layout, estimate = fit.parameters.layout, fit.parameters.estimate
    lines = [par_heading(fit, job)]
    labels = _labels(job)
    arrays = layout.split(estimate)
    for i in in_admb_order(job.parameters):
        name = layout.pairs[i][0]
        if labels[i] != _word(name):
            lines += [f"# {labels[i]}:", exact(float(estimate[i]))]
        elif i == layout.slices[name].start:
            lines += [f"# {labels[i]}:", *_lines(arrays[name], exact)]
    return "".join(f"{line}\n" for line in lines)


def rep(fit: FitRecord) -> str:
    lines = []
    for name, values in fit.reports.layout.split(fit.reports.estimate).items():
        lines += [_word(name), *_lines(values, "{:.12g}".format)]
    return "".join(f"{line}\n" for line in lines)


def _with_effects(fit: FitRecord, job: Job, root: np.ndarray, reported: np.ndarray) -> np.ndarray:
    """The rows for effects and reports, and further columns for what they vary by given the fixed parameters."""
    assert fit.effect_root is not None
    passed_on = [root, fit.effect_root, *([] if fit.report_root is None else [fit.report_root[reported]])]
    own = job.objective.conditional_root(fit.parameters.estimate, np.flatnonzero(reported))
    return np.hstack([np.vstack(passed_on), np.pad(own, ((len(root), 0), (0, 0)))])


class Errors:
    """The rows of a .std: the estimated parameters, any random effects, then the reports that have errors.

    So that no row moves, one on a bound stays, with an error of 0, and an undetermined one has nan.
    """

    def __init__(self, fit: FitRecord, job: Job, labels: list[str] | None = None) -> None:
        """``labels`` has the name of each element, if the model has its own rule for those."""
        assert fit.parameter_root is not None
        estimated = job.parameters.active(job.last_phase)
        skipped = job.declared.without_se
        reported = np.array([name not in skipped for name, _ in fit.reports.layout.pairs], dtype=bool)
        self.count = int(estimated.sum())
        parts = [(fit.parameters, estimated), (fit.effects, fit.effects.status != "fixed"), (fit.reports, reported)]
        labels, moving = labels or _labels(job), varied(job)
        self.names = [labels[i] for i in in_admb_order(job.parameters) if moving[i]]
        self.names += [_word(fit.reports.layout.pairs[i][0]) for i in np.flatnonzero(reported)]
        self.values = np.concatenate([part.estimate[rows] for part, rows in parts])
        status = np.concatenate([part.status[rows] for part, rows in parts])
        se = np.concatenate([part.se[rows] for part, rows in parts])
        self.se = np.where((status == "at_bound") | (status == "fixed"), 0, se)
        root = fit.parameter_root[estimated]
        if len(self.names) <= _MOST_CORRELATED and fit.effect_root is not None:
            root = _with_effects(fit, job, root, reported)
        elif len(self.names) <= _MOST_CORRELATED and fit.report_root is not None:
            root = np.vstack([root, fit.report_root[reported]])
        self.root = root * np.sign(self.se[: len(root), None])

    def _rows(self, gap: int) -> list[str]:
        width = max(map(len, self.names), default=0)
        rows = zip(self.names, self.values, self.se, strict=True)
        header = f" index   {'name':<{max(width, 5) + gap}}value      std.dev"
        return [header, *(f"{i:6d}   {name:<{width}} {x:11.4e} {se:10.4e}" for i, (name, x, se) in enumerate(rows, 1))]

    def std(self) -> str:
        return "\n".join(self._rows(2)) + "\n"

    def cor(self) -> str:
        n = len(self.root)
        unit = self.root / np.where(self.se[:n] == 0, 1, self.se[:n])[:, None]
        r = unit @ unit.T
        np.fill_diagonal(r, 1)
        header, *rows = self._rows(3)
        lines = [
            f" The logarithm of the determinant of the hessian = {self._log_determinant():.6g}",
            header + "".join(f"{i + 1:8d}" for i in range(n)) + "   ",
        ]
        for i in range(n):
            cells = (f" {round(x, 4) + 0.0:7.4f}" for x in r[i, : i + 1].tolist())  # adding zero turns -0 into 0
            lines.append(f"{rows[i]} " + "".join(cells))
        return "\n".join(lines) + "\n"

    def _log_determinant(self) -> float:
        """On the natural scale, over a set of parameters of which none follows from the others."""
        known = self.se[: self.count] > 0
        if not known.any():
            return 0.0
        se = self.se[: self.count][known]
        pivots, order = _pivots(self.root[: self.count][known] / se[:, None])
        conditional_se = pivots * se[order[: len(pivots)]]
        return -2 * float(np.log(conditional_se[pivots > _INDEPENDENT]).sum())

    def cov(self) -> bytes:
        """The covariance is on the natural scale, so every factor that leads there is 1."""
        root = self.root[: self.count]
        parts = [
            (self.count, "<i4"),
            (root @ root.T, "<f8"),
            (0, "<i4"),  # ADMB's flag for its kind of bounding function
            (np.ones(self.count), "<f8"),  # the factors
        ]
        return b"".join(np.asarray(values, dtype).tobytes() for values, dtype in parts)


def _pivots(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """QR with pivoting: the length of each row's part that is at right angles to those before it, and their order.

    The row with the longest such part is always taken next, so those that follow from others come last.
    """
    if len(rows) > _MOST_WITHOUT_SCIPY:
        from scipy.linalg import qr

        triangle, order = qr(rows.T, mode="r", pivoting=True)
        return abs(np.diag(triangle)), order
    rows = rows.copy()
    order = np.arange(len(rows))
    pivots = np.zeros(min(rows.shape))
    for k in range(len(pivots)):  # modified Gram-Schmidt
        longest = k + int(np.argmax(np.einsum("ij,ij->i", rows[k:], rows[k:])))
        rows[[k, longest]] = rows[[longest, k]]
        order[[k, longest]] = order[[longest, k]]
        pivots[k] = np.linalg.norm(rows[k])
        if pivots[k] <= _INDEPENDENT:
            break
        direction = rows[k] / pivots[k]
        rows[k + 1 :] -= np.outer(rows[k + 1 :] @ direction, direction)
    return pivots, order
