"""A pandapower `to_json` file to a feeder."""

import re

from app.documents.faults import Fault, InputError, pointer
from app.formats.pandapower.columns import note_unread_columns
from app.formats.pandapower.connections import Connections
from app.formats.pandapower.elements.branches import Branches
from app.formats.pandapower.elements.devices import Devices
from app.formats.pandapower.elements.sources import read_sources
from app.formats.pandapower.elements.three_winding import add_star_equivalents
from app.formats.pandapower.network_file import Item, NetworkFile
from app.formats.pandapower.positions import bus_positions
from app.formats.pandapower.unsupported import check_support
from app.grid.feeder.document import Feeder
from app.grid.reader import read_feeder


def read_pandapower(data: bytes) -> tuple[Feeder, list[str]]:
    """Return the feeder, and what was approximated or left out. Raises InputError."""
    net = NetworkFile(data)
    add_star_equivalents(net)
    connections = Connections(net)
    check_support(net, connections)
    devices = Devices(net, connections)
    devices.read()
    branches = Branches(net, connections, devices.unbalanced)
    branches.read()
    document = {
        "name": net.settings.name or "",
        "frequency_hz": net.settings.positive("f_hz", 50),
        "sources": read_sources(net, connections, branches),
        "buses": _buses(net, connections),
        "lines": branches.lines,
        "transformers": branches.transformers,
        "switches": branches.switches,
        "shunts": devices.shunts + branches.shunts,
        "loads": devices.loads,
        "inverters": devices.inverters,
    }
    note_unread_columns(net)
    net.findings.raise_faults()
    try:
        return read_feeder(document), net.findings.warnings()
    except InputError as error:
        raise InputError(_in_the_file(fault, document) for fault in error.faults) from None


def _buses(net: NetworkFile, connections: Connections) -> list[Item]:
    positions = bus_positions(net, connections)
    buses = []
    for index, bus in connections.buses.items():
        if not bus.in_service:
            bus.note("Left out, being out of service: {}.")
        if index not in connections.live:
            continue
        item = bus.identity | {"nominal_kv": bus.positive("vn_kv")} | positions.get(index, {})
        if bus.origin:
            item |= {"internal": True} | positions.get(bus.origin.whole("hv_bus"), {})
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
    origin = re.match(r"([a-z_3]+)-(-?\d+)", item.get("id") or item.get("bus", ""))
    return Fault(pointer=pointer(*origin.groups()) if origin else "#", detail=fault.detail)
