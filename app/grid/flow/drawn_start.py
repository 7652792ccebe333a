"""Where a sample's controls stand before they settle, which its unknown past decides.

Each shunt starts at a drawn step, and each regulator at the tap nearest to a drawn voltage in its
band. Those taps are found on a linear model.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from app.grid.arrays import Complexes, Floats, Mask
from app.grid.flow.control_rules import Rules
from app.grid.flow.holding import Hold
from app.grid.flow.iteration import Iterate
from app.grid.flow.settling import Conduct, Start, settle

HELD_WITHIN_PU = 1e-4


@dataclass(frozen=True)
class DrawnStart:
    rules: Rules
    sensors: slice
    # Of the anchor: its positions, ∂y/∂position, and the same of the voltages that controls read.
    typical: Floats
    by_position: Complexes
    voltage_slopes: Floats

    def drawn(self, rests: Floats, known: Floats, y: Complexes) -> Floats:
        """Return each sample's positions, from its y at `known` positions."""
        rules, controls = self.rules, self.rules.controls
        taps, by_position = controls.taps, self.by_position[self.sensors]
        at_zero = y[self.sensors] - by_position @ known[: controls.count]

        def linear(start: Start) -> Iterate[None]:
            sensed = at_zero[:, start.columns] + by_position @ start.positions[: controls.count]
            every = np.ones(len(start.columns), dtype=bool)
            return Iterate(sensed, None, every, every)

        def settled(positions: Floats, holding: Mask) -> Floats:
            hold = Hold.of(rules, self.voltage_slopes, holding)
            stepping = np.ones(len(positions), dtype=bool)
            stepping[hold.rows] = False
            place = rests[taps] - 0.5
            conduct = Conduct(rules, stepping, lambda *_: hold, place, HELD_WITHIN_PU, False)
            start = Start.of_all(positions.copy(), y[:0])
            for visit in settle(conduct, linear, [start], slice(None)):
                positions[:, visit.columns[visit.final]] = visit.positions[:, visit.final]
            return positions

        positions = np.repeat(self.typical, y.shape[1], axis=1)
        choices = controls.bounds[1][controls.steps] + 1
        positions[controls.steps] = np.minimum(rests[controls.steps] * choices // 1, choices - 1)
        regulators = rules.can_hold(self.typical)[:, 0]
        positions = settled(positions, regulators)
        steps = np.round((positions - controls.start)[taps] / rules.step_pu)
        on_step_pu = controls.start[taps] + steps * rules.step_pu
        positions[taps] = np.clip(on_step_pu, *(bound[taps] for bound in controls.bounds))
        return settled(positions, regulators & False)

    def rise(self, moves: Floats, precision: np.dtype[Any]) -> Complexes:
        """Return what these moves of the positions add to y."""
        moves = moves[: self.rules.controls.count]
        return np.asarray(self.by_position.astype(precision) @ moves.astype(precision))
