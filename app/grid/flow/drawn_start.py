"""Where a sample's controls stand before they settle, which its unknown past decides.

Each shunt starts at a drawn step, and each regulator at the tap nearest to a drawn voltage in its
band. Those taps are found on a linear model.
"""

from dataclasses import dataclass

import numpy as np

from app.grid.arrays import Complexes, Floats, Indices, Mask
from app.grid.flow.control_rules import Rules
from app.grid.flow.holding import Hold
from app.grid.flow.iteration import Iterate
from app.grid.flow.settling import Conduct, settle

HELD_WITHIN_PU = 1e-4


@dataclass(frozen=True)
class DrawnStart:
    rules: Rules
    sensors: slice
    # Of the anchor: its positions, ∂y/∂position, and the same of the voltages that controls read.
    typical: Floats
    by_position: Complexes
    voltage_slopes: Floats

    def drawn(self, rests: Floats, known: Floats, y: Complexes) -> tuple[Floats, Complexes]:
        """Return each sample's positions and a guess of y there, from y at `known` positions."""
        rules, controls = self.rules, self.rules.controls
        taps, by_position = controls.taps, self.by_position.astype(y.dtype)

        def y_at(positions: Floats, rows: slice, columns: Indices | slice) -> Complexes:
            moves = (positions - known[:, columns])[: controls.count].astype(y.real.dtype)
            return np.asarray(y[rows, columns] + by_position[rows] @ moves)

        def linear(columns: Indices, positions: Floats, _: Complexes) -> Iterate[None]:
            every = np.ones(len(columns), dtype=bool)
            return Iterate(y_at(positions, self.sensors, columns), None, every, every)

        def settled(positions: Floats, holding: Mask) -> Floats:
            hold = Hold.of(rules, self.voltage_slopes, holding)
            stepping = np.ones(len(positions), dtype=bool)
            stepping[hold.rows] = False
            conduct = Conduct(rules, stepping, lambda *_: hold, rests[taps] - 0.5, HELD_WITHIN_PU)
            for visit in settle(conduct, linear, positions.copy(), y[:0], slice(None)):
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
        positions = settled(positions, regulators & False)
        return positions, y_at(positions, slice(None), slice(None))
