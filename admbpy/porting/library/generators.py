"""Random numbers, in ADMB's own sequence for each seed."""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from admbpy.errors import ModelError
from admbpy.porting.library.cells import Number, cell_of, known, whole
from admbpy.porting.library.gamma import series_log_gamma
from admbpy.porting.library.journal import JOURNAL

Seed: TypeAlias = "random_number_generator | long_seed | Number"  # C++ makes a new generator of a plain int

_WORD = 2**32
_SMALL_POISSON_MEAN = 12  # below it ADMB multiplies uniform numbers, and above it rejects from a Cauchy curve
_SEED = "The seed of random numbers"


class random_number_generator:
    """ADMB's Mersenne Twister.

    Args:
        seed: A whole number that does not depend on a parameter.
    """

    def __init__(self, seed: Number) -> None:
        self.reinitialize(seed)

    def reinitialize(self, seed: Number) -> None:
        """Start again from a seed."""
        self._bits = np.random.RandomState(whole(seed, _SEED) % _WORD)
        self._journal = JOURNAL.get()
        self._uniforms(1)  # ADMB drops the first

    def better_rand(self) -> np.float64:
        """The next uniform number."""
        return self._uniforms(1)[0]

    def _uniforms(self, count: int) -> np.ndarray:
        if JOURNAL.get() is not self._journal:
            raise ModelError("Whether a random number is drawn cannot depend on a parameter.")
        return (self._bits.randint(0, _WORD, count, np.uint32) + 0.5) / _WORD


class long_seed:
    """A seed that the template declares as a `long`, for which the `fill_` methods take ADMB's older generator.

    Args:
        seed: A whole number that does not depend on a parameter.
    """

    def __init__(self, seed: Number) -> None:
        self.seed = whole(seed, _SEED)


class _OlderGenerator:
    """Three congruential sequences: two fill a table in single precision, and the third picks from it."""

    _RULES = ((1366, 150889, 714025), (4561, 51349, 243000), (8121, 28411, 134456))  # factor, increment, modulus
    _SLOTS = 107
    _SCALES = tuple(np.float32(1) / np.float32(modulus) for _, _, modulus in _RULES)

    def __init__(self, seed: int) -> None:
        _, increment, modulus = self._RULES[0]
        if seed > increment:
            raise ModelError(f"ADMB's older random numbers need a seed of at most {increment}, not {seed}.")
        self._states = [(increment - seed) % modulus, 0, 0]
        for other in (1, 2):
            self._states[other] = self._advance(0) % self._RULES[other][2]
        self._table = []
        for _ in range(self._SLOTS):
            self._advance(1)
            self._table.append(np.float32(self._advance(0)) * self._SCALES[0])

    def _advance(self, which: int) -> int:
        factor, increment, modulus = self._RULES[which]
        self._states[which] = (factor * self._states[which] + increment) % modulus
        return self._states[which]

    def draw(self) -> float:
        coarse, fine, chooser = map(self._advance, range(3))
        slot = self._SLOTS * chooser // self._RULES[2][2]
        drawn = self._table[slot]
        self._table[slot] = (np.float32(coarse) + np.float32(fine) * self._SCALES[1]) * self._SCALES[0]
        return float(drawn)


def uniforms(seed: Seed, count: int) -> np.ndarray:
    if isinstance(seed, long_seed):
        older = _OlderGenerator(seed.seed)
        return np.array([older.draw() for _ in range(count)])
    return (seed if isinstance(seed, random_number_generator) else random_number_generator(seed))._uniforms(count)


def normals(seed: Seed, count: int) -> np.ndarray:
    """By Box and Muller's method, with two uniform numbers for each."""
    starts_again = isinstance(seed, long_seed) and seed.seed < 0  # for each number
    pairs = np.tile(uniforms(seed, 2), count) if starts_again else uniforms(seed, 2 * count)
    return np.sqrt(-2 * np.log(pairs[::2])) * np.cos(2 * np.pi * pairs[1::2])


def randu(generator: Seed) -> np.float64:
    """A uniform number between 0 and 1."""
    return uniforms(generator.seed if isinstance(generator, long_seed) else generator, 1)[0]


def randn(generator: Seed) -> np.float64:
    """A standard normal number."""
    return normals(generator.seed if isinstance(generator, long_seed) else generator, 1)[0]


def randpoisson(mean: Number, generator: random_number_generator) -> np.float64:
    """A Poisson count."""
    rate = float(known(np.array(cell_of(mean)), "The mean of a random draw"))
    if not math.isfinite(rate):
        raise ModelError(f"The mean of a Poisson draw must be finite, not {rate}.")
    if rate < _SMALL_POISSON_MEAN:
        count, product = 0, generator.better_rand()
        while product > np.exp(-rate):
            count, product = count + 1, product * generator.better_rand()
        return np.float64(count)
    at_mean = rate * math.log(rate) - series_log_gamma(rate + 1)
    while True:
        slope = math.tan(math.pi * generator.better_rand())
        candidate = np.floor(math.sqrt(2 * rate) * slope + rate)
        if candidate >= 0:
            ratio = np.exp(candidate * math.log(rate) - series_log_gamma(candidate + 1) - at_mean)
            if not generator.better_rand() > 0.9 * (1 + slope * slope) * ratio:
                return candidate


def runif(low: Number, high: Number, generator: random_number_generator) -> Number:
    """A uniform number between two limits."""
    return low + randu(generator) * (high - low)


def rnorm(mean: Number, sd: Number, generator: random_number_generator) -> Number:
    """A normal number."""
    return mean + randn(generator) * sd


def rlnorm(meanlog: Number, sdlog: Number, generator: random_number_generator) -> Number:
    """A lognormal number."""
    return np.exp(rnorm(meanlog, sdlog, generator))  # type: ignore[arg-type]
