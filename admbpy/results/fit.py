"""``Fit``: the public front of a fit's record. It computes nothing, and hands over to the layers below."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from admbpy.errors import FitWarning, InputError
from admbpy.objectives.job import Job
from admbpy.reading import open_source
from admbpy.record import derived
from admbpy.record.assemble import check_code_unchanged
from admbpy.record.fit import FitRecord
from admbpy.record.problems import Problem
from admbpy.record.result import ResultRecord
from admbpy.report import saving, store
from admbpy.results.result import Result, record_of, result_from
from admbpy.template.loading import example

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client
    from matplotlib.figure import Figure
    from xarray import DataTree

    from admbpy.report.figures.canvas import Drawing


class Running(TypedDict, total=False):
    """How a study is run, which changes no result. The docstring of each study explains the keywords."""

    scheduler: Client | str | None
    out: str | os.PathLike[str] | None
    chunk: int | None
    report: bool
    progress: bool


class Fit:
    """Estimates, standard errors and a verdict. Made by `ad.fit` and `ad.load`; `print` it for a summary.

    A *study* is further work on the fit, such as `profile` or `bootstrap`. Each is kept in `studies`, and gives a
    `FitWarning` for each of its problems. Studies need the model and its data, so give those to `ad.load` too.

    Examples:
        >>> import admbpy as ad
        >>> def model(m):
        ...     m.observe("y", [1.0, 2.0, 3.0, 6.0], ad.Normal(m.param("mean", 0.0), 2.0))
        >>> fit = ad.fit(model)
        >>> round(fit.estimates["mean"], 3), round(fit.se["mean"], 3), fit.problems
        (3.0, 1.0, [])
    """

    def __init__(self, record: FitRecord, job: Job | None = None, studies: store.Studies | None = None) -> None:
        self._record = record
        self._job = job
        self._studies = {key: result_from(study) for key, study in (studies or {}).items()}

    # What the fit found.

    @property
    def objective(self) -> float:
        """The value that was minimised: the negative log likelihood, with any priors and penalties."""
        return self._record.objective

    @property
    def converged(self) -> bool:
        """Whether the search ended at a minimum. If not, there are no standard errors, and `problems` says why."""
        return self._record.converged

    @property
    def n_parameters(self) -> int:
        """How many values were estimated. Random effects and elements that follow from others do not count."""
        return self._record.n_parameters

    @property
    def n_observations(self) -> int:
        """How many observations the `m.observe` lines have, without the missing ones."""
        return self._record.n_observations

    @property
    def max_gradient(self) -> float:
        """The largest slope off the bounds, with parameters of one sign on the log scale."""
        return self._record.max_gradient

    @property
    def components(self) -> dict[str, float]:
        """The parts of the objective, by the names of its terms. They sum to `objective`."""
        return self._record.components

    @property
    def problems(self) -> list[Problem]:
        """Whatever needs a second look, in the input or in the result. Empty if nothing does."""
        return self._record.problems

    @property
    def seconds(self) -> dict[str, float]:
        """The time that was taken to `compile`, to `optimise` and for the `hessian`."""
        return self._record.seconds

    @property
    def studies(self) -> dict[str, Result]:
        """The result of each study that was made, under a key such as `"profile K"`. They are saved with the fit."""
        return self._studies

    @property
    def sound(self) -> bool:
        """Whether it converged with every parameter determined: exit status 0 on the command line."""
        return derived.is_sound(self._record)

    @cached_property
    def estimates(self) -> dict[str, Any]:
        """A float or an array of the declared shape for each parameter, random effect and report."""
        parts = derived.by_kind(self._record).values()
        return {name: value for part in parts for name, value in part.layout.split(part.estimate).items()}

    @cached_property
    def se(self) -> dict[str, Any]:
        """Standard errors, shaped as the estimates are. NaN unless the status is `free`."""
        parts = derived.by_kind(self._record).values()
        return {name: value for part in parts for name, value in part.layout.split(part.se).items()}

    @property
    def aic(self) -> float:
        """Akaike's criterion: `2 * objective + 2 * n_parameters`."""
        return derived.aic(self._record)

    @property
    def bic(self) -> float:
        """`2 * objective + n_parameters * log(n_observations)`. NaN for a model with no `m.observe`."""
        return derived.bic(self._record)

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the parameter elements that have a standard error, on their natural scale, labelled `NAME[label]`."""
        return derived.covariance(self._record)

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations of the same elements as `covariance`."""
        return derived.correlation(self._record)

    def summary(self) -> pd.DataFrame:
        """Every estimate in one table.

        Returns:
            A row for each element of each parameter, random effect and report. The columns are `name`, `label`,
            `estimate`, `se`, `status` (`free`, `fixed`, `at_bound` or `undetermined`) and `kind` (`parameter`, `random`
            or `report`).
        """
        return derived.summary(self._record)

    def residuals(self, seed: int = 0) -> pd.DataFrame:
        """Each observation beside what the model expects of it.

        With random effects these are at the modes, and so too small. Use `one_step_residuals` to judge such a model.

        Args:
            seed: For the quantile residuals of discrete data, which are randomised.

        Returns:
            A row for each observation, or cell of a composition, that is not missing. The columns are `term`, `label`,
            `observed`, `expected`, `residual` (their difference), `pearson` (that over its standard deviation),
            `quantile` (standard normal if the model is right) and `outlier_probability` (NaN unless the distribution
            gives one).
        """
        return derived.residuals(self._record, seed)

    # The fitted model elsewhere. These need the model and its data.

    def predict(self, data: pd.DataFrame | Mapping[str, object] | str | os.PathLike[str]) -> pd.DataFrame:
        """The reports and the expected observations on new data, with their errors.

        Parameters and random effects are matched by label. An effect that the fit did not have gets the mean and spread
        of its prior, given those that it had. The errors leave out the scatter of observations around their means.

        Args:
            data: In any form that `ad.fit` takes. They need no response column, and one that they have informs nothing.

        Returns:
            A table with the columns of `summary`. `kind` is `report`, or `expected` for the mean of each observation.

        Raises:
            InputError: The data lack what the predictions need, or need a parameter that was not estimated; the model
                centres or numbers by whatever data it is given (see `m.remember`); or the fit was loaded without its
                model.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     m.observe("y", m.data("y"), ad.Normal(m.param("slope", 0.0) * m.data("x"), 1.0))
            >>> fit = ad.fit(model, {"x": [3, 4], "y": [6, 8]})
            >>> fit.predict({"x": [10]})[["estimate", "se"]].round(3).to_numpy().tolist()
            [[20.0, 2.0]]
        """
        from admbpy.studies.prediction.predict import NewData, predict

        job = self._live()
        is_example = isinstance(data, str) and data.startswith("example:")
        located = example(str(data).removeprefix("example:")) if is_example else data
        found = predict(self._record, NewData(job, open_source(located, job.request.options)))
        for problem in found.problems:
            warnings.warn(problem.message, FitWarning, stacklevel=2)
        return found.tables["predictions"]

    def evaluate(self, values: Mapping[str, object] | None = None) -> dict[str, Any]:
        """Run the model at other parameter values, without fitting.

        Args:
            values: By `NAME` or `NAME[label]`, as `fix=` takes them. Other parameters keep their estimates, except as a
                sum requires. Random effects that are given are held, and the others are integrated out.

        Returns:
            A dict of the `objective`; its `components`; and the `parameters` (with the random effects at their modes)
            and `reports`, each by name and in its declared shape.

        Raises:
            InputError: A name is unknown, a value has the wrong shape or is out of bounds, or the fit was loaded
                without its model.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     mean = m.param("mean", 0.0)
            ...     m.observe("y", [1.0, 2.0, 3.0, 6.0], ad.Normal(mean, 2.0))
            ...     m.report("total", 10 * mean)
            >>> fit = ad.fit(model)
            >>> there = fit.evaluate({"mean": 5.0})
            >>> round(there["objective"] - fit.objective, 3), there["reports"]
            (2.0, {'total': 50.0})
        """
        from admbpy.studies.elsewhere import evaluate

        return evaluate(self._record, self._live(), {} if values is None else dict(values))

    def joint_covariance(self, names: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The covariance of any parameters, random effects and reports together, by the delta method.

        Args:
            names: Each as `NAME` or `NAME[label]`. By default, all the rows of `summary`.

        Returns:
            A square table in the order of `names`, labelled `NAME[label]`. The row of an element that is fixed or on a
            bound is 0, and that of one which is undetermined or has no slope is NaN.

        Raises:
            InputError: A name is unknown, the fit has no standard errors, or it was loaded without its model.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     mean = m.param("mean", 0.0)
            ...     m.observe("y", [1.0, 2.0, 3.0, 6.0], ad.Normal(mean, 2.0))
            ...     m.report("total", 10 * mean)
            >>> ad.fit(model).joint_covariance(["mean", "total"]).round(3).to_numpy().tolist()
            [[1.0, 10.0], [10.0, 100.0]]
        """
        from admbpy.studies.elsewhere import joint_covariance

        return joint_covariance(self._record, self._live(), [names] if isinstance(names, str) else names)

    # Studies, which need the model and its data.

    def simulate(self, n: int | None = None, *, seed: int = 0) -> dict[str, np.ndarray]:
        """Draw new observations from the model at the estimates, with new random effects if it has any.

        Args:
            n: How many data sets, along a first axis. None gives one, without that axis.
            seed: For the random numbers. The same seed gives the same data.

        Returns:
            An array for each `m.observe` name. An observation that is missing in the data is NaN.

        Raises:
            InputError: The model has no `m.observe` line, or one that cannot be simulated; `n` is below 1 or `seed` is
                negative; or the fit was loaded without its model.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     m.observe("y", [1.0, 2.0, 3.0, 6.0], ad.Normal(m.param("mean", 0.0), 2.0))
            >>> ad.fit(model).simulate(10)["y"].shape
            (10, 4)
        """
        from admbpy.studies.simulation import simulate

        return simulate(self._live(), self._record.parameters.estimate, n, seed)

    def profile(
        self,
        name: str,
        level: float = 0.95,
        *,
        points: int = 20,
        values: Sequence[float] | None = None,
        **run: Unpack[Running],
    ) -> Result:
        """The likelihood profile of a parameter or report, and its confidence interval.

        Args:
            name: One element, as `NAME` or `NAME[label]`.
            level: Of the interval, between 0 and 1.
            points: About how many the curve has.
            values: Further values at which the curve gets a point.

        Keyword Args:
            scheduler (Client | str): A Dask client, or a scheduler's address, to run the refits there.
            out (str | PathLike): A folder to save the fit in. Finished work is kept there, so a stopped study resumes.
            chunk (int): It has no effect on this study.
            report (bool): Whether `out` gets `report.html` too. True by default.
            progress (bool): Show a long study's progress on standard error. True by default.

        Returns:
            The result, which is also `studies["profile NAME"]`.

            - `lower`, `upper`: the limits, or None where there is none.
            - `lower_status`, `upper_status`: `found`, `bound`, `levels_off`, `better_optimum` or `failed`.
            - `name`, `estimate`, `se`, `level`: what was profiled.
            - `curve`: a table of `value`, `objective`, `delta` (the rise above the fit's) and `status`.
            - `components`: a table of that rise in each component of the objective.
            - `better`: a table of the parameters at a lower objective than the fit's, only if one was found.

        Raises:
            InputError: `name` is unknown, fixed or has several elements; an argument is out of range; or the fit was
                loaded without its model.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     m.observe("y", [1.0, 2.0, 3.0, 6.0], ad.Normal(m.param("mean", 0.0), 2.0))
            >>> profile = ad.fit(model).profile("mean")
            >>> round(profile.lower, 2), round(profile.upper, 2)
            (1.04, 4.96)
        """
        from admbpy.studies.profiles import profile

        return add_study(self, f"profile {name}", profile, run, name, level, points, values)

    def contour(self, x: str, y: str, level: float = 0.95, *, points: int = 40, **run: Unpack[Running]) -> Result:
        """The outline of the joint likelihood-ratio region of two parameters or reports.

        Args:
            x: One element, as `NAME` or `NAME[label]`.
            y: Another.
            level: Of the region, between 0 and 1.
            points: About how many the outline has; 6 or more.

        Keyword Args:
            scheduler (Client | str): A Dask client, or a scheduler's address, to run the refits there.
            out (str | PathLike): A folder to save the fit in. Finished work is kept there, so a stopped study resumes.
            chunk (int): It has no effect on this study.
            report (bool): Whether `out` gets `report.html` too. True by default.
            progress (bool): Show a long study's progress on standard error. True by default.

        Returns:
            The result, which is also `studies["contour X Y"]`.

            - `outline`: a table of `x`, `y` and `status`, in order around the region.
            - `x`, `y`, `x_estimate`, `y_estimate`, `level`: the two names, their estimates and the level.
            - `better`: a table of the parameters at a lower objective than the fit's, only if one was found. The
              outline is then empty.

        Raises:
            InputError: A name is unknown, fixed or has several elements; the two are one quantity; an argument is out
                of range; or the fit was loaded without its model.
        """
        from admbpy.studies.contours import contour

        return add_study(self, f"contour {x} {y}", contour, run, x, y, level, points)

    def bootstrap(
        self, n: int = 1000, *, resample: bool = False, level: float = 0.95, seed: int = 0, **run: Unpack[Running]
    ) -> Result:
        """Refit new data sets, for percentile intervals.

        Args:
            n: How many data sets.
            resample: Draw each term's observations with replacement, which suits only independent ones. By default they
                are simulated from the fit.
            level: Of the intervals, between 0 and 1.
            seed: For the random numbers. The same seed gives the same data sets.

        Keyword Args:
            scheduler (Client | str): A Dask client, or a scheduler's address, to run the refits there.
            out (str | PathLike): A folder to save the fit in. Finished work is kept there, so a stopped study resumes.
            chunk (int): How many refits are done at a time. It changes no result.
            report (bool): Whether `out` gets `report.html` too. True by default.
            progress (bool): Show a long study's progress on standard error. True by default.

        Returns:
            The result, which is also `studies["bootstrap"]` or `studies["bootstrap resample"]`.

            - `summary`: a table of each quantity's `name`, `label`, `estimate` and `se`, and the refits' `mean`, `sd`,
              `median`, `lower`, `upper` and `n_undetermined`.
            - `replicates`: a table of each refit's `replicate`, `status`, `objective` and estimates.
            - `n`, `n_not_converged`, `n_undetermined`: counts of refits. One that did not converge is in no statistic.
            - `method` (`parametric` or `resample`), `level`, `seed`.

        Raises:
            InputError: The model has no `m.observe` line, or one that cannot be simulated; `resample` was asked for
                with random effects; an argument is out of range; or the fit was loaded without its model.

        Examples:
            >>> import admbpy as ad
            >>> def model(m):
            ...     m.observe("y", [1.0, 2.0, 3.0, 6.0], ad.Normal(m.param("mean", 0.0), 2.0))
            >>> result = ad.fit(model).bootstrap(20)
            >>> result.n_not_converged, list(result.replicates.columns)
            (0, ['replicate', 'status', 'objective', 'mean'])
        """
        from admbpy.studies.bootstrap import bootstrap

        return add_study(
            self, "bootstrap resample" if resample else "bootstrap", bootstrap, run, n, resample, level, seed
        )

    def simtest(
        self,
        n: int = 200,
        *,
        truth: Mapping[str, object] | None = None,
        outliers: float = 0.0,
        outlier_size: float = 5.0,
        refit: str = "same",
        profile: str | Sequence[str] = (),
        level: float = 0.95,
        seed: int = 0,
        **run: Unpack[Running],
    ) -> Result:
        """Simulate data sets from known values and refit them, for bias and the coverage of intervals.

        Args:
            n: How many data sets.
            truth: Parameter values to simulate from, by name, in place of their estimates.
            outliers: The share of the observations that are made outliers, from 0 to 1.
            outlier_size: How many times as large their errors are made.
            refit: The likelihood of the refits: `"same"` as the fit's, `"standard"`, `"robust"` or `"both"`.
            profile: Parameters whose profile intervals are judged too.
            level: Of the intervals, between 0 and 1.
            seed: For the random numbers. The same seed gives the same data sets.

        Keyword Args:
            scheduler (Client | str): A Dask client, or a scheduler's address, to run the refits there.
            out (str | PathLike): A folder to save the fit in. Finished work is kept there, so a stopped study resumes.
            chunk (int): How many refits are done at a time. It changes no result.
            report (bool): Whether `out` gets `report.html` too. True by default.
            progress (bool): Show a long study's progress on standard error. True by default.

        Returns:
            The result, which is also `studies["simtest"]`.

            - `summary`: a table of `fit` (the likelihood), `name`, `label`, `truth`, `bias`, `bias_se`, `rmse`,
              `median_error`, `median_abs_error`, `median_se`, and the `coverage` of Wald intervals among `n_with_se`
              refits. `profile` adds `profile_coverage` and `n_profiled`.
            - `replicates`: a table of each refit's `fit`, `replicate`, `status`, `objective` and estimates.
            - `n`, `n_not_converged`, `n_undetermined`: counts of refits, over all the likelihoods.
            - `level`, `seed`, `outliers`, `outlier_size`.

        Raises:
            InputError: The model has no `m.observe` line, or one that cannot be simulated; a name is unknown; one in
                `profile` is not a free parameter of its own; an argument is out of range; or the fit was loaded without
                its model.
            ModelError: The likelihood that `refit` asks for gives the model other terms or parameters.
        """
        from admbpy.studies.simtest import simtest

        names = [profile] if isinstance(profile, str) else list(profile)
        return add_study(
            self, "simtest", simtest, run, n, truth or {}, outliers, outlier_size, refit, names, level, seed
        )

    def jitter(self, n: int = 50, *, spread: float = 0.5, seed: int = 0, **run: Unpack[Running]) -> Result:
        """Fit from random starts around the model's own, and count the distinct optima.

        Args:
            n: How many starts.
            spread: Their standard deviation. For a positive parameter it is on the log scale. For any other it is
                multiplied by the size of the start, or by 2 if that is more.
            seed: For the random numbers. The same seed gives the same starts.

        Keyword Args:
            scheduler (Client | str): A Dask client, or a scheduler's address, to run the refits there.
            out (str | PathLike): A folder to save the fit in. Finished work is kept there, so a stopped study resumes.
            chunk (int): How many refits are done at a time. It changes no result.
            report (bool): Whether `out` gets `report.html` too. True by default.
            progress (bool): Show a long study's progress on standard error. True by default.

        Returns:
            The result, which is also `studies["jitter"]`.

            - `optima`: a table of `optimum`, `objective`, `delta` (from the fit's), `count`, `status` and the
              estimates, lowest first. `summary` is the same, without the estimates if there are many.
            - `starts`: a table of where each `start` ended: `status`, `objective`, `optimum` (-1 for none) and the
              estimates.
            - `better`: a table of the parameters at a lower objective than the fit's, only if one was found.
            - `n`, `n_not_converged`, `n_at_fit`: how many starts there were, failed, and reached the fit's objective.
            - `n_optima`, `objective` (the fit's), `spread`, `seed`.

        Raises:
            InputError: An argument is out of range, or the fit was loaded without its model.
        """
        from admbpy.studies.jitter import jitter

        return add_study(self, "jitter", jitter, run, n, spread, seed)

    def sweep(self, name: str, values: Iterable[object], **run: Unpack[Running]) -> Result:
        """Fit again with a parameter fixed at, or an option set to, each of several values.

        Args:
            name: A parameter, an element as `NAME[label]`, or an option.
            values: Its values, all different.

        Keyword Args:
            scheduler (Client | str): A Dask client, or a scheduler's address, to run the refits there.
            out (str | PathLike): A folder to save the fit in. Finished work is kept there, so a stopped study resumes.
            chunk (int): How many refits are done at a time. It changes no result.
            report (bool): Whether `out` gets `report.html` too. True by default.
            progress (bool): Show a long study's progress on standard error. True by default.

        Returns:
            The result, which is also `studies["sweep NAME"]`.

            - `summary`: a table with a row for each value: `objective`, `sound`, and the first few single quantities
              with their errors.
            - `fits`: a table of `value`, `objective`, `n_parameters`, `aic`, `converged` and `sound`.
            - `estimates`: a table of `value`, `name`, `label`, `estimate`, `se` and `status`, for every element.
            - `name`: what was swept. If it is `last_year`, there are the tables of `retrospective` too.

        Raises:
            InputError: `name` is unknown; `values` is empty, repeats one or has one that the model refuses; the model
                function has changed since the fit; or the fit was loaded without its model.
        """
        from admbpy.studies.sweep import sweep

        return add_study(self, f"sweep {name}", sweep, run, name, list(values))

    def retrospective(self, peels: int = 5, **run: Unpack[Running]) -> Result:
        """Fit without the last year, the last two and so on, and give Mohn's rho.

        It is a sweep of the option `last_year`. The model must leave out the data after that year, and report series
        that are labelled by year.

        Args:
            peels: The most years that are left out.

        Keyword Args:
            scheduler (Client | str): A Dask client, or a scheduler's address, to run the refits there.
            out (str | PathLike): A folder to save the fit in. Finished work is kept there, so a stopped study resumes.
            chunk (int): How many refits are done at a time. It changes no result.
            report (bool): Whether `out` gets `report.html` too. True by default.
            progress (bool): Show a long study's progress on standard error. True by default.

        Returns:
            The result, which is also `studies["retrospective"]`. It has all that a `sweep` has, and two more tables.

            - `peels`: for each series (`name`) and each shorter fit's last `year`, that fit's estimate (`peel`), the
              longest fit's (`full`), and their relative `difference`.
            - `mohns_rho`: each series' `name`, the mean of its differences (`rho`), and `n_peels`.

        Raises:
            InputError: The model has no such option or series; `peels` is below 1; the model function has changed since
                the fit; or the fit was loaded without its model.
        """
        from admbpy.studies.sweep import retrospective

        return add_study(self, "retrospective", retrospective, run, peels)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        warmup: int = 500,
        thin: int = 1,
        target_accept: float = 0.9,
        seed: int = 0,
        **run: Unpack[Running],
    ) -> DataTree:
        """Sample the posterior with the No-U-Turn sampler (NUTS), starting from the estimates.

        Priors are flat on the natural scale unless `m.prior` gives one. Random effects are drawn with the parameters.

        Args:
            draws: How many are kept from each chain; 4 or more.
            chains: How many chains.
            warmup: Iterations that tune each chain, and are not kept.
            thin: Iterations to a draw.
            target_accept: The acceptance rate that the step size is tuned to, between 0 and 1. Raise it against
                divergences.
            seed: For the random numbers. The same seed gives the same draws.

        Keyword Args:
            scheduler (Client | str): A Dask client, or a scheduler's address, to run the chains there.
            out (str | PathLike): A folder to save the fit in. Finished work is kept there, so a stopped study resumes.
            chunk (int): How many chains are run at a time.
            report (bool): Whether `out` gets `report.html` too. True by default.
            progress (bool): Show a long study's progress on standard error. True by default.

        Returns:
            The draws as ArviZ takes them, in the groups `posterior` (reports too), `sample_stats`, `log_likelihood` and
            `observed_data`. The `Result` that judges them is `studies["sample"]`.

            - `summary`: a table of `name`, `label`, `estimate`, `mean`, `sd`, `median`, the 95% limits `lower` and
              `upper`, `r_hat`, `ess_bulk` and `ess_tail`.
            - `draws`: a table of `chain`, `draw`, `objective`, `diverging` and the estimated parameters.
            - `max_r_hat`, `min_ess`, `divergences`: what the verdict rests on.
            - `n_chains`, `n_draws`, `warmup`, `thin`, `seed`.

        Raises:
            InputError: The model estimates nothing; the draws would take too much memory; an argument is out of range;
                or the fit was loaded without its model.
        """
        from admbpy.studies.posterior import sample

        result = add_study(self, "sample", sample, run, draws, chains, warmup, thin, target_accept, seed)
        assert result._tree is not None
        return result._tree

    def bias_correction(self) -> Result:
        """With random effects: the mean of each report given the data, beside its value at the modes.

        Returns:
            The result, which is also `studies["bias_correction"]`. Its table `reports` has `name`, `label`, `estimate`
            (at the modes), `corrected` (the mean) and `se` (of the estimate).

        Raises:
            InputError: The model has no random effects or no reports, the fit has not converged, or the fit was loaded
                without its model.
        """
        from admbpy.studies.bias_correction import bias_correction

        return self._of_effects(bias_correction)

    def laplace_check(self, draws: int = 2000, *, seed: int = 0) -> Result:
        """With random effects: integrate them again with more care, and see how far the estimates move.

        Independent groups of up to four effects get Gauss-Hermite quadrature, and larger ones importance sampling.

        Args:
            draws: For importance sampling; 100 or more.
            seed: For the random numbers. The same seed gives the same draws.

        Returns:
            The result, which is also `studies["laplace_check"]`.

            - `parameters`: a table of `name`, `label`, `estimate`, `se`, `corrected` (one Newton step towards the
              better integral's minimum) and `shift` (that step, in standard errors).
            - `laplace`, `objective`, `difference`, `error`: the fit's objective, the better one, the second less the
              first, and the error of that.
            - `method` (`quadrature` or `importance`), `points`, `effective_draws` (NaN for quadrature).

        Raises:
            InputError: The model has no random effects, the fit has not converged, an argument is out of range, or the
                fit was loaded without its model.
        """
        from admbpy.studies.laplace_check import laplace_check

        return self._of_effects(laplace_check, draws, seed)

    def one_step_residuals(self, order: Mapping[str, ArrayLike] | None = None, *, seed: int = 0) -> Result:
        """With random effects: each observation against its forecast from those before it.

        If the model is right, these residuals are independent and standard normal.

        Args:
            order: The times of the observations, for every `m.observe` name. By default they come term by term, each in
                its own order.
            seed: For the residuals of discrete data, which are randomised.

        Returns:
            The result, which is also `studies["one_step_residuals"]`.

            - `residuals`: a table of `term`, `label`, `observed`, the forecast's `expected` and `sd`, and `residual`.
            - `summary`: a table of each `term`'s `n`, `mean`, `sd` and autocorrelation `lag_1`, with the p-values
              `p_mean`, `p_lag_1` and `p_normal`.

        Raises:
            InputError: The model has no random effects or no observed data, the fit has not converged, `order` does not
                match the terms, `seed` is negative, or the fit was loaded without its model.
        """
        from admbpy.studies.one_step import one_step_residuals

        return self._of_effects(one_step_residuals, order, seed)

    def _of_effects(self, study: Callable[..., ResultRecord], *args: object) -> Result:
        from admbpy.studies.effects import require_effects

        job = self._live()
        require_effects(job)
        if not self.converged:
            raise InputError("This needs a fit that has converged.")
        record = study(self._record, job, *args)
        return self._keep(record.kind, record)

    def _keep(self, key: str, record: ResultRecord) -> Result:
        """Store a study, and warn of its problems at the user's line, which is three calls above this one."""
        self.studies[key] = result = result_from(record)
        for problem in record.problems:
            warnings.warn(problem.message, FitWarning, stacklevel=4)
        return result

    def _live(self) -> Job:
        if self._job is None:
            raise InputError(
                "This needs the model and its data. Open the fit with ad.load(folder, model=..., data=...)."
            )
        check_code_unchanged(self._record, self._job)
        return self._job

    # Output.

    def to_dict(self) -> dict[str, Any]:
        """The fit in Python's own types, without its studies.

        Returns:
            What `admbpy fit --json` prints, but with NaN where that has null.
        """
        return derived.fit_dict(self._record)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write `fit.json`, which `ad.load` opens, the tables as CSV, and `report.html`.

        The studies are saved too. Those that the folder already holds stay if they are of this same fit, and are
        removed if not.

        Args:
            folder: It is made if need be. A fit that was saved there is replaced.
            report: Whether to write `report.html`. An earlier report of admbpy's is removed either way.

        Raises:
            InputError: A file cannot be written, or would replace one that admbpy did not save or that is an input.
                The folder is then as it was.
        """
        whole = Fit(self._record, self._job, saving.studies_kept(self._record, folder))
        whole.studies.update(self.studies)
        saved = store.Saved(self._record, whole._study_records())
        saving.save_fit(saved, folder, whole._page if report else None, self._inputs())

    def figures(self) -> dict[str, Figure]:
        """Draw the fit's figures: the model's own, the residuals, the arrays with their intervals, and the
        correlations.

        Returns:
            matplotlib Figures by title. They belong to no window: show one in a notebook, or call its `savefig`.
        """
        from admbpy.report.figures.canvas import all_drawn

        return all_drawn(self._drawings())

    def _inputs(self) -> list[Path]:
        return [] if self._job is None else self._job.request.inputs()

    def _study_records(self) -> dict[str, ResultRecord]:
        return {key: record_of(study) for key, study in self.studies.items()}

    def _model_drawings(self) -> dict[str, Drawing]:
        """Those of ``m.figure``, which a fit that was loaded without its model does not have."""
        figures = {} if self._job is None else self._job.declared.figures
        return {title: partial(draw, self) for title, draw in figures.items()}

    def _drawings(self) -> dict[str, Drawing]:
        from admbpy.report.figures.fits import of_fit

        return self._model_drawings() | of_fit(self._record)

    def _page(self) -> str:
        from admbpy.report import html

        section = html.fit_section(self._record, list(self._study_records().values()))
        main = html.with_figures(section, self._drawings())
        return html.page(main, [study._illustrated() for study in self.studies.values()])

    def _repr_html_(self) -> str:
        from admbpy.report import html

        return html.fragment(html.fit_section(self._record, list(self._study_records().values())))

    def __repr__(self) -> str:
        from admbpy.report.text import fit_text

        return fit_text(self._record)

    def __setattr__(self, name: str, value: Any) -> None:
        """The record is frozen, so assigning to one of its public fields gives this fit a changed copy."""
        if name in _RECORDED:
            super().__setattr__("_record", replace(self._record, **{name: value}))
        else:
            super().__setattr__("_studies" if name == "studies" else name, value)


_RECORDED = (
    "objective",
    "converged",
    "n_parameters",
    "n_observations",
    "max_gradient",
    "components",
    "problems",
    "seconds",
)


def add_study(fit: Fit, key: str, study: Callable[..., ResultRecord], run: Running, *args: object) -> Result:
    """Run ``study(record, runner, *args)``, keep its result in ``fit.studies[key]``, and save if ``run`` says so."""
    from admbpy.studies.runner import Runner

    out = run.get("out")
    if out is not None:
        effects = bool(fit._record.effects.layout.size)
        saving.check_for_fit(out, [*fit.studies, key], fit._inputs(), effects=effects, report=run.get("report", True))
    keywords: dict[str, Any] = {name: value for name, value in run.items() if name != "report"}
    with Runner(fit._record, fit._live(), **keywords) as runner:
        result = fit._keep(key, study(fit._record, runner, *args))
        if out is not None:
            fit.save(out, report=run.get("report", True))
    return result
