"""Networks for the tests, and pandapower's own power flow as the judge."""

import copy
from collections import defaultdict
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.control import run_control

from app.dispatch.engine import Engine
from app.documents.faults import InputError
from app.formats.pandapower.reader import read_pandapower
from app.grid.flow.state import feeder_state
from app.procurement.reader import read_request


def _case33bw_closed():
    net = network("case33bw")
    net.line["in_service"] = True
    return net


def _simbench(code):
    import simbench

    return simbench.get_simbench_net(code)


PUBLISHED = {
    "cigre-lv": pn.create_cigre_network_lv,
    "cigre-mv": lambda: pn.create_cigre_network_mv(with_der="all"),
    "dorfnetz": pn.create_kerber_dorfnetz,
    "oberrhein": pn.mv_oberrhein,
    "case33bw": pn.case33bw,
    "case33bw-closed": _case33bw_closed,
    "rural1": lambda: _simbench("1-LV-rural1--2-sw"),
    "rural3": lambda: _simbench("1-LV-rural3--2-sw"),
}


def _street():
    """20 kV bus-0, a transformer to bus-1, and cables on to bus-2, bus-3 and bus-4."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, 1.02, s_sc_max_mva=1e5, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.25, 20.5, 0.41, 1.2, 4, 0.9, 1.5, shift_degree=150,
        tap_side="hv", tap_neutral=0, tap_pos=0, tap_step_percent=2.5, tap_changer_type="Ratio",
        vector_group="Dyn", vk0_percent=3.6, vkr0_percent=1.1,
        mag0_percent=500, mag0_rx=0.1, si0_hv_partial=0.9,
    )  # fmt: skip
    for bus in (1, 2, 3):
        add_cable(net, bus, bus + 1)
    pp.create_load(net, 2, 0.04, 0.01)
    pp.create_load(net, 4, 0.02, 0.005)
    pp.create_sgen(net, 3, 0.03, sn_mva=0.033, name="Barn roof", type="wye")
    net.std_types = {}
    return net


def _station():
    """A three-winding transformer from 110 kV bus-0 to bus-1 and bus-2, and a line on to bus-3."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110, 20, 10, 20])
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w_from_parameters(
        net, 0, 1, 2, 110, 20, 10, 40, 25, 15, 10, 6, 9, 0.3, 0.25, 0.28, 30, 0.5,
        shift_lv_degree=150, tap_side="hv", tap_neutral=0, tap_pos=0, tap_min=-9, tap_max=9,
        tap_step_percent=1.5, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_line_from_parameters(net, 1, 3, 5, 0.16, 0.12, 270, 0.6)
    pp.create_loads(net, [3, 2], [12, 4], [3, 1])
    net.std_types = {}
    return net


def add_cable(net, one, other, length_km=0.15):
    # The capacitance is far above a real cable's, so that losing it would show.
    return pp.create_line_from_parameters(
        net, one, other, length_km, 0.32, 0.08, 90_000, 0.2,
        r0_ohm_per_km=1.2, x0_ohm_per_km=0.3, c0_nf_per_km=50_000,
    )  # fmt: skip


@cache
def _built(name):
    return ({"street": _street, "station": _station} | PUBLISHED)[name]()


def network(name="street"):
    return copy.deepcopy(_built(name))


def change(table, index=0, **cells):
    for column, value in cells.items():
        if column not in table:
            table[column] = None if isinstance(value, str) else float("nan")
        table.loc[index, column] = value


def imported(net):
    """Return the feeder, and its warnings as one text."""
    feeder, warnings = read_pandapower(pp.to_json(net).encode())
    return feeder, " ".join(warnings)


def faults(net):
    with pytest.raises(InputError) as caught:
        read_pandapower(net if isinstance(net, bytes) else pp.to_json(net).encode())
    return {fault.pointer: fault.detail for fault in caught.value.faults}


def solve(net):
    if net.controller.in_service.any():
        run_control(net, max_iter=100, numba=False, tolerance_mva=1e-9)
    else:
        pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50)


def differences(feeder, net):
    """Return how far the voltages (pu) and the loadings (points) are from pandapower's."""
    state = feeder_state(feeder)
    if feeder.unbalanced:
        pp.runpp_3ph(net, numba=False, max_iteration=100)
        theirs = {
            (f"bus-{index}", phase): v_pu
            for phase in "abc"
            for index, v_pu in net.res_bus_3ph[f"vm_{phase}_pu"].dropna().items()
        }
    else:
        solve(net)
        theirs = {(f"bus-{k}", None): v_pu for k, v_pu in net.res_bus.vm_pu.dropna().items()}
    assert state.v_pu.keys() - {(bus.id, None) for bus in feeder.buses if bus.internal} == set(
        theirs
    )
    loadings = defaultdict(list)  # A three-winding transformer's is that of its worst arm.
    for (_, name), percent in state.loading_percent.items():
        loadings[tuple(name.split("-")[:2])].append(percent)
    points = []
    for (table, index), percents in loadings.items():
        results = net[f"res_{table}_3ph" if feeder.unbalanced else f"res_{table}"]
        points.append(abs(max(percents) - results.loading_percent[int(index)]))
    return max(abs(state.v_pu[key] - theirs[key]) for key in theirs), max(points)


def agreeing(net, v_pu=1e-7, points=1e-3):
    """Import a network, check it against pandapower, and return the feeder and its warnings."""
    feeder, warnings = imported(net)
    voltage, loading = differences(feeder, net)
    assert voltage < v_pu
    assert loading < points
    return feeder, warnings


def procured(net, limits, **others):
    feeder, _ = imported(net)
    raw = {
        "horizon": {"start": "2026-07-15T12:00:00+02:00", "interval_minutes": 60, "intervals": 1},
        "pv_forecast": {"profile": [1]},
        "uncertainty": {"kind": "none"},
        "prices": {"losses": 0.1, "curtailment": 0.5, "service": 0.09},
        "limits": limits,
    }
    interval = Engine(feeder, read_request(raw | others, feeder, {}), {}).solve(0)
    assert interval.status == "solved", interval.reason
    return interval


def put_back(net, interval):
    for award in (award for award in interval.dispatch if award.selected):
        output_kva = (award.presumed_kw - award.curtailment_kw, award.reactive_kvar)
        index = int(award.inverter.removeprefix("sgen-"))
        net.sgen.loc[index, ["p_mw", "q_mvar"]] = np.array(output_kva) / 1000
    solve(net)
