"""Plain loops and NumPy: record a function's scalar operations on a tape, and replay the tape in one JAX program.

``marked.py`` runs the function on the numbers and arrays of ``values.py``, which write to ``recording.py``.
``pruning.py`` and ``schedule.py`` turn that record into arrays of steps, which ``replay.py`` runs and differentiates.
"""

from admbpy.tape import elementwise, linalg, rearranging, reductions, statistics  # noqa: F401 (see dispatch.py)
from admbpy.tape.marked import loops, zeros

__all__ = ["loops", "zeros"]
