"""Any wiring: every node as in OpenDSS, and limits on the voltages that customers have."""

import pytest

from app.grid.flow.state import feeder_state
from tests.formats.opendss.random_circuits import KINDS, RandomCircuit
from tests.formats.opendss.reference import OpenDss, imported, largest_difference_pu

PHASES, BETWEEN, LEGS = {"a", "b", "c"}, {"ab", "bc", "ca"}, {"l1", "l2"}
# The names of the voltages that each kind adds to those of the 11 kV feeder.
NAMES = {
    **dict.fromkeys(("centre_tap", "triplex_with_its_neutral", "shared_neutral"), LEGS),
    **dict.fromkeys(("open_wye_open_delta", "open_delta_regulators", "unearthed"), BETWEEN),
    **dict.fromkeys(("three_windings", "autotransformer_with_a_tertiary"), BETWEEN),
    "high_leg": {*LEGS, "c-l1", "c-l2"},
    "corner_earthed": {"ab"},
}


def checked(circuit, tmp_path):
    """Return the imported circuit's state, once OpenDSS has agreed with it."""
    master = tmp_path / "master.dss"
    master.write_text(circuit.text)
    feeder, warnings = imported(circuit.text, tmp_path)
    assert not [w for w in warnings if "differ" in w or "checked" in w or "kV of" in w]
    reference = OpenDss(master)
    assert largest_difference_pu(feeder, reference) < 1e-5
    state = feeder_state(feeder)
    # The source supplies what the devices take and the network loses, its earths included.
    drawn_kw = 0.0
    for element in reference.circuit.AllElementNames:
        if element.split(".")[0] in ("Vsource", "Load", "PVSystem"):
            reference.circuit.SetActiveElement(element)
            drawn_kw += sum(reference.circuit.ActiveCktElement.Powers[::2])
    assert state.losses_kw == pytest.approx(-drawn_kw, rel=1e-3)
    assert all(0.88 < v_pu < 1.12 for v_pu in state.v_pu.values()), state.v_pu
    return state


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_wiring_agrees_with_opendss_and_names_its_voltages(kind, tmp_path):
    state = checked(RandomCircuit(0, [kind]), tmp_path)
    names = {name for _, name in state.v_pu if not name.isdigit()}
    assert names == PHASES | NAMES.get(kind, set())


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 120))]
)
def test_random_circuits_agree_with_opendss(seed, tmp_path):
    checked(RandomCircuit(seed), tmp_path)
