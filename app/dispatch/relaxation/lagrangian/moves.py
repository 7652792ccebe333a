"""How far the devices can move from the incumbent, given a budget for what that costs.

At given prices each inverter and load has a cheapest choice, and any other costs D ≥ 0 more. Its
*move* m is the change in what it injects, as a complex number. In each of eight directions d and
for a ladder of rates κ, a table holds the least `free` with

    Re(conj(d)·m) ≤ free + D/κ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from app.dispatch.relaxation.reach import Span
from app.grid.arrays import Floats, Indices, Sparse

DIRECTIONS = np.exp(0.25j * np.pi * np.arange(8))
# A move is at most this many times its largest part in any of those directions.
OCTAGON = 1 / np.cos(np.pi / 8)
# The rates fall by half in so many steps, and there are so many of them.
STEPS_PER_HALVING = 4
RATES = 44
# The rungs at which a row's largest weight is tried. Above the ladder, a move is taken at its most.
RUNGS = np.array([-24, -16, -12, -8, -5, -3, *range(-1, 14), *range(14, 28, 2), 29, 32, 36, 40])


def ladder(top: float, rungs: Indices | None = None) -> Floats:
    return top * 0.5 ** ((np.arange(RATES) if rungs is None else rungs) / STEPS_PER_HALVING)


@dataclass(frozen=True)
class Moves:
    shortfall: float  # ΣD at the incumbent
    injection: Sparse  # stacked ports × stacked moves
    rates: Floats
    free_kva: Floats  # devices × directions × rates, with a last rate of ∞

    @cached_property
    def port_kva(self) -> Sparse:
        """Ports × devices: the most that a unit move changes each port's power by."""
        ports, devices = (size // 2 for size in self.injection.shape)
        return abs(self.injection[:ports, :devices] + 1j * self.injection[ports:, :devices])

    @cached_property
    def _free_size_kva(self) -> Floats:
        return np.asarray(self.free_kva.max(axis=1))

    def sizes_kva(self, budget: float) -> Floats:
        """Return the most that each device moves by for a D of no more than the budget."""
        sizes = self._free_size_kva + np.append(budget / self.rates, 0.0)
        return np.asarray(OCTAGON * np.maximum(sizes.min(axis=1), 0))

    def gain(self, rates: Floats) -> float:
        """Return the most of Σ rates·|m| − ΣD."""
        rates = OCTAGON * rates
        rung = np.searchsorted(-self.rates, -rates, "right") - 1
        return float(rates @ self._free_size_kva[np.arange(len(rates)), rung])

    def of_sizes(self, weights: Floats) -> "Sums":
        """Table Σ weight·|m|, for each row of weights."""
        weights = OCTAGON * weights
        columns = np.broadcast_to(np.arange(weights.shape[1], dtype=np.int32), weights.shape)
        return Sums(self.rates, self._free_size_kva[:, None], weights, [(weights, columns)])

    def of_parts(self, weights: Floats) -> "Sums":
        """Table ±Σ weights·(the stacked moves), each weight split between two directions."""
        real, imaginary = np.split(weights, 2, axis=1)
        along, across, leftward, downward = abs(real), abs(imaginary), real < 0, imaginary < 0
        first = len(DIRECTIONS) * np.arange(real.shape[1], dtype=np.int32)
        straight = np.where(along >= across, leftward * np.int8(4), 2 + downward * np.int8(4))
        slanted = 1 + downward * np.int8(4) + (leftward ^ downward) * np.int8(2)
        parts: tuple[Floats, Floats] = abs(along - across), np.minimum(along, across) * np.float32(2**0.5)
        both_ways = np.stack([self.free_kva, np.roll(self.free_kva, 4, axis=1)], axis=2)
        terms: list[tuple[Floats, Indices]] = [(parts[0], first + straight), (parts[1], first + slanted)]
        return Sums(self.rates, both_ways.reshape(-1, 2, RATES + 1), parts[0] + parts[1], terms)


class Sums:
    """The most that weighted sums of moves can be, for any budget.

    For any θ, a sum is at most θ·budget + Σ weight·free, each device at the rate of its weight/θ.
    """

    def __init__(
        self, rates: Floats, free: Floats, totals: Floats, terms: list[tuple[Floats, Indices]]
    ) -> None:
        """`free` is columns × ways × rates, and `totals` is each device's weight in each row."""
        largest = np.maximum(totals.max(axis=1), 1e-30)
        self._per_budget = (largest[:, None] / ladder(rates[0], RUNGS))[:, None]
        shares = np.maximum(totals / largest[:, None], ladder(1.0)[-1].astype(totals.dtype))
        below = (np.log2(shares) * -STEPS_PER_HALVING).astype(np.int32)
        rungs = np.clip(np.arange(RATES)[:, None] + RUNGS, -1, RATES - 1)
        rungs = np.column_stack([rungs, np.full(RATES, -1)])
        table = free.astype(np.float32)[:, :, rungs].swapaxes(1, 2).reshape(len(free) * RATES, -1)
        pointers = np.arange(len(totals) + 1) * totals.shape[1]
        summed = sum(
            sp.csr_array(
                (weights.ravel(), (columns * RATES + below).ravel(), pointers),
                (len(totals), len(table)),
            )
            @ table
            for weights, columns in terms
        )
        self._free = np.reshape(summed, (len(totals), free.shape[1], -1))

    def most(self, budget: float) -> Floats:
        """Return rows × ways."""
        priced = (self._free[..., :-1] + budget * self._per_budget).min(axis=2)
        return np.asarray(np.minimum(priced, self._free[..., -1]))

    def span(self, budget: float) -> Span:
        most = self.most(budget)
        return Span(-most[:, -1], most[:, 0])
