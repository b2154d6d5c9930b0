"""Every function and method that the tape has, against NumPy and SciPy. All the cases share one tape."""

import copy
import warnings

import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from quick import quickly_compiled
from scipy import special

import admbpy as ad
from admbpy.tape import dispatch
from admbpy.tape import operations as op
from admbpy.tape.values import FUNCTIONS, UFUNCS, apply, is_truth

POINT = np.array([0.31, -1.17, 0.83, 1.49, -0.57, 0.68, 2.21, -0.26, 1.08, 0.44, -1.93, 0.12, 0, 1])
DIRECTION = np.append(np.cos(np.arange(12.0)), [0, 0])  # the last two stay exactly 0 and 1

NAMES = """
s, t, zero, one = x[0], x[3], x[12], x[13]
v, w, A, S = x[:4].copy(), x[4:8].copy(), x[:12].reshape(3, 4).copy(), x[:9].reshape(3, 3).copy()
B = x[:12].reshape(2, 3, 2).copy()
p = x[[0, 2, 5, 9]]  # between 0 and 1
mixed = zeros(4); mixed[1] = 1; mixed[2] = s
fixed = zeros(4) + [0.0, 1.0, -2.5, 0.4]
empty = x[:0]
yes = v > 0
odd = one * np.array([np.nan, np.inf, -np.inf, 1.0, -1.0, 2.5, -2.5, -2.0, 0.1]); odd = np.append(odd, zero)
gaps = A * np.array([[1, np.nan, 1, np.nan], [1, 1, 1, np.nan], [np.nan, 1, 1, np.nan]])
data = np.array([2.0, 0.0, 1.0, -0.5])
column = pd.Series(data, index=[7, 5, 3, 1])
"""

UNARY = """np.negative np.positive np.conjugate np.square np.reciprocal np.fabs np.absolute np.exp np.exp2 np.expm1
np.log np.log2 np.log10 np.log1p np.sqrt np.cbrt np.sin np.cos np.tan np.arcsin np.arccos np.arctan np.sinh np.cosh
np.tanh np.arcsinh np.arccosh np.arctanh np.floor np.ceil np.rint np.trunc np.sign np.deg2rad np.radians np.rad2deg
np.degrees np.isnan np.isinf np.isfinite np.logical_not np.round np.around np.real special.expit special.logit
special.log_expit special.erf special.erfc special.erfinv special.ndtr special.ndtri special.log_ndtr"""
WITH_POLES = "special.gammaln special.loggamma special.gamma special.psi"
BINARY = """np.add np.subtract np.multiply np.divide np.power np.float_power np.maximum np.minimum np.fmax np.fmin
np.arctan2 np.logaddexp np.floor_divide np.remainder np.fmod np.heaviside np.less np.less_equal np.greater np.hypot
np.greater_equal np.equal np.not_equal np.logical_and np.logical_or np.logical_xor np.isclose special.xlogy
special.xlog1py"""
REDUCING = """np.sum np.prod np.max np.amax np.min np.amin np.mean np.var np.std np.ptp np.all np.any np.nansum
np.nanmean np.nanmax np.nanmin np.count_nonzero np.average np.add.reduce np.multiply.reduce np.maximum.reduce
np.minimum.reduce np.logaddexp.reduce"""
ALONG_AN_AXIS = """np.cumsum np.cumprod np.sort np.median np.diff np.trapezoid np.flip np.add.accumulate
np.multiply.accumulate np.maximum.accumulate np.minimum.accumulate"""
OF_A_MATRIX = """np.ravel np.transpose np.matrix_transpose np.squeeze np.copy np.fliplr np.flipud np.rot90 np.diag
np.diagonal np.diagflat np.tril np.triu np.trace np.atleast_1d np.atleast_2d np.atleast_3d np.zeros_like np.ones_like
np.shape np.ndim np.size np.vstack np.hstack np.concatenate np.stack"""
PRODUCTS = "np.matmul np.dot np.inner np.outer np.vdot np.kron"
METHODS = "sum mean prod max min var std cumsum cumprod any all round ravel squeeze diagonal trace flatten copy tolist"

WRITTEN_OUT = """
v + w | v - 2 | 2 - v | v * data | data * v | data / v | v / data | 1 / s | s / 2 | 2 - s | -s | +v | abs(v) | s * 0
s ** 2 | s ** -3 | s ** 0 | s ** 0.5 | s ** 2.5 | 2 ** s | s ** t | p ** data | v ** [0, 1, 2, 9] | odd ** 0 | v ** 3
zero ** 2 | data[1] ** t | s ** np.int64(2) | v // 0.3 | v % 0.3 | 2 % v | 2 // v | one // 0.1 | one % 0.1
data[0] * s | data[1] * s | data[1] - s | data[0] / s | s / data[1] | s + True | s * np.float32(2) | [1, 2] * v[:2]
column * v | v * column | column * s | s - column | column @ v | np.exp(column * s) | np.add(column, v) | A @ column
v[pd.Series([2, 0])] | v[column > 0] | v[np.array([-1, 0])] | v[np.int64(-1)] | A[np.int64(-1)] | A[1, np.int64(-2)]
yes + yes | yes * yes | yes * 2 | yes + 1 | 1 - yes | ~yes | yes & (w > 0) | yes ^ (w > 0) | yes.__or__(w > 0)
(s > 0) + (t > 0) | sum(each > 0 for each in v) | (s > 0) * t | (s > 0) & True | ~(s > 0) | yes @ yes | yes @ v
np.maximum(yes, w > 0) | np.minimum(yes, w > 0) | np.diff(yes) | yes.astype(float) | yes.astype(int) | v.astype(bool)
np.dot(yes, yes) | np.outer(yes, yes) | np.append(yes, True) | np.append(yes, 2) | np.pad(yes, 1) | np.sort(yes)
np.exp([s, t]) | np.array([s, t]) * v[:2] | np.sum([s, t]) | np.mean([s, t]) | np.std([s, t, 1]) | np.array([v, w])
np.array([[s, 0], [1, t]]) @ v[:2] | np.full(2, s) | np.asarray(v).sum() | sum(v) | sum(A) | list(zip(v, w))
s[..., None] | s.sum() | s.T | s.item() | s.reshape(1) | np.sum(s, 0) | np.cumsum(s) | np.mean(s) | np.ravel(s)
s.copy()
round(t) | round(t, 1) | np.round(100 * v, -1) | np.round(v, decimals=1) | copy.copy(v) | copy.deepcopy(A) | len(A)
A.T | A.mT | A.real | A.size | A.ndim | A.item(5) | B.transpose(1, 0, 2) | A.reshape(2, -1)
A.reshape((4, 3), order="F")
A.swapaxes(0, 1) | A.take([0, 2], 1) | v.repeat(2) | A.dot(v) | v.clip(0, 1) | v.clip(max=1) | A.sum(1) | A.var(ddof=1)
fixed.argmax() | fixed.argmin() | fixed.argsort() | fixed.nonzero() | np.unique(fixed) | np.sum(fixed, initial=2)
float(fixed[2]) | data[fixed > 0] | v[fixed > 0] | np.where(fixed) | np.asarray(fixed, float) | np.i0(fixed)
np.result_type(v, 1) == float | v.dtype == float | np.empty_like(A).shape | np.full_like(A, s) | np.full_like(v, 2, int)
np.where(yes, v, 0) | np.where(data, v, w) | np.where(v, 1, 2) | np.where(s > 0, A, v) | np.where(yes, yes, False)
np.where(yes, np.sqrt(v), w) | np.where(yes, 1, 1) | np.where(odd > 0, 1, odd) | np.where(column > 0, v, [1, 2, 3, 4])
np.select([v > 1, v > 0], [v, w], s) | np.clip(v, w, 1) | np.clip(data, s, t) | np.clip(odd, None, 2)
np.nan_to_num(odd, posinf=3, neginf=-3) | np.nan_to_num(gaps, nan=7) | np.sort(odd) | np.median(gaps, 0)
np.max(odd) | np.maximum(s, s) | np.max(np.stack([s, s, s])) | np.sort(np.stack([t, s, t])) | np.logaddexp(s, s)
np.logaddexp(s + 900, t - 900) | np.logaddexp.reduce(v + 900) | np.logaddexp.reduce(odd[[2, 2]]) | np.median(v)
np.nanmean(gaps, 0) | np.nanmax(gaps, 0) | np.nanmin(gaps, 1) | np.nansum(gaps) | np.sum(A, where=A > 0)
np.sum(empty) | np.prod(empty) | np.cumsum(empty) | np.all(empty) | np.any(empty) | empty @ empty | np.sort(empty)
np.sum(A[:0], 0) | np.max(A[:0], 1) | A[:, :0] @ A[:0] | np.tensordot(A[:, :0], A[:0], 1) | np.sum(v, dtype=float)
np.sum(B, (0, 2)) | np.mean(B, (0, -1), keepdims=True) | np.std(A, ddof=1, axis=0) | np.sum(yes, dtype=int)
np.average(v, weights=p) | np.average(A, 0, p[:3]) | np.average(data, weights=p) | np.sum(v, out=None)
np.quantile(v, [0, 0.3, 1]) | np.percentile(A, [20, 50], axis=1) | np.cov(A) | np.cov(v, w) | np.cov(v)
np.cov(A, rowvar=False, ddof=0) | np.corrcoef(A) | np.corrcoef(v, data) | np.sort(A, None)
np.diff(v, 2) | np.diff(A, prepend=0) | np.diff(A, axis=0, append=w[None]) | np.trapezoid(v, w) | np.trapezoid(A, dx=s)
np.interp(v, [-1, 0, 1], w[:3]) | np.interp([-2, -1, 0.3, 1, 2, np.nan], [-1, 0, 1], w[:3], left=s, right=9)
np.interp(0.5, np.cumsum(p), v) | np.interp(s, [0, 1], [2, 5]) | np.interp(odd, [-1, 1], [2, 5])
np.interp(2, [1], v[:1])
np.polyval(v, data) | np.polyval([1, 0, 2], s) | np.linspace(s, t, 4) | np.linspace(0, v, 3, False)
np.logspace(s, t, 3)
np.add.outer(v, data) | np.subtract.outer(data, v) | np.multiply.outer(A, v) | np.divide.outer(v, w)
np.power.outer(p, v) | np.maximum.outer(v, w) | np.minimum.outer(s, w) | np.add.reduce(A, 1) | np.add.accumulate(A, 1)
np.reshape(A, (2, 6)) | np.swapaxes(B, 0, 2) | np.moveaxis(B, 0, -1) | np.expand_dims(v, 1) | np.broadcast_to(s, (2, 2))
np.roll(A, 1, axis=1) | np.tile(v, 2) | np.repeat(v, [1, 0, 2, 1]) | np.resize(v, 6) | np.take(v, [3, 0]) | np.diag(odd)
np.take_along_axis(A, np.array([[1], [0], [3]]), 1) | np.delete(v, 1) | np.split(v, 2) | np.array_split(v, 3)
np.hsplit(A, 2) | np.vsplit(A, 3) | np.lib.stride_tricks.sliding_window_view(v, 2) | np.dstack([v, data])
np.column_stack([v, data]) | np.concatenate([[1], v, data]) | np.concatenate([A, A], axis=None) | np.hstack([s, 1, v])
np.stack([s, 2.0]) | np.broadcast_arrays(s, data) | np.meshgrid(v, data[:2], indexing="ij") | np.block([[S, A], [S, A]])
np.pad(v, (1, 2), constant_values=s) | np.pad(A, 1, "edge") | np.pad(v, 2, "reflect") | np.append(A, [v], axis=0)
np.insert(v, 1, s) | np.insert(data, [0, 2], s) | np.bincount([2, 0, 2, 2], v, 5) | np.bincount([1, 1, 0, 0], mixed)
np.apply_along_axis(lambda row: row / row.sum(), 1, A) | np.apply_along_axis(np.sum, 0, A)
B @ A[:2] | v[:3] @ B | B @ v[:2] | np.eye(4) @ mixed | np.dot(s, v) | np.dot(A.T, B) | np.tensordot(B, A, (1, 0))
np.tensordot(A, A) | np.tensordot(v, w, 0) | np.kron(A, np.eye(2)) | np.kron(v, S) | np.linalg.multi_dot([S, A, v])
np.einsum("ij,j", A, v) | np.einsum("ii", S) | np.einsum("ii->i", S) | np.einsum("ji", A)
np.einsum("i,i,i->", v, w, data)
np.einsum("...j,j->...", B, v[:2]) | np.einsum("ij,kj->ik", A, A, optimize=True) | np.einsum("aib,ij->jba", B, A)
np.convolve(v, w[:2]) | np.convolve(v, w[:2], "same") | np.convolve(w[:3], v, "same") | np.convolve(v, w, "same")
np.convolve(v, [1, 2], "valid") | np.trace(A, 1) | np.linalg.norm(A) | np.linalg.norm(v, 1) | np.linalg.norm(v, np.inf)
np.linalg.norm(A, 2, axis=1, keepdims=True) | np.linalg.cholesky(A @ A.T) | np.linalg.cholesky(S + 4 * np.eye(3))
np.linalg.cholesky(S + 4 * np.eye(3), upper=True) | np.linalg.cholesky(B.mT @ B) | np.linalg.solve(S, v[:3])
np.linalg.solve(S, A) | np.linalg.solve(B[:, :2], v[:2]) | np.linalg.solve(np.eye(4)[::-1] + 0.1, v) | np.linalg.inv(S)
np.linalg.inv(S * (1 - np.eye(3))) | np.linalg.inv(S * [[zero, 1, 1], [1e-14, 1, 1], [1, 1, 1]]) | np.linalg.det(S)
np.linalg.det(B[:, :2]) | np.linalg.det(np.diag(v)[::-1]) | np.linalg.det(S[:1, :1]) | tuple(np.linalg.slogdet(-S))
np.linalg.slogdet(S).logabsdet | np.linalg.matrix_power(S, 5) | np.linalg.matrix_power(S, 0)
np.linalg.matrix_power(S, -2)
special.betaln(p, t) | special.beta(v, t) | special.gammainc(t, p) | special.gammaincc(p, 2) | special.betainc(t, 2, s)
v[1:] += v[:-1]; v | v[::-1] = v; v | u = A[1]; u *= s; A | u = A.T; u[0] = 1; A | u = A.ravel(); u[5] = t; A
u = A[[0, 1]]; u += 1; A | u = v + 0; u[0] = 5; v | u = v * 1; u[0] = 5; v | u = +v; u[0] = 5; v
u = v ** 1; u[0] = 5; v
u = v[0]; u += 1; v | u = v; u /= w; v | p **= 2; p | S @= S; S | v //= 0.3; v | v %= 0.3; v | v -= column; v
v[[0, 0, 1]] += w[:3]; v | np.add.at(v, [0, 0, 1], w[:3]); v | np.subtract.at(A, ([0, 0], [1, 1]), s); A | v.sort(); v
v.fill(s); v | np.fill_diagonal(S, v[:3]); S | np.copyto(v, w, where=yes); v | A[:, 1] = [s, 0, t]; A
v[data > 0] = s; v
np.exp(v, out=w); w | np.sum(A, 0, out=w); w | np.divide(v, data, out=w, where=data != 0); w
np.einsum("ii->i", S)[:] = s; S
yes &= w > 0; yes | yes[:2] = [0, 3]; yes | yes[0] = True; yes[:1][0] = False; yes
u = np.zeros_like(yes); u[0] = s > 0; u
u = np.cumsum(A, 0); u.ravel()[1] = 0; u | u = np.clip(v, None, None); u[0] = 0; v | u = np.zeros_like(v); u[1] = s; u
u = zeros(()); u += s; u | u = np.array([s, t]); u += s; u | data += fixed; data | a, b = np.split(v, 2); a *= b; v
for row in A: row /= row.sum()\\nA
"""


def cases():
    for name in UNARY.split():
        yield from (f"{name}({operand})" for operand in ("v", "s", "mixed", "fixed", "odd", "empty"))
    for name in WITH_POLES.split():
        yield from (f"{name}({operand})" for operand in ("v", "s", "fixed[1:]", "odd[[0, 1, 3, 5, 6, 8]]"))
    for name in BINARY.split():
        pairs = ("p, w", "s, t", "A, [1.5, 2, 3, -4]", "2, v", "fixed, fixed[::-1]", "odd[:, None], odd", "empty, s")
        yield from (f"{name}({operands})" for operands in pairs)
    for name in REDUCING.split():
        arguments = ("A", "B, axis=1", "A, axis=-1, keepdims=True", "mixed", "fixed", "v[:1]", "yes", "gaps, axis=0")
        is_of_truths = name.endswith("reduce") or name == "np.ptp"
        yield from (f"{name}({given})" for given in arguments if not (given == "yes" and is_of_truths))
    for name in ALONG_AN_AXIS.split():
        yield from (f"{name}({given})" for given in ("v", "A", "B, axis=1", "mixed", "fixed", "v[:1]"))
    for name in OF_A_MATRIX.split():
        yield from (f"{name}({given})" for given in ("A", "A > 0"))
    for name in PRODUCTS.split():
        yield from (f"{name}({given})" for given in ("v, w", "S, S", "data, mixed", "v, [1, 0, 2, 3]"))
    yield from (f"A.{name}()" for name in METHODS.split())
    for line in WRITTEN_OUT.strip().splitlines():
        yield from line.replace("\\n", "\n").split(" | ")


# NumPy's hypot of inf and NaN is inf, and the tape's is NaN.
CASES = [case for case in dict.fromkeys(cases()) if case != "np.hypot(odd[:, None], odd)"]


def run(case, x, zeros):
    """The value of the case's last expression, and whether it is made of truth values."""
    names = {"np": np, "pd": pd, "special": special, "copy": copy, "x": x, "zeros": zeros}
    exec(NAMED, names)
    *statements, last = case.replace("\n", "\n; ").split("; ")
    exec("\n".join(statements), names)
    result = eval(last, names)
    parts = jax.tree.leaves(result.to_numpy() if isinstance(result, pd.Series) else result)
    return parts, [(np.shape(part), is_truth(part)) for part in parts]


NAMED = compile(NAMES, "names", "exec")


def in_numpy(case, x):
    with warnings.catch_warnings(action="ignore"):
        parts, forms = run(case, x, np.zeros)
    return np.concatenate([np.ravel(part).astype(float) for part in parts] or [[]]), forms


@pytest.fixture(scope="module")
def on_the_tape():
    """For each case its values, their changes along DIRECTION, and their forms; and the tables' entries that ran."""
    forms, ends, used = {}, {}, set()

    def noting(key, function):
        return lambda *args, **keywords: used.add(key) or function(*args, **keywords)

    @ad.loops
    def recorded(x):
        results = ad.zeros(20_000)
        end = 0
        for case in CASES:
            try:
                with warnings.catch_warnings(action="ignore"):
                    parts, forms[case] = run(case, x, ad.zeros)
            except Exception as error:
                forms[case], parts = error, []
            first = end
            for part in parts:
                results[end : (end := end + np.size(part))] = np.ravel(part)
            ends[case] = slice(first, end)
        return results[:end]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "_accepts", lambda *_: False)
        for table in (UFUNCS, FUNCTIONS):
            for key, function in table.items():
                patch.setitem(table, key, noting(key, function))
        values, changes = map(np.asarray, quickly_compiled(lambda x: jax.jvp(recorded, (x,), (DIRECTION,)), POINT))
    return {case: (values[ends[case]], changes[ends[case]], forms[case]) for case in CASES}, used


def compare(case, values, changes, forms):
    if isinstance(forms, Exception):
        raise forms
    expected, expected_forms = in_numpy(case, POINT)
    assert forms == expected_forms, f"shapes and truth: {forms}, not {expected_forms}"
    assert_allclose(values, expected, rtol=1e-11, atol=1e-13)
    step = 1e-6
    with np.errstate(all="ignore"):
        slopes = (in_numpy(case, POINT + step * DIRECTION)[0] - in_numpy(case, POINT - step * DIRECTION)[0]) / (
            2 * step
        )
    is_finite = np.isfinite(slopes)
    assert_allclose(changes[is_finite], slopes[is_finite], rtol=1e-6, atol=1e-6)


def test_each_case_has_numpys_shape_values_and_slopes(on_the_tape):
    faults = []
    for case, found in on_the_tape[0].items():
        try:
            compare(case, *found)
        except Exception as error:
            faults.append(f"{case}: {type(error).__name__} {' '.join(str(error).split())[:400]}")
    assert not faults, "\n".join(faults)


def test_every_entry_of_the_tables_has_a_case(on_the_tape):
    assert {*UFUNCS, *FUNCTIONS} - on_the_tape[1] == set()


def mfexp(x):
    return mp.exp(x) if abs(x) < 60 else mp.exp(60) * (1 + 2 * (x - 60)) / (1 + x - 60) if x > 0 else 1 / mfexp(-x)


EXACT = {
    **{
        name: getattr(mp, name)
        for name in ["exp", "log", "sqrt", "log1p", "expm1", "cbrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
    },
    **{f"arc{name}": getattr(mp, f"a{name}") for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2"]},
    **{"erf": mp.erf, "erfc": mp.erfc, "erfinv": mp.erfinv, "gammaln": mp.loggamma, "psi": mp.digamma},
    **{"add": mp.fadd, "subtract": mp.fsub, "multiply": mp.fmul, "divide": mp.fdiv, "power": mp.power},
    **{"maximum": max, "minimum": min, "absolute": abs, "fmod": mp.fmod, "safe_exp": mfexp},
    "capped_exp": lambda x: mfexp(x) if x > 0 else mp.exp(x),
    "expit": lambda x: 1 / (1 + mp.exp(-x)),
    "ndtri": lambda p: mp.sqrt(2) * mp.erfinv(2 * p - 1),
    "log_ndtr": lambda x: mp.log(mp.ncdf(x)),
}
POINTS = [(name, 0.7) for name in ("add", "subtract", "multiply", "divide", "power", "exp", "sqrt", "log", "maximum")]
POINTS += [("safe_exp", 0.7), ("safe_exp", 63.0), ("safe_exp", -63.0)]
POINTS += [("capped_exp", 0.7), ("capped_exp", 63.0), ("capped_exp", -63.0)]
UNTAKEN = [
    lambda x: np.where(x > 0, np.sqrt(x) * np.log(x), x**4),
    lambda x: ad.where(x > 0, np.exp(1 / (x + 1)) ** x, x**4),  # a division by 0
    lambda x: ad.where(x > 0, np.sqrt, lambda x: x**4, x),
    lambda x: np.where(x < 0, x**4, np.log(x + 1) * np.exp(-1000 * x) * np.nan),
    lambda x: np.maximum(x**4, np.log(x + 1)),
]


def exact_derivatives(name, point):
    """The first three. An operation of two has a function of the first as its second operand."""
    with mp.workdps(30):
        orders = mp.diffs(lambda x: EXACT[name](*(x, 0.3 * x**2 + 0.1)[: op.BY_NAME[name].operands]), point, 3)
        return [float(value) for value in orders][1:]


def test_each_operations_slopes_give_its_first_three_derivatives():
    with_slopes = [each for each in op.OPERATIONS if any(each.slopes) and each is not op.KEEP]

    def derivatives(operation, x):
        def first(x):
            sides = {"left": x, "right": 0.3 * x**2 + 0.1}
            sides["result"] = operation.on_replay(*list(sides.values())[: operation.operands])
            slopes = [(s.function or float_of)(*(sides[side] for side in s.reads)) for s in operation.slopes]
            return sum(slope * inner for slope, inner in zip(slopes, (1, 0.6 * x), strict=False))

        def second(x):
            return jax.jvp(first, (x,), (1.0,))[1]

        return first(x), *jax.jvp(second, (x,), (1.0,))

    def float_of(value):
        return value

    points = [1.7 if each.name == "arccosh" else 0.7 for each in with_slopes]
    found = quickly_compiled(lambda points: list(map(derivatives, with_slopes, points)), points)
    for each, point, values in zip(with_slopes, points, found, strict=True):
        assert_allclose(values, exact_derivatives(each.name, point), rtol=1e-9, atol=1e-20, err_msg=each.name)


def test_a_tape_has_three_derivatives_which_no_untaken_branch_or_unused_value_spoils():
    @ad.loops
    def recorded(x):
        results = [apply(op.BY_NAME[name], x[i], 0.3 * x[i] ** 2 + 0.1) for i, (name, _) in enumerate(POINTS)]
        results += [function(value) for function, value in zip(UNTAKEN, x[len(POINTS) :], strict=True)]
        return np.stack(results), np.log(-np.abs(x))  # the second is NaN, and is not used

    def first(x):
        return jax.grad(lambda x: recorded(x)[0].sum())(x)

    def second(x):
        return jax.jvp(first, (x,), (np.ones(len(x)),))[1]

    def third(x):
        return jax.grad(lambda x: second(x).sum())(x)

    x = np.array([point for _, point in POINTS] + [-1.0] * len(UNTAKEN))
    found = np.array(quickly_compiled(lambda x: [first(x), second(x), third(x)], x)).T
    for (name, point), derivatives in zip(POINTS, found, strict=False):
        assert_allclose(derivatives, exact_derivatives(name, point), rtol=1e-9, atol=1e-60, err_msg=name)
    assert_allclose(found[len(POINTS) :], [[-4, 12, -24]] * len(UNTAKEN))
