"""Find where the rows of a stock's tables belong: their quarter, length class, fleet or sample."""

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.fisheries.stock_arrays import Samples, StockArrays

NO_RETENTION = "has no retention curve in the fleets table"
_LENGTH_ROUNDING = 1e-9  # lengths that are closer than this are the same class


class StockRows(StockArrays):
    """What the readers of a ``Stock``'s tables share. A row that belongs nowhere is an error that names it."""

    _m: ad.Model
    _final_year: int  # of the landings table, whatever ``last_year`` is

    def _index(self, table: pd.DataFrame, column: str, known: list[str], where: str) -> np.ndarray:
        """The position in ``known`` of each row's value. ``where`` names the table that should have it."""
        positions = pd.Index(known).get_indexer(table[column])
        self._m.require(table, column, positions >= 0, f"is not in {where}")
        return positions

    def _class(self, table: pd.DataFrame) -> np.ndarray:
        """The position of each row's length class."""
        length = table["length"].to_numpy()
        lower = self.edges[:-1]
        positions = np.minimum(np.searchsorted(lower, length - _LENGTH_ROUNDING), len(lower) - 1)
        is_class = abs(lower[positions] - length) < _LENGTH_ROUNDING
        self._m.require(table, "length", is_class, "is not a class in the lengths table")
        return positions

    def _in_years(self, table: pd.DataFrame) -> pd.DataFrame:
        """Without the rows after ``last_year``."""
        year = table["year"].to_numpy()
        span = f"is outside the years of the landings table, {self.years[0]} to {self._final_year}"
        self._m.require(table, "year", (year >= self.years[0]) & (year <= self._final_year), span)
        return table if self._final_year == self.years[-1] else table[year <= self.years[-1]]

    def _time(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's position in ``quarters``. A blank quarter gives the first of its year."""
        quarter = np.nan_to_num(table["quarter"].to_numpy(), nan=1).astype(int)
        return 4 * (table["year"].to_numpy() - self.years[0]) + quarter - 1

    def _positive(self, values: np.ndarray, table: str) -> np.ndarray:
        """With NaN in place of each zero, and a warning if there is any."""
        if zeros := np.count_nonzero(values == 0):
            self._m.warn(f"{table}: {zeros} totals of zero are left out, since a gamma cannot have them.")
        return np.where(values == 0, np.nan, values)

    def _samples(self, table: pd.DataFrame, who: np.ndarray, names: list[str], zone: np.ndarray | None) -> Samples:
        time = self._time(table)
        yearly = np.isnan(table["quarter"].to_numpy())
        # The rows of one sample agree in these four. Sorting by them in this order puts the yearly samples last.
        parts = yearly, time, who, np.zeros_like(who) if zone is None else zone
        sizes = 2, len(self.quarters), max(len(names), 1), len(self.zones)
        keys, sample = np.unique(np.ravel_multi_index(parts, sizes), return_inverse=True)
        counts = np.zeros((len(keys), len(self.middle)))
        counts[sample, self._class(table)] = table["count"]
        used = counts.any(1)
        yearly, first, who, place = np.unravel_index(keys[used], sizes)
        labels = []
        for t, whole_year, k, z in zip(first, yearly, who, place, strict=True):
            when = self.years[t // 4] if whole_year else self.quarters[t]
            where = "" if zone is None else f" {self.zones[z]}"
            labels.append(f"{names[k]} {when}{where}")
        return Samples(labels, who, place, first, yearly.astype(bool), counts[used])

    def _fleet_samples(self, name: str, may_be_sampled: np.ndarray | None = None) -> Samples:
        """The length samples of what the sub-units land or discard."""
        quarter = ad.Column(int, min=1, max=4, missing="keep")
        key = {"year": int, "quarter": quarter, "subunit": str, "length": float}
        table = self._in_years(self._m.table(name, key | {"count": ad.Column(min=0)}, key=tuple(key), optional=True))
        who = self._index(table, "subunit", self.subunits, "the fleets table")
        if may_be_sampled is not None:
            self._m.require(table, "subunit", may_be_sampled[who], NO_RETENTION)
        time = self._time(table)
        in_year = self.fished.reshape(len(self.years), 4, -1).max(1)[time // 4, who]
        fished = np.where(np.isnan(table["quarter"].to_numpy()), in_year, self.fished[time, who])
        self._m.require(
            table, "subunit", fished | (table["count"].to_numpy() == 0), "did not fish then, by the landings table"
        )
        return self._samples(table, who, self.subunits, None)
