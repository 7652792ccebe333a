"""Spares the search most of its power flows, on feeders where they are dear.

The plans of one search are alike, so the samples that stress one most are those that stress the
next. After a trial on all samples, later ones run the first block, which gives the limits' tails,
and the *suspects* among the rest. If violations reach far down the suspects, all are run again.
A certificate never goes this way.
"""

import numpy as np

from app.dispatch.risk.measure import SampledFlows
from app.dispatch.risk.outcomes import Outcomes
from app.dispatch.risk.stress import Stress, measure_stress
from app.grid.arrays import Floats, Mask

FEWEST_INJECTIONS = 100
# The suspects are this many times the share that may violate, and at least this share.
SUSPECTS_PER_RISK = 15
FEWEST_SUSPECTS_SHARE = 0.1
# The share of the allowed violations that may be in the less suspect half.
DOUBTFUL_SHARE = 0.05


class Screen:
    def __init__(self, blocks: list[Outcomes]) -> None:
        self._blocks = blocks
        self._screened: list[Outcomes] | None = None
        self._less_suspect: Mask = np.zeros(0, dtype=bool)
        self._skipped = 0

    def stress(self, flows: SampledFlows, risk: float, binding: Mask, stuck: Mask) -> Stress:
        if self._screened is not None:
            stress = measure_stress(flows, self._screened, risk, binding, stuck, self._skipped)
            if stress.violated[self._less_suspect].sum() <= DOUBTFUL_SHARE * stress.allowed:
                return stress
        stress = measure_stress(flows, self._blocks, risk, binding, stuck)
        share = max(SUSPECTS_PER_RISK * risk, FEWEST_SUSPECTS_SHARE)
        if flows.grid.flow.equations.size >= FEWEST_INJECTIONS and share < 0.5:
            self._choose(stress.depths, share)
        return stress

    def _choose(self, depths: Floats, share: float) -> None:
        first, *others = self._blocks
        later = depths[first.count :]
        ranks = np.argsort(np.argsort(-later, kind="stable"), kind="stable") / max(len(later), 1)
        by_block = np.split(ranks, np.cumsum([block.count for block in others[:-1]], dtype=int))
        suspects = [
            block.take(np.flatnonzero(own < share))
            for block, own in zip(others, by_block, strict=False)
        ]
        self._screened = [first, *(block for block in suspects if block.count)]
        self._less_suspect = np.append(
            np.zeros(first.count, bool), ranks[ranks < share] > share / 2
        )
        self._skipped = int((ranks >= share).sum())
