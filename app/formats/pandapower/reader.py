"""A pandapower `to_json` file to a feeder."""

import re

from app.documents.faults import Fault, InputError, pointer
from app.formats.pandapower.branches import Branches
from app.formats.pandapower.connections import Connections, bus_id
from app.formats.pandapower.devices import Devices
from app.formats.pandapower.network_file import Item, NetworkFile
from app.formats.pandapower.positions import bus_positions
from app.formats.pandapower.unsupported import check_support
from app.formats.pandapower.zero_sequence import source_zero_sequence
from app.grid.feeder.document import Feeder
from app.grid.reader import read_feeder


def read_pandapower(data: bytes) -> tuple[Feeder, list[str]]:
    """Return the feeder, and what was approximated or left out. Raises InputError."""
    net = NetworkFile(data)
    connections = Connections(net)
    check_support(net, connections)
    devices = Devices(net, connections)
    devices.read()
    branches = Branches(net, connections, devices.unbalanced)
    branches.read()
    document = {
        "name": net.settings.name or "",
        "frequency_hz": net.settings.positive("f_hz", 50),
        "sources": _sources(net, connections, branches),
        "buses": _buses(net, connections),
        "lines": branches.lines,
        "transformers": branches.transformers,
        "switches": branches.switches,
        "shunts": devices.shunts + branches.shunts,
        "loads": devices.loads,
        "inverters": devices.inverters,
    }
    net.findings.raise_faults()
    try:
        return read_feeder(document), net.findings.warnings()
    except InputError as error:
        raise InputError(_in_the_file(fault, document) for fault in error.faults) from None


def _sources(net: NetworkFile, connections: Connections, branches: Branches) -> list[Item]:
    angles = net.options.cells.get("calculate_voltage_angles") is not False
    # A delta primary keeps zero-sequence current from the grid; anything else lets it through.
    earthed = {line[end] for line in branches.lines for end in ("from_bus", "to_bus")}
    earthed |= {s[end] for s in branches.switches if "to_bus" in s for end in ("bus", "to_bus")}
    earthed |= {t["hv_bus"] for t in branches.transformers if t.get("hv_winding") == "wye"}
    sources: dict[tuple[object, ...], Item] = {}
    for record in connections.sources:
        bus = connections.bus_of(record)
        source = {
            "bus": bus_id(bus),
            "voltage_pu": record.positive("vm_pu"),
            "angle_deg": record.number("va_degree", 0) if angles else 0.0,
        }
        if branches.unbalanced:
            record.note("Unlike in runpp_3ph, {} has no negative-sequence impedance.")
            if source["bus"] in earthed:
                source |= source_zero_sequence(record, connections.nominal_kv(bus))
        setpoint = (connections.junction(bus), source["voltage_pu"], source["angle_deg"])
        if sources.setdefault(setpoint, source) is not source:
            record.note("Left out, because another source holds the same busbar alike: {}.")
    return list(sources.values())


def _buses(net: NetworkFile, connections: Connections) -> list[Item]:
    positions = bus_positions(net, connections)
    buses = []
    for index, bus in connections.buses.items():
        if not bus.in_service:
            bus.note("Left out, being out of service: {}.")
        if index not in connections.live:
            continue
        item = bus.identity | {"nominal_kv": bus.positive("vn_kv")} | positions.get(index, {})
        low, high = bus.optional("min_vm_pu"), bus.optional("max_vm_pu")
        # pandapower fills in 0 and 2 for no limit, and pins a source's bus by making the two equal.
        pinned = low == high and any(connections.bus_of(s) == index for s in connections.sources)
        if low is not None and low > 0 and not pinned:
            item["v_min_pu"] = low
        if high is not None and high < 2 and not pinned:
            item["v_max_pu"] = high
        buses.append(item)
    return buses


def _in_the_file(fault: Fault, document: Item) -> Fault:
    """Point at the table and the index that the user knows, not into the converted feeder."""
    place = re.match(r"#/(\w+)/(\d+)", fault.pointer)
    item = document[place[1]][int(place[2])] if place else {}
    origin = re.match(r"([a-z_]+)-(-?\d+)", item.get("id") or item.get("bus", ""))
    return Fault(pointer=pointer(*origin.groups()) if origin else "#", detail=fault.detail)
