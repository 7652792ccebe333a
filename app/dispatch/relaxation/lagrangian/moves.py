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
from app.grid.arrays import Complexes, Floats, Indices, Sparse

DIRECTIONS = np.exp(0.25j * np.pi * np.arange(8))
# A move is at most this many times its largest part in any of those directions.
OCTAGON = 1 / np.cos(np.pi / 8)
# The rates fall by half in so many steps, and there are so many of them.
STEPS_PER_HALVING = 4
RATES = 44
# The rungs at which a row's largest weight is tried. Above the ladder, a move is taken at its most.
RUNGS = np.array([-24, -16, -12, -8, -5, -3, *range(-1, 14), *range(14, 28, 2), 29, 32, 36, 40])
_NOTHING = np.zeros((1, 1))


def ladder(top: float, rungs: Indices | None = None) -> Floats:
    return top * 0.5 ** ((np.arange(RATES) if rungs is None else rungs) / STEPS_PER_HALVING)


@dataclass(frozen=True)
class Moves:
    shortfall: float  # ΣD at the incumbent
    per_move: Sparse  # ports × devices, as coordinates: δs = per_move @ m
    rates: Floats
    free_kva: Floats  # devices × directions × rates, with a last rate of ∞

    @cached_property
    def injection(self) -> Sparse:
        """Stacked ports × stacked moves."""
        (ports, devices), (row, column) = self.per_move.shape, self.per_move.coords
        kw, kvar = self.per_move.data.real, self.per_move.data.imag
        rows = np.concatenate([row, row + ports] * 2)
        columns = np.concatenate([column, column, column + devices, column + devices])
        values = np.concatenate([kw, kvar, -kvar, kw])
        return sp.csc_array((values, (rows, columns)), (2 * ports, 2 * devices))

    @property
    def port_kva(self) -> Sparse:
        return abs(self.per_move).tocsr()

    @cached_property
    def _free_size_kva(self) -> Floats:
        return np.asarray(self.free_kva.max(axis=1))

    def sizes_kva(self, budget: float) -> Floats:
        """Return the most that each device moves by for a D of no more than the budget."""
        sizes = self._free_size_kva + np.append(budget / self.rates, 0.0)
        return np.asarray(OCTAGON * np.maximum(sizes.min(axis=1), 0))

    def gains(self, prices: Complexes, shares: Floats) -> Floats:
        """Return, for each share, the most of Σ Re(conj(price)·δs) − share·ΣD.

        Each port's price may be anywhere between the corners in its row of `prices`.
        """
        pairs = self.per_move
        sizes = np.abs(pairs.data)
        # The most is convex in a device's price, so each of its ports takes a part of its D.
        parts = (
            np.maximum(sizes, 1e-30) / np.bincount(pairs.col, np.maximum(sizes, 1e-30))[pairs.col]
        )
        pulls = prices[pairs.row] * (pairs.data.conj() / parts)[:, None]
        terms = _split(pulls.real, pulls.imag)
        rates = (terms[0][0] + terms[1][0]) / shares[:, None, None]
        rungs, devices = np.searchsorted(-self.rates, -rates, "right") - 1, pairs.col[:, None]
        gains = sum(weights * self.free_kva[devices, way, rungs] for weights, way in terms)
        return np.asarray(np.maximum(np.max(gains, axis=2), 0) @ parts)

    def of_sizes(self, weights: Floats) -> "Sums":
        """Table Σ weight·|m|, for each row of weights."""
        weights = OCTAGON * weights
        columns = np.broadcast_to(np.arange(weights.shape[1], dtype=np.int32), weights.shape)
        return Sums(self.rates, self._free_size_kva[:, None], weights, [(weights, columns)])

    def of_parts(self, weights: Floats) -> "Sums":
        """Table ±Σ weights·(the stacked moves), for each row of weights."""
        first = len(DIRECTIONS) * np.arange(weights.shape[1] // 2, dtype=np.int32)
        terms = [(part, first + way) for part, way in _split(*np.split(weights, 2, axis=1))]
        both_ways = np.stack([self.free_kva, np.roll(self.free_kva, 4, axis=1)], axis=2)
        totals = terms[0][0] + terms[1][0]
        return Sums(self.rates, both_ways.reshape(-1, 2, RATES + 1), totals, terms)


def _split(real: Floats, imaginary: Floats) -> list[tuple[Floats, Indices]]:
    """Write complex numbers as sums along the two nearest directions: their weights, and which."""
    along, across, leftward, downward = abs(real), abs(imaginary), real < 0, imaginary < 0
    straight = np.where(along >= across, leftward * np.int8(4), 2 + downward * np.int8(4))
    slanted = 1 + downward * np.int8(4) + (leftward ^ downward) * np.int8(2)
    return [(abs(along - across), straight), (np.minimum(along, across) * 2**0.5, slanted)]


class Sums:
    """The most that weighted sums of moves can be, for any budget.

    For any θ, a sum is at most θ·budget + Σ weight·free, each device at the rate of its weight/θ.
    """

    def __init__(
        self, rates: Floats, free: Floats, totals: Floats, terms: list[tuple[Floats, Indices]]
    ) -> None:
        """`free` is columns × ways × rates, and `totals` is each device's weight in each row."""
        largest = np.maximum(totals.max(axis=1), 1e-30)
        self._per_budget = largest[:, None, None] * np.append(1 / ladder(rates[0], RUNGS), 0.0)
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

    def most(self, budget: float, otherwise: Floats = _NOTHING) -> Floats:
        """Return rows × ways. What the moves leave of the budget adds `otherwise` for each unit."""
        per_budget = np.maximum(self._per_budget, otherwise[:, :, None])
        return np.asarray((self._free + budget * per_budget).min(axis=2))

    def span(self, budget: float, otherwise: Floats = _NOTHING) -> Span:
        most = self.most(budget, otherwise)
        return Span(-most[:, -1], most[:, 0])
