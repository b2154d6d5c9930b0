"""ADMB's series for the log of the gamma function of a constant, which is right to about 1e-10."""

import numpy as np
from numpy.typing import ArrayLike

_LANCZOS = (76.18009173, -86.50532033, 24.01409822, -1.231739516, 0.120858003e-2, -0.536382e-5)
_ROOT_TWO_PI = 2.50662827465


def series_log_gamma(x: ArrayLike) -> np.ndarray:
    x = np.asarray(x, float)[()]
    series = sum((term / (x + k) for k, term in enumerate(_LANCZOS)), 1.0)
    return (x - 0.5) * np.log(x + 4.5) - (x + 4.5) + np.log(_ROOT_TWO_PI * series)
