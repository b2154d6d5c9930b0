"""ADMB's linear regression.

Data: n, x[n], y[n].
Try: admbpy fit simple example:line
"""

import admbpy as ad


def model(m: ad.Model) -> None:
    n = m.data("n", dtype=int, min=1)
    x = m.data("x", n)
    y = m.data("y", n)

    b0 = m.param("b0", 0.0)
    b1 = m.param("b1", 0.0)

    m.nll("regression", ad.regression(y, b0 + b1 * x))
