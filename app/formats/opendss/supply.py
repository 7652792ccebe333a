"""Which nodes the sources reach, and each bus's nominal voltage."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from app.formats.opendss.circuit import EARTH, PHASE_OF, SQRT3, Circuit, Element, Node, tidy
from app.formats.opendss.findings import Findings

# A voltage base this far from what the ratings give belongs to another voltage level.
_MOST_BASE_ERROR = 0.25
_T = TypeVar("_T", bound=Hashable)
DEAD = "Left out because no source reaches them, or they are open: {}."


@dataclass(frozen=True)
class Supply:
    live: set[Node]
    nominal_kv: dict[str, float]
    """Of each bus with a live phase, in the circuit's order."""
    users: Counter[Node]
    """How many elements are connected to each node."""

    def phases(self, bus: str) -> set[int]:
        return {node for node in PHASE_OF if (bus, node) in self.live}


def is_series(element: Element) -> bool:
    """Whether it is a line, or a reactor or capacitor that is connected like one."""
    return element.kind == "line" or (
        element.kind in ("reactor", "capacitor")
        and len(set(element.buses)) == 2
        and all(set(nodes) & set(PHASE_OF) for nodes in element.nodes)
    )


def winding_kv(transformer: Element) -> list[float]:
    """Return the windings' rated voltages line to line, as if each were part of a bank."""
    return [
        kv * SQRT3 if transformer.phases == 1 and not set(nodes) <= set(PHASE_OF) else kv
        for kv, nodes in zip(transformer.numbers("kvs"), transformer.nodes, strict=True)
    ]


def source_kv(source: Element) -> float:
    """Return a source's rated voltage, line to line."""
    return source.number("basekv") * (SQRT3 if source.phases == 1 else 1)


def find_supply(circuit: Circuit, findings: Findings) -> Supply:
    sources = [source for source in circuit.of_kind("vsource") if source.conducts(0)]
    if not sources:
        findings.refuse("The circuit has no source that is enabled and closed.")
        raise findings.error()
    roots = [(source.buses[0], node) for source in sources for node in source.nodes[0]]
    paths = _both_ways(pair for element in circuit.elements for pair in _conducting(element))
    live = _reach([root for root in roots if root[1] != EARTH], paths)
    live_buses = {bus for bus, node in live if node in PHASE_OF}
    nominal_kv = _nominal_kv(circuit, sources, live_buses, findings)
    users = Counter(
        node
        for element in circuit.elements
        for node in {(b, n) for b, ns in zip(element.buses, element.nodes, strict=True) for n in ns}
    )
    ordered = {bus: nominal_kv[bus] for bus in circuit.base_kv if bus in live_buses}
    return Supply(live, ordered, users)


def _conducting(element: Element) -> list[tuple[Node, Node]]:
    if not (is_series(element) or element.kind == "transformer"):
        return []
    ends = list(zip(element.buses, element.nodes, strict=True))
    # A one-phase winding energises both of its ends.
    one_winding = element.kind == "transformer" and element.phases == 1
    pairs = [
        ((ends[0][0], ends[0][1][k]), (bus, node))
        for bus, nodes in ends[1:]
        for k in range(element.phases)
        for node in (nodes if one_winding else [nodes[k]])
        if element.conducts(k)
    ]
    return [pair for pair in pairs if EARTH not in (pair[0][1], pair[1][1])]


def _both_ways(pairs: Iterable[tuple[_T, _T]]) -> dict[_T, list[_T]]:
    neighbours = defaultdict(list)
    for one, other in pairs:
        neighbours[one].append(other)
        neighbours[other].append(one)
    return neighbours


def _reach(roots: list[_T], neighbours: dict[_T, list[_T]]) -> set[_T]:
    reached, waiting = set(roots), list(roots)
    while waiting:
        for other in neighbours.get(waiting.pop(), []):
            if other not in reached:
                reached.add(other)
                waiting.append(other)
    return reached


def _nominal_kv(
    circuit: Circuit, sources: list[Element], live: set[str], findings: Findings
) -> dict[str, float]:
    """Go from the sources through the transformers, one voltage level at a time."""
    lines = _both_ways(
        (element.buses[0], element.buses[1])
        for element in circuit.elements
        if is_series(element) and live.issuperset(element.buses)
    )
    beyond: dict[str, list[tuple[str, float]]] = defaultdict(list)
    for transformer in circuit.of_kind("transformer"):
        windings = list(zip(transformer.buses, winding_kv(transformer), strict=True))
        for bus in transformer.buses:
            beyond[bus] += windings
    nominal_kv: dict[str, float] = {}
    waiting = [(source.buses[0], source_kv(source), 0.0) for source in sources]
    for bus, rated_kv, upstream_kv in waiting:
        if bus in nominal_kv or bus not in live:
            continue
        level = sorted(_reach([bus], lines))
        # A regulator rated 2.4 kV does not start a level of 4.157 kV.
        expected_kv = upstream_kv if abs(upstream_kv - rated_kv) < 0.01 * rated_kv else rated_kv
        kv = _level_kv([circuit.base_kv.get(member, 0.0) for member in level], expected_kv)
        if kv is None:
            kv = expected_kv
            findings.note(
                "The files give no voltage base that fits, so the rated voltage of the source or "
                "transformer is 1 pu from {}.",
                f"bus {bus} ({kv:.4g} kV)",
            )
        nominal_kv |= dict.fromkeys(level, tidy(kv))
        waiting += [(far, far_kv, kv) for member in level for far, far_kv in beyond[member]]
    return nominal_kv


def _level_kv(bases_kv: list[float], expected_kv: float) -> float | None:
    fitting = Counter(kv for kv in bases_kv if abs(kv - expected_kv) < _MOST_BASE_ERROR * kv)
    return fitting.most_common(1)[0][0] if fitting else None
