"""What can be wrong with the way that a feeder's elements are connected."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from app.documents.faults import Fault, pointer
from app.documents.wording import listed
from app.grid.feeder.document import PHASES, Device, Feeder, Line, Transformer
from app.grid.feeder.topology import Groups, Topology, build_topology, reachable
from app.grid.network.ports import terminals

# An element, with its list and its place in the user's document.
Placed = tuple[str, int]


def wiring_faults(feeder: Feeder, places: dict[int, Placed], complete: bool) -> Iterator[Fault]:
    """Check a feeder whose references are sound. `places` is keyed by each element's identity.

    Phases are checked only if it is `complete`, with no element left out for its own faults.
    """
    topology = build_topology(feeder)
    yield from _doubled_sources(feeder, topology, places)
    yield from _islands(feeder, topology, places)
    if complete and feeder.unbalanced:
        yield from _dead_conductors(topology, places)
        earthed = _earthed_junctions(feeder, topology)
        for devices in (feeder.loads, feeder.inverters, feeder.shunts):
            yield from _misplaced_devices(devices, topology, earthed, places)


def _doubled_sources(
    feeder: Feeder, topology: Topology, places: dict[int, Placed]
) -> Iterator[Fault]:
    fed: dict[int, str] = {}
    for source in feeder.sources:
        junction = topology.junction_of[source.bus]
        if junction in fed:
            yield Fault(
                pointer=pointer(*places[id(source)], "bus"),
                detail=f"The source at bus {source.bus} is joined to the one at bus "
                f"{fed[junction]} with no line between them. Keep one.",
            )
        fed.setdefault(junction, source.bus)


def _islands(feeder: Feeder, topology: Topology, places: dict[int, Placed]) -> Iterator[Fault]:
    groups = Groups(topology.junction_count)
    for link in topology.links:
        groups.join(*link.junctions)
    islands = defaultdict(list)
    for bus in feeder.buses:
        if (junction := topology.junction_of[bus.id]) not in topology.phases:
            islands[groups.find(junction)].append(bus)
    for first, *others in islands.values():
        also = f", and with it {listed([bus.id for bus in others], 50)}" if others else ""
        yield Fault(
            pointer=pointer(*places[id(first)]),
            detail=f"Bus {first.id} is cut off from every source{also}. "
            "Connect it, close a switch, or remove it.",
        )


def _dead_conductors(topology: Topology, places: dict[int, Placed]) -> Iterator[Fault]:
    for link in topology.links:
        live = topology.phases.get(link.junctions[0]) or topology.phases.get(link.junctions[1])
        if live and (dead := [phase for phase in link.phases if phase not in live]):
            yield Fault(
                pointer=pointer(*places[id(link.element)], "phases"),
                detail=f"{link.kind.capitalize()} {link.element.id} carries phase {listed(dead)}, "
                "which no source reaches there. List the phases that it has.",
            )


def _passes_earth(element: Line | Transformer) -> bool:
    return isinstance(element, Line) or {element.hv_winding, element.lv_winding} <= {"wye", None}


def _earthed_junctions(feeder: Feeder, topology: Topology) -> set[int]:
    earths = [topology.junction_of[source.bus] for source in feeder.sources]
    for link in topology.links:
        if isinstance(unit := link.element, Transformer):
            match unit.hv_winding, unit.lv_winding, unit.vk0_percent is not None:
                case ("delta", "wye", _) | ("wye_ungrounded", "wye", True):
                    earths.append(link.junctions[1])
                case "wye", "delta", _:
                    earths.append(link.junctions[0])
    return reachable(earths, [link for link in topology.links if _passes_earth(link.element)])


def _misplaced_devices(
    devices: Sequence[Device], topology: Topology, earthed: set[int], places: dict[int, Placed]
) -> Iterator[Fault]:
    for device in devices:
        junction = topology.junction_of[device.bus]
        if not (live := topology.phases.get(junction)):
            continue
        ports = terminals(device, unbalanced=True)
        subject = f"{type(device).__name__} {device.id}"
        where = pointer(*places[id(device)], "phase")
        if missing := sorted({PHASES[number] for port in ports for number in port} - set(live)):
            yield Fault(
                pointer=where,
                detail=f"{subject} needs phase {listed(missing)}, "
                f"but bus {device.bus} has only {listed(live)}.",
            )
        elif len(ports[0]) == 1 and junction not in earthed and places[id(device)][0] != "shunts":
            yield Fault(
                pointer=where,
                detail=f"{subject} is connected to neutral, but no winding earths bus "
                f"{device.bus}. Connect it in delta or between two phases.",
            )
