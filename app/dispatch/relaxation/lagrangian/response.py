"""The circuit's exact response to the ports' power, about the incumbent.

A port's voltage is û·(1 + w). Its power is written c + k·|u|² + h(|u|), with h and its slope zero
at the incumbent, and a dispatch adds δs to that. Then the state changes by exactly what the
linearised equations give for the injection δs + e, where

    e = (c·w² − δs·w + h)/(1 + w).

A complex vector over the ports is stacked as (real parts, imaginary parts).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from app.dispatch.model.problem import Point, Problem
from app.grid.arrays import Complexes, Floats, Sparse
from app.grid.flow.equations import real_form
from app.grid.flow.triangular import Substitution

# Right-hand sides solved together. More would not stay in the processor's cache.
BATCH = 32


class Response:
    def __init__(self, problem: Problem, incumbent: Point) -> None:
        flow = problem.grid.flow
        self.power = problem.grid.port_power(incumbent.setpoints)
        self.voltage = u = flow.port_voltage @ incumbent.state
        self.v_pu = np.abs(u)
        as_impedance_kva = self.power.slope(self.v_pu[:, None])[:, 0] * self.v_pu / 2
        self.constant_kva = self.power.at(self.v_pu[:, None])[:, 0] - as_impedance_kva  # c
        # A port's current changes by conj((δs + e − c·w)/û) + conj(k)·δu.
        admittance = sp.diags_array(as_impedance_kva.conj() / self.v_pu**2)
        linear = problem.grid.network.circuit.tableau
        linear = linear - flow.port_injection @ admittance @ flow.port_voltage
        conjugate = sp.diags_array(np.repeat([1.0, -1.0], len(u)))
        self._gain = real_form(flow.port_injection @ sp.diags_array(1 / u.conj())) @ conjugate
        by_state = real_form(sp.diags_array(self.constant_kva / u) @ flow.port_voltage)
        self._jacobian = real_form(linear) + self._gain @ by_state
        identity = sp.eye_array(self._jacobian.shape[0], format="csr")
        self._adjoint = Substitution.of(self._jacobian.T, identity)
        self._by_port = self._gain.T.tocsr() @ self._adjoint.expand

    def gains(self, rows: Sparse, precision: type[np.floating] = np.float64) -> Floats:
        """Return how Re(rows @ state) changes with the ports' stacked injection."""
        inputs = (self._adjoint.inputs @ sp.hstack([rows.real, -rows.imag]).T).tocsc()
        gains = np.empty((rows.shape[0], self._by_port.shape[0]), dtype=precision)
        for start in range(0, len(gains), BATCH):
            batch = inputs[:, start : start + BATCH]
            solved = replace(self._adjoint, inputs=batch).solve(np.eye(batch.shape[1]))
            gains[start : start + BATCH] = (self._by_port @ solved).T
        return gains

    @cached_property
    def _factors(self) -> SuperLU:
        return splu(self._jacobian.tocsc())

    def state_change(self, injection: Floats) -> Complexes:
        real, imaginary = np.split(self._factors.solve(self._gain @ injection), 2)
        return np.asarray(real + 1j * imaginary)
