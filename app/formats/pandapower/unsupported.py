"""What a feeder cannot hold is refused by name, and what it holds differently is said."""

from app.formats.pandapower.columns import COLUMNS
from app.formats.pandapower.connections import Connections
from app.formats.pandapower.network_file import NetworkFile

_OFF = "Take it out of service, or replace it by the power that it exchanges."
_REFUSED = {
    "dcline": ("a DC link", _OFF),
    "svc": ("a static var compensator", _OFF),
    "ssc": ("a static synchronous compensator", _OFF),
    "tcsc": ("a controlled series capacitor", "Replace it by an impedance."),
    "vsc": ("a converter to a DC grid", _OFF),
}
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
# The values of pandapower's power flow options that the feeder's model corresponds to.
_OPTIONS = {
    "trafo_model": "t",
    "trafo_loading": "current",
    "neglect_open_switch_branches": False,
    "distributed_slack": False,
    "tdpf": False,
}


def check_support(net: NetworkFile, connections: Connections) -> None:
    attached = {table for column in _BUS_COLUMNS for table in net.tables_with(column)}
    others = sorted(attached & set(net.tables_with("in_service")) - set(COLUMNS) - set(_REFUSED))
    for table in (*_REFUSED, *others):
        kind, advice = _REFUSED.get(table, ("an element of a kind that is not known here", _OFF))
        for element in net.table(table):
            buses = [element.optional(column) for column in _BUS_COLUMNS]
            if not element.in_service:
                element.note("Left out, being out of service: {}.")
            elif connections.live.isdisjoint(buses):
                element.note("Left out, because no source reaches their buses: {}.")
            else:
                element.refuse(f"is {kind}, which a feeder cannot represent. {advice}")
    for table in ("poly_cost", "pwl_cost"):
        if net.table(table):
            net.findings.note("Prices come from the request, and not from {}.", f"`{table}`")
    if any(sgen.flag("controllable") for sgen in net.table("sgen")):
        for sgen in net.table("sgen"):
            if sgen.in_service and not sgen.flag("controllable"):
                sgen.note(
                    "These are on offer although they are not `controllable`, which is "
                    "pandapower's default. A request's `offers` can withdraw them: {}."
                )
    for option, modelled in _OPTIONS.items():
        if net.options.cells.get(option, modelled) != modelled:
            net.findings.note("These of the file's `user_pf_options` are not followed: {}.", option)
