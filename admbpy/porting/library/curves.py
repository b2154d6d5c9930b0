"""Integrals and splines."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.cells import Number, as_numpy, cell_of, from_numpy, known, whole
from admbpy.porting.library.elementwise import Numbers, double, each_element
from admbpy.porting.library.nested import Nested
from admbpy.porting.library.vectors import Vector
from admbpy.tape.values import Operand, Value

MOST_HALVINGS = 20  # of adromb's step, which then calls its function a million times
_NATURAL = 0.99e30  # a greater slope at the end of a spline asks for no curvature there


def adromb(function: Callable[[Number], Number], lower: Number, upper: Number, halvings: int = 9) -> Any:
    """The integral of a function by Romberg's method, from its values at 2 ** halvings + 1 points."""
    halvings = whole(halvings, "The number of steps of adromb")
    if not 0 <= halvings <= MOST_HALVINGS:
        raise ModelError(f"adromb takes from 0 to {MOST_HALVINGS} steps, not {halvings}.")
    lower, upper = double(lower), double(upper)
    width = upper - lower
    estimates = [0.5 * width * (function(lower) + function(upper))]
    for count in (2**k for k in range(halvings)):
        middles = sum(function(lower + width * ((i + 0.5) / count)) for i in range(count))
        estimates.append(0.5 * (estimates[-1] + width * middles / count))
    for weight in (4.0**k for k in range(1, halvings + 1)):
        estimates = [(weight * estimates[i + 1] - estimates[i]) / (weight - 1) for i in range(len(estimates) - 1)]
    return estimates[0]


class vcubic_spline_function:
    """A cubic spline. Call it with a number or a vector.

    Args:
        x: The knots, in rising order.
        y: The values there.
        first_slope: The slope at the first knot. 1e30 asks for no curvature there instead.
        last_slope: The same for the last knot.
    """

    def __init__(self, x: Vector, y: Vector, first_slope: Number = 0.0, last_slope: Number = 0.0) -> None:
        self._knots = known(x.cells, "The knots of a spline").copy()
        widths = np.diff(self._knots)
        if x.size() != y.size() or x.size() < 2 or not (widths > 0).all():
            raise ModelError("A spline needs two or more knots in rising order, and a value for each.")
        values = as_numpy(y.cells.copy())
        chords = (values[1:] - values[:-1]) / widths
        ends = [cell_of(first_slope), cell_of(last_slope)]
        is_natural = [end.real > _NATURAL for end in ends]
        slopes = as_numpy(np.concatenate([ends[:1], from_numpy(chords), ends[1:]]))
        bends = from_numpy(slopes[1:] - slopes[:-1])
        system = np.diag(np.append(widths, 0) + np.append(0, widths)) / 3
        system += (np.diag(widths, 1) + np.diag(widths, -1)) / 6
        for end, natural in zip((0, -1), is_natural, strict=True):
            if natural:
                system[end], system[end, end], bends[end] = 0, 1, 0
        curvatures = np.linalg.inv(system) @ as_numpy(bends)
        before, after = curvatures[:-1], curvatures[1:]
        linear = chords - (after / 6 + before / 3) * widths
        terms = ((after - before) / (6 * widths), before / 2, linear, values[:-1])
        self._terms = np.array([from_numpy(term) for term in terms])  # of each piece, the highest power first

    def __call__(self, x: Numbers) -> Any:
        return each_element(self._at)(x)

    def _at(self, x: Operand) -> Operand:
        if not isinstance(x, Value):
            return self._on_piece(np.searchsorted(self._knots[1:-1], x, side="right"), x)
        result = self._on_piece(0, x)
        for piece in range(1, len(self._knots) - 1):
            result = np.where(x >= self._knots[piece], self._on_piece(piece, x), result)
        return result

    def _on_piece(self, piece: np.ndarray | np.intp | int, x: Operand) -> Operand:
        distance, total = x - self._knots[piece], 0.0
        for terms in self._terms:
            total = total * distance + as_numpy(np.asarray(terms[piece]))
        return total


class cubic_spline_function(vcubic_spline_function):
    """The same as `vcubic_spline_function`."""


def bicubic_spline(x: Vector, y: Vector, knots: Nested, surface: Nested) -> None:
    """Fill a matrix from natural splines on the unit square. Its rows go along x, and those of the knots along y."""
    natural = 2 * _NATURAL
    down = Vector(1, np.linspace(0, 1, surface.rowsize()) + 0j)
    along_x = np.array([vcubic_spline_function(x, row, natural, natural)(down).cells for row in knots])
    for row, values in zip(surface, along_x.T, strict=True):
        across = Vector(row.low, np.linspace(0, 1, row.size()) + 0j)
        row.assign(vcubic_spline_function(y, Vector(1, values), natural, natural)(across))


def cubic_spline(values: Vector, x: Vector) -> Vector:
    """At x, the spline through values that are spread evenly over the range of x, with level ends."""
    places = known(x.cells, "The points of a spline")
    spline = vcubic_spline_function(Vector(1, np.linspace(0, 1, values.size()) + 0j), values)
    return spline((x - places.min()) / (places.max() - places.min()))
