"""Declare the parameters of a stock's selectivity and retention, and give the curves that apply in each quarter."""

import jax
import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy.fisheries.dynamics import dome_selectivity, double_normal_selectivity, logistic_selectivity
from admbpy.fisheries.guesses import Guesses, guess_retention
from admbpy.fisheries.lookups import pick, sum_by
from admbpy.fisheries.stock_arrays import Periods, StockArrays

_FIRST_FLOOR = 0.2  # a starting value


def selectivity_curves(m: ad.Model, stock: StockArrays, guess: Guesses) -> tuple[jax.Array, jax.Array]:
    """The selectivity of the units and of the surveys, with a parameter for all that their tables leave to be fitted.

    It declares `L50` and `SR` for logistic curves, `mode` and `shape` for domes, and `peak`, `rise`, `fall` and `floor`
    for double normals. A curve that drifts adds a penalty, such as `L50_drift`, on the steps in their logarithms.

    Args:
        m: The model that gets the parameters.
        stock: A `Stock`.
        guess: The starting values, from `stock.guess`.

    Returns:
        of_units: Shape (units, classes), or (quarters, units, classes) if any of them changes.
        of_surveys: The same for the surveys.

    Examples:
        >>> import admbpy as ad
        >>> from admbpy import fisheries
        >>> def model(m):
        ...     stock = fisheries.Stock(m)
        ...     of_units, of_surveys = fisheries.selectivity_curves(m, stock, stock.guess(110, 0.2))
        ...     print(of_units.shape == (len(stock.units), len(stock.middle)))
        >>> objective = ad.objective(model, ad.example("hake_stock"))
        True
    """
    periods = stock.selectivity_periods
    location, spread = guess.location[periods.owner], guess.spread[periods.owner]
    narrowest = _narrowest(stock)
    curves = jnp.asarray(np.outer(periods.forms == "flat", np.ones_like(stock.middle)))

    if logistic := _OfOneForm(m, periods, "logistic"):
        L50, SR = logistic.param("L50", location), logistic.param("SR", spread, narrowest)
        curves += logistic.among_all(logistic_selectivity(stock.middle, L50, SR))
    if dome := _OfOneForm(m, periods, "dome"):
        mode, shape = dome.param("mode", location), dome.param("shape", spread)
        curves += dome.among_all(dome_selectivity(stock.middle, mode, shape))
    if double := _OfOneForm(m, periods, "double_normal"):
        sd = np.maximum(location / np.sqrt(spread), 4 * narrowest)  # that of the gamma dome that was guessed
        peak = double.param("peak", location)
        rise, fall = double.param("rise", sd, narrowest), double.param("fall", sd, narrowest)
        curves += double.among_all(double_normal_selectivity(stock.middle, peak, rise, fall, double.floor()))

    of_units, of_surveys = np.split(periods.in_force, [len(stock.units)], axis=1)
    unit_curves = int(of_units.max()) + 1
    first, rest = jnp.split(curves, [unit_curves])
    return _in_force(first, of_units), _in_force(rest, of_surveys - unit_curves)


def retention_curves(m: ad.Model, stock: StockArrays) -> jax.Array | np.ndarray:
    """The share of each unit's catch that is landed: a fitted curve, or what the `discards` table leaves, or all.

    It declares `retention_L50` and `retention_SR` for the units that have a logistic retention curve, with penalties
    as in `selectivity_curves`.

    Args:
        m: The model that gets the parameters.
        stock: A `Stock`.

    Returns:
        Shape (units, classes), or (quarters, units, classes) if any of them changes.

    Examples:
        >>> import admbpy as ad
        >>> from admbpy import fisheries
        >>> def model(m):
        ...     print(fisheries.retention_curves(m, fisheries.Stock(m)).max())
        >>> objective = ad.objective(model, ad.example("hake_stock"))
        1.0
    """
    periods = stock.retention_periods
    logistic = _OfOneForm(m, periods, "logistic")
    if not logistic:
        return 1 - stock.discarded
    location, spread = guess_retention(stock)
    L50 = logistic.param("retention_L50", location[periods.owner])
    SR = logistic.param("retention_SR", spread[periods.owner], _narrowest(stock))
    given = (1 - stock.discarded[periods.owner]) * (periods.forms == "")[:, None]
    return _in_force(given + logistic.among_all(logistic_selectivity(stock.middle, L50, SR)), periods.in_force)


def _narrowest(stock: StockArrays) -> float:
    """A steeper curve is a step between two midpoints, which no data can place."""
    return float(np.diff(stock.edges).min() / 4)


class _OfOneForm:
    """The curves that have one form. It is false if there are none. Their parameters come as columns."""

    def __init__(self, m: ad.Model, periods: Periods, form: str) -> None:
        self.m = m
        self.total = len(periods.forms)
        self.rows = np.flatnonzero(periods.forms == form)
        self.labels = periods.labels[self.rows]
        self.drift_sd = periods.drift_sd[self.rows]

    def __bool__(self) -> bool:
        return bool(self.rows.size)

    def param(self, name: str, start: np.ndarray, lower: float = 0) -> jax.Array:
        """``start`` has a value for every curve, of whatever form."""
        values = self.m.param(name, start[self.rows], lower=lower, labels=self.labels)
        drifting = np.flatnonzero(self.drift_sd > 0)
        if drifting.size:
            steps = jnp.log(pick(values, drifting) / pick(values, drifting - 1))
            self.m.prior(f"{name}_drift", steps, ad.Normal(0, self.drift_sd[drifting]))
        return values[:, None]

    def floor(self) -> jax.Array:
        """A floor may be 0, which has no logarithm. So it does not drift, and changes only with a block."""
        starts_block = np.isnan(self.drift_sd)
        labels = self.labels[starts_block]
        floors = self.m.param("floor", np.full(len(labels), _FIRST_FLOOR), lower=0, upper=1, labels=labels)
        return pick(floors, starts_block.cumsum() - 1)[:, None]

    def among_all(self, curves: jax.Array) -> jax.Array:
        """With rows of zeros for the curves of other forms."""
        return sum_by(curves, self.rows, self.total)


def _in_force(curves: jax.Array, by_year: np.ndarray) -> jax.Array:
    """Each owner's curve, with a first axis of quarters only if some owner has more than one."""
    if (by_year == by_year[0]).all():
        return pick(curves, by_year[0])
    return jnp.repeat(pick(curves, by_year.ravel()).reshape(*by_year.shape, -1), 4, axis=0)
