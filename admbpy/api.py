"""The entry points: ``fit``, ``objective``, ``load`` and ``compare``."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from admbpy.errors import FitWarning, InputError
from admbpy.frames import is_frame, is_series
from admbpy.objectives.job import Job, Request
from admbpy.progress import Display
from admbpy.reading import Notice, Source, Start, open_source, read_starts
from admbpy.record.assemble import Method, changed_objective, fit_job
from admbpy.record.fit import FitRecord
from admbpy.record.problems import ABOUT_ERRORS, ABOUT_INPUT, UNSOUND
from admbpy.report import store
from admbpy.results.comparison import Comparison
from admbpy.results.fit import Fit
from admbpy.results.objective import Objective
from admbpy.template.loading import OPENER, ModelFile, ModelLike, example, load_model
from admbpy.template.overrides import Earlier, Overrides

if TYPE_CHECKING:
    import pandas as pd

Names = str | Iterable[str] | None
FilePath = str | os.PathLike[str]
# In memory, a table is a DataFrame, a dict of columns, a list of rows or a structured array.
DataLike: TypeAlias = (
    "FilePath | pd.DataFrame | Mapping[str, object] | Sequence[Mapping[str, object]] | np.ndarray | None"
)
StartLike: TypeAlias = "FilePath | pd.DataFrame | pd.Series | Mapping[str, object] | Fit"


def fit(
    model: ModelLike,
    data: DataLike = None,
    robust: bool | None = None,
    *,
    start: StartLike | list[StartLike] | None = None,
    fix: Mapping[str, object] | Names = None,
    free: Names = None,
    options: Mapping[str, object] | None = None,
    device: str | None = None,
    last_phase: int | None = None,
    strict: bool = False,
    hessian: str = "auto",
    max_iterations: int | None = None,
    search: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Fit a model by maximum likelihood.

    A fit that is not sound comes back too, with a `FitWarning`, and so does one that Ctrl-C has interrupted. Look at
    `sound` and `problems` before you use the numbers.

    Args:
        model: A function of `m`, the path of a `.py` file that defines `model` or of an ADMB `.tpl`, or a
            built-in name.
        data: A file, a folder, a DataFrame, a dict, `"example:NAME"`, or None for a model that reads no data.
        robust: True or False swaps each observed distribution for its robust or standard form. None leaves the model as
            it is written.
        start: Starting values in place of the model's: a dict or Series by name, a start file or DataFrame, a saved
            fit's folder or a `Fit`. A list of those is applied in order.
        fix: `{name: value}`, or names to hold at their start. One element is `NAME[label]`.
        free: Names of parameters that the model holds fixed, to estimate them.
        options: Values for `m.option`, and `date_order`, `decimal` or `encoding` for ambiguous files.
        device: `"cpu"` or `"gpu"`. By default, JAX's first. A model marked with `ad.loops` runs only on the CPU.
        last_phase: Stop after this phase. By default, after the model's last.
        strict: Values left unread in a `.dat` are an error, not a warning.
        hessian: `"auto"` takes differences of the gradient where they are good to 1e-5, and otherwise the exact
            Hessian. `"exact"` always takes that, except with random effects. `"none"` gives no standard errors.
        max_iterations: For each phase. By default 3,000 and ten for each parameter.
        search: First run an evolution strategy, to look for the global minimum. It takes the place of the earlier
            phases.
        seed: For the random numbers of `search`.
        progress: Show a long fit's progress on standard error.

    Returns:
        The estimates, their standard errors and a verdict. Its methods give profiles and the other studies.

    Raises:
        InputError: The data, a start or another argument is at fault. The message gives the cause and the place.
        ModelError: The model function has a mistake. This is a kind of `InputError`.

    Examples:
        >>> import admbpy as ad
        >>> def model(m):
        ...     mean = m.param("mean", 0.0)
        ...     sd = m.param("sd", 1.0, lower=0)
        ...     m.observe("y", m.data("y"), ad.Normal(mean, sd))
        >>> fit = ad.fit(model, {"y": [1.2, 0.7, 2.1, 1.6]})
        >>> fit.sound, round(fit.estimates["mean"], 3), round(fit.se["mean"], 3)
        (True, 1.4, 0.257)
    """
    method = Method(hessian, max_iterations, search, seed)
    job = Job(request(model, data, robust, start, fix, free, options, device, last_phase, strict))
    with Display(progress) as display:
        record = fit_job(job, method, display.fitting if progress else None)
    _warn(problem.message for problem in record.problems if problem.kind in UNSOUND | ABOUT_INPUT | ABOUT_ERRORS)
    return Fit(record, job)


def objective(
    model: ModelLike,
    data: DataLike = None,
    robust: bool | None = None,
    *,
    start: StartLike | list[StartLike] | None = None,
    fix: Mapping[str, object] | Names = None,
    free: Names = None,
    options: Mapping[str, object] | None = None,
    device: str | None = None,
) -> Objective:
    """The objective with its exact derivatives, for another optimiser.

    Args:
        model: A function of `m`, the path of a `.py` file that defines `model` or of an ADMB `.tpl`, or a
            built-in name.
        data: A file, a folder, a DataFrame, a dict, `"example:NAME"`, or None for a model that reads no data.
        robust: True or False swaps each observed distribution for its robust or standard form. None leaves the model as
            it is written.
        start: Starting values in place of the model's: a dict or Series by name, a start file or DataFrame, a saved
            fit's folder or a `Fit`. A list of those is applied in order.
        fix: `{name: value}`, or names to hold at their start. One element is `NAME[label]`.
        free: Names of parameters that the model holds fixed, to estimate them.
        options: Values for `m.option`, and `date_order`, `decimal` or `encoding` for ambiguous files.
        device: `"cpu"` or `"gpu"`. By default, JAX's first. A model marked with `ad.loops` runs only on the CPU.

    Returns:
        The last phase's objective, as a function of one vector of free coordinates.

    Raises:
        InputError: The data, a start or another argument is at fault. The message gives the cause and the place.
        ModelError: The model function has a mistake. This is a kind of `InputError`.

    Examples:
        >>> import admbpy as ad
        >>> def model(m):
        ...     m.observe("y", [1.0, 2.0, 3.0, 6.0], ad.Normal(m.param("mean", 0.0), 2.0))
        >>> from scipy.optimize import minimize
        >>> f = ad.objective(model)
        >>> found = minimize(f.value, f.x0, jac=f.gradient, bounds=f.bounds)
        >>> round(f.parameters(found.x)["mean"], 3)
        3.0
    """
    job = Job(request(model, data, robust, start, fix, free, options, device))
    _warn(notice.message for notice in job.notices)
    return Objective(job)


def load(
    folder: str | os.PathLike[str], model: ModelLike | None = None, data: DataLike = None, *, device: str | None = None
) -> Fit:
    """Open a saved fit, with its studies. Without `model` that runs no model code.

    Args:
        folder: Where `Fit.save` or `--out` wrote the fit, or the path of its `fit.json`.
        model: The fit's model, in any form that `fit` takes. It is needed to make further studies, and to draw the
            model's own figures. The fit's options and fixed parameters are applied to it.
        data: The fit's data, to go with `model`.
        device: `"cpu"` or `"gpu"`, for further studies. By default, JAX's first.

    Returns:
        The fit as it was saved. Nothing is fitted again.

    Raises:
        InputError: There is no saved fit there, or it is damaged or in a newer format. Or `data` came without `model`,
            or the two do not give the fit's parameters and objective.

    Examples:
        >>> import admbpy as ad
        >>> def model(m):
        ...     m.observe("y", [1.0, 2.0, 3.0, 6.0], ad.Normal(m.param("mean", 0.0), 2.0))
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ad.fit(model).save(folder, report=False)
        ...     again = ad.load(folder)
        >>> round(again.estimates["mean"], 3)
        3.0
    """
    record, studies = store.load(folder)
    if model is None:
        if data is not None:
            raise InputError("Give the model with the data: ad.load(folder, model=..., data=...).")
        return Fit(record, None, studies)
    was = record.settings
    job = Job(
        request(
            model, data, was["robust"], Fit(record), was["fix"], was["free"], was["options"], device, was["last_phase"]
        )
    )
    if job.parameters.layout.names != record.parameters.layout.names:
        raise InputError(f"This model does not have the parameters of the fit in {folder}.")
    if (value := changed_objective(record, job)) is not None:
        raise InputError(
            f"The model or the data are not those of the fit in {folder}: "
            f"its objective was {record.objective:.10g}, and at its estimates these give {value:.10g}."
        )
    return Fit(record, job, studies)


def compare(**fits: Fit) -> Comparison:
    """Set fits side by side.

    Args:
        **fits: Two fits or more, under names of your choice. The others are measured from the first.

    Returns:
        Their estimates, AICs, likelihood-ratio tests and likely outliers.

    Raises:
        InputError: There are fewer than two, or one is not a `Fit`.

    Examples:
        >>> import admbpy as ad
        >>> def model(m):
        ...     m.observe("y", [1.0, 2.0, 3.0, 6.0], ad.Normal(m.param("mean", 0.0), 2.0))
        >>> both = ad.compare(free=ad.fit(model), zero=ad.fit(model, fix="mean"))
        >>> round(float(both.tests()["p_value"][0]), 4)
        0.0027
    """
    return Comparison(fits)


def request(
    model: ModelLike,
    data: DataLike = None,
    robust: bool | None = None,
    start: StartLike | list[StartLike] | None = None,
    fix: Mapping[str, object] | Names = None,
    free: Names = None,
    options: Mapping[str, object] | None = None,
    device: str | None = None,
    last_phase: int | None = None,
    strict: bool = False,
) -> Request:
    """Open the model, data and starts that the arguments name."""
    if robust not in (None, True, False):
        raise InputError(f"robust must be True, False or None, not {robust!r}.")
    options = dict(options or {})
    starts: list[StartLike] = []
    if start is not None:
        starts = start if isinstance(start, list) else [start]
    fixed = dict(fix) if isinstance(fix, Mapping) else dict.fromkeys(_names(fix))
    notices: list[Notice] = []
    overrides = Overrides([_start(item, options, notices) for item in starts], fixed, _names(free), notices)
    loaded = load_model(model)
    source = opened_for(loaded, data, options)
    # A saved fit is not among these files, since a fit may take the place of the one that it carries on from.
    paths = [Path(item).expanduser().absolute() for item in starts if isinstance(item, str | os.PathLike)]
    start_files = tuple(path for path in paths if not store.is_saved_fit(path))
    robust = None if robust is None else bool(robust)
    return Request(loaded, source, robust, options, overrides, device, last_phase, strict, start_files)


def opened_for(model: ModelFile, data: DataLike, options: Mapping[str, object], *, admb: bool = False) -> Source:
    """The data, opened as this model wants them."""
    opener = getattr(model.function, OPENER, None)
    return opened(data, options, admb=admb) if opener is None else opener(located(data), options, model)


def opened(data: DataLike, options: Mapping[str, object] | None, *, admb: bool = False) -> Source:
    """Example data keep the name that the user gave, not the path at which they are installed."""
    path = located(data)
    source = open_source(path, options, admb=admb)
    if path is not data:
        source.name = str(data)
    return source


def located(data: DataLike) -> DataLike:
    """``example:NAME`` stands for the example data of that name."""
    return example(data.removeprefix("example:")) if isinstance(data, str) and data.startswith("example:") else data


def _names(names: Names) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def _start(
    start: StartLike, options: Mapping[str, object], notices: list[Notice]
) -> Mapping[str, object] | list[Start]:
    if isinstance(start, str | os.PathLike):
        if not store.is_saved_fit(Path(start)):
            return read_starts(start, options, notices)
        return _estimates(store.load(start).fit)
    if is_frame(start):
        return read_starts(start, options, notices)
    if is_series(start):
        start = start.to_dict()
    if isinstance(start, Fit):
        return _estimates(start._record)
    if not isinstance(start, Mapping):
        raise InputError(f"start must be a dict, a start file or a fit, not {type(start).__name__}.")
    return start


def _estimates(record: FitRecord) -> Earlier:
    return Earlier(zip(record.parameters.layout.names, record.parameters.estimate.tolist(), strict=True))


def _warn(messages: Iterable[str]) -> None:
    """At the line that called the entry point."""
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)
