"""What is connected to what, once the switches have been set.

Buses that closed switches join are one *junction*. A line or transformer that is open at one end
is still energised from the other, so that end gets a junction of its own.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

from app.grid.feeder.document import PHASES, Feeder, Line, Phase, Transformer

BranchKind = Literal["line", "transformer"]


class Groups:
    """Disjoint sets of the numbers 0 to count − 1."""

    def __init__(self, count: int) -> None:
        self._parent = list(range(count))

    def find(self, member: int) -> int:
        while self._parent[member] != member:
            self._parent[member] = self._parent[self._parent[member]]
            member = self._parent[member]
        return member

    def join(self, one: int, other: int) -> bool:
        """Merge two sets. Return False if they were one already."""
        one, other = sorted((self.find(one), self.find(other)))
        self._parent[other] = one
        return one != other


@dataclass(frozen=True)
class Link:
    """A line or transformer between two junctions."""

    kind: BranchKind
    element: Line | Transformer
    buses: tuple[str, str]
    junctions: tuple[int, int]

    @property
    def phases(self) -> tuple[Phase, ...]:
        return tuple(sorted(self.element.phases or PHASES))


@dataclass(frozen=True)
class Topology:
    junction_of: dict[str, int]
    junction_count: int
    links: list[Link]
    phases: dict[int, tuple[Phase, ...]]  # of each junction that a source reaches


def end_buses(element: Line | Transformer) -> tuple[str, str]:
    if isinstance(element, Line):
        return element.from_bus, element.to_bus
    return element.hv_bus, element.lv_bus


def branch_elements(feeder: Feeder) -> list[tuple[BranchKind, Line | Transformer]]:
    return [
        *(("line", line) for line in feeder.lines),
        *(("transformer", transformer) for transformer in feeder.transformers),
    ]


def build_topology(feeder: Feeder) -> Topology:
    junction_of = _fuse_buses(feeder)
    open_ends = {
        (kind, element_id, switch.bus)
        for switch in feeder.switches
        for kind, element_id in (("line", switch.line), ("transformer", switch.transformer))
        if not switch.closed
    }
    count = len(feeder.buses)
    links = []
    for kind, element in branch_elements(feeder):
        buses = end_buses(element)
        ends = [junction_of[bus] for bus in buses]
        opened = [side for side in (0, 1) if (kind, element.id, buses[side]) in open_ends]
        if len(opened) == 2:
            continue
        for side in opened:
            ends[side] = count
            count += 1
        links.append(Link(kind, element, buses, (ends[0], ends[1])))
    roots = [junction_of[source.bus] for source in feeder.sources]
    return Topology(junction_of, count, links, _energised_phases(roots, links))


def _fuse_buses(feeder: Feeder) -> dict[str, int]:
    position = {bus.id: index for index, bus in enumerate(feeder.buses)}
    groups = Groups(len(feeder.buses))
    for switch in feeder.switches:
        if switch.closed and switch.to_bus is not None:
            groups.join(position[switch.bus], position[switch.to_bus])
    return {bus: groups.find(index) for bus, index in position.items()}


def reachable(roots: list[int], links: list[Link]) -> set[int]:
    """Return the junctions that these links connect to any of the roots."""
    neighbours = defaultdict(list)
    for link in links:
        one, other = link.junctions
        neighbours[one].append(other)
        neighbours[other].append(one)
    return reached_from(neighbours, roots)


def reached_from(neighbours: dict[int, list[int]], roots: list[int]) -> set[int]:
    reached, frontier = set(roots), list(roots)
    while frontier:
        for junction in neighbours[frontier.pop()]:
            if junction not in reached:
                reached.add(junction)
                frontier.append(junction)
    return reached


def _energised_phases(roots: list[int], links: list[Link]) -> dict[int, tuple[Phase, ...]]:
    if not any(link.element.phases for link in links):
        return dict.fromkeys(sorted(reachable(roots, links)), PHASES)
    phases: dict[int, tuple[Phase, ...]] = {}
    for phase in PHASES:
        for junction in reachable(roots, [link for link in links if phase in link.phases]):
            phases[junction] = (*phases.get(junction, ()), phase)
    return dict(sorted(phases.items()))


def bus_phases(feeder: Feeder) -> dict[str, tuple[Phase, ...]]:
    """Return the phases that reach each bus from a source."""
    topology = build_topology(feeder)
    return {bus: topology.phases.get(at, ()) for bus, at in topology.junction_of.items()}


def source_buses(feeder: Feeder) -> set[str]:
    """Return the sources' buses, and those that closed switches make one with them."""
    junction_of = _fuse_buses(feeder)
    roots = {junction_of[source.bus] for source in feeder.sources}
    return {bus for bus, junction in junction_of.items() if junction in roots}


def is_radial(feeder: Feeder) -> bool:
    """Whether every bus has one path to one source. Two lines side by side are a ring."""
    topology = build_topology(feeder)
    groups = Groups(topology.junction_count)
    roots = [topology.junction_of[source.bus] for source in feeder.sources]
    for root in roots:
        groups.join(roots[0], root)
    # A bank of single-phase regulators is one path, for as long as no phase is doubled.
    phases_between: dict[tuple[int, ...], list[Phase]] = defaultdict(list)
    for link in topology.links:
        phases_between[tuple(sorted(link.junctions))] += link.phases
    return all(
        len(phases) == len(set(phases)) and groups.join(*ends)
        for ends, phases in phases_between.items()
    )
