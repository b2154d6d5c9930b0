"""Recorded branches and loops give what the same code gives on plain numbers, where Python itself branches."""

import random

import jax
import numpy as np
import pytest
from recorded import plain, recorded

import admbpy as ad
from admbpy.errors import ModelError
from admbpy.porting import admb
from admbpy.porting.library.run import Exit


def agree(function, *points):
    replay = recorded(function)
    for point in points:
        values, causes = replay(point)
        assert causes == []
        np.testing.assert_allclose(values, plain(function, point), rtol=1e-13)


def random_program(seed, x):
    """Nested branches and loops that write to overlapping views of the same arrays."""
    local, v, m = admb.Locals(), admb.vector(1, 5), admb.matrix(0, 1, 1, 5)
    local.a, local.n = 1.0, 0

    def block(seed, depth):
        choices = random.Random(seed)
        for _ in range(4):
            kind, i, inner = choices.randrange(8 if depth < 3 else 6), choices.randint(1, 4), choices.getrandbits(30)
            if kind == 0:
                v[i] = admb.sin(v[i + 1] + local.a * x)
            elif kind == 1:
                v.sub(i, 5)[:] = admb.cos(m[1].sub(i, 5) + x)
            elif kind == 2:
                m[i % 2] += v
            elif kind == 3:
                local.a = admb.sin(m[0, i] + m[1, i + 1] + v[i])
            elif kind == 4:
                m[1].sub(1, i)[i] = local.n
            elif kind == 5:
                local.n += i
            elif kind == 6:
                for holds in admb.each_side(admb.sin(7 * x + i + local.a) > 0):
                    block(inner + holds, depth + 1)
            else:
                turn = admb.Locals()
                turn.count = 0
                for _ in admb.as_long_as(lambda t=turn: admb.both(t.count < 2, admb.sin(5 * x + t.count) > -0.5)):
                    block(inner, depth + 1)
                    turn.count += 1

    for part in range(3):
        block(3 * seed + part, 0)
    return local.a, local.n, v, m


@pytest.mark.parametrize("seed", range(12))
def test_nested_branches_and_loops_on_overlapping_views(seed):
    agree(lambda x: random_program(seed, x), -0.9, -0.3, 0.2, 0.55, 1.3)


def test_an_array_that_is_first_assigned_in_a_branch_changes_neither_source():
    def function(x):
        a, b, chosen = admb.vector("{1,2}") * x, admb.vector("{3,4}"), admb.vector()
        for holds in admb.each_side(x > 0):
            chosen[:] = a if holds else b
        return a, b, chosen, admb.where(x > 0, b, a)

    agree(function, -1.0, 2.0)


def test_conditions_combine_and_a_lambda_runs_only_if_it_may_matter():
    def function(x):
        never = admb.vector()
        assert admb.both(False, lambda: never[1]) is False
        assert admb.either(x > 0, 1, lambda: never[1]) is True
        inside = admb.both(x > 0, lambda: x < 2)
        return inside, admb.either(x < 0, x > 2), admb.negation(x), admb.where(inside, lambda: admb.log(x), -1)

    agree(function, -1.0, 0.0, 1.5, 3.0)


def square_root(x):
    local = admb.Locals()
    local.root = 1.0
    for _ in admb.as_long_as(lambda: admb.fabs(local.root * local.root - x) > 1e-12):
        local.root = 0.5 * (local.root + x / local.root)
    return (local.root,)


def test_a_loop_to_a_tolerance_has_the_right_slope_whatever_the_turns_not_taken_hold():
    def function(x):
        local = admb.Locals()
        local.extra = 0.0
        for holds in admb.each_side(x < 0):
            if holds:
                local.extra = admb.sqrt(-x)
        return square_root(x)[0] + local.extra

    value, slope = jax.jit(jax.value_and_grad(ad.loops(function)))(9.0)
    assert (value, slope) == pytest.approx((3, 1 / 6), rel=1e-10)


def test_a_loop_that_outlasts_its_limit_trips_a_guard(run):
    run.most_unknown_turns = 6
    replay = recorded(square_root)
    assert replay(2.0) == (plain(square_root, 2.0), [])
    assert replay(1e6)[1] == ["A loop on a variable has not ended after 6 turns."]
    assert run.guards[0].filename == __file__


def test_an_endless_loop_ends_with_a_message(monkeypatch):
    monkeypatch.setattr("admbpy.porting.library.branches.MOST_KNOWN_TURNS", 50)
    with pytest.raises(ModelError, match="not ended after 50 turns"):
        list(admb.as_long_as(lambda: True))


def test_a_search_that_could_run_off_an_array_is_an_error_only_where_it_does():
    def function(x):
        local, steps = admb.Locals(), admb.vector("{1,2,3}")
        local.i, local.total = 0, 0.0
        for _ in admb.as_long_as(lambda: local.total < x):
            local.i += 1
            local.total += steps[local.i]
        return local.i, local.total

    replay = recorded(function)
    assert replay(2.5) == ([2, 3], [])
    assert replay(7.0)[1] == ["The index 4 is outside an array with the range 1 to 3."]


def test_exit_quotes_the_templates_message_and_in_a_branch_is_a_guard(run):
    def function(x):
        for holds in admb.each_side(x < 0):
            if holds:
                admb.cerr << "M is negative: " << x << admb.endl
                admb.exit(1)
        return (x,)

    run.is_muted = True
    replay = recorded(function)
    assert replay(1.0)[1] == []
    assert replay(-1.0)[1] == ["The template calls exit(1) after writing 'M is negative: ?'."]
    with pytest.raises(Exit, match=r"M is negative: -0\.25"):
        plain(function, -0.25)


def test_a_recorded_index_reads_and_writes_by_selection():
    def function(x):
        v, m, k = admb.vector("{10,20,30}"), admb.matrix(1, 3, 0, 1), admb.ivector(1, 2)
        m.fill_seqadd(1, 1)
        i = admb.integer(x)
        before = v[i], m[i].copy(), m[i, 1], m[2, admb.remainder(i, 2)], admb.quotient(-7, i)
        v[i], m[i, 0], k[1] = x, -x, x
        m[4 - i] = m[2] * 2
        return *before, v, m, k, admb.sort(v * admb.cos(3 * x))

    agree(function, 1.2, 2.9, 3.0)
    assert np.isnan(recorded(function)(4.5)[0][0])


def draw_in_a_branch(x):
    generator = admb.random_number_generator(1)
    admb.where(x > 0, lambda: admb.randu(generator), 0)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda x: admb.random_number_generator(admb.value(x)), "seed of random numbers cannot depend"),
        (lambda x: admb.vector(1, admb.integer(x)), "bound cannot depend"),
        (lambda x: admb.eigenvalues(admb.identity_matrix(1, 2) * x), "eigenvalues are taken cannot depend"),
        (lambda x: admb.where(x > 0, "a", "b"), "is not a number"),
        (lambda x: admb.matrix(1, 2, 1, 2)[admb.integer(x)].initialize(), "cannot be changed in place"),
        (draw_in_a_branch, "is drawn cannot"),
    ],
)
def test_what_cannot_be_recorded_is_refused(action, message):
    with pytest.raises(ModelError, match=message):
        recorded(action)
