"""The library against what ADMB printed for ``library.tpl``, whose expressions are evaluated here as Python."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import admbpy as ad
from admbpy.porting import admb
from admbpy.porting.library.arrays import Array
from admbpy.porting.library.cells import as_numpy, cell_of
from admbpy.porting.library.files import files_to_write

FOLDER = Path(__file__).parents[2] / "fixtures" / "peers" / "library"
POINT, DIRECTION = np.array([0.4, 1.7]), np.array([0.6, -0.8])
# ADMB stops its series for the incomplete gamma and beta functions at 1e-9, and ours go on. And it has an exact log
# gamma for a variable, but a series good to 1e-10 for a constant, which is what a variable is when nothing is recorded.
INCOMPLETE = ("cumd_gamma", "inv_cumd_gamma", "betai")
WITH_LOG_GAMMA = ("gammln", "factln", "log_", "dgamma", "dbinom", "dnbinom", "dstudent", "nll")
# What takes only known values, and what has no derivative by design.
KNOWN_ONLY = ("sort(value(A)", "eigen")
FROZEN = r"value\(|^variance|^neff"


def printed(name):
    entries = (FOLDER / name).read_text().removeprefix("> ").removesuffix("\n").split("\n> ")
    return [tuple(entry.split("\n", 1)) for entry in entries]


def variables(a, b):
    """As the template sets them."""
    local = admb.Locals()
    local.penalty, local.variance, local.sign = 0.0, 0.0, 0
    x, y, z, k = (
        admb.vector("{1,2,3.5,5}"),
        admb.vector("{0.3,-0.8,1.1,0.1}"),
        admb.vector(1, 5),
        admb.ivector("{4,1,2}"),
    )
    v, w, u = a * x + b / x, b * y + a / 4, admb.vector(0, 2)
    A, C, residuals = (admb.matrix(0, 2, 1, 4) for _ in range(3))
    M, R, Z = admb.matrix(0, 2, 0, 2), admb.matrix(1, 3, 1, k), admb.matrix(1, 2, 1, 3)
    for i in range(3):
        u[i] = a + i * b
        for j in range(1, 5):
            A[i, j], C[i, j] = a * j + b / (i + j), 1 + (3 * i + j * j) % 7
        for j in range(3):
            M[i, j] = a * (i + 1) * j * j + b / (1 + i + 2 * j) + (i == j)
        for j in range(1, k[i + 1] + 1):
            R[i + 1, j] = a * i + b * j
    S, N = M * admb.trans(M), M * -1.0
    N.rowshift(1)
    N.colshift(1)
    T, Q, K = admb.array(3, 1, 2, 1, 2, 1, 2), admb.array(4, 1, 2, 1, 1, 1, 2, 1, 2), admb.imatrix(1, 2, 1, 3)
    T[:], K[1], K[2] = 1.5, k, 7
    generator, old_seed = admb.random_number_generator(2024), admb.long_seed(321)
    return vars(admb) | locals() | {name: admb.reference(local, name) for name in vars(local)}


def cells(expression, names):
    # A translation says so where ADMB would go by the cutoff's type.
    result = eval(expression.replace("robust_regression(x, v, a)", "robust_regression(x, v, a, 3.0)"), names)
    if "fill" in expression:
        result = names[expression[0]]
    result = result.value if isinstance(result, admb.reference) else result
    return result.flat().copy() if isinstance(result, Array) else np.array([cell_of(result)])


VALUES = [(expression, np.array(text.split(), float)) for expression, text in printed("values.txt")]
RECORDABLE = [(expression, answer) for expression, answer in VALUES if not expression.startswith(KNOWN_ONLY)]


def plain(point, cases):
    names = variables(*point)
    return [cells(expression, names).real for expression, _ in cases]


def differing(cases, results, loose):
    def tolerance(expression):
        return 1e-8 if expression.startswith(loose) else 1e-12

    return {
        expression: (result, answer)
        for (expression, answer), result in zip(cases, results, strict=True)
        if result.shape != answer.shape or not np.allclose(result, answer, rtol=tolerance(expression), atol=0)
    }


def test_plain_values_are_admbs():
    assert len(VALUES) > 250
    assert differing(VALUES, plain(POINT, VALUES), INCOMPLETE + WITH_LOG_GAMMA) == {}


def test_recorded_values_are_admbs_and_their_slopes_are_right():
    @ad.loops
    def recorded(point):
        names = variables(point[0], point[1])
        return as_numpy(np.concatenate([cells(expression, names) for expression, _ in RECORDABLE]))

    unoptimised = {"xla_backend_optimization_level": 0}
    along = jax.jit(lambda point: jax.jvp(recorded, (point,), (DIRECTION,)), compiler_options=unoptimised)
    values, slopes = along(POINT)
    ends = np.cumsum([len(answer) for _, answer in RECORDABLE])[:-1]
    assert differing(RECORDABLE, np.split(np.asarray(values), ends), INCOMPLETE + WITH_LOG_GAMMA[2:]) == {}

    step = 1e-6
    above, below = (plain(POINT + sign * step * DIRECTION, RECORDABLE) for sign in (1, -1))
    wrong = {}
    for (expression, answer), slope, high, low in zip(RECORDABLE, np.split(slopes, ends), above, below, strict=True):
        expected = (high - low) / (2 * step) * (not re.search(FROZEN, expression))
        if not np.allclose(slope, expected, rtol=1e-6, atol=1e-8 * np.abs(answer).max()):
            wrong[expression] = slope, expected
    assert wrong == {}


@pytest.mark.parametrize(("expression", "text"), printed("formats.txt"))
def test_text_is_formatted_as_admb_does(expression, text, run):
    eval(f"ofstream('out.txt') << {expression}", variables(*POINT))
    assert files_to_write(run)["out.txt"].decode().replace("-nan", "nan") == text.replace("-nan", "nan")


def test_ranges_that_differ_and_arrays_that_share_follow_the_optimised_library(run):
    names = variables(*POINT)
    x, v, rules, endl = names["x"], names["v"], admb.ofstream("rules.txt"), admb.endl
    p = admb.vector(1, 2)
    p[:] = x
    rules << p << endl
    p = admb.vector(2, 3)
    p[:] = 1
    rules << p + x << admb.elem_prod(p, x) << " " << p * x << endl
    p, q = admb.vector(1, 4), admb.vector(2, 3)
    p[:], q[:] = 1, 2
    p += q
    q -= v
    p += q
    rules << p << endl
    p, q = admb.vector(1, 4), admb.vector()
    p[:] = 1
    q[:] = p
    q[1] = 9
    rules << p << endl
    p[:] = x
    p.sub(2, 4)[:] = p.sub(1, 3).shift_by(1) * 1.0
    rules << p << p.indexmin() << endl
    p, q = admb.matrix(1, 2, 1, 2), admb.matrix()
    p[:] = 1
    q[:] = p
    q[1, 1] = 9
    p.sub(2, 2)[:] = 5
    rules << p << endl
    assert files_to_write(run)["rules.txt"].decode() == (FOLDER / "rules.txt").read_text()
