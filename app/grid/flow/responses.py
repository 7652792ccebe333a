"""The circuit's response to its injections, with their slopes D at an anchor built in.

    δy = probe @ (tableau − inject @ D @ probe)⁻¹ @ inject @ (δj − D @ δy_last)

Iterating that converges as Newton's method does near the anchor, and needs one factorisation for
all samples. Everything is a change from the anchor, so single precision keeps its digits. A small
circuit does it in dense matrices, and a large one by substitution.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from app.grid.arrays import Complexes, Floats, Sparse
from app.grid.flow.equations import real_form
from app.grid.flow.power_flow import PowerFlow
from app.grid.flow.triangular import Substitution

# Up to this many injections a dense product beats a sparse solve.
MOST_DENSE_INJECTIONS = 110


class Solver(Protocol):
    def solve(self, values: Floats) -> Floats: ...

    def astype(self, precision: type[np.floating]) -> "Solver": ...


@dataclass(frozen=True)
class _Dense:
    matrix: Floats
    drive: Sparse

    def solve(self, values: Floats) -> Floats:
        return np.asarray(self.matrix @ (self.drive @ values))

    def astype(self, precision: type[np.floating]) -> "_Dense":
        return _Dense(self.matrix.astype(precision), self.drive.astype(precision))


@dataclass(frozen=True)
class Response:
    """`solver` takes the stacked δj and δy_last to a vector w, of which the rest are functions."""

    solver: Solver
    probe: Sparse | Floats  # δy = probe @ w
    rows: Sparse | Floats
    state: Sparse | Floats
    loss_form: Sparse | Floats  # δxᴴ·G·δx = wᵀ·loss_form·w

    def astype(self, precision: type[np.floating]) -> "Response":
        parts = self.probe, self.rows, self.state, self.loss_form
        return Response(self.solver.astype(precision), *(part.astype(precision) for part in parts))


class Responses:
    """What the responses at all anchors share, for a caller who reads `rows @ state`."""

    def __init__(self, flow: PowerFlow, rows: Sparse) -> None:
        self._flow, self._equations = flow, flow.equations
        loss_form = flow.network.circuit.loss_form
        self._maps = real_form(flow.equations.probe), real_form(rows), real_form(loss_form)

    @cached_property
    def _by_injection(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The dense maps from the injections, which the anchor has no part in."""
        states: Complexes = self._flow.states(np.eye(self._equations.size, dtype=complex))
        state = np.block([[states.real, -states.imag], [states.imag, states.real]])
        probe, rows, loss_form = (matrix @ state for matrix in self._maps)
        return self._equations.real_probe @ state, probe, rows, state, state.T @ loss_form

    def at(self, slopes: Sparse) -> Response:
        equations = self._equations
        drive = sp.hstack([sp.eye_array(slopes.shape[0]), -slopes], format="csr")
        if equations.size <= MOST_DENSE_INJECTIONS:
            impedance, *maps = self._by_injection
            feedback = np.linalg.inv(np.eye(len(impedance)) - slopes @ impedance)
            return Response(_Dense(feedback, drive), *maps)
        # With currents counted in the whole load, the pivots fall as in a backward and forward
        # sweep. Others would pass huge currents through short lines, and lose digits.
        circuit = self._flow.network.circuit
        is_balance = np.append(circuit.free_nodes, np.zeros(circuit.conductor_count, dtype=bool))
        scale = sp.diags_array(np.where(np.tile(is_balance, 2), 1 / (1 + abs(slopes).sum()), 1.0))
        jacobian, inputs = self._flow.jacobian(slopes), equations.real_inject @ drive
        solver = Substitution.of(scale @ jacobian, scale @ inputs)
        probe, rows, loss_form = (matrix @ solver.expand for matrix in self._maps)
        return Response(solver, probe, rows, solver.expand, (solver.expand.T @ loss_form).tocsr())
