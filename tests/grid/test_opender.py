"""One inverter under a standing control, against EPRI's OpenDER model of IEEE 1547-2018."""

import pytest
from opender import DER_PV, DERCommonFileFormat

from app.grid.flow.state import feeder_state
from app.grid.reader import read_feeder

RATING_KVA = 100.0
BASE_OHM = 1000 * 0.48**2 / RATING_KVA
# The standard ends Volt-Watt at the lesser of 20% and the unit's least output. The presets take
# the 20%, which gives the higher voltage, and OpenDER's default unit can go down to nothing.
VOLT_WATT = {"PV_MODE_ENABLE": True, "PV_CURVE_P2": 0.2}
# Each control, with OpenDER's category and settings. A curve that is not given is its default.
CONTROLS = {
    "category A": ({"preset": "ieee1547_a"}, "CAT_A", {"QV_MODE_ENABLE": True} | VOLT_WATT),
    "category B": ({"preset": "ieee1547_b"}, "CAT_B", {"QV_MODE_ENABLE": True} | VOLT_WATT),
    "Volt-Watt": ({"volt_watt": [[1.06, 1], [1.1, 0.2]]}, "CAT_B", VOLT_WATT),
    "power factor": (
        {"power_factor": -0.92, "priority": "power_factor"},
        "CAT_B",
        {"CONST_PF_MODE_ENABLE": True, "CONST_PF": 0.92, "CONST_PF_EXCITATION": "ABS"},
    ),
    "constant kvar": (
        {"reactive_kvar": 30},
        "CAT_B",
        {"CONST_Q_MODE_ENABLE": True, "CONST_Q": 0.3},
    ),
    "Watt-VAr": (
        {"watt_var": [[0.2, 0], [0.5, 0], [1, -0.44]], "priority": "power_factor"},
        "CAT_B",
        {"QP_MODE_ENABLE": True},
    ),
}


def our_voltage_pu(control, source_pu, available_kw, impedance_pu):
    ohm = BASE_OHM * impedance_pu
    line = {"length_km": 1, "r_ohm_per_km": ohm.real, "x_ohm_per_km": ohm.imag}
    unit = {"peak_kw": available_kw, "rating_kva": RATING_KVA, "min_power_factor": 0}
    feeder = {
        "sources": [{"bus": "grid", "voltage_pu": source_pu}],
        "buses": [{"id": bus, "nominal_kv": 0.48} for bus in ("grid", "roof")],
        "lines": [{"id": "drop", "from_bus": "grid", "to_bus": "roof"} | line],
        "inverters": [{"id": "pv", "bus": "roof", "control": control} | unit],
    }
    return feeder_state(read_feeder(feeder)).v_pu["roof", None]


def their_output_pu(category, settings, v_pu, available_kw):
    file = DERCommonFileFormat(NP_NORMAL_OP_CAT=category, **settings)
    assert file.NP_VA_MAX == 1000 * RATING_KVA
    inverter = DER_PV(file)
    inverter.update_der_input(v_pu=v_pu, f=60, p_dc_kw=available_kw)
    inverter.run()
    return complex(inverter.p_out_kw, inverter.q_out_kvar) / RATING_KVA


@pytest.mark.parametrize("name", CONTROLS)
@pytest.mark.parametrize("available_kw", [60, 100])
def test_the_inverter_rests_where_opender_s_does(name, available_kw):
    """At our voltage, OpenDER's output leads back to the source's, through R and through X."""
    control, category, settings = CONTROLS[name]
    for impedance_pu in (0.03 + 0.001j, 0.001 + 0.03j):
        # OpenDER stops outside 0.88 to 1.10 pu.
        for source_pu in (0.895, 0.94, 0.98, 1.01, 1.04, 1.065):
            v_pu = our_voltage_pu(control, source_pu, available_kw, impedance_pu)
            output_pu = their_output_pu(category, settings, v_pu, available_kw)
            implied_pu = abs(v_pu - impedance_pu * output_pu.conjugate() / v_pu)
            assert implied_pu == pytest.approx(source_pu, abs=1e-6)
