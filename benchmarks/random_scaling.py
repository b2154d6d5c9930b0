"""Time and memory up to 100,000 independent random effects, and a series of 100,000 steps.

Growth is given as a power of the size: 1 is linear. The time is that of the search and the errors, without compiling.
"""

import json
import math

import random_data
from common import line
from random_effects import whole_process

SIZES = (1_000, 10_000, 100_000)

if __name__ == "__main__":
    for structure in ("groups", "series"):
        seconds, gigabytes = [], []
        for n in SIZES:
            run = whole_process(structure, getattr(random_data, structure)(n))
            seconds.append(sum(json.loads(run.output)["seconds"][stage] for stage in ("optimise", "hessian")))
            gigabytes.append(run.megabytes / 1024)
            figures = f"{run.seconds:.1f} s, of which fitting {seconds[-1]:.2f} s"
            line(f"{structure} of {n:,}: peak GB", figures, gigabytes[-1], at_most=2)
        for what, figures in (("time", seconds), ("memory", gigabytes)):
            power = math.log(figures[-1] / figures[-2], SIZES[-1] / SIZES[-2])
            line(f"{structure}: power by which {what} grows", "from 10,000 to 100,000", power, at_most=1.2)
