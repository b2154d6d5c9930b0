"""Each model of the gallery is run as it is printed, and must find the values that its data were simulated from."""

import re
from pathlib import Path

import numpy as np
import pytest

PAGE = (Path(__file__).parent.parent / "docs/gallery.md").read_text(encoding="utf-8")
INTRODUCTION, *SECTIONS = PAGE.split("\n## ")


def code(text):
    return "".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S))


@pytest.mark.parametrize("section", SECTIONS, ids=lambda section: section.partition("\n")[0])
def test_a_model_finds_its_truth(section):
    names = {}
    exec(code(INTRODUCTION) + code(section), names)
    fit = names["fit"]
    assert fit.sound and not fit.problems
    for name, truth in names["truth"].items():
        assert (abs(fit.estimates[name] - np.array(truth)) < 3 * fit.se[name]).all(), name
        assert (fit.se[name] < np.abs(truth) / 2).all(), name
