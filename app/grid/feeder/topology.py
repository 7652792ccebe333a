"""What is connected to what, once the switches have been set.

Buses that closed switches join are one *junction*. A line or transformer that is open at one end
is still energised from the other, so that end gets a junction of its own.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, pairwise
from typing import Literal, TypeVar

from app.grid.feeder.document import Feeder, Line, Source, Transformer
from app.grid.feeder.terminals import EARTH, PHASES, is_live, rank
from app.grid.feeder.windings import MultiwindingTransformer

BranchKind = Literal["line", "transformer"]
BranchElement = Line | Transformer | MultiwindingTransformer
Point = tuple[int, str]  # a junction, and one of its terminals
_Vertex = TypeVar("_Vertex", bound=Hashable)


class Groups:
    """Disjoint sets of the numbers 0 to count − 1."""

    def __init__(self, count: int) -> None:
        self._parent = list(range(count))

    def find(self, member: int) -> int:
        parent = self._parent
        while (above := parent[member]) != member:
            parent[member] = parent[above]
            member = parent[above]
        return member

    def join(self, one: int, other: int) -> bool:
        """Merge two sets. Return False if they were one already."""
        one, other = self.find(one), self.find(other)
        if one < other:
            self._parent[other] = one
        else:
            self._parent[one] = other
        return one != other


@dataclass(frozen=True)
class Link:
    """A line or transformer, with the junction that it meets at each of its buses."""

    kind: BranchKind
    element: BranchElement
    buses: tuple[str, ...]
    junctions: tuple[int, ...]

    @cached_property
    def coils(self) -> list[list[tuple[Point, Point]]]:
        """The two ends of each coil, by winding and phase, if it is given winding by winding."""
        if not isinstance(self.element, MultiwindingTransformer):
            return []
        at = dict(zip(self.buses, self.junctions, strict=True))
        return [
            [((at[w.bus], one), (at[w.end_bus or w.bus], other)) for one, other in w.between]
            for w in self.element.windings
        ]

    @cached_property
    def sides(self) -> list[list[Point]]:
        """The terminals of each winding, or of a line's two ends conductor by conductor."""
        element = self.element
        if isinstance(element, MultiwindingTransformer):
            return [list(dict.fromkeys(chain(*winding))) for winding in self.coils]
        near: Sequence[str] = element.phases or PHASES
        far = element.to_phases or near if isinstance(element, Line) else near
        order, (start, end) = conductor_order(tuple(near)), self.junctions
        return [[(start, near[k]) for k in order], [(end, far[k]) for k in order]]

    @property
    def carries_phases(self) -> bool:
        return carries_phases(self.element)

    def live_together(self) -> Iterator[list[Point]]:
        """Yield the live terminals of each phase of a transformer's core."""
        if self.coils:
            for coils in zip(*self.coils, strict=True):
                yield [end for coil in coils for end in coil if is_live(end[1])]
        else:
            yield from map(list, zip(*self.sides, strict=True))


@dataclass
class Topology:
    junction_of: dict[str, int]
    junction_count: int
    links: list[Link]
    sources: list[Source]

    @cached_property
    def supplied(self) -> set[int]:
        """The junctions that any conductor or winding connects to a source."""
        roots = [self.junction_of[source.bus] for source in self.sources]
        return reachable(roots, (pair for link in self.links for pair in pairwise(link.junctions)))

    @cached_property
    def wires(self) -> dict[Point, int]:
        """A number for each terminal of a link or a source, shared by those that lines join."""
        points = [point for link in self.links for side in link.sides for point in side]
        for source in self.sources:
            names = *fed_phases(source), source.star_point or EARTH
            points += [(self.junction_of[source.bus], name) for name in names]
        number = {point: at for at, point in enumerate(dict.fromkeys(points))}
        groups = Groups(len(number))
        for link in self.links:
            if link.kind == "line":
                for one, other in zip(*link.sides, strict=True):
                    groups.join(number[one], number[other])
        return {point: groups.find(at) for point, at in number.items()}

    @cached_property
    def phases(self) -> dict[int, tuple[str, ...]]:
        """The live terminals that a source reaches, at each junction that has any."""
        wires, at = self.wires, self.junction_of
        roots = [wires[at[s.bus], phase] for s in self.sources for phase in fed_phases(s)]
        cores = (e for link in self.links if link.kind != "line" for e in link.live_together())
        live = reachable(roots, ((wires[a], wires[b]) for ends in cores for a, b in pairwise(ends)))
        return by_junction(point for point, wire in wires.items() if wire in live)

    def carried_to(self, feeder: Feeder) -> "Topology":
        """Return it for a feeder that is wired the same, with all that has been worked out."""
        own = {(kind, element.id): element for kind, element in branch_elements(feeder)}
        pairs = ((link, own[link.kind, link.element.id]) for link in self.links)
        same = copy(self)
        same.links = [
            link if new is link.element else replace(link, element=new) for link, new in pairs
        ]
        same.sources = feeder.sources
        return same


def by_junction(points: Iterable[Point]) -> dict[int, tuple[str, ...]]:
    """Return each junction's terminals among these, in order."""
    found = defaultdict(list)
    for junction, terminal in points:
        found[junction].append(terminal)
    return {junction: tuple(sorted(found[junction], key=rank)) for junction in sorted(found)}


def carries_phases(element: BranchElement) -> bool:
    """Whether it is more than a line of neutrals."""
    names = element.phases if isinstance(element, Line) else None
    return not names or None in names or any(map(is_live, names))


@lru_cache
def conductor_order(terminals: tuple[str, ...]) -> tuple[int, ...]:
    """Return the order in which a line's conductors are taken: a, b, c first."""
    return tuple(sorted(range(len(terminals)), key=lambda k: rank(terminals[k])))


def fed_phases(source: Source) -> Sequence[str]:
    return [phase.phase for phase in source.phases] if source.phases else PHASES


def end_buses(element: BranchElement) -> tuple[str, ...]:
    if isinstance(element, Line):
        return element.from_bus, element.to_bus
    if isinstance(element, Transformer):
        return element.hv_bus, element.lv_bus
    return tuple(dict.fromkeys(b for w in element.windings for b in (w.bus, w.end_bus or w.bus)))


def branch_elements(feeder: Feeder) -> list[tuple[BranchKind, BranchElement]]:
    return [
        *(("line", line) for line in feeder.lines),
        *(("transformer", unit) for unit in feeder.transformers),
        *(("transformer", unit) for unit in feeder.multiwinding_transformers),
    ]


def transformer_spans(feeder: Feeder) -> Iterator[tuple[str, str, str]]:
    """Yield each transformer's id, its first bus and another, once for every other bus."""
    for kind, element in branch_elements(feeder):
        if kind == "transformer":
            first, *others = end_buses(element)
            yield from ((element.id, first, other) for other in others)


def build_topology(feeder: Feeder) -> Topology:
    junction_of = _fuse_buses(feeder)
    open_ends = defaultdict(set)
    for switch in feeder.switches:
        if not switch.closed:
            open_ends["line", switch.line].add(switch.bus)
            open_ends["transformer", switch.transformer].add(switch.bus)
    count = len(feeder.buses)
    links = []
    for kind, element in branch_elements(feeder):
        buses = end_buses(element)
        ends = [junction_of[bus] for bus in buses]
        if opened := open_ends.get((kind, element.id)):
            if opened.issuperset(buses):
                continue
            for side in (side for side, bus in enumerate(buses) if bus in opened):
                ends[side] = count
                count += 1
        links.append(Link(kind, element, buses, tuple(ends)))
    return Topology(junction_of, count, links, feeder.sources)


def _fuse_buses(feeder: Feeder) -> dict[str, int]:
    position = {bus.id: index for index, bus in enumerate(feeder.buses)}
    groups = Groups(len(feeder.buses))
    for switch in feeder.switches:
        if switch.closed and switch.to_bus is not None:
            groups.join(position[switch.bus], position[switch.to_bus])
    return {bus: groups.find(index) for bus, index in position.items()}


def reachable(roots: list[_Vertex], edges: Iterable[tuple[_Vertex, _Vertex]]) -> set[_Vertex]:
    """Return what these edges, taken either way, connect to any of the roots."""
    neighbours = defaultdict(list)
    for one, other in edges:
        neighbours[one].append(other)
        neighbours[other].append(one)
    return reached_from(neighbours, roots)


def reached_from(neighbours: Mapping[_Vertex, list[_Vertex]], roots: list[_Vertex]) -> set[_Vertex]:
    reached, frontier = set(roots), list(roots)
    while frontier:
        for vertex in neighbours[frontier.pop()]:
            if vertex not in reached:
                reached.add(vertex)
                frontier.append(vertex)
    return reached


def exempt_buses(feeder: Feeder) -> set[str]:
    """Return the buses to which no voltage limit applies."""
    return source_buses(feeder) | {bus.id for bus in feeder.buses if bus.internal}


def source_buses(feeder: Feeder) -> set[str]:
    """Return the sources' buses, and those that closed switches make one with them."""
    junction_of = _fuse_buses(feeder)
    roots = {junction_of[source.bus] for source in feeder.sources}
    return {bus for bus, junction in junction_of.items() if junction in roots}


def is_radial(feeder: Feeder, topology: Topology | None = None) -> bool:
    """Whether every bus has one path to one source. Two lines side by side are a ring."""
    topology = topology or build_topology(feeder)
    groups = Groups(topology.junction_count)
    roots = [topology.junction_of[source.bus] for source in feeder.sources]
    for root in roots:
        groups.join(roots[0], root)
    # A bank of single-phase units is one path, for as long as no conductor or coil is doubled.
    carried: dict[tuple[int, int], list[object]] = defaultdict(list)
    for link in topology.links:
        for one, other in pairwise(link.junctions if len(set(link.buses)) > 1 else ()):
            carried[min(one, other), max(one, other)] += _paths(link)
    return all(
        len(paths) == len(set(paths)) and groups.join(*ends) for ends, paths in carried.items()
    )


def _paths(link: Link) -> list[object]:
    if link.coils:
        return [frozenset(coils) for coils in zip(*link.coils, strict=True)]
    conductors = zip(*link.sides, strict=True)
    return [frozenset((one, other)) for one, other in conductors if not one[1] == other[1] == EARTH]
