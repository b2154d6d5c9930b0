"""A fit that uses RobustComposition says that it is biased. It issues no FitWarning, which would fail these tests."""

import numpy as np
import pytest

import admbpy as ad

COUNTS = np.array([[30.0, 70], [36, 64], [25, 75]])


def shares(m):
    return [m.param("odds", 0.5, lower=0), 1.0]


def observing(family):
    return lambda m: m.observe("lengths", COUNTS, family(shares(m)))


def by_hand(m):
    m.nll("lengths", -ad.RobustComposition(shares(m)).log_density(COUNTS))


class Subclass(ad.RobustComposition):
    pass


@pytest.mark.parametrize(
    ("model", "robust", "biased"),
    [
        (observing(ad.RobustComposition), None, True),
        (observing(ad.Multinomial), True, True),
        (observing(Subclass), None, True),
        (by_hand, None, True),
        (ad.loops(by_hand), None, True),
        (ad.loops(observing(ad.Multinomial)), True, True),
        (observing(ad.RobustComposition), False, False),
        (observing(ad.RobustMultinomial), True, False),
        (ad.loops(observing(ad.RobustMultinomial)), None, False),
    ],
)
def test_the_fit_names_the_bias_and_stays_sound(model, robust, biased):
    fit = ad.fit(model, robust=robust)
    assert fit.converged and fit.sound
    assert [problem.kind for problem in fit.problems] == ["biased_likelihood"] * biased
    assert ("ad.RobustMultinomial" in str(fit)) == biased
    if not biased:
        assert fit.estimates["odds"] == pytest.approx(91 / 209, rel=1e-5)


def test_the_command_says_it_once_for_a_study_and_in_the_report(cli, model_file, tmp_path):
    model = model_file(f'm.observe("lengths", {COUNTS.tolist()}, ad.Multinomial([m.param("odds", 0.5, lower=0), 1.0]))')
    result = cli("bootstrap", model, "--robust", "-n", 5, "--out", tmp_path / "out")
    assert result.exit_code == 0
    assert (result.stdout + result.stderr).count("biased estimates") == 1
    assert "ad.RobustMultinomial" in (tmp_path / "out" / "report.html").read_text()


def test_the_aics_of_two_quasi_likelihoods_are_not_compared():
    fits = {family.__name__: ad.fit(observing(family)) for family in (ad.RobustComposition, ad.RobustMultinomial)}
    assert "RobustComposition and RobustMultinomial are quasi-likelihoods" in str(ad.Comparison(fits))
