import copy

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from admbpy.errors import ModelError
from admbpy.porting import admb


def test_views_share_elements_but_not_ranges_and_copies_share_neither():
    m = admb.matrix(1990, 1991, 0, 2)
    row, duplicate = m[1991].view().shift(5), m.copy()
    row[7] = 3
    m[1990](1, 2)[:] = 8
    assert [list(part) for part in m] == [[0, 8, 8], [0, 0, 3]]
    assert (m.colmin(), m[1991].indexmin(), row.indexmax(), admb.sum(duplicate)) == (0, 0, 7, 0)


def test_deep_copies_of_views_share_with_each_other_only():
    v = admb.vector("{1,2,3}")
    whole, part = copy.deepcopy((v, v.sub(2, 3)))
    part[3] = 9
    assert (list(whole), list(v)) == ([1, 2, 9], [1, 2, 3])


def test_ragged_and_unallocated_arrays():
    rows, lengths = admb.ivector("{1,2}"), admb.imatrix(1, 2, 1, admb.ivector("{1,2}"))
    lengths.fill_seqadd(2, 1)
    x = admb.array(3, 1, 2, 1, rows, 0, lengths)
    assert [[row.size() for row in part] for part in x] == [[3], [4, 5]]
    m = admb.matrix(1, 2)
    m[1].allocate(3, 4)
    m[2] = admb.vector("{5}")
    assert (m[1].indexmin(), admb.size_count(m), admb.allocated(admb.vector(1, 0))) == (3, 3, False)
    m.deallocate()
    assert not admb.allocated(m)


def test_the_highest_rank():
    x = admb.array(7, *(0, 1) * 7)
    x[1, 0, 1, 0, 1, 0, 1] = 2
    x += 1
    assert (admb.sum(x), x(1, 0, 1)(0, 1, 0, 1), x.slicemax()) == (130, 3, 1)


def test_whole_numbers_follow_cpp():
    k = admb.ivector(1, 3)
    k[:] = admb.vector("{1.9,-1.9,0}")
    k[3] = 2.5
    assert [(n, type(n)) for n in k] == [(1, int), (-1, int), (2, int)]
    assert [(admb.quotient(a, b), admb.remainder(a, b)) for a, b in ((7, 2), (-7, 2), (7, -2))] == [
        (3, 1),
        (-3, -1),
        (-3, 1),
    ]
    assert admb.vector("{4,5}")[np.float64(1.7)] == 4
    assert admb.vector("{1}")[1] / 0 == np.inf


def set_element(array, index):
    array[index] = 1.0


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: admb.vector(2, 4)[1], "index 1 is outside an array with the range 2 to 4"),
        (lambda: admb.ivector(2, 4)[5], "index 5 is outside"),
        (lambda: admb.vector(2, 4)[10**30], "is outside"),
        (lambda: admb.vector()[1], "with no elements"),
        (lambda: set_element(admb.vector(2, 4), 5), "index 5 is outside"),
        (lambda: set_element(admb.matrix(1, 2, 1, 3), (0, 1)), "index 0 is outside an array with the range 1 to 2"),
        (lambda: admb.matrix(1, 2, 1, 3)[1, 2, 3], "1 index, not 2"),
        (lambda: admb.vector(2, 4)[admb.ivector("{2,7}")], "index 7 is outside"),
        (lambda: admb.vector(2, 4).sub(1, 3), "range 1 to 3 is outside a vector with the range 2 to 4"),
        (lambda: admb.vector(1, 3) + admb.vector(2, 4), "range 1 to 3 does not fit one with the range 2 to 4"),
        (lambda: admb.vector(1, 3).assign(admb.vector(1, 2)), "range 1 to 3 does not fit one with the range 1 to 2"),
        (lambda: admb.matrix(1, 2, 1, 2) * admb.vector(1, 3), "range 1 to 3 does not fit one with the range 1 to 2"),
        (lambda: admb.vector(1, 3) * admb.matrix(1, 2, 1, 2), "range 1 to 3 does not fit rows with the range 1 to 2"),
        (lambda: admb.vector(1, 2) + admb.matrix(1, 2, 1, 2), "ranks 1 and 2"),
        (lambda: admb.vector(1, 2) / admb.vector(1, 2), "use elem_div"),
        (lambda: admb.vector(1, 2).assign("text"), "A number is needed"),
        (lambda: admb.inv(admb.matrix(1, 2, 1, 3)), "square matrix"),
        (lambda: admb.quotient(1, 0), "divided by zero"),
        (lambda: admb.posfun(1.0, 0.1, 0.0), "admb.reference"),
        (lambda: admb.vector(1, 10**30), "limit is 20,000,000"),
        (lambda: admb.matrix(1, 10**5, 1, 10**5), "limit is 20,000,000"),
        (lambda: admb.array(7, *(1, 100) * 6), "limit is 20,000,000"),
        (lambda: admb.outer_prod(admb.vector(1, 10**5), admb.vector(1, 10**5)), "limit is 20,000,000"),
        (lambda: [admb.vector(1, 19_000_000) for _ in range(6)], "together would pass"),
    ],
)
def test_a_mistake_gives_its_cause(action, message):
    with pytest.raises(ModelError, match=message):
        action()


def test_the_room_of_an_array_is_free_again_once_it_is_gone():
    assert [admb.vector(1, 19_000_000).size() for _ in range(6)] == [19_000_000] * 6


def test_eigenvectors_and_splines_agree_with_scipy():
    from scipy.interpolate import CubicSpline

    m = admb.matrix(1, 7, 1, 7)
    m.fill_randn(3)
    grid = admb.symmetrize(m).grid().real
    values, vectors = admb.eigenvalues(m).cells.real, admb.eigenvectors(m).grid().real
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(grid), atol=1e-13)
    np.testing.assert_allclose(grid @ vectors, vectors * values, atol=1e-13)
    x = admb.vector("{0,1,3,4,7,8,9}")
    assert admb.cubic_spline_function(x, m[1])(5.5) == pytest.approx(
        CubicSpline(list(x), list(m[1]), bc_type="clamped")(5.5)
    )


def test_romberg_integration():
    assert admb.adromb(admb.exp, 0, 2, 6) == pytest.approx(np.expm1(2), rel=1e-14)
    assert admb.adromb(admb.fourth, 0, 1, 1) == pytest.approx((0 + 4 / 16 + 1) / 6)  # Simpson's rule


def test_a_bicubic_spline_has_the_rows_of_its_surface_along_the_rows_of_its_knots():
    heights = np.random.default_rng(1).normal(size=(3, 4))
    across, down = [0, 0.3, 0.6, 1], [0, 0.4, 1]
    x, y, knots, surface = admb.vector(1, 4), admb.vector(1, 3), admb.matrix(1, 3, 1, 4), admb.matrix(2, 6, 3, 8)
    for array, values in ((x, across), (y, down), (knots, heights)):
        array.store(np.ravel(values) + 0j)
    admb.bicubic_spline(x, y, knots, surface)
    along_x = CubicSpline(across, heights, axis=1, bc_type="natural")(np.linspace(0, 1, 5))
    expected = CubicSpline(down, along_x, bc_type="natural")(np.linspace(0, 1, 6)).T
    np.testing.assert_allclose(surface.flat(), expected.ravel(), atol=1e-12)
