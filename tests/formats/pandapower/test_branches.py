"""Transformers, lines and switches, against pandapower's power flow."""

import math

import pandapower as pp
import pandas as pd
import pytest

from app.grid.flow.state import feeder_state
from tests.formats.pandapower.reference import (
    add_cable,
    agreeing,
    change,
    faults,
    imported,
    network,
)


def ringed():
    """The street fed from both ends, so that a transformer's angle drives a current."""
    net = network()
    net.trafo.loc[1] = net.trafo.loc[0]
    change(net.trafo, 1, lv_bus=4)
    return net


def test_a_shift_of_150_degrees():
    feeder, _ = agreeing(network())
    assert feeder.transformers[0].shift_deg == 150


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize(
    "cells",
    [
        {"tap_pos": 2},
        {"tap_pos": 0, "tap_neutral": 1},
        {"tap_pos": -2, "tap_step_degree": 60.0},
        {"tap_pos": 1, "tap_step_degree": 90.0, "tap_changer_type": "Symmetrical"},
        {"tap_pos": 2, "tap_changer_type": "Ideal"},
        {
            "tap_pos": 2,
            "tap_changer_type": "Ideal",
            "tap_step_percent": 0.0,
            "tap_step_degree": 1.5,
        },
    ],
)
def test_taps(cells, side):
    net = ringed()
    change(net.trafo, tap_side=side, **cells)
    agreeing(net)


def test_a_second_tap_changer():
    net = ringed()
    second = {"pos": 2, "neutral": 0, "side": "lv", "step_percent": 1.0, "step_degree": 30.0}
    change(
        net.trafo,
        tap_pos=1,
        tap2_changer_type="Ratio",
        **{f"tap2_{k}": v for k, v in second.items()},
    )
    feeder, _ = agreeing(net)
    assert feeder.transformers[0].lv_tap_pu > 1.01


def test_a_tap_table():
    net = ringed()
    change(net.trafo, tap_pos=1, tap_dependency_table=True, id_characteristic_table=7)
    net["trafo_characteristic_table"] = pd.DataFrame(
        [[7, 0, 1.0, 0.0, 4.0, 1.2], [7, 1, 1.03, 1.5, 4.6, 1.3]],
        columns=[
            "id_characteristic",
            "step",
            "voltage_ratio",
            "angle_deg",
            "vk_percent",
            "vkr_percent",
        ],
    )
    assert agreeing(net)[0].transformers[0].vk_percent == 4.6
    change(net.trafo, tap_pos=2)
    assert "has no row" in faults(net)["#/trafo/0"]


def test_a_tap_with_no_changer_type_follows_the_version():
    net = network()
    change(net.trafo, tap_pos=2, tap_changer_type=None)
    feeder, warnings = agreeing(net)
    assert feeder.transformers[0].hv_tap_pu == 1
    assert "trafo-0 is ignored" in warnings
    net.version = net.format_version = "2.14.0"
    feeder, warnings = imported(net)
    assert feeder.transformers[0].hv_tap_pu == pytest.approx(1.05)
    assert "trafo-0 is applied" in warnings


def test_parallel_derating_and_conductance():
    net = network()
    change(net.trafo, parallel=2, df=0.8)
    change(net.line, 1, parallel=3, df=0.7, g_us_per_km=5000.0)
    agreeing(net)


def test_an_uneven_leakage_is_approximated_and_said():
    net = network()
    change(net.trafo, leakage_resistance_ratio_hv=0.7, leakage_reactance_ratio_hv=0.7)
    assert "leakage of trafo-0" in agreeing(net, 2e-4, 0.1)[1]


def test_a_loading_limit_is_kept_beside_the_rating():
    net = network()
    change(net.line, max_loading_percent=50.0)
    change(net.trafo, max_loading_percent=80.0)
    agreeing(net)
    change(net.line, 1, max_i_ka=math.nan)
    feeder, warnings = imported(net)
    assert [line.max_loading_percent for line in feeder.lines] == [50, None, None]
    assert feeder.transformers[0].max_loading_percent == 80
    assert "no loading limit: line-1" in warnings


@pytest.mark.parametrize(("closed", "z_ohm"), [(True, 0), (True, 0.05), (False, 0), (False, 0.05)])
def test_switches_between_buses(closed, z_ohm):
    net = network()
    pp.create_switch(net, 1, 4, "b", closed=closed, z_ohm=z_ohm)
    agreeing(net)


@pytest.mark.parametrize("open_at", [[1], [4], [1, 4]])
def test_a_line_that_is_open_at_an_end(open_at):
    net = network()
    tie = add_cable(net, 1, 4, 0.5)
    for bus in (1, 4):
        pp.create_switch(net, bus, tie, "l", closed=bus not in open_at)
    agreeing(net)


@pytest.mark.parametrize("bus", [0, 4])
def test_a_transformer_that_is_open_at_one_side(bus):
    net = ringed()
    pp.create_switch(net, bus, 1, "t", closed=False)
    agreeing(net)


def test_impedances_near_and_at_zero():
    net = network()
    change(net.line, 1, length_km=1e-5)
    near = feeder_state(agreeing(net)[0]).v_pu
    for cells in ({"length_km": 1e-12}, {"length_km": 0.0}):
        change(net.line, 1, **cells)
        feeder, warnings = imported(net)
        assert feeder_state(feeder).v_pu == pytest.approx(near, abs=1e-6)
    assert "became switches, with no loading limit: line-1" in warnings


@pytest.mark.parametrize(
    "cut",
    [
        lambda net: change(net.line, 1, in_service=False),
        lambda net: change(net.bus, 3, in_service=False),
        lambda net: pp.create_switch(net, 3, 1, "l", closed=False),
        lambda net: pp.create_switch(net, 2, 1, "l", closed=False),
    ],
)
def test_stranded_buses_are_left_out_by_name(cut):
    net = network()
    cut(net)
    feeder, warnings = agreeing(net)
    assert [load.id for load in feeder.loads] == ["load-0"]
    assert all(name in warnings for name in ("bus-3", "bus-4", "sgen-0", "load-1", "line-2"))


def test_a_transformer_to_a_dead_bus_keeps_its_no_load_current():
    net = network()
    spare = pp.create_bus(net, 20)
    net.trafo.loc[1] = net.trafo.loc[0]
    change(net.trafo, 1, hv_bus=spare, lv_bus=4, tap_side="lv", tap_pos=2)
    pp.create_switch(net, spare, 1, "t", closed=False)
    assert [shunt.id for shunt in agreeing(net)[0].shunts] == ["trafo-1"]


def test_several_sources_with_their_angles():
    net = network()
    pp.create_ext_grid(net, 4, 1.01, va_degree=-150.5)
    island = pp.create_buses(net, 2, 0.4)
    add_cable(net, *island)
    pp.create_gen(net, island[0], 0, 1.03, slack=True)
    pp.create_load(net, island[1], 0.02)
    assert len(agreeing(net)[0].sources) == 3


def test_like_sources_on_one_busbar_are_one():
    net = network()
    other = pp.create_bus(net, 20)
    pp.create_switch(net, 0, other, "b")
    pp.create_ext_grid(net, other, 1.02)
    assert "ext_grid-1" in agreeing(net)[1]


def test_an_impedance_is_a_line_if_it_is_the_same_both_ways():
    net = network()
    pp.create_impedance(net, 1, 4, 0.05, 0.03, sn_mva=0.1)
    agreeing(net)
    change(net.impedance, rtf_pu=0.06)
    assert "differs by direction" in faults(net)["#/impedance/0"]


def test_power_flow_options_that_are_saved_in_the_file():
    net = network()
    pp.create_switch(net, 1, 4, "b", z_ohm=0.05)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    change(net.load, const_z_p_percent=100.0)
    pp.set_user_pf_options(
        net, consider_line_temperature=True, switch_rx_ratio=0.5, voltage_depend_loads=False
    )
    agreeing(net)
    pp.set_user_pf_options(net, trafo_model="pi")
    assert "not followed: trafo_model" in imported(net)[1]
