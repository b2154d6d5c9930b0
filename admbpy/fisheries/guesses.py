"""Rough starting values for the spatial model, from its data and a stock at equilibrium."""

from typing import NamedTuple

import numpy as np

from admbpy.fisheries.stock_arrays import Samples, StockArrays

# These are rules of thumb. They only say where the search starts.
_Z_OVER_M = 2.5  # a stock that is fished somewhat harder than it dies naturally
_LEAST_M = 0.1  # keeps Z above 0 if M is fixed at 0
_USUAL_K = 0.2  # without tags
_K_LIMITS = (0.02, 2)
_RECRUIT_LENGTH = 0.15  # the most that recruits are taken to measure, as a share of Linf
_UNSAMPLED_MEAN, _UNSAMPLED_SD = 0.4, 0.15  # of the lengths caught, as shares of Linf, if no sample tells
_DOME_SHAPE_LIMITS = (2, 30)
_DISCARDS_PER_LANDED = 0.5  # in numbers, for a unit whose discards are sampled
_F_LIMITS = (1e-4, 1)
_F_WITHOUT_LANDINGS = 0.05  # at a sub-unit's highest effort, if it has no landings that give its q
_LEAST_SHARE = 1e-9  # of the recruits in any class, so that none is empty
_TINY = 1e-30  # keeps a division finite


class Guesses(NamedTuple):
    """Rough starting values for the spatial model, as `Stock.guess` gives them. Lengths are in the data's unit.

    Attributes:
        K: The von Bertalanffy growth rate, per year.
        C: The scale of the gamma growth increment, a length.
        L0: The mean length of recruits.
        sigma0: The standard deviation of their length.
        R: The number of recruits in one year and one nursery zone.
        location: `L50` of a logistic curve or `mode` of a dome, for each unit and then each survey. A double normal
            is guessed as a dome.
        spread: `SR` of a logistic curve or `shape` of a dome, in the same order.
        q: Each sub-unit's catchability: its fishing intensity per year for one unit of effort.
        F: Each sub-unit's highest fishing intensity in the first year, per year.
        survey_q: Each survey's catchability.
    """

    K: float
    C: float
    L0: float
    sigma0: float
    R: float
    location: np.ndarray
    spread: np.ndarray
    q: np.ndarray
    F: np.ndarray
    survey_q: np.ndarray


def guess(stock: StockArrays, Linf: float, M: float) -> Guesses:
    """Selectivity comes from the length samples, recruitment from the landings, and catchability from both."""
    K = _growth_rate(stock, Linf)
    Z = _Z_OVER_M * max(M, _LEAST_M)
    lengths = _lengths_caught(stock, Linf)
    smallest = min(_quantiles(stock.edges, row, [0.02])[0] for row in lengths)
    L0 = max(min(smallest, _RECRUIT_LENGTH * Linf), stock.middle[0])
    location, spread, selected = _selectivity(stock, lengths)

    # Numbers for each recruit, spread over the zones by area, when all grow alike and die at the rate Z.
    reaching_edge = np.clip((Linf - stock.edges) / (Linf - L0), 0, 1) ** (Z / K)
    by_class = np.maximum(-np.diff(reaching_edge), _LEAST_SHARE) / Z
    N = np.outer(stock.area / stock.area.sum(), by_class)

    # As many recruits as give the mean yearly landings when F is Z - M. Landings are by quarter, hence the 4.
    observed = ~np.isnan(stock.landings)
    landed = np.nan_to_num(stock.landings)
    yearly_landings = 4 * landed.sum() / observed.any(1).sum()
    yield_per_recruit = (Z - M) * N.sum(0) @ stock.weight
    R = yearly_landings / yield_per_recruit

    # A sub-unit's F is its landings over the biomass that it could land, and its q is F over effort.
    units = len(stock.units)
    landable = stock.zone_share @ N * selected[:units] * (1 - stock.discarded) @ stock.weight
    F = 4 * landed / (R * np.maximum(landable[stock.unit_of], _TINY))
    usable = observed & (stock.effort > 0)
    q = np.array([_typical(F[rows, k] / stock.effort[rows, k], np.nan) for k, rows in enumerate(usable.T)])
    q = np.where(np.isnan(q), _F_WITHOUT_LANDINGS / np.maximum(stock.effort.max(0), _TINY), q)

    index = stock.indices
    available = (selected[units + index.survey] * N[index.zone]).sum(1)
    catchability = index.value / (index.effort * R * available)
    survey_q = np.array([_typical(catchability[index.survey == k], 1.0) for k in range(len(stock.surveys))])
    return Guesses(
        K=K,
        C=max(0.01 * Linf, np.diff(stock.edges).max() / 10),  # well above its bound, a fortieth of the widest class
        L0=L0,
        sigma0=L0 / 3,
        R=R / len(stock.nurseries),
        location=location,
        spread=spread,
        q=q,
        F=np.clip(F[:4].max(0), *_F_LIMITS),
        survey_q=survey_q,
    )


def guess_retention(stock: StockArrays) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's L50 and SR of retention. It is placed between the short fish that it lands and the long discards."""
    units = len(stock.units)
    landed = _pooled(stock.landing_samples, stock.unit_of[stock.landing_samples.who], units)
    discarded = _pooled(stock.discard_samples, stock.unit_of[stock.discard_samples.who], units)
    L50 = np.full(units, stock.middle[len(stock.middle) // 4])
    for k in range(units):
        ends = [_quantiles(stock.edges, row, [p])[0] for row, p in ((landed[k], 0.1), (discarded[k], 0.8)) if row.any()]
        L50[k] = _typical(np.array(ends), L50[k])
    return L50, np.maximum(L50 / 5, np.diff(stock.edges).min())


def _lengths_caught(stock: StockArrays, Linf: float) -> np.ndarray:
    """Mean proportions by class, for each unit and then each survey. Those without samples get the others' mean."""
    landings, surveys = stock.landing_samples, stock.survey_samples
    by_unit = _pooled(landings, stock.unit_of[landings.who], len(stock.units))
    discarded = _pooled(stock.discard_samples, stock.unit_of[stock.discard_samples.who], len(stock.units))
    by_unit = np.where(discarded.any(1, keepdims=True), by_unit + _DISCARDS_PER_LANDED * discarded, by_unit)
    by_survey = _pooled(surveys, surveys.who, len(stock.surveys))
    lengths = np.vstack([by_unit, by_survey])
    sampled = lengths.any(1)
    if sampled.any():
        lengths[~sampled] = lengths[sampled].mean(0)
    else:
        lengths[:] = np.exp(-0.5 * ((stock.middle / Linf - _UNSAMPLED_MEAN) / _UNSAMPLED_SD) ** 2)
    return lengths


def _selectivity(stock: StockArrays, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The location and spread of each unit's and each survey's curve, and the curves by class.

    A logistic curve is placed among the short fish that were caught, and a dome among the long ones, because the
    population itself thins out with length.
    """
    short, median, long = np.array([_quantiles(stock.edges, row, [0.2, 0.5, 0.8]) for row in lengths]).T
    forms = np.array([*stock.curves, *stock.survey_curves])
    is_dome = np.isin(forms, ("dome", "double_normal"))
    # A gamma's shape is (mean / sd)², and the middle 60% of the fish are taken to span 1.5 sd.
    dome_shape = np.clip((1.5 * median / (long - short)) ** 2, *_DOME_SHAPE_LIMITS)
    selection_range = np.maximum(short / 3, np.diff(stock.edges).min())
    location = np.where(is_dome, (median + long) / 2, short)
    spread = np.where(is_dome, dome_shape, selection_range)

    # dome_selectivity and logistic_selectivity, in NumPy: starting values must be plain numbers inside a traced model.
    relative = stock.middle / location[:, None]
    dome = np.exp(spread[:, None] * (np.log(relative) + 1 - relative))
    logistic = 1 / (1 + 9 ** ((location[:, None] - stock.middle) / spread[:, None]))
    selected = np.where(is_dome[:, None], dome, logistic)
    selected[forms == "flat"] = 1
    return location, spread, selected


def _growth_rate(stock: StockArrays, Linf: float) -> float:
    """The median of the K that each tagged fish implies."""
    length, days, increment = stock.tags.to_numpy(float).T
    usable = (increment > 0) & (length + increment < Linf)
    rates = -np.log1p(-increment[usable] / (Linf - length[usable])) * 365.25 / days[usable]
    return float(np.clip(_typical(rates, _USUAL_K), *_K_LIMITS))


def _typical(values: np.ndarray, otherwise: float) -> float:
    return float(np.median(values)) if values.size else otherwise


def _pooled(samples: Samples, group: np.ndarray, groups: int) -> np.ndarray:
    """Each group's mean proportions by class, with zeros for a group that has no sample."""
    pooled = (np.arange(groups)[:, None] == group) @ (samples.counts / samples.counts.sum(1, keepdims=True))
    return pooled / np.maximum(pooled.sum(1, keepdims=True), 1)


def _quantiles(edges: np.ndarray, counts: np.ndarray, levels: list[float]) -> np.ndarray:
    return np.interp(levels, np.append(0, counts.cumsum()) / counts.sum(), edges)
