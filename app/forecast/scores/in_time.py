"""Normal scores that are correlated in time, drawn for one interval without those before it.

Scores k intervals apart have the correlation ρᵏ. Given the two ends of a span, its middle is normal
and independent of all outside it. So halving the horizon reaches any interval in a few draws, each
seeded by its own place (Lévy's construction).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from app.grid.arrays import Floats

LOADS, REACTIVE_LOADS, SOURCES = 1, 2, 3


class InTime(np.random.Generator):
    """Gives the same key the same horizons, a column each, whichever interval is asked for."""

    def __init__(
        self, key: Sequence[int], interval: int, intervals: int, rho: float, part: int = 0
    ) -> None:
        super().__init__(np.random.PCG64([*key, part, interval]))
        self._key, self._place, self._part, self._calls = key, (interval, intervals, rho), part, 0

    def of_part(self, part: int) -> "InTime":
        return InTime(self._key, *self._place, part)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        interval, intervals, rho = self._place
        self._calls += 1

        def own(place: int) -> Floats:
            generator = np.random.default_rng([*self._key, self._part, self._calls, place + 1])
            scores: Floats = generator.standard_normal(size, dtype)
            return scores

        if not rho:
            return own(interval)
        low, high = 0, 1 << (intervals - 1).bit_length()
        r, at_low = rho**high, own(low)
        at_high = r * at_low + math.sqrt(1 - r * r) * own(high)
        while low < interval:
            middle, r = (low + high) // 2, rho ** ((high - low) // 2)
            between = r / (1 + r * r) * (at_low + at_high)
            between += math.sqrt((1 - r * r) / (1 + r * r)) * own(middle)
            if middle <= interval:
                low, at_low = middle, between
            else:
                high, at_high = middle, between
        return at_low


def for_part(generator: np.random.Generator, part: int) -> np.random.Generator:
    """Keep one kind of error apart in time from the others, which some intervals do not draw."""
    return generator.of_part(part) if isinstance(generator, InTime) else generator
