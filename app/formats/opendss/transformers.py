"""Two-winding transformers and regulators, at the taps where the file's solution left them."""

import math

import numpy as np

from app.formats.opendss.circuit import EARTH, PHASE_OF, Circuit, Element, Json, Node, tidy
from app.formats.opendss.findings import Findings
from app.formats.opendss.lines import CHANGES_PHASE
from app.formats.opendss.supply import DEAD, Supply, winding_kv
from app.grid.network.two_ports import UNEARTHED_PU

_DEFAULT_NORMAL_RATING = 1.1


def is_earthing(element: Element) -> bool:
    """Whether it is a reactor from one neutral to earth."""
    nodes = sorted(node for terminal in element.nodes for node in terminal)
    return element.kind == "reactor" and len(nodes) == 2 and nodes[0] == EARTH and nodes[1] > 3


def transformers(
    circuit: Circuit, supply: Supply, findings: Findings
) -> tuple[list[Json], list[Json], list[Json]]:
    """Return the transformers, the switches that open some, and the shunts that some need."""
    earthing: dict[Node, list[complex]] = {}
    for reactor in filter(is_earthing, circuit.elements):
        end = 0 if reactor.nodes[0][0] else 1
        node = reactor.buses[end], reactor.nodes[end][0]
        earthing.setdefault(node, []).append(reactor.admittance[0, 0])
    on_lines = {bus for line in circuit.of_kind("line") for bus in line.buses}
    found, switches, shunts = [], [], []
    for element in circuit.of_kind("transformer"):
        if not all(bus in supply.nominal_kv for bus in element.buses[:2]):
            findings.note(DEAD, element.label)
            continue
        if fault := _fault(element, supply, earthing):
            findings.refuse(fault, element.label)
            continue
        transformer, core = _transformer(element, earthing)
        found.append(transformer)
        shunts += _primary_core(transformer, core, supply)
        if transformer["lv_winding"] == "delta" and transformer["lv_bus"] in on_lines:
            shunts.append(_leak_to_earth(element, transformer, supply))
        switches += [
            {
                "id": f"transformer.{element.name}.{bus}",
                "bus": bus,
                "transformer": element.name,
                "closed": False,
            }
            for bus, opened in zip(element.buses, element.opened, strict=True)
            if all(opened)
        ]
    return found, switches, shunts


def _fault(element: Element, supply: Supply, earthing: dict[Node, list[complex]]) -> str | None:
    if len(element.buses) != 2:
        return "Transformers with three windings or a centre tap are not supported: {}."
    count = element.phases
    primary, secondary = (nodes[:count] for nodes in element.nodes)
    if not set(primary + secondary) <= set(PHASE_OF) or len(set(primary)) < count:
        return "Each phase of a winding must be on its own node of 1, 2 and 3: {}."
    if count < 3 and (
        any(nodes[-1] != EARTH for nodes in element.nodes)
        or (count == 2 and "delta" in element.words("conns"))
    ):
        return (
            "A transformer with fewer than three phases must be from phase to earth on both "
            "sides (no open delta): {}."
        )
    if primary != secondary:
        return CHANGES_PHASE
    if any(any(opened) and not all(opened) for opened in element.opened) or not all(
        (bus, node) in supply.live for bus in element.buses for node in primary
    ):
        return "A transformer with only some of its phases energised is not supported: {}."
    for bus, nodes, kind in zip(element.buses, element.nodes, element.words("conns"), strict=True):
        neutral = bus, nodes[-1]
        shared = supply.users[neutral] > 1 + len(earthing.get(neutral, []))
        if kind == "wye" and nodes[-1] != EARTH and (shared or nodes[-1] in PHASE_OF):
            return "A star point may be connected only to earth, or to nothing: {}."
    return None


def _transformer(element: Element, earthing: dict[Node, list[complex]]) -> tuple[Json, complex]:
    """Return the transformer, and the no-load power in kVA that its primary must draw."""
    kv, taps, kva = winding_kv(element), element.numbers("taps"), element.numbers("kvas")[0]
    high, low = (0, 1) if kv[0] >= kv[1] else (1, 0)
    leakage = complex(sum(element.numbers("%rs")), element.number("xhl"))
    transformer: Json = {
        "id": element.name,
        "hv_bus": element.buses[high],
        "lv_bus": element.buses[low],
        "rating_kva": kva,
        "hv_kv": tidy(kv[high]),
        "lv_kv": tidy(kv[low]),
        "vk_percent": abs(leakage),
        "vkr_percent": tidy(leakage.real),
        "hv_tap_pu": tidy(taps[high]),
        "lv_tap_pu": tidy(taps[low]),
        "phases": sorted(PHASE_OF[node] for node in element.nodes[0][: element.phases]),
        "hv_winding": "wye",
        "lv_winding": "wye",
    }
    if element.phases == 3:
        transformer |= _vector_group(element, high, leakage, earthing)
    normal = element.number("normhkva") / kva
    if not math.isclose(normal, _DEFAULT_NORMAL_RATING):
        transformer["derating"] = tidy(normal)
    # OpenDSS draws the no-load current at its second winding.
    core = complex(element.number("%noloadloss"), element.number("%imag")) * kva / 100
    if high == 0:
        percent = 100 * abs(core) / kva
        transformer |= {"iron_loss_kw": core.real, "no_load_current_percent": percent}
    return transformer | {"core_at": "lv"}, core if high == 1 else 0j


def _vector_group(
    element: Element, high: int, leakage: complex, earthing: dict[Node, list[complex]]
) -> Json:
    windings, zero = [], leakage
    kva = element.numbers("kvas")[0]
    for side, kind in enumerate(element.words("conns")):
        neutral = element.buses[side], element.nodes[side][-1]
        if kind == "wye" and neutral[1] != EARTH:
            siemens = sum(earthing.get(neutral, [])) + _own_earthing(element, side)
            turns_kv = element.numbers("kvs")[side] * element.numbers("taps")[side]
            if siemens:
                zero += 100 * 3 / siemens / (1000 * turns_kv**2 / kva)
            else:
                kind = "wye_ungrounded"
        windings.append(kind)
    group: Json = {
        "hv_winding": windings[high],
        "lv_winding": windings[1 - high],
        "shift_deg": _shift_deg(element, high),
    }
    if zero != leakage and "wye_ungrounded" not in windings:
        group |= {"vk0_percent": abs(zero), "vkr0_percent": zero.real}
    return group


def _own_earthing(element: Element, side: int) -> complex:
    """Return the admittance that `Rneut` and `Xneut` put between a star point and earth."""
    row = element.admittance[4 * side + 3]
    siemens = complex(row.sum())
    # With Rneut < 0 there remains only the millionth that keeps a winding from floating.
    rated_siemens = element.numbers("kvas")[0] / (1000 * element.numbers("kvs")[side] ** 2)
    return siemens if abs(siemens) > 1e-5 * rated_siemens else 0j


def _shift_deg(element: Element, high: int) -> int:
    """Return how far the low side lags, read off the admittance between the windings."""
    phasors = np.exp(-2j * np.pi / 3 * np.array(element.nodes[0][:3]))
    transfer = -element.admittance[4:7, 0:3]
    own = element.admittance[0:3, 0:3]
    lag = -np.angle((phasors.conj() @ transfer @ phasors) / (phasors.conj() @ own @ phasors), True)
    return 30 * round(float(lag if high == 0 else -lag) / 30) % 360


def _primary_core(transformer: Json, core_kva: complex, supply: Supply) -> list[Json]:
    """Return the no-load current of a step-up transformer, as shunts at its high side."""
    if not core_kva:
        return []
    bus, phases = transformer["hv_bus"], transformer["phases"]
    turns_kv = transformer["hv_kv"] * transformer["hv_tap_pu"]
    kva = core_kva * (supply.nominal_kv[bus] / turns_kv) ** 2
    name = f"transformer.{transformer['id']}.core"
    if len(phases) == 3:
        connection = "wye" if transformer["hv_winding"] == "wye" else "delta"
        places = [{"id": name, "connection": connection}]
    else:
        places = [{"id": f"{name}.{phase}", "phase": phase} for phase in phases]
    kva /= len(places)
    return [{**at, "bus": bus, "p_kw": tidy(kva.real), "q_kvar": tidy(kva.imag)} for at in places]


def _leak_to_earth(element: Element, transformer: Json, supply: Supply) -> Json:
    """Return the shunt that gives a delta secondary OpenDSS's leak to earth in place of ours.

    Both are about a millionth of the rating, but against the lines' capacitance they decide
    where an unearthed system floats.
    """
    bus = transformer["lv_bus"]
    first = 4 * element.buses.index(bus)
    siemens = element.admittance[first : first + 3, first : first + 3].sum().imag / 3
    theirs_kvar = -1000 * siemens * supply.nominal_kv[bus] ** 2
    turns = transformer["lv_kv"] * transformer["lv_tap_pu"] / supply.nominal_kv[bus]
    ours_kvar = -transformer["rating_kva"] / turns**2 / UNEARTHED_PU
    name = f"transformer.{element.name}.antifloat"
    return {"id": name, "bus": bus, "q_kvar": float(f"{theirs_kvar - ours_kvar:.5g}")}
