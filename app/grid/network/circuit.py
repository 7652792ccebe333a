"""The linear part of a feeder: nodes, branches, shunts and sources, in per unit.

A node is one phase of one junction. The state is x = (v, i): every node's voltage, then every
branch conductor's series current. Keeping the currents, and so impedances in place of
admittances, leaves the equations well conditioned on the shortest of lines.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from app.grid.arrays import Complexes, Floats, Indices, Mask, Sparse
from app.grid.network.two_ports import TwoPort


@dataclass(frozen=True)
class Branch:
    from_nodes: Indices
    to_nodes: Indices
    model: TwoPort
    upstream: bool = False  # a source's impedance, whose losses are not the feeder's
    linearised_as: TwoPort | None = None  # where `model` is too ill-conditioned for a solver


def assemble(
    blocks: Iterable[tuple[Indices, Indices, Complexes]], shape: tuple[int, int]
) -> Sparse:
    """Sum dense blocks, each given with its rows and columns, into a sparse matrix."""
    rows: list[int] = []
    columns: list[int] = []
    values: list[complex] = []
    for block_rows, block_columns, block in blocks:
        across = block_columns.tolist()
        for row in block_rows.tolist():
            rows += [row] * len(across)
            columns += across
        values += block.ravel().tolist()
    matrix = sp.csr_array((np.array(values, dtype=complex), (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True)
class Circuit:
    node_junction: Indices
    node_phase: Indices  # 0, 1, 2 for a, b, c; all 0 on a balanced feeder
    branches: list[Branch]
    device_shunts: Sparse  # nodes × nodes: capacitor banks and reactors
    source_nodes: Indices
    source_voltage: Complexes

    @property
    def node_count(self) -> int:
        return len(self.node_junction)

    @cached_property
    def conductors(self) -> list[Indices]:
        """Each branch's positions in i."""
        ends = np.cumsum([0, *(len(branch.from_nodes) for branch in self.branches)])
        return [np.arange(start, end) for start, end in pairwise(ends)]

    @cached_property
    def conductor_count(self) -> int:
        return sum(len(branch.from_nodes) for branch in self.branches)

    @property
    def state_size(self) -> int:
        return self.node_count + self.conductor_count

    @cached_property
    def free_nodes(self) -> Mask:
        return ~np.isin(np.arange(self.node_count), self.source_nodes)

    @cached_property
    def incidence(self) -> Sparse:
        """C, with C·v = Z·i along the branches, and Cᴴ·i the currents that leave the nodes."""
        shape = (self.conductor_count, self.node_count)
        pairs = list(zip(self.conductors, self.branches, strict=True))
        sending = assemble(((at, b.from_nodes, b.model.ratio) for at, b in pairs), shape)
        to_nodes = np.array([node for b in self.branches for node in b.to_nodes], dtype=int)
        return sending - sp.eye_array(self.node_count, format="csr")[to_nodes]

    def _series(self, values: Iterable[Complexes]) -> Sparse:
        blocks = ((at, at, value) for at, value in zip(self.conductors, values, strict=True))
        return assemble(blocks, (self.conductor_count, self.conductor_count))

    @cached_property
    def impedance(self) -> Sparse:
        return self._series(branch.model.impedance for branch in self.branches)

    @cached_property
    def series_admittance(self) -> Sparse:
        return self._series(np.linalg.inv(branch.model.impedance) for branch in self.branches)

    @cached_property
    def branch_shunts(self) -> Sparse:
        blocks = (
            (nodes, nodes, shunt)
            for b in self.branches
            for nodes, shunt in ((b.from_nodes, b.model.shunt_from), (b.to_nodes, b.model.shunt_to))
        )
        return assemble(blocks, (self.node_count, self.node_count))

    @cached_property
    def shunts(self) -> Sparse:
        return self.branch_shunts + self.device_shunts

    @cached_property
    def admittance(self) -> Sparse:
        """The nodal admittance matrix Y."""
        series = self.incidence.conj().T @ self.series_admittance @ self.incidence
        return (series + self.shunts).tocsr()

    @cached_property
    def tableau(self) -> Sparse:
        """T, with T·x = (current injected at each node, or a source's voltage; 0 per conductor)."""
        free = sp.diags_array(self.free_nodes.astype(float))
        held = sp.diags_array((~self.free_nodes).astype(float))
        kirchhoff = sp.hstack([free @ self.shunts + held, free @ self.incidence.conj().T])
        return sp.vstack([kirchhoff, sp.hstack([self.incidence, -self.impedance])], format="csc")

    @property
    def tableau_for_solvers(self) -> Sparse:
        if not any(branch.linearised_as for branch in self.branches):
            return self.tableau
        branches = [replace(b, model=b.linearised_as or b.model) for b in self.branches]
        return replace(self, branches=branches).tableau

    @cached_property
    def loss_form(self) -> Sparse:
        """The real symmetric G for which the lines and transformers lose xᴴ·G·x."""
        counted = [float(not b.upstream) for b in self.branches for _ in b.from_nodes]
        resistance = sp.diags_array(np.array(counted)) @ self.impedance.real
        form = sp.block_diag([self.branch_shunts.real, resistance], format="csr")
        form.eliminate_zeros()
        return form

    def losses_kw(self, state: Complexes) -> Floats:
        return np.asarray((state.conj() * (self.loss_form @ state)).real.sum(axis=0))
