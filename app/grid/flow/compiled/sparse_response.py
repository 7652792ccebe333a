"""The response of a large circuit, by substitution in its LU factors."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from app.grid.arrays import Complexes, Floats, Indices, Mask, Sparse
from app.grid.flow.compiled import kernels
from app.grid.flow.compiled.lanes import LANES
from app.grid.flow.equations import Case, Equations, unstacked
from app.grid.flow.iteration import Step
from app.grid.flow.power_flow import PowerFlow
from app.grid.flow.response import Anchor
from app.grid.flow.triangular import Substitution

# Products of smaller entries would be subnormal in single precision, which is very slow.
NEGLIGIBLE_ENTRY = 1e-22
CACHE_LINE_BYTES = 64

Csr = tuple[Indices, Indices, Floats]


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Any:
    """Return an empty array on a cache line. Tiles across lines take half as long again."""
    size = np.dtype(dtype).itemsize * prod(shape)
    room = np.empty(size + CACHE_LINE_BYTES, dtype=np.uint8)
    start = -room.ctypes.data % CACHE_LINE_BYTES
    return room[start : start + size].view(dtype).reshape(shape)


class SparseResponses:
    def __init__(self, flow: PowerFlow, probe: Sparse, rows: Sparse, loss_form: Sparse) -> None:
        self._flow, self._maps = flow, (probe, rows, loss_form)

    def at(self, anchor: Anchor, slopes: Sparse, drive: Sparse) -> "SparseResponse":
        # With currents counted in the whole load, the pivots fall as in a backward and forward
        # sweep. Others would pass huge currents through short lines, and lose digits.
        circuit, equations = self._flow.network.circuit, self._flow.equations
        is_balance = np.append(circuit.free_nodes, np.zeros(circuit.conductor_count, dtype=bool))
        scale = sp.diags_array(np.where(np.tile(is_balance, 2), 1 / (1 + abs(slopes).sum()), 1.0))
        jacobian, inputs = self._flow.jacobian(slopes), equations.real_inject @ drive
        solver = Substitution.of(scale @ jacobian, scale @ inputs)
        probe, rows, loss_form = (matrix @ solver.expand for matrix in self._maps)
        losses = (solver.expand.T @ loss_form).tocsr(), anchor.loss_gradient @ solver.expand
        return SparseResponse(equations, anchor, solver, probe, rows, *losses)


@dataclass(frozen=True)
class SparseResponse:
    equations: Equations
    anchor: Anchor
    solver: Substitution
    probe: Sparse
    rows: Sparse
    loss_form: Sparse
    loss_gradient: Floats
    real: type[np.floating] = np.float64

    def astype(self, precision: type[np.floating]) -> "SparseResponse":
        return replace(self, real=precision)

    @cached_property
    def _complex(self) -> np.dtype[Any]:
        return np.result_type(self.real, np.complex64)

    def _csr(self, matrix: Sparse) -> Csr:
        matrix = sp.csr_array(matrix, dtype=self.real, copy=True)
        if self.real is np.float32:
            matrix.data[abs(matrix.data) < NEGLIGIBLE_ENTRY] = 0
            matrix.eliminate_zeros()
        # Numba checks a signed index for being negative.
        return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data

    @cached_property
    def _matrices(self) -> tuple[Csr, ...]:
        solver = self.solver
        return tuple(
            map(self._csr, (solver.inputs, solver.lower[:, ::-1], solver.upper, self.probe))
        )

    @cached_property
    def _reading(self) -> tuple[Csr, Complexes]:
        return self._csr(self.rows), self.anchor.values.astype(self._complex)

    @cached_property
    def _losses(self) -> tuple[Csr, Floats]:
        return self._csr(self.loss_form), self.loss_gradient.astype(self.real)

    @cached_property
    def _laws(self) -> Floats:
        """(active and reactive, or one for both) × ports × the fields of `Share`."""
        if (law := self.equations.network.ports.law) is None:
            return np.zeros((0, 0, 0), dtype=self.real)
        shares = [law.active] if law.reactive is law.active else [law.active, law.reactive]
        return np.array([np.hstack(astuple(share)) for share in shares], dtype=self.real)

    def _tiled(self, values: Complexes | None, width: int) -> Complexes:
        """Return an array for a kernel, which checks no bounds. The last sample fills the tile."""
        if values is None:
            return np.zeros((0, 1), dtype=self._complex)
        if (count := values.shape[1]) in (1, width):
            return np.require(values, self._complex, ["C", "W"])
        assert width - LANES < count < width
        tiled = np.empty((len(values), width), dtype=self._complex)
        tiled[:, :count], tiled[:, count:] = values, values[:, -1:]
        return tiled

    def stepper(self, case: Case, positions: Floats) -> Callable[[Complexes], Step[Floats]]:
        equations, count, power = self.equations, case.count, case.power
        width = LANES * -(-count // LANES)
        parts = power.constant, power.per_voltage, power.per_voltage_sq, power.shaped
        fixed, *loads = (self._tiled(part, width) for part in parts)
        anchor = self.anchor.j.astype(self._complex), self.anchor.y.astype(self._complex)
        changes = _aligned((4 * equations.size, LANES), self.real)
        # Each step overwrites the last one's.
        latent = _aligned((width // LANES, self.probe.shape[1], LANES), self.real)

        def step(y: Complexes) -> Step[Floats]:
            constant = fixed
            if case.output is not None:
                output_kva = equations.output_kva(case.output, abs(y[equations.ports]))
                constant = self._tiled(power.constant + output_kva, width)
            other_j = self._tiled(equations.beyond_ports(case, positions, y), width)
            given = self._tiled(y, width), (constant, *loads, self._laws), other_j, anchor
            moved = _aligned((len(y), width), self._complex)
            size_sq = np.empty(width, dtype=self.real)
            kernels.step(*given, self._matrices, changes, latent, moved, size_sq)
            latent[-1, :, count - width + LANES :] = 0
            return Step(moved[:, :count], np.sqrt(size_sq[:count]), latent)

        return step

    def by_injections(self, stacked_j: Floats) -> Complexes:
        return unstacked(self.probe @ self.solver.solve(np.vstack([stacked_j, 0 * stacked_j])))

    def put(self, latent: Floats, columns: Indices, others: Floats, kept: Mask) -> None:
        tile, lane = np.divmod(np.arange(len(columns)), LANES)
        found = np.where(kept[:, None], others[tile, :, lane], 0.0)
        latent[columns // LANES, :, columns % LANES] = found

    def values(self, latent: Floats, count: int, rows: Indices | None) -> Complexes:
        matrix, anchor = self._reading
        rows = np.arange(len(anchor)) if rows is None else rows
        values = np.empty((len(rows), LANES * len(latent)), dtype=self._complex)
        kernels.shifted(matrix, rows.astype(np.uint32), latent, anchor, values)
        return values[:, :count]

    def magnitudes(
        self, latent: Floats, count: int, rows: Indices, bounds: Floats
    ) -> tuple[Floats, Floats]:
        (matrix, anchor), width = self._reading, LANES * len(latent)
        sizes, worst = _aligned((len(rows), width), self.real), np.empty(width, dtype=self.real)
        given = matrix, rows.astype(np.uint32), latent, anchor, bounds.astype(self.real)
        kernels.magnitudes(*given, sizes, worst)
        return sizes[:, :count], worst[:count]

    def more_losses_kw(self, latent: Floats, count: int) -> Floats:
        losses_kw = np.empty(LANES * len(latent), dtype=self.real)
        kernels.quadratic(*self._losses, latent, losses_kw)
        return losses_kw[:count]

    def largest(self, latent: Floats) -> Floats:
        largest = np.empty(latent.shape[1], dtype=self.real)
        kernels.largest_entries(latent, largest)
        return largest
