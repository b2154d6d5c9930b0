"""XSA's time, against the target of a second a run. python benchmarks/xsa.py [STOCK ...]

Without arguments it assesses the simulated example stock, and the reference stocks if ADMBPY_CASES is set.
FLXSA is not timed beside it. The figures on the right are seconds.
"""

import os
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

from common import ADMBPY, BARE_IMPORTS, in_turn, line, timed

import admbpy as ad
from admbpy.fisheries import age_length_key, ageing_bias, xsa

CONVERGE = 1000


def main(stocks: list[Path]) -> None:
    for stock in stocks:
        result = xsa(stock, maxit=CONVERGE)
        seconds = timed(partial(xsa, stock, maxit=CONVERGE), 9)
        size = f"fleets: {len(result.fleets)}, passes: {result.iterations}"
        line(f"{stock.name}: read, converge, tabulate", size, seconds, at_most=1)
    command = [*ADMBPY, "fisheries", "xsa", stocks[-1], "--set", f"maxit={CONVERGE}", "--json"]
    whole, imports = in_turn(command, BARE_IMPORTS, repeats=5)
    line(f"{stocks[-1].name}: the whole command", f"importing JAX and pandas: {imports:.2f} s", whole, at_most=1)
    line("the ageing-bias study", "7 keys", timed(ageing_bias, 3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", ad.FitWarning)
    with tempfile.TemporaryDirectory() as scratch:
        example = Path(scratch, "fast_stock")
        age_length_key("example:fast_stock").save(example)
        cases = os.environ.get("ADMBPY_CASES")
        reference = sorted(Path(cases, "xsa").iterdir()) if cases else []
        main([Path(name) for name in sys.argv[1:]] or [example, *reference])
