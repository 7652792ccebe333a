"""The AC power flow for thousands of samples at once.

Most iterations run in single precision, which is twice as quick. They are finished in double
precision, unless the caller only needs an estimate with a known error.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from app.grid.arrays import Complexes, Floats, Sparse
from app.grid.flow.elimination import Elimination
from app.grid.flow.fixed_point import FixedPoint, LinearMap
from app.grid.flow.power_flow import PowerFlow
from app.grid.network.ports import PortPower

TOLERANCE_PU = 1e-8
# About ten times the rounding of single precision.
ROUGH_PU = 1e-6
# Up to this many ports a dense product with Z beats a sparse solve.
MOST_DENSE_PORTS = 90
# Entries per chunk of samples: the iteration's arrays should stay in the processor's cache.
CHUNK_ENTRIES = 30_000
FEWEST_CHUNK_SAMPLES = 96


class _Maps:
    """Builds the quickest form of currents ↦ rows @ (what they add to the state)."""

    def __init__(self, flow: PowerFlow) -> None:
        circuit, port_count = flow.network.circuit, flow.network.ports.count
        self._response = None
        if port_count <= MOST_DENSE_PORTS:
            self._response = flow.response(np.eye(port_count, dtype=complex))
            return
        free = np.flatnonzero(circuit.free_nodes)
        self._elimination = Elimination.of(circuit.admittance[free][:, free])
        nodes = free[self._elimination.order]
        voltages = sp.eye_array(circuit.node_count, format="csc", dtype=complex)[:, nodes]
        currents = circuit.series_admittance @ circuit.incidence @ voltages
        self._inject = flow.port_injection[nodes]
        self._expand = sp.vstack([voltages, currents], format="csr")

    def to(self, rows: Sparse, precision: type[np.complexfloating]) -> LinearMap:
        if self._response is not None:
            dense = (rows @ self._response).astype(precision)
            return lambda currents: dense @ currents
        solve = self._elimination.astype(precision).solve_in_place
        inject, read = _product(self._inject, precision), _product(rows @ self._expand, precision)
        return lambda currents: read(solve(inject(currents)))


def _product(matrix: Sparse, precision: type[np.complexfloating]) -> LinearMap:
    """Return values ↦ matrix @ values. Most of these matrices only pick rows, which is quicker."""
    matrix = matrix.tocsr().astype(precision)
    matrix.eliminate_zeros()
    per_row = np.diff(matrix.indptr)
    if not matrix.nnz or per_row.max() > 1 or np.any(matrix.data != 1):
        return lambda values: matrix @ values
    picks, empty = np.zeros(len(per_row), dtype=int), np.flatnonzero(per_row == 0)
    picks[per_row == 1] = matrix.indices

    def pick(values: Complexes) -> Complexes:
        picked = values.take(picks, axis=0)
        picked[empty] = 0
        return picked

    return pick


class BatchFlow:
    """Reads rows @ state: a row per quantity, a column per sample."""

    def __init__(self, flow: PowerFlow, rows: Sparse) -> None:
        maps, no_load = _Maps(flow), flow.no_load_ports
        self._double = FixedPoint(maps.to(flow.port_voltage, np.complex128), no_load)
        self._single = FixedPoint(
            maps.to(flow.port_voltage, np.complex64), no_load.astype(np.complex64)
        )
        # A short line's current is a small difference of voltages: too small for single precision.
        self._read = maps.to(rows, np.complex128)
        self._no_load_reading = (rows @ flow.no_load_state)[:, None]
        self._chunk_samples = max(FEWEST_CHUNK_SAMPLES, CHUNK_ENTRIES // max(len(no_load), 1))

    def chunks(self, samples: int) -> Iterator[slice]:
        """Split samples into the runs that are solved quickest."""
        for start in range(0, samples, self._chunk_samples):
            yield slice(start, min(start + self._chunk_samples, samples))

    def start_for(self, power: PortPower) -> Complexes:
        """Return where samples like these are best started from: the solution for their mean."""
        no_load = self._single.no_load
        u = self._single.approach(power.mean().astype(np.complex64), no_load, 1e-3)
        return no_load if np.isnan(u).any() else u

    def magnitudes(
        self, power: PortPower, start: Complexes | None = None, rough: bool = False
    ) -> Floats:
        return np.asarray(np.abs(self.values(power, start, rough)))

    def values(
        self, power: PortPower, start: Complexes | None = None, rough: bool = False
    ) -> Complexes:
        """Solve to the full tolerance or, if `rough`, to within ROUGH_PU."""
        start = self._single.no_load if start is None else start
        u = self._single.approach(power.astype(np.complex64), start, ROUGH_PU).astype(complex)
        slow = np.isnan(u[:1]).any(axis=0)
        u[:, slow] = self._double.no_load
        if not rough:
            currents = self._double.solve(power, u, TOLERANCE_PU)
        else:
            currents = FixedPoint.currents(power, u)
            if slow.any():
                rest = np.flatnonzero(slow)
                currents[:, rest] = self._double.solve(power.take(rest), u[:, rest], TOLERANCE_PU)
        readings = self._read(currents)
        readings += self._no_load_reading
        readings[:, np.isnan(currents[:1]).any(axis=0)] = np.nan
        return readings
