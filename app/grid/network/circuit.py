"""The linear part of a feeder: nodes, branches, shunts and sources, in per unit.

A node is one terminal of one junction. The state is x = (v, i): every node's voltage, then every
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
from app.grid.network.branches.two_ports import TwoPort

EARTH_NODE = -1  # in place of a node, for a terminal that is at earth


@dataclass(frozen=True)
class Branch:
    """An element's conductors. Its first winding is the from side, and all others the to side."""

    from_nodes: Indices
    to_nodes: Indices
    model: TwoPort
    upstream: bool = False  # a source's impedance, whose losses are not the feeder's
    linearised_as: TwoPort | None = None  # where `model` is too ill-conditioned for a solver

    def without_earth(self) -> "Branch":
        """Return it with the terminals that are at earth left out."""
        near, far = self.from_nodes != EARTH_NODE, self.to_nodes != EARTH_NODE
        if near.all() and far.all():
            return self
        model = self.model
        kept = TwoPort(
            model.ratio[:, near],
            model.impedance,
            model.shunt_from[near][:, near],
            model.shunt_to[far][:, far],
            model.to_ratio if far.all() else model.receiving[:, far],
        )
        return Branch(self.from_nodes[near], self.to_nodes[far], kept, self.upstream)


def assemble(
    blocks: Iterable[tuple[Indices, Indices, Complexes]], shape: tuple[int, int]
) -> Sparse:
    """Sum dense blocks, each given with its rows and columns, into a sparse matrix.

    Whatever is in the row or the column of EARTH_NODE is left out.
    """
    rows: list[int] = []
    columns: list[int] = []
    values: list[complex] = []
    for block_rows, block_columns, block in blocks:
        across = block_columns.tolist()
        for row in block_rows.tolist():
            rows += [row] * len(across)
            columns += across
        values += block.ravel().tolist()
    at = np.array([rows, columns], dtype=int)
    kept = (at != EARTH_NODE).all(axis=0)
    matrix = sp.csr_array((np.array(values, dtype=complex)[kept], at[:, kept]), shape=shape)
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True)
class Circuit:
    node_junction: Indices
    node_phase: Indices  # 0, 1, 2 for a, b, c, and 3 for any other; all 0 on a balanced feeder
    branches: list[Branch]
    device_shunts: Sparse  # nodes × nodes: capacitor banks and reactors
    source_nodes: Indices
    source_voltage: Complexes
    source_of: Indices  # each source node's position in the feeder's sources
    # nodes × nodes: for solvers, what holds the common voltage of each unearthed network
    anchors: Sparse

    @property
    def node_count(self) -> int:
        return len(self.node_junction)

    @cached_property
    def conductors(self) -> list[Indices]:
        """Each branch's positions in i."""
        ends = np.cumsum([0, *(len(branch.model.impedance) for branch in self.branches)])
        return [np.arange(start, end) for start, end in pairwise(ends)]

    @cached_property
    def conductor_count(self) -> int:
        return sum(len(branch.model.impedance) for branch in self.branches)

    @property
    def state_size(self) -> int:
        return self.node_count + self.conductor_count

    @cached_property
    def free_nodes(self) -> Mask:
        return ~np.isin(np.arange(self.node_count), self.source_nodes)

    def junctions_of(self, branch: Branch) -> list[int]:
        """Return the junctions that a branch touches, the from side's first."""
        nodes = np.concatenate([branch.from_nodes, branch.to_nodes])
        return list(dict.fromkeys(self.node_junction[nodes].tolist()))

    @cached_property
    def receiving(self) -> Sparse:
        """Conductors × nodes: the voltage at each conductor's far end, or across its coil."""
        pairs = zip(self.conductors, self.branches, strict=True)
        blocks = ((at, b.to_nodes, b.model.receiving) for at, b in pairs)
        return assemble(blocks, (self.conductor_count, self.node_count))

    @cached_property
    def incidence(self) -> Sparse:
        """C, with C·v = Z·i along the branches, and Cᴴ·i the currents that leave the nodes."""
        shape = (self.conductor_count, self.node_count)
        pairs = list(zip(self.conductors, self.branches, strict=True))
        sending = assemble(((at, b.from_nodes, b.model.ratio) for at, b in pairs), shape)
        return sending - self.receiving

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
        if not self.anchors.nnz and not any(branch.linearised_as for branch in self.branches):
            return self.tableau
        branches = [replace(b, model=b.linearised_as or b.model) for b in self.branches]
        return replace(
            self, branches=branches, device_shunts=self.device_shunts + self.anchors
        ).tableau

    @cached_property
    def loss_form(self) -> Sparse:
        """The real symmetric G for which the lines, transformers and earths lose xᴴ·G·x."""
        counted = [float(not b.upstream) for b in self.branches for _ in b.model.impedance]
        resistance = sp.diags_array(np.array(counted)) @ self.impedance.real
        form = sp.block_diag([self.branch_shunts.real, resistance], format="csr")
        form.eliminate_zeros()
        return form

    def losses_kw(self, state: Complexes) -> Floats:
        return np.asarray((state.conj() * (self.loss_form @ state)).real.sum(axis=0))
