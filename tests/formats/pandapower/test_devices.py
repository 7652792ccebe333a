"""Loads, generators and shunts, balanced and phase by phase."""

import math

import pandapower as pp
import pandas as pd
import pytest

from tests.formats.pandapower.reference import (
    agreeing,
    change,
    differences,
    faults,
    imported,
    network,
)


@pytest.mark.parametrize("scaling", [0.0, 0.5, 1.05])
def test_scaling_changes_the_output_and_not_the_rating(scaling):
    net = network()
    net.load["scaling"] = net.sgen["scaling"] = scaling
    feeder, warnings = agreeing(net)
    (inverter,) = feeder.inverters
    assert (inverter.id, inverter.name, inverter.rating_kva) == ("sgen-0", "Barn roof", 33)
    assert inverter.peak_kw == pytest.approx(30 * scaling)
    assert ("`scaling` 0" in warnings) == (scaling == 0)


@pytest.mark.parametrize(
    ("sn_mva", "said"), [(math.nan, "missing"), (0.0, "missing"), (0.02, "below")]
)
@pytest.mark.parametrize("scaling", [0.0, 1.0])
def test_a_rating_that_is_missing_or_too_low(sn_mva, said, scaling):
    net = network()
    change(net.sgen, sn_mva=sn_mva, scaling=scaling)
    feeder, warnings = imported(net)
    assert feeder.inverters[0].rating_kva == 30
    assert f"`sn_mva` is {said}" in warnings


def test_every_static_generator_becomes_an_inverter():
    net = network()
    pp.create_sgen(net, 4, 0.01, -0.004, type="WP", scaling=0.5)
    pp.create_sgen(net, 4, -0.002)
    pp.create_sgen(net, 4, 0)
    feeder, warnings = agreeing(net)
    assert [inverter.peak_kw for inverter in feeder.inverters] == [30, 5, 0, 0]
    fixed = {load.id: (load.p_kw, load.q_kvar) for load in feeder.loads if load.fixed}
    assert fixed == {"sgen-2-fixed": (2, 0)}
    assert feeder.inverters[1].control.reactive_kvar == -2
    assert "not PV, but they became inverters like the rest: sgen-1" in warnings


def test_storage_is_a_fixed_injection():
    net = network()
    pp.create_storage(net, 4, -0.02, 0.05, q_mvar=0.004, scaling=0.5)
    feeder, warnings = agreeing(net)
    storage = feeder.loads[-1]
    assert (storage.id, storage.p_kw, storage.fixed) == ("storage-0", -10, True)
    assert "storage-0" in warnings


def test_storage_brings_its_ratings():
    net = network()
    pp.create_storage(net, 4, 0, 0.05, min_e_mwh=0.01, min_p_mw=-0.008, max_p_mw=0.02, sn_mva=0.01)
    pp.create_storage(net, 4, 0, 0.05, min_p_mw=0, max_p_mw=0.02, efficiency_percent=90)
    pp.create_storage(net, 4, 0, 0.05, max_p_mw=0, sn_mva=0.01, efficiency_percent=0.95)
    pp.create_storage(net, 4, 0, 0.05)
    feeder, warnings = agreeing(net)
    assert [load.storage and list(dict(load.storage).values()) for load in feeder.loads[-4:]] == [
        [50, 10, 10, 8, 1, 1],
        [50, 0, 20, 0, 0.9, 0.9],
        [50, 0, 10, 10, 0.95, 0.95],
        None,
    ]
    assert "`sn_mva` is its limit: storage-2" in warnings
    assert "and `max_p_mw`: storage-3" in warnings


def test_zip_loads():
    net = network()
    change(net.load, const_z_p_percent=40.0, const_i_p_percent=25.0, const_z_q_percent=90.0)
    assert "ZIP" not in agreeing(net)[1]
    pp.create_sgen(net, 2, 0.01)
    assert "power flow differs at bus-2" in imported(net)[1]


def test_motors_wards_and_shunts():
    net = network()
    pp.create_motor(net, 3, 0.015, 0.85, efficiency_percent=92, loading_percent=70, scaling=0.9)
    pp.create_ward(net, 4, 0.004, 0.001, 0.003, -0.002)
    pp.create_ward(net, 2, 0.004, 0.001, -0.003, 0.002)
    pp.create_shunt(net, 4, -0.005, 0.0002, vn_kv=0.44, step=3, max_step=4)
    pp.create_shunt(net, 3, 0.5, in_service=False)
    agreeing(net)


def test_a_shunt_table():
    net = network()
    pp.create_shunt(
        net, 4, -0.005, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.004, -0.013], "p_mw": [0, 0.001]}
    )
    assert agreeing(net)[0].shunts[0].q_kvar == -13


def asymmetric():
    net = network()
    pp.create_asymmetric_load(net, 2, p_b_mw=0.006, q_b_mvar=0.002, scaling=0.8)
    pp.create_asymmetric_load(net, 4, 0.003, 0.001, 0.002, 0.001, type="delta")
    pp.create_asymmetric_sgen(net, 4, p_a_mw=0.004, sn_mva=0.0046)
    pp.create_asymmetric_sgen(net, 3, p_a_mw=0.001, p_c_mw=0.003, q_c_mvar=-0.0005, sn_mva=0.008)
    return net


def test_asymmetric_loads_and_generators():
    feeder, _ = agreeing(asymmetric(), 1e-5, 0.1)
    assert [(inverter.id, inverter.phase) for inverter in feeder.inverters] == [
        ("sgen-0", None),
        ("asymmetric_sgen-0", "a"),
        ("asymmetric_sgen-1-a", "a"),
        ("asymmetric_sgen-1-c", "c"),
    ]
    assert sum(inverter.rating_kva for inverter in feeder.inverters[2:]) == pytest.approx(8)
    assert [load.phase for load in feeder.loads[2:6]] == ["b", "ab", "bc", "ca"]


@pytest.mark.parametrize(
    "cells",
    [
        {"tap_side": "lv", "tap_pos": 2, "parallel": 2},
        {"vector_group": "Yzn"},
    ],
)
def test_vector_groups(cells):
    net = asymmetric()
    change(net.trafo, **cells)
    agreeing(net, 1e-5, 0.1)


def test_an_earthed_primary_has_the_right_voltages_and_a_warning_on_its_current():
    net = asymmetric()
    change(net.trafo, vector_group="YNyn", shift_degree=0.0)
    feeder, warnings = imported(net)
    assert differences(feeder, net)[0] < 1e-5
    assert "primary of trafo-0 (YNyn)" in warnings


def test_a_weak_source_at_low_voltage():
    net = asymmetric()
    change(net.bus, 0, in_service=False)
    change(net.ext_grid, bus=1, s_sc_max_mva=500.0, x0x_max=100.0)
    net.trafo = net.trafo.iloc[:0]
    # All that is missing is the negative-sequence drop: at most 1.1 × 15 kVA / 500 MVA.
    assert "negative-sequence" in agreeing(net, 3.3e-5, 0.1)[1]


def test_a_generator_that_runpp_3ph_would_skip_is_kept():
    net = asymmetric()
    change(net.sgen, type="PV")
    feeder, warnings = imported(net)
    assert feeder.inverters[0].peak_kw == 30
    assert "wye or delta: sgen-0" in warnings


def test_equal_phases_leave_the_feeder_balanced():
    net = network()
    pp.create_asymmetric_load(net, 3, 0.002, 0.002, 0.002)
    assert not agreeing(net)[0].unbalanced


def test_missing_zero_sequence_data_is_named():
    net = asymmetric()
    change(net.line, 2, r0_ohm_per_km=math.nan)
    change(net.trafo, vector_group=None)
    assert set(faults(net)) == {"#/line/2", "#/trafo/0/vector_group"}
