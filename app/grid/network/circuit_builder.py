"""Builds a feeder's whole circuit in per unit, and the meters that read its state."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from app.grid.arrays import Complexes, Floats, Indices, Sparse
from app.grid.feeder.document import Feeder, Line, Source, Transformer
from app.grid.feeder.terminals import EARTH, voltage_name
from app.grid.feeder.topology import BranchKind, Link, branch_elements, build_topology, fed_phases
from app.grid.feeder.windings import MultiwindingTransformer
from app.grid.network.branches.model import branch_model, rated_currents_pu
from app.grid.network.branches.two_ports import (
    LOOSELY_EARTHED_PU,
    Bases,
    Side,
    TwoPort,
    earth_two_port,
    identity,
    source_phasors,
    source_two_port,
    transformer_two_port,
)
from app.grid.network.circuit import EARTH_NODE, Branch, Circuit, assemble
from app.grid.network.nodes import Nodes
from app.grid.network.ports import connect, voltage_rows

Block = tuple[Indices, Indices, Complexes]


@dataclass(frozen=True)
class Meters:
    """Linear functions of the state whose magnitudes are the feeder's voltages and loadings."""

    voltage: Sparse  # a row per voltage that a customer has, in per unit
    buses: list[tuple[str, str | None]]  # each row's bus, and on an unbalanced feeder its name
    to_earth: Sparse  # a row per terminal of each bus, in per unit
    terminals: list[tuple[str, str]]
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
class Part:
    """A line or transformer in per unit, with each of its ends or windings in the user's order."""

    link: Link
    model: TwoPort
    sides: list[Side]
    nodes: list[Indices]  # of each side's terminals; EARTH_NODE for one at earth
    linearised_as: TwoPort | None = None

    def branch(self) -> Branch:
        from_nodes, to_nodes = self.nodes[0], np.concatenate(self.nodes[1:])
        return Branch(from_nodes, to_nodes, self.model, False, self.linearised_as).without_earth()

    def current(self, side: int, first_row: int, currents: Indices) -> list[Block]:
        """Return the rows of the current into a side. `currents` are its columns of the state."""
        own = self.sides[side]
        rows = first_row + np.arange(len(own.series))
        return [(rows, self.nodes[side], own.shunt), (rows, currents, own.series)]


@dataclass(frozen=True)
class Stage:
    """Conductors of no impedance between a winding and its bus, in which a tap changer acts."""

    regulator: int
    part: int
    side: int
    outer_nodes: Indices
    inner_nodes: Indices
    place: int  # among the circuit's branches

    def branch(self) -> Branch:
        same = identity(len(self.outer_nodes))
        return Branch(self.outer_nodes, self.inner_nodes, TwoPort(same, *[0 * same] * 3))


class CircuitBuilder:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.bases = Bases.of(feeder)
        self.unbalanced = self.bases.conductors == 3
        self.topology = build_topology(feeder)
        self.nominal_kv = {bus.id: bus.nominal_kv for bus in feeder.buses}
        self.nodes = Nodes(feeder, self.topology, self.unbalanced)
        self.parts = [self._part(link) for link in self.topology.links]
        self._place_of = {(p.link.kind, p.link.element.id): at for at, p in enumerate(self.parts)}
        self.stages: list[Stage] = []
        for number, regulator in enumerate(feeder.regulators):
            for name in (regulator.transformer, *regulator.ganged):
                self._add_stage(number, self._place_of["transformer", name], regulator.winding - 1)
        self._stage_at = {(stage.part, stage.side): stage for stage in self.stages}

    def _add_stage(self, regulator: int, at: int, side: int) -> None:
        """Move a winding to nodes of its own, behind a stage."""
        part, number = self.parts[at], len(self.stages)
        junction = self.topology.junction_count + len(self.feeder.sources) + number
        nodes, unearthed = part.nodes[side].copy(), part.nodes[side] != EARTH_NODE
        outer = nodes[unearthed]
        nodes[unearthed] = [self.nodes.node((junction, str(k))) for k in range(len(outer))]
        self.parts[at] = replace(part, nodes=[*part.nodes[:side], nodes, *part.nodes[side + 1 :]])
        place = len(self.parts) + number
        self.stages.append(Stage(regulator, at, side, outer, nodes[unearthed], place))

    def stage_currents(self, stage: Stage, circuit: Circuit) -> Indices:
        return circuit.node_count + circuit.conductors[stage.place]

    def _current(self, at: int, side: int, first_row: int, circuit: Circuit) -> list[Block]:
        """Return the rows of the current into each coil or conductor of a part's side."""
        part = self.parts[at]
        blocks = part.current(side, first_row, circuit.node_count + circuit.conductors[at])
        if (stage := self._stage_at.get((at, side))) is None:
            return blocks
        # The true current is the stage's. Only what circles in a delta is read from behind it.
        spread = part.sides[side].across[:, part.nodes[side] != EARTH_NODE].T
        to_coils = np.linalg.pinv(spread)
        circling = np.round(identity(len(to_coils)) - to_coils @ spread, 12)
        behind = [(rows, columns, circling @ block) for rows, columns, block in blocks]
        return [(blocks[0][0], self.stage_currents(stage, circuit), to_coils), *behind]

    def terminal_currents(self, link: Link, side: int, circuit: Circuit) -> tuple[Indices, Sparse]:
        """Return the nodes that a side is connected to, and the rows of their currents into it."""
        at = self._place_of[link.kind, link.element.id]
        across = self.parts[at].sides[side].across
        coils = assemble(self._current(at, side, 0, circuit), (len(across), circuit.state_size))
        return self.nodes.of(link.sides[side]), sp.csr_array(across.T) @ coils

    def _part(self, link: Link) -> Part:
        stand_in = None
        if self.unbalanced and isinstance(unit := link.element, Transformer):
            hv_kv, lv_kv = (self.nominal_kv[bus] for bus in link.buses)
            stand_in = transformer_two_port(unit, hv_kv, lv_kv, self.bases, LOOSELY_EARTHED_PU)
        nodes = [self.nodes.of(side) for side in link.sides]
        return Part(link, *branch_model(link, self.nominal_kv, self.bases), nodes, stand_in)

    def circuit(self) -> Circuit:
        """Return the whole circuit. Its branches start with the parts, then the stages."""
        branches = [part.branch() for part in self.parts] + [
            stage.branch() for stage in self.stages
        ]
        held_nodes = []
        for number, source in enumerate(self.feeder.sources):
            nodes, upstream = self._source(source, self.topology.junction_count + number)
            held_nodes.append(nodes)
            branches += upstream
        branches += self._earths()
        return Circuit(
            *self.nodes.junctions_and_phases(),
            branches,
            self._shunts(),
            np.concatenate(held_nodes),
            np.concatenate([source_phasors(source, self.bases) for source in self.feeder.sources]),
            np.repeat(np.arange(len(held_nodes)), [len(nodes) for nodes in held_nodes]),
            self._anchors(),
        )

    def _source(self, source: Source, junction_behind: int) -> tuple[Indices, list[Branch]]:
        """Return the nodes that it holds, and its impedance if it has one."""
        junction, phases = self.topology.junction_of[source.bus], fed_phases(source)
        nodes = self.nodes.of([(junction, phase) for phase in phases])
        star = self.nodes.node((junction, source.star_point or EARTH))
        model = source_two_port(source, self.nominal_kv[source.bus], self.bases, star != EARTH_NODE)
        if model is None:
            return nodes, []
        behind = self.nodes.of([(junction_behind, phase) for phase in phases])
        fed = nodes if star == EARTH_NODE else np.append(nodes, star)
        return behind, [Branch(behind, fed, model, upstream=True)]

    def _earths(self) -> list[Branch]:
        branches = []
        for earth in self.feeder.earths:
            node = self.nodes.node((self.topology.junction_of[earth.bus], earth.terminal))
            if node != EARTH_NODE:
                model = earth_two_port(earth, self.nominal_kv[earth.bus], self.bases)
                branch = Branch(np.array([EARTH_NODE]), np.array([node]), model)
                branches.append(branch.without_earth())
        return branches

    def _shunts(self) -> Sparse:
        shunts = self.feeder.shunts
        incidence, shares = connect(shunts, self.nodes.ports_of, self.nodes.count)
        admittance = np.array([complex(s.p_kw, -s.q_kvar) for s in shunts], dtype=complex)
        return (incidence.T @ sp.diags_array(shares @ admittance) @ incidence).tocsr()

    def _anchors(self) -> Sparse:
        """Earth one node of each floating network: with no way back, no current flows in it."""
        earthing, anchors = self.nodes.earthing, dict[int, tuple[int, float]]()
        for part in self.parts:
            if isinstance(unit := part.link.element, MultiwindingTransformer):
                for point in (point for side in part.link.sides for point in side):
                    if earthing.floats(point):
                        anchor = self.nodes.node(point), unit.rating_kva / LOOSELY_EARTHED_PU
                        anchors.setdefault(earthing.network(point[0]), anchor)
        admittance = np.zeros(self.nodes.count)
        for node, conductance in anchors.values():
            admittance[node] = conductance
        return sp.csr_array(sp.diags_array(admittance))

    def meters(self, circuit: Circuit, expansion: Sparse) -> Meters:
        buses: list[tuple[str, str | None]] = []
        terminals, pairs, to_earth = [], [], []
        for bus, junction in self.topology.junction_of.items():
            for pair in self.nodes.customer_voltages(junction):
                buses.append((bus, voltage_name(*pair) if self.unbalanced else None))
                pairs.append(self.nodes.port(junction, pair))
            for terminal in self.nodes.terminals(junction):
                terminals.append((bus, terminal))
                to_earth.append((self.nodes.node((junction, terminal)), EARTH_NODE, 1.0))
        branches = [
            (kind, element.id)
            for kind, element in branch_elements(self.feeder)
            if not isinstance(element, Line) or element.max_current_a is not None
        ]
        loading, owners = self._loading_rows(circuit, {key: n for n, key in enumerate(branches)})
        voltage, earth = (
            voltage_rows(at, circuit.state_size) @ expansion for at in (pairs, to_earth)
        )
        return Meters(voltage, buses, earth, terminals, loading @ expansion, owners, branches)

    def _loading_rows(
        self, circuit: Circuit, position: dict[tuple[BranchKind, str], int]
    ) -> tuple[Sparse, Indices]:
        blocks: list[Block] = []
        owners: list[int] = []
        rated: list[float] = []
        for at, part in enumerate(self.parts):
            ratings_pu = rated_currents_pu(part.link, self.nominal_kv, self.bases)
            for side, rated_pu in enumerate(ratings_pu):
                blocks += self._current(at, side, len(owners), circuit)
                count = len(part.sides[side].series)
                owners += [position[part.link.kind, part.link.element.id]] * count
                rated += [rated_pu] * count
        currents = assemble(blocks, (len(owners), circuit.state_size))
        return (sp.diags_array(1 / np.array(rated)) @ currents).tocsr(), np.array(owners, dtype=int)
