"""ADMB's examples and an assessment of working size, against what ADMB 13.2 wrote for them."""

import re

import numpy as np
import pytest
from expected_warnings import tolerates

import admbpy as ad

# Our deviations sum to zero. ADMB lets their mean vary, under a penalty of 10,000 times its square, and so adds the
# variance of that mean to each of them. It shows where a deviation's standard error is below about 0.05.
DEVIATIONS = ["log_sel_coff", "log_relpop", "effort_devs"]
VARIANCE_OF_THEIR_MEAN = 1 / 20_000


def assert_equals_admb(fit, stem):
    objective = re.search(r"function value = (\S+)", stem.with_suffix(".par").read_text())[1]
    rows = [line.split() for line in stem.with_suffix(".std").read_text().splitlines()[1:]]
    table = fit.summary()
    assert fit.sound
    assert fit.objective == pytest.approx(float(objective), abs=1e-5)
    assert list(table["name"]) == [row[1] for row in rows]
    estimate, se = np.array([row[2:] for row in rows], dtype=float).T
    np.testing.assert_allclose((table["estimate"] - estimate) / se, 0, atol=0.01)
    variance = table["se"] ** 2 + table["name"].isin(DEVIATIONS) * VARIANCE_OF_THEIR_MEAN
    np.testing.assert_allclose(np.sqrt(variance), se, rtol=0.01)


@tolerates(r".*finance\.dat. 351 values left unread")  # ADMB's own file holds more than its model reads
@pytest.mark.parametrize("name", ["simple", "vonb", "vonbr", "finance", "catage"])
def test_it_equals_admb(admb_example, name):
    data, answers = admb_example(name)
    assert_equals_admb(ad.fit(name, data), answers / name)


def test_catage_in_loops_equals_admb(admb_example):
    data, answers = admb_example("catage")
    assert_equals_admb(ad.fit("catage_loops", data), answers / "catage")


@pytest.mark.parametrize("model", ["assessment.py", "assessment_loops.py"])
def test_an_assessment_in_five_phases_equals_admb(peers, model):
    stem = peers / "assessment" / "assessment"
    fit = ad.fit(stem.with_name(model), stem.with_suffix(".dat"))
    assert fit.n_parameters == 330
    assert_equals_admb(fit, stem)
