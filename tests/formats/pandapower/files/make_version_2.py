"""Write the two files beside this one. Run it with pandapower 2.14 and pandas 2.1.

Each keeps that version's own power flow in its result tables, as the reference.
"""

from pathlib import Path

import pandapower as pp
from pandapower.control import create_trafo_characteristics


def street():
    net = pp.create_empty_network(name="Version 2 street")
    for kv, x_m in ((20, 0), (0.4, 0), (0.4, 180), (0.4, 390)):
        pp.create_bus(net, kv, geodata=(500_000 + x_m, 5_400_000))
    pp.create_ext_grid(net, 0, 1.02, s_sc_max_mva=1e5, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.25, 20, 0.4, 1.2, 4, 0.6, 0.4, shift_degree=150,
        tap_side="hv", tap_neutral=0, tap_pos=-1, tap_step_percent=2.5, tap_min=-2, tap_max=2,
        vector_group="Dyn", vk0_percent=3.6, vkr0_percent=1.1,
        mag0_percent=100, mag0_rx=0, si0_hv_partial=0.9,
    )  # fmt: skip
    for bus in (1, 2):
        pp.create_line_from_parameters(
            net, bus, bus + 1, 0.22, 0.32, 0.08, 260, 0.2,
            r0_ohm_per_km=1.2, x0_ohm_per_km=0.3, c0_nf_per_km=150,
        )  # fmt: skip
    pp.create_sgen(net, 3, 0.03, sn_mva=0.033)
    return net


def save(net, name):
    kept = {key: value for key, value in net.items() if not hasattr(value, "empty") or len(value)}
    kept["std_types"] = {}
    pp.to_json(pp.pandapowerNet(kept), str(Path(__file__).with_name(name)))


if __name__ == "__main__":
    net = street()
    pp.create_load(net, 2, 0.05, 0.01, const_z_percent=30, const_i_percent=20)
    create_trafo_characteristics(net, "trafo", 0, "vk_percent", [-2, -1, 0, 2], [3.5, 3.7, 4, 4.4])
    pp.runpp(net, tolerance_mva=1e-10)
    save(net, "version-2.json")

    net = street()
    pp.create_asymmetric_load(net, 3, p_a_mw=0.008, p_b_mw=0.001, q_a_mvar=0.002)
    pp.runpp_3ph(net)
    save(net, "version-2-asymmetric.json")
