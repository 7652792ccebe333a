"""How far each limit is stressed in the bad samples that a guarantee must still cover.

Every side of the envelope gets its own tail: an onset (its 95% quantile) and a scale (the mean
excess beyond that). A sample's depth is how many scales it reaches into the tail of any side that
matters. One depth is then found which leaves just the allowed share of samples deeper. That shares
the risk among the limits, and counts a sample that passes several of them once.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from app.dispatch.model.limits import TOLERANCE_PU
from app.dispatch.risk.measure import ESTIMATE_PU, SampledFlows
from app.dispatch.risk.outcomes import Outcomes
from app.grid.arrays import Floats, Indices, Mask
from app.grid.flow.batch_flow import ROUGH_PU

TAIL_SHARE = 0.05
# Above the power flow's own noise, for a side whose tail the output caps have cut off.
SMALLEST_SCALE_PU = ROUGH_PU
# With fewer samples than this beyond the depth, it is extrapolated from the deepest few.
FEWEST_RANKED = 5
DEEPEST_FEW = 10
NEGLIGIBLE_DEPTH = -1e3


@dataclass(frozen=True)
class Stress:
    excess: Floats  # by how much each side is passed at the depth that must be covered
    # How many scales the worst side that can be helped is passed by. The risk goes as e to this.
    shortfall: float
    allowed: float  # the violations that these samples would show at the risk aimed for
    # Per sample.
    violated: Mask
    depths: Floats

    @property
    def violations(self) -> int:
        return int(self.violated.sum())

    @property
    def is_safe(self) -> bool:
        """Whether the risk is within its aim: by count, and by the tails where counts are few."""
        counted = self.allowed >= FEWEST_RANKED
        return self.violations <= 1.04 * self.allowed and (counted or self.shortfall <= 0.3)

    @property
    def is_tight(self) -> bool:
        """Whether a safe dispatch uses nearly all of the risk that it may."""
        if self.allowed >= FEWEST_RANKED:
            return self.violations >= 0.85 * self.allowed - 1
        return self.shortfall >= -0.3


class _Block:
    """The readings of the limits that some samples come near: where controls hunt, their worst."""

    def __init__(self, flows: SampledFlows, outcomes: Outcomes) -> None:
        parts = [
            (p.columns, p.limits, p.readings, p.worst_excess)
            for p in flows.parts(outcomes, ESTIMATE_PU)
        ]
        self._envelope, self._at_anchor = flows.grid.limits.envelope, flows.at_anchor
        # The limits that are read only grow in number. Until then one stands as at the anchor.
        self._limits = parts[-1][1]
        self._readings = np.empty((len(self._limits), outcomes.count), dtype=np.float32)
        self.worst_excess = np.full(outcomes.count, -np.inf)
        for at, limits, readings, worst in parts:
            worse = ~(worst < self.worst_excess[at])
            at, readings = at[worse], readings if worse.all() else readings[:, worse]
            self.worst_excess[at] = worst[worse]
            if len(limits) < len(self._limits):
                read, readings = readings, np.tile(self._at_anchor[self._limits, None], len(at))
                readings[np.searchsorted(self._limits, limits)] = read
            # A run of columns is written much more quickly than a list of them.
            in_a_run = len(at) and at[-1] - at[0] + 1 == len(at)
            self._readings[:, slice(at[0], at[-1] + 1) if in_a_run else at] = readings

    def extremes(self) -> tuple[Floats, Floats]:
        """Return the most that each side is passed by, and the range of its readings."""
        top, bottom = self._at_anchor.astype(float), self._at_anchor.astype(float)
        top[self._limits] = np.fmax.reduce(self._readings, axis=1)
        bottom[self._limits] = np.fmin.reduce(self._readings, axis=1)
        worst = np.append(top - self._envelope.high, self._envelope.low - bottom)
        return worst, np.tile(top - bottom, 2)

    def excess(self, sides: Indices) -> Floats:
        lower, limits = np.divmod(sides, len(self._at_anchor))
        read = np.isin(limits, self._limits)
        readings = np.empty((len(sides), self._readings.shape[1]), dtype=np.float32)
        readings[read] = self._readings[np.searchsorted(self._limits, limits[read])]
        readings[~read] = self._at_anchor[limits[~read], None]
        bound = np.where(lower, self._envelope.low[limits], self._envelope.high[limits])
        readings -= bound.astype(np.float32)[:, None]
        readings[lower == 1] *= -1
        return readings


def _tails(excess: Floats) -> tuple[Floats, Floats]:
    converged = ~np.isnan(excess).any(axis=0)
    if not converged.any():
        return np.zeros(len(excess)), np.full(len(excess), SMALLEST_SCALE_PU)
    excess = excess if converged.all() else excess[:, converged]
    beyond = min(max(DEEPEST_FEW, round(TAIL_SHARE * excess.shape[1])), excess.shape[1])
    tail = np.partition(excess, -beyond, axis=1)[:, -beyond:].astype(float)
    return tail[:, 0], np.maximum(tail.mean(axis=1) - tail[:, 0], SMALLEST_SCALE_PU)


def measure_stress(
    flows: SampledFlows,
    blocks: Iterable[Outcomes],
    risk: float,
    binding: Mask,
    stuck: Mask,
    skipped: int = 0,
) -> Stress:
    """Return the stress that all but the share `risk` of the samples stay within.

    A `binding` side will move to that stress, so it matters in every sample; any other matters
    where it is violated. A sample that diverges, or violates a `stuck` side, is lost anyway.
    `skipped` more samples are taken to be far within every limit.
    """
    flows.watch(binding)
    depths, exposed = list[Floats](), list[Floats]()
    highest, violating = np.full(len(binding), -np.inf), list[Mask]()
    onset, scale = np.full(len(binding), np.nan), np.full(len(binding), SMALLEST_SCALE_PU)
    for outcomes in blocks:
        block = _Block(flows, outcomes)
        worst, width = block.extremes()
        # A side that is further off than its whole range needs no tail.
        near = np.flatnonzero((binding | (worst + width > 0)) & np.isnan(onset))
        onset[near], scale[near] = _tails(block.excess(near))
        # An exponential tail would reach the limit: these may be violated in unseen samples.
        at_risk = onset + scale * math.log(max(TAIL_SHARE / risk, 1)) > 0
        sides = np.flatnonzero(binding | at_risk | (worst > TOLERANCE_PU))
        excess = block.excess(sides)
        depth = (excess - onset[sides, None]) / scale[sides, None]
        violated = excess > TOLERANCE_PU
        diverged = np.isnan(block.worst_excess)
        lost = diverged | violated[stuck[sides]].any(axis=0)
        violating.append(diverged | violated.any(axis=0))
        highest = np.fmax(highest, worst)
        for found, always in ((depths, binding), (exposed, binding | at_risk)):
            counted = (violated | always[sides, None]) & ~stuck[sides, None]
            deepest = depth.max(axis=0, where=counted, initial=NEGLIGIBLE_DEPTH)
            found.append(np.where(lost, np.inf, deepest))
    allowed = risk * (skipped + sum(map(len, depths)))
    covered = _depth_to_cover(np.concatenate(depths), np.concatenate(exposed), allowed)
    # A side with a thin body and rare outliers can make the depth huge. No other need follow it
    # beyond where its own tail leads.
    reach = highest + scale * math.log(max(1 / allowed, 1))
    stressed = np.fmin(onset + covered * scale, reach)
    shortfall = (stressed / np.maximum(scale, 3 * TOLERANCE_PU))[~stuck].max(initial=-np.inf)
    return Stress(
        stressed, float(shortfall), allowed, np.concatenate(violating), np.concatenate(exposed)
    )


def _depth_to_cover(depths: Floats, exposed: Floats, allowed: float) -> float:
    lost = int(np.isinf(depths).sum())
    if lost == len(depths):
        return NEGLIGIBLE_DEPTH
    # Where the lost samples alone use up the allowance, the rest still get a tenth of it.
    left = max(allowed - lost, allowed / 10)
    if left >= FEWEST_RANKED:
        deepest_first = np.sort(depths)[::-1][lost:]
        return float(deepest_first[min(int(left), len(deepest_first) - 1)])
    deepest = np.sort(exposed)[::-1][lost:][: DEEPEST_FEW + 1]
    deepest = deepest[deepest > NEGLIGIBLE_DEPTH]
    if not len(deepest):
        return NEGLIGIBLE_DEPTH
    return float(deepest[-1] + np.mean(deepest - deepest[-1]) * math.log(len(deepest) / left))
