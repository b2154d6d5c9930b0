"""NAME: a length-weight relationship, to be edited into your own model.

admbpy fit NAME.py NAME.csv            fit it; add --watch to fit again at every save
admbpy compare NAME.py NAME.csv        standard against robust
admbpy fit NAME.py NAME.csv --out fit  save it, with figures in fit/report.html
"""

import numpy as np

import admbpy as ad


@ad.loops  # so that the model can use for loops, assignment and NumPy on its parameters
def model(m: ad.Model) -> None:
    # Data: columns of the file, by name. They are ordinary NumPy arrays.
    length = m.data("length", above=0)
    weight = m.data("weight", above=0)

    # Parameters: a name, a start, and bounds. One in phase 2 is held at its start until those of phase 1 are fitted.
    a = m.param("a", 0.01, lower=0)
    b = m.param("b", 3.0, lower=1, upper=5, phase=2)
    sigma = m.param("sigma", 0.2, lower=0)

    # Make an array that will hold parameters with ad.zeros, not np.zeros. Without the loop, this is a * length**b.
    expected = ad.zeros(len(length))
    for i in range(len(length)):
        expected[i] = a * np.power(length[i], b)

    # The likelihood. This one line also gives residuals, simulation and --robust. m.nll(name, value) adds any term.
    m.observe("weight", weight, ad.LogNormal(median=expected, sdlog=sigma))

    # A derived quantity gets a standard error too.
    m.report("weight_at_50", a * 50**b)
