"""The AC equations linearised at a power flow, in real numbers.

A complex vector z is stacked as (Re z, Im z). With δx the change in the state, and δp and δq the
changes in the power that is injected at the ports:

    jacobian @ δx = active_gain @ δp + reactive_gain @ δq
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from app.grid.arrays import Complexes, Floats, Sparse
from app.grid.flow.power_flow import PowerFlow
from app.grid.network.ports import PortPower


def stacked(values: Complexes) -> Floats:
    return np.concatenate([values.real, values.imag])


def real_form(matrix: Sparse) -> Sparse:
    """Return the real matrix that acts on stacked vectors as this one does on complex ones."""
    form = sp.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr")
    form.eliminate_zeros()
    return form


def _two_by_two(*diagonals: Floats) -> Sparse:
    """Return [[A, B], [C, D]] for four diagonal matrices."""
    at = np.arange(count := len(diagonals[0]))
    rows = np.concatenate([at, at, at + count, at + count])
    columns = np.concatenate([at, at + count, at, at + count])
    return sp.csr_array((np.concatenate(diagonals), (rows, columns)), shape=(2 * count, 2 * count))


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
        """Return what one more kW (real) and kvar at each port add to a function of the state."""
        return self.port_effects(splu(self.jacobian.tocsc()).solve(gradient, trans="T"))


class Lineariser:
    def __init__(self, flow: PowerFlow) -> None:
        self._flow = flow
        self._tableau = real_form(flow.network.circuit.tableau_for_solvers)
        self._injection = real_form(flow.port_injection)
        self._port_voltage = real_form(flow.port_voltage)

    def at(self, power: PortPower, state: Complexes) -> Linearisation:
        """Linearise the ports' currents conj(s(|u|)/u), as a·δu + b·conj(δu) + conj(δs/u)."""
        u = self._flow.port_voltage @ state
        magnitude = np.abs(u)
        a = power.slope(magnitude[:, None])[:, 0].conj() / (2 * magnitude)
        b = a * u / u.conj() - (power.at(magnitude[:, None])[:, 0] / u**2).conj()
        by_voltage = _two_by_two((a + b).real, (b - a).imag, (a + b).imag, (a - b).real)
        gain = 1 / u.conj()
        gains = (self._injection @ _two_by_two(gain.real, gain.imag, gain.imag, -gain.real)).tocsc()
        jacobian = self._tableau - self._injection @ by_voltage @ self._port_voltage
        return Linearisation(jacobian, gains[:, : len(u)], gains[:, len(u) :], magnitude)
