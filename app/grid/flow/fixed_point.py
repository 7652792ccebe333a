"""The iteration behind every power flow: u ← u₀ + Z·conj(s(u)/u).

u₀ is the ports' voltage with no load, and Z the impedance matrix between the ports. Rows are ports
and columns are samples. A sample that does not converge is all NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.grid.arrays import Complexes, Floats
from app.grid.network.ports import PortPower

LinearMap = Callable[[Complexes], Complexes]

MOST_ITERATIONS = 200
MOST_BRISK_ITERATIONS = 10
RUNAWAY_STEP_PU = 10.0


@dataclass(frozen=True)
class FixedPoint:
    rise: LinearMap  # Z
    no_load: Complexes

    @staticmethod
    def currents(power: PortPower, u: Complexes) -> Complexes:
        """Return conj(s/u) as conj(s)·u/|u|²: NumPy is slow to divide complex numbers."""
        scale = np.abs(u)
        currents = np.conjugate(power.at(scale))
        np.reciprocal(np.square(scale, out=scale), out=scale)
        currents *= u
        currents *= scale
        return currents

    def _step(self, power: PortPower, u: Complexes) -> tuple[Complexes, Complexes, Floats]:
        """Return the currents at u, the voltages that they cause, and how far those moved."""
        currents = self.currents(power, u)
        moved = self.rise(currents)
        moved += self.no_load
        return currents, moved, np.abs(moved - u).max(axis=0, initial=0.0)

    def solve(self, power: PortPower, start: Complexes, tolerance_pu: float) -> Complexes:
        """Return the ports' currents once no voltage moves by more than the tolerance."""
        solved: Complexes = np.full(power.constant.shape, np.nan, dtype=complex)
        columns, u = np.arange(solved.shape[1]), start
        with np.errstate(all="ignore"):
            for iteration in range(1, MOST_ITERATIONS + 1):
                currents, u, step = self._step(power, u)
                settled = step < tolerance_pu
                if settled.all() and len(columns) == solved.shape[1]:
                    return currents
                moving = np.flatnonzero(~settled & (step < RUNAWAY_STEP_PU))
                # Setting samples aside costs a copy, which pays only once most are done.
                if 4 * len(moving) <= len(columns) or iteration == MOST_ITERATIONS:
                    solved[:, columns[settled]] = currents[:, settled]
                    if not len(moving):
                        break
                    columns, u, power = columns[moving], u[:, moving], power.take(moving)
        return solved

    def approach(self, power: PortPower, start: Complexes, within_pu: float) -> Complexes:
        """Return voltages that are this near to the solution, or NaN where that is not quick.

        Steps that shrink by a factor ρ leave step·ρ/(1 − ρ) to go. Only ρ ≤ ½ is trusted, and
        twice that remainder is reckoned with. A step far within the distance needs no such proof.
        """
        u = start
        last_step: Floats = np.zeros(power.constant.shape[1])
        with np.errstate(all="ignore"):
            for _ in range(MOST_BRISK_ITERATIONS):
                _, u, step = self._step(power, u)
                shrink = step / last_step
                near = (shrink <= 0.5) & (4 * shrink * step <= within_pu) | (4 * step <= within_pu)
                if near.all():
                    return u
                last_step = step
        return np.where(near, u, np.nan)
