"""The cheapest procurement found whose risk is certified on samples that the search never saw.

The search has two handles. The *level* raises every presumed power, and lowers every uncertain
load, along its own quantiles. *Margins* tighten each limit by whatever the level does not cover:
undervoltage on a dull day, an overload by demand, a phase that rises when another phase is shaded.
"""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from app.dispatch.certificate import risk_that_passes, try_errors, violations_allowed
from app.dispatch.fleet import Setpoints
from app.dispatch.limits import TOLERANCE_PU
from app.dispatch.problem import Point, Problem
from app.dispatch.result import MeasuredRisk
from app.dispatch.risk import all_alike, measure, readings
from app.dispatch.sampling import Sampler
from app.dispatch.selection import optimise
from app.dispatch.solvers import Solvers
from app.dispatch.stress import Stress, measure_stress
from app.dispatch.terms import GuaranteeRisk
from app.forecast.samples import Samples
from app.grid.arrays import Floats, Mask

# The search aims at the risk that passes its certificate with this chance, at each try.
PASS_CHANCES = (0.98, 0.999, 0.999999)
MOST_ROUNDS = 10
# The search ends with a shortfall in this range: a risk from 14% under its aim to 4% over it.
CLOSE_ENOUGH = (-0.15, 0.04)
# The levels, as the share of samples that is sunnier, and how many blocks they are taken from.
SUNNIER_SHARES = np.append(np.geomspace(0.5, 1e-4, 30), 0.0)
LEVEL_BLOCKS = 5


@dataclass(frozen=True)
class Plan:
    """A dispatch, with the problem that it is the optimum of."""

    problem: Problem
    point: Point
    level: float = 0.0


def guarantee(
    problem: Problem, risk: GuaranteeRisk, sampler: Sampler, solvers: Solvers
) -> tuple[Plan, MeasuredRisk]:
    """Return the first plan that is certified, or else the last one tried."""
    search = _Search(problem, risk, sampler, solvers)
    plan = Plan(problem, optimise(problem, solvers, None))
    target, count = risk.max_violation_probability, sampler.for_certificate(risk, 0).count
    for attempt, error in enumerate(try_errors(risk, count)):
        allowed = max(violations_allowed(count, target, error), 0)
        plan = search.reach(risk_that_passes(allowed, count, PASS_CHANCES[attempt]), plan)
        samples = sampler.for_certificate(risk, attempt)
        tally = measure(problem.grid, plan.point.setpoints, samples, solvers)
        measured = tally.published(error, risk.confidence, out_of_sample=True)
        hopeless = not plan.point.feasible and measured.violation_probability > target
        if measured.upper_bound <= target or hopeless:
            break
    return plan, measured


class _Search:
    def __init__(
        self, problem: Problem, risk: GuaranteeRisk, sampler: Sampler, solvers: Solvers
    ) -> None:
        self.problem, self.grid, self.solvers = problem, problem.grid, solvers
        self.blocks = sampler.for_search(risk)
        self._ladder: Samples | None = None

    def reach(self, aim: float, plan: Plan) -> Plan:
        """Return the cheapest plan found whose risk on the search samples is within `aim`."""
        first_block = list(islice(self.blocks, 1))
        if not len(self.problem.envelope.high) or all_alike(first_block[0]):
            return plan
        if plan.problem is self.problem and plan.point.setpoints.selected.any():
            # The first move is a long one, and a few samples tell its direction.
            stress, _ = self.stress(plan, aim, first_block)
            plan = self.replanned(plan, stress)
        safe: list[Plan] = []
        for _ in range(MOST_ROUNDS):
            stress, stuck = self.stress(plan, aim)
            shortfall = stress.shortfall(~stuck)
            if shortfall <= CLOSE_ENOUGH[1] and plan.point.feasible:
                safe.append(plan)
                if shortfall >= CLOSE_ENOUGH[0] or not self.binding(plan).any():
                    break
            previous, plan = plan, self.replanned(plan, stress)
            if self.is_unchanged(previous, plan):
                break
        return min(safe, key=lambda found: found.point.cost, default=plan)

    def binding(self, plan: Plan) -> Mask:
        return np.asarray(plan.point.excess > -TOLERANCE_PU)

    def stress(
        self, plan: Plan, aim: float, blocks: list[Samples] | None = None
    ) -> tuple[Stress, Mask]:
        """Return the plan's stress, and the sides that no dispatch could bring within bounds."""
        self.solvers.seconds_left()
        stuck = plan.point.excess > TOLERANCE_PU
        stress = measure_stress(
            self.grid, plan.point.setpoints, blocks or self.blocks, aim, self.binding(plan), stuck
        )
        return stress, stuck

    def is_unchanged(self, previous: Plan, plan: Plan) -> bool:
        old, new = previous.point.setpoints, plan.point.setpoints
        moves_kw = np.append(old.output_kw - new.output_kw, old.reactive_kvar - new.reactive_kvar)
        return bool(abs(moves_kw).max(initial=0.0) < 1e-4 * self.problem.unit_kw)

    @property
    def ladder(self) -> Samples:
        """The presumed powers at each level. Level 0 is the forecast."""
        if self._ladder is None:
            base, blocks = self.problem.base, list(islice(self.blocks, LEVEL_BLOCKS))
            sun_kw = _quantiles(np.hstack([block.pv_kw for block in blocks]), 1 - SUNNIER_SHARES)
            load_kw = _quantiles(np.hstack([block.load_kw for block in blocks]), SUNNIER_SHARES)
            more_sun_kw = np.maximum(sun_kw - base.presumed_kw[:, None], 0)
            less_load_kw = np.maximum(base.load_kw[:, None] - load_kw, 0)
            more_sun_kw[:, 0] = less_load_kw[:, 0] = 0
            # Samples in single precision can be a hair above the rating.
            top_kw = np.maximum(self.grid.fleet.rating_kva, base.presumed_kw)[:, None]
            self._ladder = Samples(
                np.minimum(base.presumed_kw[:, None] + more_sun_kw, top_kw),
                base.load_kw[:, None] - less_load_kw,
                base.load_kvar[:, None] - less_load_kw * self.problem.load_kvar_per_kw[:, None],
            )
        return self._ladder

    def replanned(self, plan: Plan, stress: Stress) -> Plan:
        """Solve again with the level and margins at which the presumed point bears this stress."""
        setpoints, envelope = plan.point.setpoints, self.problem.envelope
        by_level = envelope.excess(np.hstack(list(readings(self.grid, setpoints, self.ladder))))
        level = _level_for(by_level, stress, self.binding(plan), plan.level)
        margins = np.fmax(stress.excess - _at_level(by_level, level), 0)
        ladder = self.ladder
        parts = ladder.pv_kw, ladder.load_kw, ladder.load_kvar
        base = Setpoints.idle(*(_at_level(part, level) for part in parts))
        problem = replace(self.problem, base=base, envelope=envelope.tightened(margins))
        same_caps_kw = (base.presumed_kw - setpoints.output_kw) * setpoints.selected
        start = replace(base, curtailment_kw=same_caps_kw, reactive_kvar=setpoints.reactive_kvar)
        return Plan(problem, optimise(problem, self.solvers, None, start), level)


def _quantiles(values: Floats, shares: Floats) -> Floats:
    ranks = np.round(shares * (values.shape[1] - 1)).astype(int)
    return np.sort(values, axis=1)[:, ranks].astype(float)


def _at_level(by_level: Floats, level: float) -> Floats:
    below = min(int(level), by_level.shape[1] - 2)
    return by_level[:, below] + (level - below) * (by_level[:, below + 1] - by_level[:, below])


def _level_for(by_level: Floats, stress: Stress, binding: Mask, present: float) -> float:
    """Return the lowest level at which a limit that matters is stressed as much as it must be."""
    needed = stress.excess - by_level[:, 0]
    rise = np.fmax.accumulate(by_level - by_level[:, :1], axis=1)
    # A side that the level hardly moves is left to its margin.
    follows = (needed > TOLERANCE_PU) & (rise[:, -1] > needed / 2)
    sides = follows & binding if (follows & binding).any() else follows & (stress.excess > 0)
    rungs = np.arange(by_level.shape[1])
    levels = (np.interp(needed[side], rise[side], rungs) for side in np.flatnonzero(sides))
    return float(min(levels, default=present))
