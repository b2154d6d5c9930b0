"""Indexing by matrix products and single gathers, against NumPy's indexing."""

from types import SimpleNamespace

import numpy as np
import pytest

from admbpy import fisheries


def numbers(*shape):
    return np.random.default_rng(0).random(shape)


def samples(who, time, zone=(), yearly=()):
    return fisheries.Samples([], *(np.array(x, int) for x in (who, zone, time)), np.array(yearly, bool), None)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_pick_and_sum_by(axis):
    values, positions = numbers(3, 3, 3), np.array([3, 0, 3])
    totals = np.stack([values.compress(positions == group, axis).sum(axis) for group in range(4)], axis)
    np.testing.assert_allclose(fisheries.sum_by(values, positions, 4, axis), totals)
    np.testing.assert_allclose(fisheries.pick(totals, positions, axis), totals.take(positions, axis))


@pytest.mark.parametrize("size", [3, 300])
def test_pick_on_short_and_long_axes(size):
    values = numbers(size)
    np.testing.assert_array_equal(fisheries.pick(values, np.arange(size)[::-1]), values[::-1])
    with pytest.raises(IndexError):
        fisheries.pick(values, np.array([size]))


def test_indices_and_samples_that_share_only_some_hauls():
    index = SimpleNamespace(survey=np.array([1, 0]), time=np.array([3, 2]), zone=np.array([0, 1]))
    sampled = samples(who=[0, 1, 1], time=[0, 1, 3], zone=[1, 1, 0])
    N, selectivity = numbers(4, 2, 5), numbers(2, 5)
    stock = SimpleNamespace(indices=index, survey_samples=sampled)
    totals, lengths = fisheries.surveyed_numbers(stock, N, selectivity)
    np.testing.assert_allclose(totals, (selectivity[index.survey] * N[index.time, index.zone]).sum(1))
    np.testing.assert_allclose(lengths, selectivity[sampled.who] * N[sampled.time, sampled.zone])


def test_a_yearly_sample_weights_its_quarters_by_intensity():
    sampled = samples(who=[0, 2], time=[1, 4], yearly=[False, True])
    stock = SimpleNamespace(landing_samples=sampled, unit_of=np.array([0, 0, 1]))
    intensity, catch = numbers(8, 3), numbers(8, 2, 5)
    expected = [catch[1, 0], intensity[4:, 2] @ catch[4:, 1]]
    np.testing.assert_allclose(fisheries.sampled_catch(stock, intensity, catch), expected)
