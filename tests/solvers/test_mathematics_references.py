"""The models of benchmarks/mathematics_models.py against TMB's answers. The benchmark checks the two dearer ones."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import admbpy as ad

MODELS = Path(__file__).parents[2] / "benchmarks" / "mathematics_models.py"


@pytest.mark.parametrize("name", ["matern", "transform"])
def test_it_equals_the_reference(cases, name):
    folder = cases / "tmb" / name
    reference = json.loads((folder / "reference.json").read_text())
    fit = ad.fit(runpy.run_path(str(MODELS))[name], folder / "data.json")
    assert fit.sound
    assert fit.objective == pytest.approx(reference["objective"], abs=1e-4)
    for each, estimate in reference["estimates"].items():
        np.testing.assert_allclose((fit.estimates[each] - np.array(estimate)) / fit.se[each], 0, atol=0.01)
    for each, se in reference["se"].items():
        np.testing.assert_allclose(fit.se[each], se, rtol=0.01)
