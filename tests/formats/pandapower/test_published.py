"""Published networks: their power flow, and a dispatch put back into pandapower."""

import numpy as np
import pandapower as pp
import pytest

from tests.formats.pandapower.reference import (
    PUBLISHED,
    agreeing,
    network,
    procured,
    put_back,
    solve,
)

LIGHT_LOAD = 0.1
# Where a network has no PV, each load gets this multiple of its own power.
PV_PER_LOAD = {"cigre-lv": 1.0, "dorfnetz": 1.5, "case33bw": 1.5, "case33bw-closed": 1.5}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_power_flow_is_pandapower_s(name):
    agreeing(network(name), v_pu=1e-5, points=0.1)


def sunny(name):
    """The network at light load, in full sun, with idle storage."""
    net = network(name)
    net.pop("profiles", None)
    if name in PV_PER_LOAD:
        pv_mw = PV_PER_LOAD[name] * net.load.p_mw.to_numpy()
        pp.create_sgens(net, net.load.bus.to_numpy(), pv_mw, sn_mva=1.1 * pv_mw)
    net.load["scaling"], net.sgen["scaling"], net.storage["scaling"] = LIGHT_LOAD, 1.0, 0.0
    return net


def voltages_pu(net):
    """Of every bus but the sources', and those that switches join to them."""
    held = net.res_bus.loc[net.ext_grid.bus, ["vm_pu", "va_degree"]].to_numpy().tolist()
    rows = net.res_bus[["vm_pu", "va_degree"]].to_numpy().tolist()
    return np.array([row[0] for row in rows if row not in held])


def highest_loading(net):
    return max([*net.res_line.loading_percent.dropna(), *net.res_trafo.loading_percent])


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_dispatch_holds_every_limit_and_one_is_tight(name):
    net = sunny(name)
    net.sgen["scaling"] = 0.0
    solve(net)
    dark_pu = voltages_pu(net).max()
    net.sgen["scaling"] = 1.0
    solve(net)
    v_max_pu = float(dark_pu + voltages_pu(net).max()) / 2
    assert voltages_pu(net).max() > v_max_pu + 1e-3

    interval = procured(net, {"v_min_pu": 0.9, "v_max_pu": v_max_pu, "max_export_kw": "unlimited"})
    put_back(net, interval)
    over_pu, over_points = voltages_pu(net).max() - v_max_pu, highest_loading(net) - 100
    assert voltages_pu(net).min() >= 0.9
    assert over_pu <= 1e-5
    assert over_points <= 0.01
    assert over_pu > -1e-5 or over_points > -0.01
    assert interval.v_max_pu == pytest.approx(voltages_pu(net).max(), abs=1e-6)


def test_the_village_s_transformer_binds_at_light_load():
    net = sunny("rural1")
    solve(net)
    assert net.res_trafo.loading_percent[0] > 150
    put_back(net, procured(net, {}))
    assert net.res_trafo.loading_percent[0] == pytest.approx(100, abs=0.01)
    assert net.res_line.loading_percent.max() <= 100.01
    assert (net.res_bus.vm_pu <= net.bus.max_vm_pu + 1e-5).all()


def test_the_european_test_feeder_phase_by_phase():
    feeder, _ = agreeing(pp.networks.ieee_european_lv_asymmetric(), v_pu=1e-5, points=0.1)
    assert feeder.unbalanced


def test_a_dispatch_of_single_phase_inverters_holds_in_runpp_3ph():
    net = network()
    net.load["scaling"] = LIGHT_LOAD
    pp.create_asymmetric_sgen(net, 4, p_b_mw=0.008, sn_mva=0.009)
    pp.create_asymmetric_load(net, 3, p_a_mw=0.002)
    interval = procured(net, {"v_max_pu": 1.06})
    assert interval.v_max_without_dispatch_pu > 1.07
    three, one = ((a.presumed_kw - a.curtailment_kw, a.reactive_kvar) for a in interval.dispatch)
    net.sgen.loc[0, ["p_mw", "q_mvar"]] = np.array(three) / 1000
    net.asymmetric_sgen.loc[0, ["p_b_mw", "q_b_mvar"]] = np.array(one) / 1000
    pp.runpp_3ph(net, numba=False)
    assert net.res_bus_3ph.filter(like="vm_").max(axis=None) == pytest.approx(1.06, abs=1e-5)
