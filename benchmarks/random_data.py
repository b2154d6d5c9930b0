"""Simulated data for the random-effects benchmarks, with the sizes and starts of six of TMB's examples.

Each function gives the data, the start of the fixed parameters, and the shape of the random effects as TMB holds them.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay


class Case(NamedTuple):
    data: dict[str, Any]
    start: list[float]
    shape: list[int]
    bounds: tuple[list[float], list[float]] | None = None

    def ours(self) -> dict[str, Any]:
        flat = {"start": self.start, **dict(zip(("lower", "upper"), self.bounds or (), strict=False))}
        for name, value in self.data.items():
            flat |= {f"{name}_{key}": part for key, part in value.items()} if isinstance(value, dict) else {name: value}
        return {name: np.asarray(value) for name, value in flat.items()}

    def theirs(self) -> dict[str, Any]:
        bounds = dict(zip(("lower", "upper"), self.bounds or (), strict=False))
        return {"data": self.data, "start": {"p": self.start}, "shape": self.shape, **bounds}


def series(n: int = 200) -> Case:
    """thetalog. A long series is given a larger process error, or it would say little of theta."""
    rng, u = np.random.default_rng(1), np.full(n, 3.0)
    for t, shock in enumerate(rng.normal(0, 0.1 if n <= 200 else 0.2, n - 1)):
        u[t + 1] = u[t] + 0.1 * (1 - np.exp(1.5 * (u[t] - 6.7))) + shock
    return Case({"y": rng.normal(u, 0.2)}, [0, 0, 6, 0, 0], [n])


def groups(n: int = 5000) -> Case:
    """orange_big."""
    rng, group = np.random.default_rng(2), np.repeat(np.arange(n), 7)
    age = np.tile([118.0, 484, 664, 1004, 1231, 1372, 1582], n)
    y = rng.normal((192 + rng.normal(0, 32, n)[group]) / (1 + np.exp(-(age - 728) / 350)), 8).round(2)
    return Case({"y": y, "age": age, "group": group}, [0, 0, 0, 1, 2], [n], ([-10] * 3 + [-5] * 2, [10] * 3 + [5] * 2))


def lattice() -> Case:
    """ar1xar1."""
    rng, lags = np.random.default_rng(3), abs(np.subtract.outer(np.arange(50), np.arange(50)))
    a, b = (np.linalg.cholesky(np.exp(-rate * lags)) for rate in (0.2, 0.1))
    return Case({"y": rng.poisson(np.exp(a @ rng.normal(size=(50, 50)) @ b.T))}, [0.55, 0.55], [50, 50])


def dense() -> Case:
    """spatial."""
    rng, places = np.random.default_rng(4), np.indices((10, 10)).reshape(2, -1).T
    distance, x = np.linalg.norm(places[:, None] - places, axis=-1), rng.normal(size=100)
    u = np.linalg.cholesky(np.exp(-0.7 * distance)) @ rng.normal(size=100)
    y = rng.poisson(np.exp(1.1 + 0.2 * x + 0.5 * u))
    return Case({"y": y, "x": x, "distance": distance}, [0, 0, 0.35, -0.7], [100])


def mesh() -> Case:
    """spde, with standardised covariates, without which nlminb does not converge."""
    rng = np.random.default_rng(5)
    points = (np.indices((41, 42)).reshape(2, -1).T + rng.uniform(-0.25, 0.25, (1722, 2))) / 41
    triangles = Delaunay(points).simplices
    edges = points[np.roll(triangles, 1, 1)] - points[np.roll(triangles, -1, 1)]
    areas = abs(np.linalg.det(edges[:, :2])) / 2
    triangles, edges, areas = (part[areas > 0.1 * np.median(areas)] for part in (triangles, edges, areas))
    local = edges @ edges.mT / (4 * areas[:, None, None])
    rows, columns = np.broadcast_arrays(triangles[:, :, None], triangles[:, None, :])
    M1 = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))
    mass = np.bincount(triangles.ravel(), np.repeat(areas / 3, 3))
    M0, M2 = sparse.diags_array(mass), M1 @ sparse.diags_array(1 / mass) @ M1
    root = np.linalg.cholesky((12**4 * M0 + 2 * 12**2 * M1 + M2).toarray())
    u, node = np.linalg.solve(root.T, rng.normal(size=1722)), rng.integers(0, 1722, 1043)
    x = np.column_stack([np.ones(1043), rng.normal(size=(1043, 4))])
    life = (rng.exponential(size=1043) / np.exp(x @ [0, 0.05, 0.6, 0.2, 0.1] + 20 * u[node])) ** (1 / 0.6)
    data = {"time": np.minimum(life, 5), "died": (life < 5) * 1, "node": node, "x": x, "flag": 1}
    for name, matrix in {"M0": M0.tocoo(), "M1": M1.tocoo(), "M2": M2.tocoo()}.items():
        data[name] = {"i": matrix.row, "j": matrix.col, "x": matrix.data}
    return Case(data, [0, 0, 0.5, 0.2, 0.1, -2.5, 2.5, -0.55], [1722], ([-3] * 5 + [-5, 1, -2], [3] * 5 + [-1, 4, 2]))


def stock() -> Case:
    """sam."""
    rng, ages = np.random.default_rng(6), np.arange(7)
    M = np.array([1.1, 0.8, 0.3, 0.2, 0.2, 0.2, 0.2])
    fecundity = np.array([0.003, 0.04, 0.6, 2.6, 5.5, 8.5, 10.5])
    steps = rng.multivariate_normal(np.zeros(6), 0.1**2 * (0.85 + 0.15 * np.eye(6)), 50, method="cholesky")
    log_F = (np.log([0.15, 0.5, 0.6, 0.6, 0.55, 0.55]) + np.cumsum(steps, 0))[:, np.minimum(ages, 5)]
    Z, n = np.exp(log_F) + M, np.tile([13.0, 12, 10, 9.3, 9, 8, 7.5], (50, 1))
    for t in range(49):
        left, spawners = n[t] - Z[t], np.exp(n[t]) @ fecundity
        recruits = 2.5 + np.log(spawners / (1 + np.exp(-11.5) * spawners))
        n[t + 1] = rng.normal([recruits, *left[:5], np.logaddexp(*left[5:])], [0.5] + [0.12] * 6)
    log_catch = rng.normal(n + log_F + np.log(-np.expm1(-Z) / Z), np.array([0.6, 0.2, 0.12])[np.minimum(ages, 2)])
    log_index = rng.normal((n - Z / 8)[:, :5] + [-10.8, -9.4, -8.9, -8.7, -8.3], [0.6] + [0.28] * 4)
    start = [-11, -10, -10, -9, -9, -0.69, 0.36, *[-0.36] * 6, 1, -12, 0.5]
    data = {"log_catch": log_catch, "log_index": log_index, "M": M, "fecundity": fecundity}
    return Case(data, start, [13, 50], ([-1e3] * 15 + [0.01], [1e3] * 15 + [0.99]))
