"""Figures of the spatial length-structured model."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.fisheries.dynamics import dome_selectivity, double_normal_selectivity, logistic_selectivity
from admbpy.fisheries.stock_arrays import Periods, StockArrays
from admbpy.report.figures.canvas import BLUE, panels, short, ticks, whole_numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 24  # more would be too small to read, and are not drawn
_MOST_LABELS = 80  # of moves; beyond it the figure grows no taller, and the labels are thinned
_Z_95 = 1.96  # standard errors in half of a 95% interval
_LENGTH = "Length (units of the data)"


def _finish(figure: "Figure", x: str, y: str) -> None:
    figure.supxlabel(x, size=9)
    figure.supylabel(y, size=9)
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)


def _series(table: pd.DataFrame, figure: "Figure", unit: str) -> None:
    """``table`` has ``who`` and ``time`` beside the residuals' columns."""
    parts = list(table.groupby("who", sort=False))[:_MOST_PANELS]
    columns, height = (4, 1.7) if len(parts) > 6 else (3, 2.2)
    grid = panels(figure, len(parts), columns, height, sharex=True)
    for axes, (who, part) in zip(grid, parts, strict=True):
        part = part.sort_values("time")
        axes.plot(part["time"], part["expected"], linewidth=1, label="Fitted")
        axes.plot(part["time"], part["observed"], "o", color="black", markersize=2.2, label="Observed")
        axes.set(title=short(who), ylim=(0, None))
        whole_numbers(axes.xaxis)
    _finish(figure, "Year", unit)


def landings(stock: StockArrays, fit: ad.Fit, figure: "Figure") -> None:
    time, who = np.nonzero(~np.isnan(stock.landings))
    table = fit.residuals().query("term == 'landings'")
    table = table.assign(who=np.array(stock.subunits)[who], time=stock.years[0] + (time + 0.5) / 4)
    _series(table, figure, "Landings in a quarter (units of the data)")


def discards(stock: StockArrays, fit: ad.Fit, figure: "Figure") -> None:
    time, who = np.nonzero(~np.isnan(stock.discard_weights))
    if time.size:
        table = fit.residuals().query("term == 'discard_weights'")
        table = table.assign(who=np.array(stock.subunits)[who], time=stock.years[0] + (time + 0.5) / 4)
        _series(table, figure, "Discards in a quarter (units of the data)")


def indices(stock: StockArrays, fit: ad.Fit, figure: "Figure") -> None:
    index = stock.indices
    if index.labels:
        who = [f"{stock.surveys[k]}, zone {stock.zones[z]}" for k, z in zip(index.survey, index.zone, strict=True)]
        table = fit.residuals().query("term == 'indices'").assign(who=who, time=stock.years[0] + (index.time + 0.5) / 4)
        _series(table, figure, "Index (number of fish)")


def lengths(stock: StockArrays, fit: ad.Fit, figure: "Figure") -> None:
    """Mean proportions over each unit's and each survey's samples."""
    residuals = fit.residuals()
    parts = []
    sources = {
        "landing_lengths": np.array(stock.units)[stock.unit_of[stock.landing_samples.who]],
        "discard_lengths": np.array([f"{unit} discards" for unit in stock.units])[
            stock.unit_of[stock.discard_samples.who]
        ],
        "survey_lengths": np.array(stock.surveys)[stock.survey_samples.who],
    }
    for term, who in sources.items():
        if len(who):
            cells = residuals[residuals["term"] == term][["observed", "expected"]].to_numpy().reshape(len(who), -1, 2)
            shares = cells / cells.sum(1, keepdims=True)
            parts += [(name, shares[who == name].mean(0)) for name in dict.fromkeys(who)]
    for axes, (name, shares) in zip(
        panels(figure, len(parts[:_MOST_PANELS]), 4, 1.7, sharex=True), parts, strict=False
    ):
        axes.stairs(shares[:, 0], stock.edges[: len(shares) + 1], fill=True, color="#bbbbbb", label="Observed")
        axes.plot(stock.middle[: len(shares)], shares[:, 1], color=BLUE, linewidth=1.2, label="Fitted")
        axes.set_title(short(name))
    if parts:
        _finish(figure, _LENGTH, "Mean proportion")


def selectivity(stock: StockArrays, fit: ad.Fit, figure: "Figure") -> None:
    """Each owner's last curve, and more faintly its earlier ones."""
    value = fit.summary().set_index(["name", "label"])["estimate"].to_dict()
    names, units = stock.units + stock.surveys, len(stock.units)
    retaining = stock.retention_periods.owner[stock.retention_periods.forms != ""]
    kinds = [
        ("Fleets", "Selectivity", stock.selectivity_periods, "", range(units)),
        ("Surveys", "Selectivity", stock.selectivity_periods, "", range(units, len(names))),
        ("Retention", "Share landed", stock.retention_periods, "retention_", np.unique(retaining).tolist()),
    ]
    kinds = [kind for kind in kinds if kind[-1]]
    for axes, (title, ylabel, periods, prefix, owners) in zip(panels(figure, len(kinds), height=3), kinds, strict=True):
        lines = []
        for owner in owners:
            *earlier, last = (_curve(stock, periods, k, prefix, value) for k in np.unique(periods.in_force[:, owner]))
            lines += axes.plot(stock.middle, last)
            for curve in earlier:
                axes.plot(stock.middle, curve, color=lines[-1].get_color(), alpha=0.3, linewidth=0.6)
        axes.set(title=title, xlabel=_LENGTH, ylabel=ylabel, ylim=(0, 1.04))
        axes.legend(lines, [short(names[k]) for k in owners], loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)


def _curve(stock: StockArrays, periods: Periods, k: int, prefix: str, value: dict[Hashable, float]) -> np.ndarray:
    def fitted(*names: str) -> list[float]:
        return [value[prefix + name, periods.labels[k]] for name in names]

    match periods.forms[k]:
        case "logistic":
            return np.asarray(logistic_selectivity(stock.middle, *fitted("L50", "SR")))
        case "dome":
            return np.asarray(dome_selectivity(stock.middle, *fitted("mode", "shape")))
        case "double_normal":
            block = periods.labels[: k + 1][np.isnan(periods.drift_sd[: k + 1])][-1]
            peak, rise, fall = fitted("peak", "rise", "fall")
            return np.asarray(double_normal_selectivity(stock.middle, peak, rise, fall, value["floor", block]))
    return np.ones_like(stock.middle)


def biomass(stock: StockArrays, fit: ad.Fit, figure: "Figure") -> None:
    time = stock.years[0] + np.arange(len(stock.quarters)) / 4
    ssb = fit.estimates["ssb_by_zone"]
    half = _Z_95 * fit.se["ssb_by_zone"]
    for z, axes in enumerate(panels(figure, min(len(stock.zones), _MOST_PANELS), 3, 2.2, sharex=True)):
        axes.fill_between(time, ssb[:, z] - half[:, z], ssb[:, z] + half[:, z], alpha=0.25, linewidth=0)
        axes.plot(time, ssb[:, z], linewidth=1)
        axes.set(title=f"Zone {short(stock.zones[z])}", ylim=(0, None))
        whole_numbers(axes.xaxis)
    _finish(figure, "Year", "Spawning biomass (units of the landings)")


def migration(stock: StockArrays, fit: ad.Fit, figure: "Figure") -> None:
    if stock.move_labels:
        figure.set_size_inches(7, 1 + 0.2 * min(len(stock.move_labels), _MOST_LABELS))
        axes = figure.subplots()
        rows = np.arange(len(stock.move_labels))
        shade = pd.factorize(np.array(stock.move_origins))[0] % 2 == 1
        axes.barh(
            rows, fit.estimates["migration"], xerr=_Z_95 * fit.se["migration"], color=np.where(shade, "#56B4E9", BLUE)
        )
        ticks(axes.yaxis, stock.move_labels, _MOST_LABELS, fontsize=8)
        axes.set(
            xlabel="Share of the source zone's fish, with its 95% interval", xlim=(0, 1), ylim=(len(rows) - 0.4, -0.6)
        )
