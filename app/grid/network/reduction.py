"""Shrinks a circuit without changing its physics.

Dead ends that carry no current are pruned, and lines in series through a bare bus are merged.
The original state is a linear function of the smaller one, so every bus is still checked.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from app.grid.arrays import Complexes, Indices, Sparse
from app.grid.network.branches.two_ports import identity
from app.grid.network.circuit import Branch, Circuit, assemble


@dataclass(frozen=True)
class Reduction:
    circuit: Circuit
    kept_nodes: Indices
    expansion: Sparse  # the original state is expansion @ state


@dataclass(frozen=True)
class _Step:
    """One original branch, walked toward `far_nodes`."""

    index: int
    forward: bool
    near_nodes: Indices
    far_nodes: Indices


def _has_no_shunt(branch: Branch) -> bool:
    return not (branch.upstream or branch.model.shunt_from.any() or branch.model.shunt_to.any())


def _is_plain(branch: Branch) -> bool:
    same = identity(len(branch.model.impedance))
    return _has_no_shunt(branch) and np.array_equal(branch.model.ratio, same)


def _joins_two(branch: Branch, junction_of: list[int]) -> bool:
    """Whether its conductors run from one junction to another, each between nodes of its own."""
    ends = branch.from_nodes.tolist(), branch.to_nodes.tolist()
    return branch.model.to_ratio is None and all(
        len(set(nodes)) == len(branch.model.impedance)
        and len({junction_of[node] for node in nodes}) == 1
        for nodes in ends
    )


class _Graph:
    def __init__(self, circuit: Circuit, used_nodes: Indices) -> None:
        self.circuit = circuit
        pinned_nodes = [used_nodes, circuit.source_nodes, circuit.device_shunts.tocoo().row]
        self.pinned = set(circuit.node_junction[np.concatenate(pinned_nodes)].tolist())
        self.steps: dict[int, list[_Step]] = defaultdict(list)
        self.others: list[_Step] = []  # the branches that stay as they are, with their junctions
        junction_of = circuit.node_junction.tolist()
        for index, branch in enumerate(circuit.branches):
            ends = (branch.from_nodes, branch.to_nodes)
            if not _joins_two(branch, junction_of):
                self.pinned.update(circuit.junctions_of(branch))
                self.others.append(_Step(index, True, *ends))
                continue
            self.steps[self.junction(ends[0])].append(_Step(index, True, *ends))
            self.steps[self.junction(ends[1])].append(_Step(index, False, *ends[::-1]))

    def junction(self, nodes: Indices) -> int:
        return int(self.circuit.node_junction[nodes[0]])

    def prune(self) -> list[_Step]:
        """Remove the dead ends. Return the step from each to its parent, outermost first."""
        pruned, candidates = [], list(self.steps)
        while candidates:
            leaf = candidates.pop()
            if leaf in self.pinned or len(self.steps.get(leaf, ())) != 1:
                continue
            step = self.steps[leaf][0]
            branch = self.circuit.branches[step.index]
            if _is_plain(branch) or (_has_no_shunt(branch) and not step.forward):
                del self.steps[leaf]
                parent = self.junction(step.far_nodes)
                self.steps[parent] = [s for s in self.steps[parent] if s.index != step.index]
                candidates.append(parent)
                pruned.append(step)
        return pruned

    def passes_through(self, junction: int) -> bool:
        steps = self.steps[junction]
        return (
            junction not in self.pinned
            and len(steps) == 2
            and np.array_equal(steps[0].near_nodes, steps[1].near_nodes)
            and all(_is_plain(self.circuit.branches[step.index]) for step in steps)
        )

    def chains(self) -> list[list[_Step]]:
        """Return the runs of branches between the junctions that stay."""
        through = {junction for junction in self.steps if self.passes_through(junction)}
        chains, walked = [[step] for step in self.others], set()
        for junction, steps in self.steps.items():
            for step in steps:
                if junction in through or step.index in walked:
                    continue
                chain = [step]
                while (reached := self.junction(chain[-1].far_nodes)) in through:
                    chain.append(next(s for s in self.steps[reached] if s.index != chain[-1].index))
                walked.add(chain[-1].index)
                chains.append(chain)
        return sorted(chains, key=lambda chain: chain[0].index)


def _merged(circuit: Circuit, chain: list[_Step], renumbered: Indices) -> Branch:
    branch = circuit.branches[chain[0].index]
    if len(chain) == 1:
        ends = (branch.from_nodes, branch.to_nodes)
    else:
        ends = (chain[0].near_nodes, chain[-1].far_nodes)
        impedance = np.sum([circuit.branches[step.index].model.impedance for step in chain], axis=0)
        branch = replace(branch, model=replace(branch.model, impedance=impedance))
    return replace(branch, from_nodes=renumbered[ends[0]], to_nodes=renumbered[ends[1]])


def reduce_circuit(circuit: Circuit, used_nodes: Indices) -> Reduction:
    """Return the smallest equivalent circuit that still has `used_nodes`."""
    graph = _Graph(circuit, used_nodes)
    pruned = graph.prune()
    chains = graph.chains()
    gone = [step.near_nodes for step in pruned] + [s.near_nodes for c in chains for s in c[1:]]
    kept = np.setdiff1d(np.arange(circuit.node_count), np.concatenate([np.empty(0), *gone]))
    renumbered = np.full(circuit.node_count, -1)
    renumbered[kept] = np.arange(len(kept))
    reduced = Circuit(
        circuit.node_junction[kept],
        circuit.node_phase[kept],
        [_merged(circuit, chain, renumbered) for chain in chains],
        circuit.device_shunts[kept][:, kept],
        renumbered[circuit.source_nodes],
        circuit.source_voltage,
        circuit.source_of,
        circuit.anchors[kept][:, kept],
    )
    return Reduction(reduced, kept, _expansion(circuit, reduced, kept, chains, pruned))


def _expansion(
    full: Circuit, reduced: Circuit, kept: Indices, chains: list[list[_Step]], pruned: list[_Step]
) -> Sparse:
    # Each original voltage as (columns of the reduced state, their weights).
    one = np.ones(1, dtype=complex)
    voltage: dict[int, tuple[Indices, Complexes]] = {
        node: (np.array([position]), one) for position, node in enumerate(kept.tolist())
    }
    currents = []
    for chain, branch, conductors in zip(chains, reduced.branches, reduced.conductors, strict=True):
        columns = reduced.node_count + conductors
        same = identity(len(columns))
        walked = np.zeros_like(same)
        for step in chain:
            sign = 1 if step.forward or len(chain) == 1 else -1
            rows = full.node_count + full.conductors[step.index]
            currents.append((rows, columns, sign * same))
            walked = walked + full.branches[step.index].model.impedance
            if step is not chain[-1]:
                for node, start, drop in zip(
                    step.far_nodes, branch.from_nodes, walked, strict=True
                ):
                    voltage[node] = (np.append(columns, start), np.append(-drop, 1))
    for step in reversed(pruned):
        for node, ratios in zip(
            step.near_nodes, full.branches[step.index].model.ratio, strict=True
        ):
            parts = [(voltage[at], r) for at, r in zip(step.far_nodes, ratios, strict=True) if r]
            voltage[node] = (
                np.concatenate([columns for (columns, _), _ in parts]),
                np.concatenate([weights * ratio for (_, weights), ratio in parts]),
            )
    voltages = [(np.array([node]), *terms) for node, terms in voltage.items()]
    return assemble([*voltages, *currents], (full.state_size, reduced.state_size))
