"""The AC power flow of one operating point, from which every published figure comes."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from app.grid.arrays import Complexes
from app.grid.flow.fixed_point import FixedPoint
from app.grid.network.builder import Network
from app.grid.network.ports import PortPower

TOLERANCE_PU = 1e-11


class PowerFlow:
    def __init__(self, network: Network) -> None:
        self.network = network
        circuit, incidence = network.circuit, network.ports.incidence
        no_currents = sp.csr_array((network.ports.count, circuit.conductor_count))
        self.port_voltage = sp.hstack([incidence, no_currents], format="csr")
        free = np.concatenate([circuit.free_nodes, np.ones(circuit.conductor_count)])
        # What the ports' currents add to the right-hand side of the circuit's tableau.
        self.port_injection = (sp.diags_array(free) @ self.port_voltage.T).tocsr()
        self._factors = splu(circuit.tableau)
        held = np.zeros(circuit.state_size, dtype=complex)
        held[circuit.source_nodes] = circuit.source_voltage
        self.no_load_state: Complexes = self._factors.solve(held)
        self.no_load_ports: Complexes = (self.port_voltage @ self.no_load_state)[:, None]

    def response(self, currents: Complexes) -> Complexes:
        """Return what currents injected at the ports (a column per case) add to the state."""
        return np.asarray(self._factors.solve(self.port_injection @ currents))

    def state(self, power: PortPower) -> Complexes | None:
        """Return the state at one operating point, or None if the power flow diverges."""
        iteration = FixedPoint(
            lambda currents: self.port_voltage @ self.response(currents), self.no_load_ports
        )
        currents = iteration.solve(power, self.no_load_ports, TOLERANCE_PU)
        if np.isnan(currents).any():
            return None
        return self.no_load_state + self.response(currents)[:, 0]
