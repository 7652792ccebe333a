"""Which voltages and currents share a semidefinite block.

The junction graph is made chordal by eliminating the junction with the fewest neighbours, again
and again. Its cliques form a tree, and by Grone's theorem it is enough that each clique's matrix
is positive semidefinite and agrees with its parent's on what they share. On a radial feeder the
cliques are the branches.

An *entry* is a place in (node voltages, conductor currents, port currents).
"""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from app.grid.arrays import Indices
from app.grid.network.builder import Network

# Every source voltage is a known multiple of every other, so together they are one junction.
SOURCES = -1


@dataclass(frozen=True)
class Cliques:
    blocks: list[Indices]  # the entries of each
    joints: list[tuple[int, int]]  # the pairs of blocks that must agree
    junctions: list[Indices]  # the nodes of each junction but the sources'
    ports: Indices  # those that are not at a source, and so have their current in a block


def _eliminate(neighbours: dict[int, set[int]]) -> dict[int, set[int]]:
    """Return each junction, in order of elimination, with the neighbours that it had then."""
    left = {junction: set(others) for junction, others in neighbours.items()}
    queue = [(len(others), junction) for junction, others in left.items() if junction != SOURCES]
    heapq.heapify(queue)
    eliminated: dict[int, set[int]] = {}
    while queue:
        degree, junction = heapq.heappop(queue)
        if junction in eliminated or degree != len(left[junction]):
            continue
        eliminated[junction] = others = left[junction]
        for other in others:
            left[other] = (left[other] | others) - {other, junction}
            if other != SOURCES:
                heapq.heappush(queue, (len(left[other]), other))
    return eliminated | {SOURCES: set()}


def _clique_tree(
    neighbours: dict[int, set[int]],
) -> tuple[list[set[int]], list[tuple[int, int]], dict[int, int]]:
    """Return the maximal cliques, the tree's edges, and for each junction a clique that has it."""
    eliminated = _eliminate(neighbours)
    place = {junction: number for number, junction in enumerate(eliminated)}
    cliques: list[set[int]] = []
    joints: list[tuple[int, int]] = []
    home: dict[int, int] = {}
    for junction, others in reversed(eliminated.items()):
        parent = home[min(others, key=place.__getitem__)] if others else None
        if parent is not None and cliques[parent] == others:
            cliques[parent].add(junction)
            home[junction] = parent
            continue
        home[junction] = len(cliques)
        cliques.append(others | {junction})
        if parent is not None:
            joints.append((parent, home[junction]))
    return cliques, joints, home


def find_cliques(network: Network) -> Cliques:
    circuit = network.circuit
    junction_of = np.where(circuit.free_nodes, circuit.node_junction, SOURCES).tolist()
    nodes: dict[int, list[int]] = defaultdict(list)
    for node, junction in enumerate(junction_of):
        nodes[junction].append(node)
    # Per junction and neighbour: the entries of the branches between them.
    between: dict[int, dict[int, list[int]]] = {junction: defaultdict(list) for junction in nodes}
    for branch, conductors in zip(circuit.branches, circuit.conductors, strict=True):
        ends = {junction_of[node] for node in (*branch.from_nodes, *branch.to_nodes)} or {SOURCES}
        for near, far in permutations(ends, 2) if len(ends) > 1 else [(*ends, *ends)]:
            between[near][far] += (circuit.node_count + conductors).tolist()
    cliques, joints, home = _clique_tree({j: set(far) - {j} for j, far in between.items()})
    blocks = [
        {entry for j in clique for entry in nodes[j]}
        | {entry for j in clique for far in clique for entry in between[j].get(far, ())}
        for clique in cliques
    ]
    incidence = network.ports.incidence.tocsr()
    port_junction = np.array(junction_of)[incidence.indices[incidence.indptr[:-1]]]
    ports = np.flatnonzero(port_junction != SOURCES)
    for junction in np.unique(port_junction[ports]).tolist():
        currents = set((circuit.state_size + np.flatnonzero(port_junction == junction)).tolist())
        # At a dead end the ports' currents are the branch's, and do not make its block larger.
        if len(between[junction]) == 1:
            blocks[home[junction]] |= currents
        else:
            joints.append((home[junction], len(blocks)))
            blocks.append(currents | set(nodes[junction]))
    junctions = [np.array(held) for junction, held in nodes.items() if junction != SOURCES]
    return Cliques([np.array(sorted(block)) for block in blocks], joints, junctions, ports)
