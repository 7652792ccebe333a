"""Shifts all curves together, until the riskiest interval just meets its aim in AC power flows.

The descent fits its own samples a little too well. These are fresh, and fit only the one shift.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from app.dispatch.curves.sampling import HorizonSampler
from app.dispatch.curves.tails import WORST_FEW, Ranked, flows_under, gathered
from app.dispatch.model.bought_curves import BoughtCurves
from app.dispatch.model.grid_model import GridModel
from app.dispatch.risk.measure import SampledFlows
from app.dispatch.risk.outcomes import Outcomes

# Shifts are whole numbers of the last digit that is published. Positive is more cautious.
LEAST_SHIFT, MOST_SHIFT = -30, 300
SCREENING_SAMPLES = 1000
# An interval is sampled in full if its screening shows this share of the risk aimed at.
SCREENED_SHARE = 0.3
TAIL_RANKS = 6.0  # the samples that are solved again, in multiples of the risk aimed at
FIRST_DRAW = 1000


@dataclass(frozen=True)
class _Tail:
    outcomes: Outcomes
    count: int


class Calibration:
    def __init__(
        self,
        grid: GridModel,
        sampler: HorizonSampler,
        shifted: Callable[[int], BoughtCurves],
        aim: float,
        samples: int,
    ) -> None:
        self._grid, self._sampler, self._shifted = grid, sampler, shifted
        self._aim, self._samples = aim, samples

    def shift(self, critical: Collection[int]) -> int:
        """Return the least shift that serves every interval that any shift can serve."""
        shift = LEAST_SHIFT
        others = (k for k in range(self._grid.request.horizon.intervals) if k not in critical)
        for interval in (*critical, *others):
            if interval not in critical and self._is_safe(interval, shift):
                continue
            tail = self._tail(interval, shift if shift > LEAST_SHIFT else 0)
            if (needed := self._least_shift(tail, shift)) is not None:
                shift = needed
            elif interval in critical:
                # Curves that were designed for an interval that they cannot hold are not eased.
                shift = max(shift, 0)
        return shift

    def _flows(self, shift: int) -> SampledFlows:
        return flows_under(self._grid, self._shifted(shift))

    def _is_safe(self, interval: int, shift: int) -> bool:
        blocks = self._sampler.for_design(interval, SCREENING_SAMPLES, FIRST_DRAW, interval)
        return Ranked.of(self._flows(shift), blocks).at_risk(SCREENED_SHARE * self._aim) <= 0

    def _tail(self, interval: int, shift: int) -> _Tail:
        blocks = self._sampler.for_design(interval, self._samples, FIRST_DRAW + 1, interval)
        ranked = Ranked.of(self._flows(shift), blocks)
        kept = max(int(TAIL_RANKS * self._aim * ranked.count), 10 * WORST_FEW)
        return _Tail(gathered(blocks, np.sort(ranked.columns[:kept])), ranked.count)

    def _least_shift(self, tail: _Tail, low: int) -> int | None:
        def holds(shift: int) -> bool:
            return (
                Ranked.of(self._flows(shift), [tail.outcomes], tail.count).at_risk(self._aim) <= 0
            )

        if holds(low):
            return low
        stride = max(-low, 2)
        while not holds(high := min(low + stride, MOST_SHIFT)):
            if high == MOST_SHIFT:
                return None
            low, stride = high, 2 * stride
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if holds(middle) else (middle, high)
        return high
