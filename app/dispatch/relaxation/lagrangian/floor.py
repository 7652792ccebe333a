"""A floor under the cost from prices on the limits, with the linearisation's error enclosed.

With μ the limits' multipliers and π the prices of the ports' power that follow from them,

    cost ≥ the incumbent's − shortfall + ΣD + Σμ·slack + π·e,

where every D and slack is ≥ 0 and e is of second order. So a dispatch that is no dearer than the
incumbent has a budget for ΣD + Σμ·slack. That narrows the ranges of its voltages, which shrinks e,
and so the budget. The first stages take only a share of μ, which keeps each inverter's D steep
while the ranges are wide. Every round is valid by itself.
"""

from dataclasses import dataclass

import numpy as np

from app.dispatch.model.problem import Point, Problem
from app.dispatch.optimiser.solvers import Solvers
from app.dispatch.optimiser.tail import TailModel
from app.dispatch.relaxation.lagrangian.choices import Choices
from app.dispatch.relaxation.lagrangian.moves import Moves
from app.dispatch.relaxation.lagrangian.multipliers import Pricing
from app.dispatch.relaxation.lagrangian.remainder import Remainder, Remainders
from app.dispatch.relaxation.lagrangian.response import Response
from app.dispatch.relaxation.lagrangian.watched import Watched
from app.dispatch.relaxation.reach import NoBoundError, Span
from app.grid.arrays import Floats

# The gains from every port to every other take 40 bytes a pair.
MOST_PORTS = 4000
# Ranges that the equations map into themselves are sought by widening them so much, so often.
WIDENING = 1.15
MOST_WIDENINGS = 20
# A stage has this many rounds at most, and ends once one takes less than this share off its budget.
MOST_ROUNDS = 8
SETTLED_SHARE = 0.05
# A stage leaves out of μ this many times the gap so far, and at most this share.
DISCOUNT_PER_GAP = 0.6
MOST_DISCOUNT = 0.3
# The shares of ΣD that are tried for offsetting what the moves gain from the remainder.
OFFSET_SHARES = np.array([0.7, 0.5, 0.35, 0.2, 0.1])


@dataclass(frozen=True)
class Effort:
    stages: int
    close_enough: float  # a gap, as a share of the cost


class Lagrangian:
    """Its ranges hold at every feasible dispatch that is no dearer than the incumbent."""

    def __init__(
        self, problem: Problem, solvers: Solvers, tail: TailModel | None, incumbent: Point
    ) -> None:
        if (ports := problem.grid.network.ports.count) > MOST_PORTS:
            raise NoBoundError(f"with {ports:,} points of injection, this network is too large")
        self._problem, self._solvers, self._cost = problem, solvers, incumbent.cost
        response = Response(problem, incumbent)
        self._choices = Choices(problem, incumbent.setpoints, response.v_pu)
        pricing = Pricing(problem, incumbent, response, self._choices.by_load)
        self._loss_prices, self.limits = pricing.loss_prices, pricing.multipliers(solvers, tail)
        self._remainders = Remainders(problem, response)
        self._watched = Watched(problem, incumbent, response, self.limits)
        affordable = self._choices.moves(0 * self._loss_prices, bids_only=True)
        self._sizes_kva, self._port_kva = affordable.sizes_kva(self._cost), affordable.port_kva
        self._turned = self._watched.by_turned_moves(affordable, self._cost)
        self.ranges = self._self_mapped(self._watched.by_moves(affordable).span(self._cost))
        self._gap = self._cost

    def _remainder(self, ranges: Span) -> Remainder:
        less_kw, loads = np.zeros(len(self._problem.load_room_kw)), self._choices.loads
        less_kw[loads] = self._sizes_kva[len(self._sizes_kva) - len(loads) :]
        return self._remainders.over(*self._watched.port_ranges(ranges), less_kw)

    def _by_remainder(self, remainder: Remainder) -> Span:
        return self._watched.by_remainder(remainder, self._port_kva @ self._sizes_kva, self._turned)

    def _self_mapped(self, linear: Span) -> Span:
        """Return ranges that the equations map into themselves, whatever the cost could buy."""
        found = linear.with_zero()
        for _ in range(MOST_WIDENINGS):
            ranges = found.times(WIDENING)
            if self._watched.port_ranges(ranges)[0].low.min(initial=0.0) <= -1:
                break
            found = (linear + self._by_remainder(self._remainder(ranges))).with_zero()
            if (found.low >= ranges.low).all() and (found.high <= ranges.high).all():
                return found
        raise NoBoundError("what the cost could buy may take this feeder too near voltage collapse")

    def floor(self, effort: Effort) -> float:
        """Return a cost that no dispatch can beat."""
        for left in reversed(range(effort.stages)):
            self._solvers.seconds_left()
            discount = min(DISCOUNT_PER_GAP * self._gap / self._cost, MOST_DISCOUNT)
            self._stage(self.limits.prices * (1 - discount * bool(left)), effort.close_enough)
            if self._gap <= effort.close_enough * self._cost:
                break
        return self._cost - self._gap

    def _stage(self, multipliers: Floats, close_enough: float) -> None:
        prices = self._loss_prices + multipliers @ self.limits.gains
        moves, budget, pinned = self._choices.moves(prices), np.inf, None
        for _ in range(MOST_ROUNDS):
            remainder, allowance = (
                self._remainder(self.ranges),
                self._watched.allowance(self.ranges),
            )
            gap, left = _gap_and_budget(moves, prices, remainder, float(multipliers @ allowance))
            self._gap = min(self._gap, gap)
            if self._gap <= close_enough * self._cost or left > (1 - SETTLED_SHARE) * budget:
                return
            budget = left
            self._sizes_kva = np.minimum(self._sizes_kva, moves.sizes_kva(budget))
            pinned = pinned or self._watched.pinned(moves, multipliers, budget)
            found = pinned.ranges(budget, self._by_remainder(remainder), allowance).with_zero()
            self.ranges = self.ranges.within(found)


def _gap_and_budget(
    moves: Moves, prices: Floats, remainder: Remainder, allowed: float
) -> tuple[float, float]:
    """Return by how much a dispatch may beat the incumbent, and its budget if it does."""
    sizes = np.hypot(*prices.reshape(2, -1))
    fixed = moves.shortfall + allowed + sizes @ remainder.radius_kva
    fixed -= remainder.straight.times(prices).low.sum()
    rates = (sizes * remainder.turn) @ moves.port_kva
    budgets = ((fixed + share * moves.gain(rates / share)) / (1 - share) for share in OFFSET_SHARES)
    return max(fixed + moves.gain(rates), 0.0), max(min(budgets), 1e-12)
