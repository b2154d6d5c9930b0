"""The tables of the spatial length-structured model, checked against each other and laid out as arrays."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.fisheries.figures import deferred
from admbpy.fisheries.guesses import Guesses, guess
from admbpy.fisheries.periods import borrowed_curves, periods
from admbpy.fisheries.stock_arrays import Indices
from admbpy.fisheries.stock_rows import NO_RETENTION, StockRows
from admbpy.fisheries.tagging.increments import stock_tags

_QUARTER = ad.Column(int, min=1, max=4)
_POSITIVE = ad.Column(above=0)
_AMOUNT = ad.Column(min=0)
_SHARE = ad.Column(min=0, max=1)
_BLANK_OR_AMOUNT = ad.Column(min=0, missing="keep")
_BLANK_OR_POSITIVE = ad.Column(above=0, default=np.nan)
_FORMS = ("logistic", "dome", "double_normal")

_MOST_YEARS_FROM_MEDIAN = 500  # a year further off is a typing error, which would make a vast model
# Counts are NumPy's arrays, and what a model expects of them are JAX's.
_ByClass = np.ndarray | jax.Array


class Stock(StockRows):
    """The data of a spatial length-structured model, checked against each other and laid out as arrays.

    Make it inside a model function. It reads the tables `zones`, `lengths`, `fleets`, `recruitment` and `landings`,
    and any of `landing_lengths`, `discards`, `discard_weights`, `discard_lengths`, `changes`, `migration`, `surveys`,
    `indices`, `survey_lengths` and `tags`. The manual's page on the spatial model lists their columns. It declares the
    option `last_year`, which leaves out all later years.

    Time runs in quarters from the start of the first year. A *unit* is a fleet with one selectivity curve and one set
    of zones. Each of its *sub-units* has its own effort, landings and catchability.

    Args:
        m: The model whose data are read.

    Attributes:
        zones: The names of the zones.
        area: Their areas, shape (zones,).
        edges: The bounds of the length classes, shape (classes + 1,). The last class is as wide as the one before.
        middle: Their midpoints, shape (classes,).
        weight: The weight of one fish, shape (classes,).
        maturity: The share that is mature, shape (classes,).
        years: The years from the first to the last of the landings, or to `last_year`.
        quarters: The names of the time steps, such as `"2005 Q3"`.
        units: The names of the units.
        subunits: The names of the sub-units.
        unit_of: Each sub-unit's position in `units`.
        curves: Each unit's form of selectivity: `"logistic"`, `"dome"` or `"double_normal"`.
        zone_share: Each zone's share of the area in which a unit fishes, shape (units, zones).
        discarded: The share of the catch that the `discards` table says is not landed, shape (units, classes).
        effort: Shape (quarters, subunits), with 0 where it is blank or there is no row.
        landings: In weight, shape (quarters, subunits), with NaN where they are blank, zero or absent.
        to_solve: The landings whose effort is blank, so that F is solved from them, and 0 elsewhere. Same shape.
        fished: Whether `effort` or `to_solve` is above 0. Same shape.
        landing_samples: The sub-units' length samples, as `Samples`.
        sample_weight: What multiplies the effective size of each sub-unit's length samples, shape (subunits,).
        discard_weights: The observed discards, in the shape of `landings`, with NaN where there are none above zero.
        discard_cv: Their coefficients of variation, in the same shape.
        discard_samples: The length samples of the sub-units' discards, as `Samples`.
        nurseries: The positions in `zones` of those that receive recruits.
        season: Each quarter's share of a nursery's yearly recruits, shape (nurseries, 4).
        share_sd: How much each of those shares varies by year, or NaN where the table does not say. Same shape.
        deviation_sd: The standard deviation of each nursery's log recruitment, or NaN if there is no penalty on it.
        moves: A row for each allowed move: the quarter (0 to 3), the stage (0 for immature, 1 for mature), and the
            positions of its source and target in `zones`.
        move_labels: The names of the moves whose shares must be estimated, because their source has several.
        move_origins: The quarter, stage and source of each of those, as text. The shares of one origin sum to one.
        surveys: The names of the surveys.
        survey_curves: Each survey's form of selectivity: `"flat"`, or one that a unit may have.
        indices: The survey indices above 0. Its fields `labels`, `survey`, `time`, `zone`, `effort` and `value` have
            one element for each.
        index_cv: The coefficient of variation of each of `indices`, or NaN where the table gives none.
        survey_samples: The surveys' length samples, as `Samples`.
        survey_sample_weight: What multiplies their effective size, shape (surveys,).
        selectivity_periods: Which curve applies to whom in each year, as `selectivity_curves` needs to know.
        retention_periods: The same, for `retention_curves`.
        tags: A DataFrame of `length` at release, `days` at liberty and `increment`. It is empty without that table.

    Raises:
        InputError: If a table that is needed is absent or empty, a value is out of range, or the tables disagree, as
            when a fleet fishes in a zone that `zones` lacks.

    Examples:
        The example stock is simulated.

        >>> import admbpy as ad
        >>> from admbpy import fisheries
        >>> stocks = []
        >>> objective = ad.objective(lambda m: stocks.append(fisheries.Stock(m)), ad.example("hake_stock"))
        >>> stock = stocks[0]
        >>> stock.landings.shape == (len(stock.quarters), len(stock.subunits))
        True
    """

    def __init__(self, m: ad.Model) -> None:
        self._m = m
        zones = m.table("zones", {"zone": str, "area": _POSITIVE}, key="zone", min_rows=1)
        self.zones = list(zones["zone"])
        self.area = zones["area"].to_numpy()
        self._read_lengths()
        self._read_fleets()
        self._read_landings()
        self._read_recruitment()
        self._read_migration()
        self.landing_samples = self._fleet_samples("landing_lengths")
        self._read_discarding()
        self._read_surveys()
        self._read_changes()
        self.tags = stock_tags(m)

    def guess(self, Linf: float, M: float) -> Guesses:
        """Rough starting values for the spatial model, from the data and a population at equilibrium.

        Args:
            Linf: The asymptotic length, in the unit of the data. Give a plain number, such as `m.start("Linf")`.
            M: Natural mortality per year, also as a plain number.

        Returns:
            Starting values of growth, recruitment, selectivity and catchability.
        """
        return guess(self, Linf, M)

    def figures(self, m: ad.Model) -> None:
        """Add the spatial model's figures to the report: biomass, catches, indices, lengths, selectivity, migration.

        They are drawn after the fit, from the parameters, observations and reports that the built-in `spatial` model
        has. A model of your own must use the same names.

        Args:
            m: The model that gets the figures.
        """
        titles = {
            "biomass": "Spawning biomass by zone, with 95% intervals",
            "landings": "Landings",
            "discards": "Discards",
            "indices": "Survey indices",
            "lengths": "Length compositions",
            "selectivity": "Selectivity",
            "migration": "Migration",
        }
        for name, title in titles.items():
            m.figure(title, deferred("spatial", name, self))

    def bins(self, max_length: float | None) -> tuple[np.ndarray, Callable[[_ByClass], _ByClass]]:
        """The bins in which lengths are observed, and a function that adds classes up into them.

        Args:
            max_length: The lower bound of the class from which all longer fish share one bin. With None, each class
                is a bin.

        Returns:
            bins: The lower bounds of the bins, shape (bins,).
            pool: A function from an array of shape (..., classes) to one of shape (..., bins).

        Raises:
            InputError: If `max_length` is not the lower bound of a class above the first.
        """
        lower = self.edges[:-1]
        if max_length is None:
            return lower, lambda by_class: by_class
        if max_length not in lower[1:].tolist():
            raise ad.InputError(f"The option max_length is {max_length}, which is not a class above the first.")
        bins = lower[lower <= max_length]
        pooling = np.minimum(lower, max_length)[:, None] == bins
        return bins, lambda by_class: by_class @ pooling.astype(float)

    def _read_lengths(self) -> None:
        table = self._m.table("lengths", {"length": _AMOUNT, "weight": _POSITIVE, "maturity": _SHARE}, key="length")
        if len(table) < 2:
            raise ad.InputError("The lengths table needs two classes or more.")
        order = np.argsort(table["length"].to_numpy())
        lower, self.weight, self.maturity = (table[name].to_numpy()[order] for name in table.columns)
        self.edges = np.append(lower, 2 * lower[-1] - lower[-2])
        self.middle = (self.edges[:-1] + self.edges[1:]) / 2

    def _read_fleets(self) -> None:
        m = self._m
        columns = {
            "subunit": str,
            "unit": str,
            "selectivity": ad.Column(str, choices=_FORMS),
            "zones": str,
            "retention": ad.Column(str, choices=("logistic",), default=""),
            "sample_weight": _BLANK_OR_POSITIVE,
        }
        table = m.table("fleets", columns, key="subunit", min_rows=1)
        self.sample_weight = np.nan_to_num(table["sample_weight"].to_numpy(), nan=1)
        self.subunits = list(table["subunit"])
        self.units = list(dict.fromkeys(table["unit"]))
        self.unit_of = pd.Index(self.units).get_indexer(table["unit"])
        first = np.unique(self.unit_of, return_index=True)[1]  # each unit's first row
        # Zones have spaces between them, unless the whole cell is the name of one.
        listed = [{text} if text in self.zones else set(text.split()) for text in table["zones"]]
        m.require(table, "zones", [zones <= set(self.zones) for zones in listed], "has a zone not in the zones table")
        inside = np.array([[zone in zones for zone in self.zones] for zones in listed])
        curves = table["selectivity"].to_numpy()
        differs = "differs from the first row of its unit"
        m.require(table, "zones", (inside == inside[first][self.unit_of]).all(1), differs)
        m.require(table, "selectivity", curves == curves[first][self.unit_of], differs)
        self.curves = list(curves[first])
        retention = table["retention"].to_numpy()
        m.require(table, "retention", retention == retention[first][self.unit_of], differs)
        self._retention = list(retention[first])
        self.zone_share = inside[first] * self.area / (inside[first] @ self.area)[:, None]

        columns = {"unit": str, "length": float, "proportion": _SHARE}
        table = m.table("discards", columns, key=("unit", "length"), optional=True)
        self.discarded = np.zeros((len(self.units), len(self.middle)))
        unit = self._index(table, "unit", self.units, "the fleets table")
        m.require(table, "unit", retention[first][unit] == "", "has a retention curve in the fleets table as well")
        self.discarded[unit, self._class(table)] = table["proportion"]

    def _read_landings(self) -> None:
        m = self._m
        columns = {"year": int, "quarter": _QUARTER, "subunit": str, "landings": _BLANK_OR_AMOUNT}
        table = self._m.table(
            "landings",
            columns | {"effort": ad.Column(min=0, default=np.nan)},
            key=("year", "quarter", "subunit"),
            min_rows=1,
        )
        year = table["year"].to_numpy()
        m.require(table, "year", abs(year - np.median(year)) <= _MOST_YEARS_FROM_MEDIAN, "is far from the other years")
        first = int(year.min())
        self._final_year = int(year.max())
        last = m.option("last_year", None)
        if last is not None and last not in range(first, self._final_year + 1):
            raise ad.InputError(
                f"The option last_year is {last}, but the landings run from {first} to {self._final_year}."
            )
        self.years = np.arange(first, int(last or self._final_year) + 1)
        if empty := sorted(set(self.years.tolist()) - set(year.tolist())):
            m.warn(f"landings: there is no row, and so no fishing, in {len(empty)} years from {empty[0]}.")
        self.quarters = [f"{year} Q{quarter}" for year in self.years for quarter in (1, 2, 3, 4)]

        table = self._in_years(table)
        effort, landings = table["effort"].to_numpy(), table["landings"].to_numpy()
        m.require(
            table, "landings", ~(np.isnan(effort) & np.isnan(landings)), "is not allowed where effort is blank too"
        )
        m.require(table, "landings", ~((effort == 0) & (landings > 0)), "was landed with no effort")
        where = self._time(table), self._index(table, "subunit", self.subunits, "the fleets table")
        shape = len(self.quarters), len(self.subunits)
        self.effort = np.zeros(shape)
        self.to_solve = np.zeros(shape)
        self.landings = np.full(shape, np.nan)
        self.effort[where] = np.nan_to_num(effort)
        self.to_solve[where] = np.where(np.isnan(effort), landings, 0)
        self.fished = (self.effort > 0) | (self.to_solve > 0)
        self.landings[where] = self._positive(np.where(self.fished[where], landings, np.nan), "landings")
        if np.isnan(self.landings).all():
            raise ad.InputError("The landings table has no landings above zero.")

    def _read_recruitment(self) -> None:
        optional = ad.Column(min=0, default=np.nan)
        columns = {"zone": str, "quarter": _QUARTER, "share": optional}
        columns |= {"share_sd": optional, "deviation_sd": _BLANK_OR_POSITIVE}
        table = self._m.table("recruitment", columns, key=("zone", "quarter"), min_rows=1)
        zone = self._index(table, "zone", self.zones, "the zones table")
        share = table["share"].to_numpy()
        blank = np.isnan(share)
        self._m.require(
            table, "share", ~blank | ~np.isin(zone, zone[~blank]), "stands beside a share for the same zone"
        )
        self.nurseries = pd.unique(zone)
        shares = np.zeros((len(self.zones), 4))
        shares[zone, table["quarter"].to_numpy() - 1] = np.where(blank, 1, share)
        self._m.require(table, "share", shares.sum(1)[zone] > 0, "leaves its zone without recruits")
        self.season = shares[self.nurseries] / shares[self.nurseries].sum(1, keepdims=True)

        nursery, quarter = pd.Index(self.nurseries).get_indexer(zone), table["quarter"].to_numpy() - 1
        self.share_sd = np.full(self.season.shape, np.nan)
        self.share_sd[nursery, quarter] = table["share_sd"]
        can_vary = (self.season[nursery, quarter] > 0) & (self.season[nursery, quarter] < 1)
        self._m.require(
            table, "share_sd", table["share_sd"].isna() | can_vary, "is for a quarter with none or all of the recruits"
        )
        sd = table["deviation_sd"].to_numpy()
        self._m.require(table, "deviation_sd", ~np.isnan(sd) | np.isnan(sd).all(), "is needed in every row, or in none")
        self.deviation_sd = sd[np.unique(nursery, return_index=True)[1]]
        agrees = np.isnan(sd) | (sd == self.deviation_sd[nursery])
        self._m.require(table, "deviation_sd", agrees, "differs from the first row of its zone")

    def _read_migration(self) -> None:
        stages = ("immature", "mature")
        columns = {"quarter": _QUARTER, "stage": ad.Column(str, choices=stages), "source": str, "target": str}
        table = self._m.table("migration", columns, key=tuple(columns), optional=True)
        ends = [self._index(table, end, self.zones, "the zones table") for end in ("source", "target")]
        self.moves = np.column_stack([table["quarter"].to_numpy() - 1, table["stage"].to_numpy() == "mature", *ends])
        source, target = ends
        reached = self.nurseries
        for _ in self.zones:
            reached = np.union1d(reached, target[np.isin(source, reached)])
        if empty := [zone for i, zone in enumerate(self.zones) if i not in reached]:
            self._m.warn(
                f"No fish can reach zone {', '.join(empty)}: there is no recruitment there, and no move to it."
            )
        origins = [f"Q{quarter + 1} {stages[stage]} {self.zones[zone]}" for quarter, stage, zone, _ in self.moves]
        estimated = [i for i, origin in enumerate(origins) if origins.count(origin) > 1]
        self.move_origins = [origins[i] for i in estimated]
        self.move_labels = [f"{origins[i]} to {self.zones[target[i]]}" for i in estimated]

    def _read_discarding(self) -> None:
        """The observations to which retention curves are fitted."""
        m = self._m
        has_curve = np.array(self._retention)[self.unit_of] != ""
        key = {"year": int, "quarter": _QUARTER, "subunit": str}
        columns = key | {"discards": _BLANK_OR_AMOUNT, "cv": _POSITIVE}
        table = self._in_years(m.table("discard_weights", columns, key=tuple(key), optional=True))
        who = self._index(table, "subunit", self.subunits, "the fleets table")
        m.require(table, "subunit", has_curve[who], NO_RETENTION)
        where, discards = (self._time(table), who), table["discards"].to_numpy()
        m.require(table, "subunit", self.fished[where] | ~(discards > 0), "did not fish then, by the landings table")
        self.discard_weights = np.full(self.fished.shape, np.nan)
        self.discard_weights[where] = self._positive(discards, "discard_weights")
        self.discard_cv = np.full(self.fished.shape, np.nan)
        self.discard_cv[where] = table["cv"]
        self.discard_samples = self._fleet_samples("discard_lengths", has_curve)

    def _read_changes(self) -> None:
        curve = ad.Column(str, choices=("selectivity", "retention"))
        columns = {"name": str, "curve": curve, "year": int, "drift_sd": _BLANK_OR_POSITIVE}
        table = self._in_years(self._m.table("changes", columns, key=("name", "curve", "year"), optional=True))
        owners = self.units + self.surveys
        self._index(table, "name", owners, "the units of the fleets table, or in the surveys table")
        self._m.require(table, "year", table["year"] > self.years[0], "is the first year, so nothing comes before it")
        forms = self.curves + self.survey_curves
        self.selectivity_periods = periods(self._m, table, "selectivity", self.years, owners, forms, self._borrowed)
        self.retention_periods = periods(self._m, table, "retention", self.years, self.units, self._retention, {})

    def _read_surveys(self) -> None:
        m = self._m
        columns = {
            "survey": str,
            "selectivity": ad.Column(str, choices=("flat", *_FORMS)),
            "selectivity_of": ad.Column(str, default=""),
            "sample_weight": _BLANK_OR_POSITIVE,
        }
        table = m.table("surveys", columns, key="survey", optional=True)
        m.require(table, "survey", ~table["survey"].isin(self.units), "is also the name of a unit in the fleets table")
        self.surveys = list(table["survey"])
        self.survey_curves = list(table["selectivity"])
        self.survey_sample_weight = np.nan_to_num(table["sample_weight"].to_numpy(), nan=1)
        self._borrowed = borrowed_curves(m, table)

        def places(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
            survey = self._index(table, "survey", self.surveys, "the surveys table")
            return survey, self._index(table, "zone", self.zones, "the zones table")

        key = {"survey": str, "year": int, "quarter": _QUARTER, "zone": str}
        columns = key | {"effort": _POSITIVE, "index": _BLANK_OR_AMOUNT, "index_cv": _BLANK_OR_POSITIVE}
        table = m.table("indices", columns, key=tuple(key), optional=True)
        survey, zone = places(table)
        smallest = np.array([self.area[zone[survey == k]].min(initial=np.inf) for k in range(len(self.surveys))])
        table = self._in_years(table)
        table = table[~np.isnan(self._positive(table["index"].to_numpy(), "indices"))]
        survey, zone = places(table)
        time = self._time(table)
        labels = [
            f"{self.surveys[k]} {self.quarters[t]} {self.zones[z]}" for k, t, z in zip(survey, time, zone, strict=True)
        ]
        effort = table["effort"].to_numpy() * smallest[survey] / self.area[zone]
        self.indices = Indices(labels, survey, time, zone, effort, table["index"].to_numpy())
        self.index_cv = table["index_cv"].to_numpy()

        key["length"] = float
        table = self._in_years(m.table("survey_lengths", key | {"count": _AMOUNT}, key=tuple(key), optional=True))
        survey, zone = places(table)
        self.survey_samples = self._samples(table, survey, self.surveys, zone)
