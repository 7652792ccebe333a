"""The AC power flow, for one operating point or for thousands at once.

It iterates on the ports alone: u ← u₀ + Z·conj(s(u)/u), u₀ being the voltages with no load and Z
the impedance matrix between the ports. A sample that does not converge is all NaN.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from app.grid.arrays import Complexes, Floats, Sparse
from app.grid.elimination import Elimination
from app.grid.network import Network
from app.grid.ports import PortPower

LinearMap = Callable[[Complexes], Complexes]

POINT_TOLERANCE_PU = 1e-11
BATCH_TOLERANCE_PU = 1e-8
MOST_ITERATIONS = 200
RUNAWAY_STEP_PU = 10.0
# Up to this many ports a dense product with Z beats a sparse solve.
MOST_DENSE_PORTS = 120
# Entries per chunk of samples: the iteration's arrays should stay in the processor's cache.
CHUNK_ENTRIES = 40_000
FEWEST_CHUNK_SAMPLES = 64


def _iterate(
    rise: LinearMap, no_load: Complexes, power: PortPower, start: Complexes, tolerance_pu: float
) -> Complexes:
    """Return the currents that the ports inject at the fixed point."""
    solved: Complexes = np.full(power.constant.shape, np.nan, dtype=complex)
    columns = np.arange(solved.shape[1])
    u = start
    with np.errstate(all="ignore"):
        for iteration in range(1, MOST_ITERATIONS + 1):
            currents = power.at(u) / u
            np.conjugate(currents, out=currents)
            previous, u = u, rise(currents)
            u += no_load
            change = np.ascontiguousarray(u - previous).view(float)
            step = np.abs(change, out=change).max(axis=0, initial=0.0).reshape(-1, 2).max(axis=1)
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
        self._no_load = (self.port_voltage @ self.no_load_state)[:, None]

    def response(self, currents: Complexes) -> Complexes:
        """Return what currents injected at the ports (a column per case) add to the state."""
        return np.asarray(self._factors.solve(self.port_injection @ currents))

    def state(self, power: PortPower) -> Complexes | None:
        """Return the state at one operating point, or None if the power flow diverges."""
        currents = _iterate(
            lambda currents: self.port_voltage @ self.response(currents),
            self._no_load,
            power,
            self._no_load,
            POINT_TOLERANCE_PU,
        )
        if np.isnan(currents).any():
            return None
        return self.no_load_state + self.response(currents)[:, 0]

    def batch(self, rows: Sparse) -> "BatchFlow":
        """Return a batched power flow that reads the magnitudes |rows @ state|."""
        return BatchFlow(
            self._batch_map(self.port_voltage),
            self._no_load,
            self._batch_map(rows),
            (rows @ self.no_load_state)[:, None],
        )

    def _batch_map(self, rows: Sparse) -> LinearMap:
        """Return the quickest form of currents ↦ rows @ response(currents)."""
        port_count = self.network.ports.count
        if port_count <= MOST_DENSE_PORTS:
            dense = rows @ self.response(np.eye(port_count, dtype=complex))
            return lambda currents: dense @ currents
        elimination, inject, expand = self._sparse_solver
        read = (rows @ expand).tocsr()
        return lambda currents: read @ elimination.solve_in_place(inject @ currents)

    @cached_property
    def _sparse_solver(self) -> tuple[Elimination, Sparse, Sparse]:
        """The factored admittance matrix, the map into it from ports, and out of it to a state."""
        circuit = self.network.circuit
        free = np.flatnonzero(circuit.free_nodes)
        elimination = Elimination(circuit.admittance[free][:, free])
        nodes = free[elimination.order]
        voltages = sp.eye_array(circuit.node_count, format="csc", dtype=complex)[:, nodes]
        currents = circuit.series_admittance @ circuit.incidence @ voltages
        inject = self.port_injection[nodes].astype(complex)
        return elimination, inject, sp.vstack([voltages, currents], format="csr")


class BatchFlow:
    def __init__(
        self, rise: LinearMap, no_load: Complexes, read: LinearMap, no_load_reading: Complexes
    ) -> None:
        self._rise, self._no_load = rise, no_load
        self._read, self._no_load_reading = read, no_load_reading
        self.chunk_samples = max(FEWEST_CHUNK_SAMPLES, CHUNK_ENTRIES // max(len(no_load), 1))

    def chunks(self, samples: int) -> Iterator[slice]:
        """Split samples into the runs that are solved quickest."""
        for start in range(0, samples, self.chunk_samples):
            yield slice(start, min(start + self.chunk_samples, samples))

    def magnitudes(self, power: PortPower) -> Floats:
        """Return each row's magnitude (rows) in each sample (columns)."""
        currents = _iterate(self._rise, self._no_load, power, self._no_load, BATCH_TOLERANCE_PU)
        readings = self._read(currents)
        readings += self._no_load_reading
        magnitudes = np.abs(readings)
        magnitudes[:, np.isnan(currents[:1]).any(axis=0)] = np.nan
        return magnitudes
