"""Numbers a feeder's terminals as the circuit's nodes."""

from collections.abc import Sequence

import numpy as np

from app.grid.arrays import Indices
from app.grid.feeder.document import Device, Feeder
from app.grid.feeder.earthing import Earthing, Pair
from app.grid.feeder.terminals import EARTH, PHASES
from app.grid.feeder.topology import Point, Topology
from app.grid.network.circuit import EARTH_NODE
from app.grid.network.ports import Port

# On a balanced feeder, phase a stands for all three.
_BALANCED: Pair = ("a", EARTH)


class Nodes:
    def __init__(self, feeder: Feeder, topology: Topology, unbalanced: bool) -> None:
        self._topology, self._unbalanced = topology, unbalanced
        self.earthing = Earthing(feeder, topology)
        self._earthed = self.earthing.solidly_earthed if unbalanced else set()
        self._numbers: dict[Point, int] = {}
        for junction in sorted(topology.supplied):
            self.of([(junction, terminal) for terminal in self.terminals(junction)])

    @property
    def count(self) -> int:
        return len(self._numbers)

    def node(self, point: Point) -> int:
        """Return a terminal's node. One that is not yet known gets the next number."""
        if point[1] == EARTH or point in self._earthed:
            return EARTH_NODE
        return self._numbers.setdefault(point, len(self._numbers))

    def of(self, points: Sequence[Point]) -> Indices:
        own = points if self._unbalanced else points[:1]
        return np.array([self.node(point) for point in own], dtype=int)

    def junctions_and_phases(self) -> tuple[Indices, Indices]:
        number = dict(zip(map(str, PHASES), range(3), strict=True))
        junctions, phases = np.array([(at, number.get(name, 3)) for at, name in self._numbers]).T
        return junctions, phases

    def terminals(self, junction: int) -> tuple[str, ...]:
        return self.earthing.terminals(junction) if self._unbalanced else _BALANCED[:1]

    def customer_voltages(self, junction: int) -> list[Pair]:
        return self.earthing.customer_voltages(junction) if self._unbalanced else [_BALANCED]

    def port(self, junction: int, pair: Pair) -> Port:
        nominal_pu = self.earthing.nominal_pu(junction, pair) if self._unbalanced else 1.0
        return self.node((junction, pair[0])), self.node((junction, pair[1])), nominal_pu

    def ports_of(self, device: Device) -> list[Port]:
        pairs = self.earthing.device_pairs(device) if self._unbalanced else [_BALANCED]
        return [self.port(self._topology.junction_of[device.bus], pair) for pair in pairs]
