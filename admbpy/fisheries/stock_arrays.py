"""The arrays that describe a stock. ``Stock`` fills them in; the starting values and the figures only read them."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Samples(NamedTuple):
    """Length samples of sub-units or of surveys, as in `Stock.landing_samples` and `Stock.survey_samples`.

    Attributes:
        labels: Each sample's name, such as `"trawl 2005 Q3"`.
        who: Its position in `Stock.subunits` or `Stock.surveys`, shape (samples,).
        zone: Its position in `Stock.zones`, shape (samples,). It is 0 for samples of landings, which have no zone.
        time: Its position in `Stock.quarters`, shape (samples,).
        yearly: Whether it pools the four quarters from `time` on, shape (samples,). Such samples come last.
        counts: The fish in each length class, shape (samples, classes).
    """

    labels: list[str]
    who: np.ndarray
    zone: np.ndarray
    time: np.ndarray
    yearly: np.ndarray
    counts: np.ndarray


class Indices(NamedTuple):
    """Survey indices. Each field has one element for each index that is above zero.

    Attributes:
        labels: The survey, quarter and zone, as text.
        survey: A position in `Stock.surveys`.
        time: A position in `Stock.quarters`.
        zone: A position in `Stock.zones`.
        effort: The effort, times the area of the survey's smallest zone over the area of this one.
        value: The index, in numbers of fish.
    """

    labels: list[str]
    survey: np.ndarray
    time: np.ndarray
    zone: np.ndarray
    effort: np.ndarray
    value: np.ndarray


class Periods(NamedTuple):
    """The curves of selectivity or of retention. A unit or survey has one for each period in which it does not change.

    Attributes:
        labels: The name of each curve's owner, followed by the first year if it is not the owner's first curve.
        forms: Each curve's form, shape (curves,).
        owner: Its position among the units and then the surveys, shape (curves,).
        drift_sd: The standard deviation of the step to it from the curve before, or NaN if it is free of that one.
        in_force: The position of the curve that applies, shape (years, owners).
    """

    labels: np.ndarray
    forms: np.ndarray
    owner: np.ndarray
    drift_sd: np.ndarray
    in_force: np.ndarray


class StockArrays:
    """The attributes of a ``Stock``, whose docstring explains them."""

    zones: list[str]
    area: np.ndarray

    edges: np.ndarray
    middle: np.ndarray
    weight: np.ndarray
    maturity: np.ndarray

    years: np.ndarray
    quarters: list[str]

    units: list[str]
    subunits: list[str]
    unit_of: np.ndarray
    curves: list[str]
    zone_share: np.ndarray
    discarded: np.ndarray

    effort: np.ndarray
    landings: np.ndarray
    to_solve: np.ndarray
    fished: np.ndarray
    landing_samples: Samples
    sample_weight: np.ndarray

    discard_weights: np.ndarray
    discard_cv: np.ndarray
    discard_samples: Samples

    nurseries: np.ndarray
    season: np.ndarray
    share_sd: np.ndarray
    deviation_sd: np.ndarray

    moves: np.ndarray
    move_origins: list[str]
    move_labels: list[str]

    surveys: list[str]
    survey_curves: list[str]
    indices: Indices
    index_cv: np.ndarray
    survey_samples: Samples
    survey_sample_weight: np.ndarray

    selectivity_periods: Periods
    retention_periods: Periods

    tags: pd.DataFrame
