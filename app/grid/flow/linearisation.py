"""The AC equations linearised at a power flow, in real numbers.

With δx the stacked change in the state, and δp and δq the changes in the power that is injected at
the ports:

    jacobian @ δx = active_gain @ δp + reactive_gain @ δq

Inverters' own curves are part of the Jacobian. A control that holds a voltage adds its position as
a last unknown, counted in the voltage that it gives, and the holding as a last equation.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from app.grid.arrays import Complexes, Floats, Indices, Sparse
from app.grid.flow.equations import NUDGE_PU, Case, real_form
from app.grid.flow.equations import stacked as stacked
from app.grid.flow.power_flow import Flow, PowerFlow

# Regulators side by side hold one voltage twice. This much give keeps the Jacobian regular.
HOLD_GIVE = 1e-6


@dataclass(frozen=True)
class Linearisation:
    jacobian: Sparse
    active_gain: Sparse
    reactive_gain: Sparse
    port_v_pu: Floats

    def port_effects(self, multipliers: Floats) -> Complexes:
        """Return what multipliers of the equations price one more kW (real) and kvar at."""
        active, reactive = multipliers @ self.active_gain, multipliers @ self.reactive_gain
        return np.asarray(active + 1j * reactive)

    def sensitivity(self, gradient: Floats) -> Complexes:
        """Return what one more kW (real) and kvar at each port add to a function of the state.

        Several functions have a row each.
        """
        padded = np.zeros((self.jacobian.shape[0], *gradient.shape[:-1]))
        padded[: gradient.shape[-1]] = gradient.T
        return self.port_effects(splu(self.jacobian.tocsc()).solve(padded, trans="T").T)


class Lineariser:
    def __init__(self, flow: PowerFlow) -> None:
        self._flow, self._equations = flow, flow.equations
        self._tableau = real_form(flow.network.circuit.tableau_for_solvers)
        self._twice_ports = sp.vstack([flow.port_injection] * 2).tocsc()

    def at(self, case: Case, flow: Flow) -> Linearisation:
        equations, u = self._equations, flow.y[self._equations.ports, 0]
        slopes = equations.slopes(case, flow.positions, flow.y)
        jacobian = self._tableau - equations.real_inject @ slopes @ equations.real_probe
        if len(held := flow.held):
            jacobian = self._with_holds(jacobian, flow, held)
        # One more kVA adds conj(δs/u) to a port's current.
        gains = (self._injecting(kva / u.conj(), jacobian.shape[0]) for kva in (1, -1j))
        return Linearisation(jacobian, next(gains), next(gains), abs(u))

    def _injecting(self, currents: Complexes, height: int) -> Sparse:
        """Return the stacked right-hand side of each port's current, as a column."""
        ports = self._twice_ports
        each = np.repeat(currents, np.diff(ports.indptr))
        parts = np.where(2 * ports.indices < ports.shape[0], each.real, each.imag)
        return sp.csc_array(
            (ports.data * parts, ports.indices, ports.indptr), (height, len(currents))
        )

    def _with_holds(self, jacobian: Sparse, flow: Flow, held: Indices) -> Sparse:
        equations, hold = self._equations, flow.hold
        assert hold is not None
        gain = hold.gain[np.isin(hold.rows, held), 0]
        by_position = equations.by_position(flow.positions, flow.y)[:, held] / gain
        columns = -equations.real_inject @ sp.csr_array(stacked(by_position))
        sensed = flow.y[equations.sensors]
        size = NUDGE_PU * np.maximum(abs(sensed[:, 0]), 1)
        nudges = np.hstack([np.diag(size), 1j * np.diag(size)])
        above, below = (
            self._flow.rules.read(flow.positions, sensed + sign * nudges).v_pu[held]
            for sign in (1, -1)
        )
        by_sensed = sp.csr_array((above - below) / np.tile(2 * size, 2))
        rows = by_sensed @ real_form(self._flow.network.controls.sensors.rows)
        return sp.block_array([[jacobian, columns], [rows, HOLD_GIVE * sp.eye_array(len(held))]])
