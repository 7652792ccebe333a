"""The one conversion from a feeder in engineering units to the arrays that the engine works on."""

import cmath
import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from app.grid.arrays import Complexes, Floats, Indices, Sparse
from app.grid.feeder.document import PHASES, Feeder, Line, Phase
from app.grid.feeder.topology import BranchKind, Link, branch_elements, build_topology
from app.grid.network.circuit import Branch, Circuit, assemble
from app.grid.network.ports import Ports, connect, zip_coefficients
from app.grid.network.reduction import reduce_circuit
from app.grid.network.two_ports import (
    LOOSELY_EARTHED_PU,
    PHASORS,
    Bases,
    conductor_rating_kva,
    line_two_port,
    source_two_port,
    transformer_two_port,
)


@dataclass(frozen=True)
class Meters:
    """Linear functions of the state whose magnitudes are the feeder's voltages and loadings."""

    voltage: Sparse  # a row per bus and phase, in per unit
    buses: list[tuple[str, Phase | None]]
    loading: Sparse  # a row per end and conductor of each rated branch; 1 is its rating
    loading_branch: Indices  # each of those rows' position in `branches`
    branches: list[tuple[BranchKind, str]]

    def v_pu(self, state: Complexes) -> Floats:
        return np.asarray(np.abs(self.voltage @ state))

    def loading_percent(self, state: Complexes) -> Floats:
        """Return each rated branch's loading at its worse end and phase."""
        loading = np.zeros(len(self.branches))
        np.maximum.at(loading, self.loading_branch, 100 * np.abs(self.loading @ state))
        return loading


@dataclass(frozen=True)
class Network:
    circuit: Circuit
    ports: Ports
    meters: Meters
    unbalanced: bool


class _Builder:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.bases = Bases.of(feeder)
        self.unbalanced = self.bases.conductors == 3
        self.topology = build_topology(feeder)
        self.nominal_kv = {bus.id: bus.nominal_kv for bus in feeder.buses}
        self.node_at: dict[tuple[int, int], int] = {}
        for junction, phases in self.topology.phases.items():
            self.nodes(junction, phases)

    def phase_numbers(self, phases: tuple[Phase, ...]) -> list[int]:
        return [PHASES.index(phase) for phase in phases] if self.unbalanced else [0]

    def nodes(self, junction: int, phases: tuple[Phase, ...]) -> Indices:
        keys = [(junction, number) for number in self.phase_numbers(phases)]
        return np.array([self.node_at.setdefault(key, len(self.node_at)) for key in keys])

    def node_of(self, bus: str, phase_number: int) -> int:
        return self.node_at[self.topology.junction_of[bus], phase_number]

    def branch(self, link: Link) -> Branch:
        from_kv, to_kv = (self.nominal_kv[bus] for bus in link.buses)
        ends = [self.nodes(junction, link.phases) for junction in link.junctions]
        if isinstance(link.element, Line):
            return Branch(ends[0], ends[1], line_two_port(link.element, from_kv, self.bases))
        model = partial(transformer_two_port, link.element, from_kv, to_kv, self.bases)
        stand_in = model(LOOSELY_EARTHED_PU) if self.unbalanced else None
        return Branch(ends[0], ends[1], model(), linearised_as=stand_in)

    def circuit(self) -> Circuit:
        """Return the whole circuit. Its branches start with the topology's links, in order."""
        branches = [self.branch(link) for link in self.topology.links]
        held_nodes, held_voltage = [], []
        for number, source in enumerate(self.feeder.sources):
            nodes = self.nodes(self.topology.junction_of[source.bus], PHASES)
            if model := source_two_port(source, self.nominal_kv[source.bus], self.bases):
                behind = self.nodes(self.topology.junction_count + number, PHASES)
                branches.append(Branch(behind, nodes, model, upstream=True))
                nodes = behind
            held_nodes.append(nodes)
            phasor = cmath.rect(source.voltage_pu, math.radians(source.angle_deg))
            held_voltage.append(phasor * PHASORS[: len(nodes)])
        junctions, phases = np.array(list(self.node_at)).T
        held = np.concatenate(held_nodes), np.concatenate(held_voltage)
        return Circuit(junctions, phases, branches, self.shunts(), *held)

    def shunts(self) -> Sparse:
        shunts = self.feeder.shunts
        incidence, (shares,) = connect([shunts], self.node_of, len(self.node_at), self.unbalanced)
        admittance = np.array([complex(s.p_kw, -s.q_kvar) for s in shunts], dtype=complex)
        return (incidence.T @ sp.diags_array(shares @ admittance) @ incidence).tocsr()

    def rated_currents_pu(self, link: Link) -> tuple[float, float] | None:
        element = link.element
        from_kv, to_kv = (self.nominal_kv[bus] for bus in link.buses)
        if not isinstance(element, Line):
            rating_kva = conductor_rating_kva(element, self.bases) * element.derating
            return rating_kva * from_kv / element.hv_kv, rating_kva * to_kv / element.lv_kv
        if element.max_current_a is None:
            return None
        rated = element.max_current_a * element.parallel / self.bases.current_a(from_kv)
        return rated, rated

    def meters(self, circuit: Circuit, expansion: Sparse) -> Meters:
        buses: list[tuple[str, Phase | None]] = []
        nodes = []
        for bus, junction in self.topology.junction_of.items():
            phases = self.topology.phases[junction]
            buses += [(bus, phase) for phase in phases] if self.unbalanced else [(bus, None)]
            nodes += [self.node_at[junction, number] for number in self.phase_numbers(phases)]
        branches = [
            (kind, element.id)
            for kind, element in branch_elements(self.feeder)
            if not isinstance(element, Line) or element.max_current_a is not None
        ]
        loading, owners = self.loading_rows(circuit, {key: n for n, key in enumerate(branches)})
        return Meters(expansion[nodes], buses, loading @ expansion, owners, branches)

    def loading_rows(
        self, circuit: Circuit, position: dict[tuple[BranchKind, str], int]
    ) -> tuple[Sparse, Indices]:
        blocks: list[tuple[Indices, Indices, Complexes]] = []
        owners: list[int] = []
        for link, branch, conductors in zip(
            self.topology.links, circuit.branches, circuit.conductors, strict=False
        ):
            if (rated := self.rated_currents_pu(link)) is None:
                continue
            model = branch.model
            ends = (
                (branch.from_nodes, model.shunt_from, model.ratio.conj().T, rated[0]),
                (
                    branch.to_nodes,
                    model.shunt_to,
                    -np.eye(len(conductors), dtype=complex),
                    rated[1],
                ),
            )
            for nodes, shunt, series, rated_pu in ends:
                rows = len(owners) + np.arange(len(nodes))
                blocks.append((rows, nodes, np.divide(shunt, rated_pu)))
                blocks.append((rows, circuit.node_count + conductors, np.divide(series, rated_pu)))
                owners += [position[link.kind, link.element.id]] * len(nodes)
        return assemble(blocks, (len(owners), circuit.state_size)), np.array(owners, dtype=int)


def build_network(feeder: Feeder) -> Network:
    """Return the reduced per-unit network of a feeder that has passed its checks."""
    builder = _Builder(feeder)
    circuit = builder.circuit()
    loads = feeder.loads
    incidence, (inverter_shares, load_shares) = connect(
        [feeder.inverters, loads], builder.node_of, circuit.node_count, builder.unbalanced
    )
    reduction = reduce_circuit(circuit, incidence.indices)
    ports = Ports(
        incidence[:, reduction.kept_nodes],
        inverter_shares,
        load_shares,
        zip_coefficients(loads, [load.zip for load in loads]),
        zip_coefficients(loads, [load.zip_reactive or load.zip for load in loads]),
    )
    meters = builder.meters(circuit, reduction.expansion)
    return Network(reduction.circuit, ports, meters, builder.unbalanced)
