"""Three-winding transformers, against pandapower's power flow."""

import math

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import power_grid_model as pgm
import pytest

from app.grid.flow.state import feeder_state
from app.grid.summary import summarise
from tests.formats.pandapower.reference import (
    agreeing,
    change,
    faults,
    imported,
    network,
    procured,
    put_back,
    solve,
)


def station(**cells):
    net = network("station")
    change(net.trafo3w, **cells)
    return net


def test_the_arms_are_named_after_their_windings():
    feeder, _ = agreeing(station())
    assert [unit.id for unit in feeder.transformers] == [
        f"trafo3w-0-{s}" for s in ("hv", "mv", "lv")
    ]
    assert [bus.id for bus in feeder.buses if bus.internal] == ["trafo3w-0-star"]


def test_the_summary_counts_what_the_file_has():
    net = station()
    pp.create_xward(net, net.trafo3w.mv_bus[0], 0.1, 0, 0, 0, r_ohm=1, x_ohm=20, vm_pu=1.06)
    summary, _ = summarise(agreeing(net)[0])
    assert (summary.buses, summary.lines, summary.transformers) == (len(net.bus), len(net.line), 1)
    solve(net)
    assert summary.v_max_pu == pytest.approx(net.res_bus.vm_pu.max(), abs=1e-6)


@pytest.mark.parametrize("at_star_point", [False, True])
@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize(("position", "degrees"), [(7, 0.0), (-6, 40.0), (3, math.nan)])
def test_taps(side, at_star_point, position, degrees):
    net = station(tap_side=side, tap_pos=position, tap_step_degree=degrees)
    net.trafo3w["tap_at_star_point"] = at_star_point
    # A second unit beside it makes the angle drive a current.
    net.trafo3w.loc[1] = net.trafo3w.loc[0]
    change(net.trafo3w, 1, tap_pos=0)
    _, warnings = agreeing(net)
    assert ("ignored" in warnings) == (at_star_point and math.isnan(degrees))


@pytest.mark.parametrize("at_star_point", [False, True])
def test_a_tap_table(at_star_point):
    net = station(tap_pos=2, tap_dependency_table=True, id_characteristic_table=3)
    net.trafo3w["tap_at_star_point"] = at_star_point
    impedances = {f"vk_{side}_percent": vk for side, vk in (("hv", 11), ("mv", 7), ("lv", 13))}
    impedances |= {f"vkr_{side}_percent": 0.4 for side in ("hv", "mv", "lv")}
    row = {"id_characteristic": 3, "step": 2, "voltage_ratio": 1.04, "angle_deg": 1.0}
    net["trafo_characteristic_table"] = pd.DataFrame([row | impedances])
    agreeing(net)


@pytest.mark.parametrize("place", ["hv", "mv", "lv", "star"])
def test_where_the_core_is(place):
    net = station(i0_percent=2.0)
    pp.set_user_pf_options(net, trafo3w_losses=place)
    agreeing(net)


def test_an_arm_with_negative_reactance():
    feeder, _ = agreeing(station(vk_hv_percent=10.0, vk_mv_percent=3.0, vk_lv_percent=12.0))
    assert [unit.negative_reactance for unit in feeder.transformers] == [False, True, False]


def test_an_arm_with_negative_resistance_is_approximated_and_said():
    _, warnings = agreeing(station(vkr_mv_percent=0.05, vkr_lv_percent=0.4), 1e-3, 0.1)
    assert "trafo3w-0 needs a negative resistance" in warnings


@pytest.mark.parametrize("fed_from_elsewhere", [False, True])
@pytest.mark.parametrize("bus", [0, 1, 2])
def test_a_switch_on_one_winding(bus, fed_from_elsewhere):
    net = station(tap_pos=3)
    pp.create_switch(net, bus, 0, "t3", closed=False)
    pp.create_switch(net, (bus + 1) % 3, 0, "t3")
    if fed_from_elsewhere or bus == 0:
        pp.create_ext_grid(net, bus or 1, va_degree=-150 if bus == 2 else 0)
    agreeing(net)


def test_a_winding_on_a_bus_that_is_out_of_service():
    net = station()
    change(net.bus, 2, in_service=False)
    assert "trafo3w-0-lv" in agreeing(net)[1]


def test_faults_name_the_file_s_own_element():
    assert "vkr_mv_percent" in faults(station(vkr_mv_percent=30.0))["#/trafo3w/0"]
    assert "42" in faults(station(lv_bus=42))["#/trafo3w/0"]
    assert "trafo3w-0-lv" in faults(station(vn_lv_kv=0.4))["#/trafo3w/0"]
    net = station()
    pp.create_switch(net, 1, 0, "t3", closed=False)
    change(net.switch, bus=3)
    assert "no such trafo3w" in faults(net)["#/switch/0"]


def test_a_winding_s_own_rating_binds_the_dispatch():
    net = station(max_loading_percent=80.0, tap_pos=4)
    pp.create_sgen(net, 2, 20, sn_mva=20)
    put_back(net, procured(net, {}))
    assert net.res_trafo3w.loading_percent[0] == pytest.approx(80, abs=0.01)


def test_the_star_point_has_no_voltage_limit():
    net = station(tap_pos=-4, vn_mv_kv=19.0, vn_lv_kv=9.5)
    pp.create_sgen(net, 2, 1)
    solve(net)
    assert net.res_trafo3w.vm_internal_pu[0] > 1.03 > net.res_bus.vm_pu.max()
    interval = procured(net, {"v_max_pu": 1.03})
    assert interval.v_max_pu == pytest.approx(net.res_bus.vm_pu[1:].max(), abs=1e-6)


def test_pandapower_s_example_of_many_voltage_levels():
    net = pn.example_multivoltage()
    net.gen["in_service"] = net.xward["in_service"] = net.impedance["in_service"] = False
    # Its resistances are those of no passive transformer.
    assert "by about 0.002 pu" in agreeing(net, 5e-4, 0.1)[1]
    change(net.trafo3w, vkr_mv_percent=0.25, vkr_lv_percent=0.3)
    agreeing(net, 1e-6, 0.01)


def grid_model(kind, **fields):
    array = pgm.initialize_array("input", kind, len(fields["id"]))
    for name, values in fields.items():
        array[name] = values
    return {kind: array}


def test_phase_by_phase_against_power_grid_model():
    net = station(pfe_kw=0.0, i0_percent=0.0)
    net.load, net.line, net.bus = net.load[:0], net.line[:0], net.bus[:3]
    pp.create_asymmetric_load(net, 1, p_a_mw=3, q_a_mvar=1)
    assert "YNynd" in faults(net)["#/trafo3w/0/vector_group"]
    change(net.trafo3w, vector_group="YNyn0d5")
    ours = feeder_state(imported(net)[0]).v_pu
    unit = {"node_1": 0, "node_2": 1, "node_3": 2, "status_1": 1, "status_2": 1, "status_3": 1}
    unit |= {"u1": 110e3, "u2": 20e3, "u3": 10e3, "sn_1": 40e6, "sn_2": 25e6, "sn_3": 15e6}
    unit |= {"uk_12": 0.1, "uk_23": 0.06, "uk_13": 0.09, "i0": 0, "p0": 0}
    unit |= {"pk_12": 0.003 * 25e6, "pk_23": 0.0025 * 15e6, "pk_13": 0.0028 * 15e6}
    unit |= {"winding_1": 1, "winding_2": 1, "winding_3": 2, "clock_12": 0, "clock_13": 5}
    unit |= {"tap_side": 0, "tap_pos": 0, "tap_min": 0, "tap_max": 0, "tap_size": 0}
    powers = {"p_specified": [[3e6, 0, 0]], "q_specified": [[1e6, 0, 0]]}
    model = pgm.PowerGridModel(
        grid_model("node", id=[0, 1, 2], u_rated=[110e3, 20e3, 10e3])
        | grid_model("source", id=[3], node=0, status=1, u_ref=1.0, sk=1e20)
        | grid_model("three_winding_transformer", id=[4], **unit)
        | grid_model("asym_load", id=[5], node=1, status=1, type=0, **powers)
    )
    theirs = model.calculate_power_flow(symmetric=False)["node"]["u_pu"]
    found = [ours["bus-1", phase] for phase in "abc"]
    assert found == pytest.approx(theirs[1], abs=1e-6)
    assert max(found) - min(found) > 0.01
