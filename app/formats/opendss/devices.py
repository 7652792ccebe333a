"""Loads, inverters, storage and shunts."""

import math
from itertools import combinations

import numpy as np

from app.formats.opendss.circuit import EARTH, PHASE_OF, SQRT3, Circuit, Element, Json, tidy
from app.formats.opendss.findings import Findings
from app.formats.opendss.supply import DEAD, Supply, is_series
from app.formats.opendss.transformers import is_earthing

Leg = tuple[int, int]
"""The two nodes that one phase of a device is between."""
Shares = tuple[float, float, float]
"""Of constant impedance, current and power."""

_IMPEDANCE, _CURRENT, _POWER = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
_MODELS: dict[int, tuple[Shares, Shares]] = {
    1: (_POWER, _POWER),
    2: (_IMPEDANCE, _IMPEDANCE),
    3: (_POWER, _IMPEDANCE),
    5: (_CURRENT, _CURRENT),
    6: (_POWER, _POWER),
    7: (_POWER, _IMPEDANCE),
}
_EXPONENTIAL, _FIXED_REACTIVE = 4, (6, 7)
_PLACES = {(0, 1): "a", (0, 2): "b", (0, 3): "c", (1, 2): "ab", (2, 3): "bc", (1, 3): "ca"}


def _legs(element: Element) -> list[Leg]:
    nodes = element.nodes[0]
    if element.word("conn") == "delta":
        return [(nodes[k], nodes[(k + 1) % len(nodes)]) for k in range(element.phases)]
    return [(node, nodes[-1]) for node in nodes[: element.phases]]


def _place(leg: Leg) -> str | None:
    return _PLACES.get((min(leg), max(leg)))


def _connections(element: Element, supply: Supply, findings: Findings) -> list[tuple[Json, float]]:
    """Return where the element's parts connect, each with its share of the element's power."""
    bus, legs = element.buses[0], _legs(element)
    live = supply.phases(bus)
    if not live.intersection(element.nodes[0]) or all(element.opened[0]):
        findings.note(DEAD, element.label)
        return []
    if not all(map(_place, legs)):
        findings.refuse(
            "Each phase must be between two of nodes 1, 2, 3 and earth, with no neutral node of "
            "its own: {}.",
            element.label,
        )
        return []
    kept = [leg for leg in legs if set(leg) <= live | {EARTH}]
    if any(element.opened[0]) or any(EARTH not in leg for leg in legs if leg not in kept):
        findings.refuse("A device with an open or dead phase is not supported: {}.", element.label)
        return []
    if kept != legs:
        findings.note("Phases that no source reaches were left out of {}.", element.label)
    places = [str(_place(leg)) for leg in kept]
    return [
        ({"bus": bus, **part}, count / len(legs))
        for part, count in _grouped(element, element.name, places, findings)
    ]


def _grouped(
    element: Element, name: str, places: list[str], findings: Findings
) -> list[tuple[Json, int]]:
    """Return equal legs as one device where the feeder has a form for that, or else one by one."""
    if sorted(places) == ["a", "b", "c"]:
        return [({"id": name}, 3)]
    if sorted(places) == ["ab", "bc", "ca"]:
        return [({"id": name, "connection": "delta"}, 3)]
    distinct = list(dict.fromkeys(places))
    if len(distinct) == 1:
        return [({"id": name, "phase": places[0]}, len(places))]
    findings.note("Split by phase, with ids such as NAME.a: {}.", element.label)
    return [({"id": f"{name}.{at}", "phase": at}, places.count(at)) for at in distinct]


def _unique(parts: list[Json], element: Element, taken: set[str]) -> list[Json]:
    """Put the class before the ids that an element of another class has taken."""
    for part in parts:
        if part["id"] in taken:
            part["id"] = f"{element.kind}.{part['id']}"
        taken.add(part["id"])
    return parts


def _leg_kv(place: Json, supply: Supply) -> float:
    between_phases = len(place.get("phase", "")) == 2 or place.get("connection") == "delta"
    return supply.nominal_kv[place["bus"]] / (1 if between_phases else SQRT3)


def loads(circuit: Circuit, supply: Supply, findings: Findings) -> list[Json]:
    found: list[Json] = []
    taken: set[str] = set()
    for load in circuit.of_kind("load"):
        parts = [
            _load(load, place, share, supply, findings)
            for place, share in _connections(load, supply, findings)
        ]
        if parts:
            _note_band(load, circuit, findings)
        found += _unique(parts, load, taken)
    for storage in circuit.of_kind("storage"):
        kw, kvar = storage.results["kw"], storage.results["kvar"]
        parts = [
            {**place, "p_kw": round(kw * share, 4), "q_kvar": round(kvar * share, 4), "fixed": True}
            for place, share in _connections(storage, supply, findings)
        ]
        if parts:
            findings.note("Storage is a fixed load at its solved power: {}.", storage.label)
        found += _unique(parts, storage, taken)
    return found


def _rated_leg_kv(load: Element) -> float:
    return load.number("kv") / (
        SQRT3 if load.word("conn") == "wye" and load.phases in (2, 3) else 1
    )


def _load(load: Element, place: Json, share: float, supply: Supply, findings: Findings) -> Json:
    # The admittance holds the power after every multiplier: LoadMult, growth, allocation.
    siemens = -load.admittance[0, 1 if load.word("conn") == "delta" else -1]
    kva = 1000 * load.phases * siemens.conjugate() * _rated_leg_kv(load) ** 2
    kvar = load.number("kvar") if load.number("model") in _FIXED_REACTIVE else kva.imag
    active, reactive = _zip_shares(load, findings)
    part = {
        **place,
        "p_kw": tidy(kva.real * share * sum(active)),
        "q_kvar": tidy(kvar * share * sum(reactive)),
    }
    if load.word("status") == "fixed":
        part["fixed"] = True
    if (active, reactive) != (_POWER, _POWER):
        part["zip"] = _zip(active)
        if reactive != active:
            part["zip_reactive"] = _zip(reactive)
        part["rated_voltage_pu"] = tidy(_rated_leg_kv(load) / _leg_kv(place, supply))
        if part["rated_voltage_pu"] > 2:
            findings.refuse("The kV of {} is over twice its bus's. Correct it.", load.label)
    return part


def _zip_shares(load: Element, findings: Findings) -> tuple[Shares, Shares]:
    model = int(load.number("model"))
    if model in _MODELS:
        return _MODELS[model]
    if model == _EXPONENTIAL:
        exponents = load.number("cvrwatts"), load.number("cvrvars")
        if not set(exponents) <= {0, 1, 2}:
            findings.note(
                "Exponential loads (model 4) became the ZIP shares with the same slope and "
                "curvature at rated voltage: {}.",
                load.label,
            )
        active, reactive = (
            (n * (n - 1) / 2, n * (2 - n), (n - 1) * (n - 2) / 2) for n in exponents
        )
        return active, reactive
    z, i, p, z_reactive, i_reactive, p_reactive, cut_off_pu = load.numbers("zipv")
    if cut_off_pu > 0:
        findings.note("The cut-off voltage of ZIPV is not modelled: {}.", load.label)
    return (z, i, p), (z_reactive, i_reactive, p_reactive)


def _zip(shares: Shares) -> Json:
    total = sum(shares)
    impedance, current, power = (tidy(s / total) for s in shares) if total else _POWER
    return {"impedance": impedance, "current": current, "power": power}


def _note_band(load: Element, circuit: Circuit, findings: Findings) -> None:
    findings.note(
        "Loads keep their model at every voltage, while OpenDSS makes a load a constant impedance "
        "outside its Vminpu to Vmaxpu band."
    )
    for leg in _legs(load):
        one, other = (circuit.solved_volts.get((load.buses[0], node), 0j) for node in leg)
        v_pu = abs(one - other) / (1000 * _rated_leg_kv(load))
        if load.number("model") != 2 and not load.number("vminpu") <= v_pu <= load.number("vmaxpu"):
            findings.note("In the file's own solution these are outside that band: {}.", load.label)


def inverters(circuit: Circuit, supply: Supply, findings: Findings) -> list[Json]:
    found: list[Json] = []
    taken: set[str] = set()
    for element in circuit.of_kind("pvsystem") + circuit.of_kind("generator"):
        connections = _connections(element, supply, findings)
        if not connections:
            continue
        if not element.number("kva"):
            findings.note("Left out because they are rated 0 kVA: {}.", element.label)
            continue
        if element.kind == "pvsystem":
            peak_kw, power_factor = _pv_system(element, findings)
        else:
            peak_kw, power_factor = _generator_kw(element, circuit, findings), 0.0
        if abs(element.number("kvar")) > 1e-9 or element.properties.get("model") == "3":
            findings.note(
                "An inverter runs at unity power factor unless it is selected, so the reactive "
                "power that the files give these is not kept: {}.",
                element.label,
            )
        parts = [
            {
                **place,
                "peak_kw": tidy(peak_kw * share),
                "rating_kva": tidy(element.number("kva") * share),
                "min_power_factor": power_factor,
            }
            for place, share in connections
        ]
        found += _unique(parts, element, taken)
    return found


def _pv_system(pv: Element, findings: Findings) -> tuple[float, float]:
    """Return the available power in kW, and the lowest power factor."""
    rating_kva = pv.number("kva")
    peak_kw = min(
        pv.results["PanelkW"] * pv.results["Efficiency"],
        pv.number("pmpp") * pv.number("%pmpp") / 100,
        rating_kva,
    )
    if not math.isclose(peak_kw, pv.number("pmpp")):
        findings.note(
            "peak_kw is the output at the file's irradiance, temperature, efficiency and limits, "
            "which is not Pmpp for {}.",
            pv.label,
        )
    most_kvar = min(pv.number("kvarmax"), pv.number("kvarmaxabs"))
    if most_kvar >= rating_kva or not peak_kw:
        findings.note("The files set no lowest power factor, so it is 0 for {}.", pv.label)
        return peak_kw, 0.0
    findings.note("kvarMax became the power factor that reaches it at peak_kw: {}.", pv.label)
    return peak_kw, tidy(peak_kw / math.hypot(peak_kw, most_kvar))


def _generator_kw(generator: Element, circuit: Circuit, findings: Findings) -> float:
    findings.note("Generators became inverters, which follow the PV forecast: {}.", generator.label)
    findings.note("The files set no lowest power factor, so it is 0 for {}.", generator.label)
    multiplier = 1.0 if generator.word("status") == "fixed" else circuit.generation_multiplier
    return generator.number("kw") * multiplier


def shunts(circuit: Circuit, supply: Supply, findings: Findings) -> list[Json]:
    found: list[Json] = []
    taken: set[str] = set()
    for element in circuit.of_kind("capacitor", "reactor"):
        if not is_series(element) and not is_earthing(element):
            found += _unique(_shunt(element, supply, findings), element, taken)
    return found


def _shunt(element: Element, supply: Supply, findings: Findings) -> list[Json]:
    bus = element.buses[0]
    if bus not in supply.nominal_kv:
        findings.note(DEAD, element.label)
        return []
    siemens = _leg_admittances(element, supply)
    if siemens is None:
        findings.refuse(
            "A star point may be connected only to earth, or to nothing: {}.", element.label
        )
        return []
    if not siemens:
        findings.note("Left out because the file's solution has them off: {}.", element.label)
        return []
    values = list(siemens.values())
    if np.allclose(values, values[0], rtol=1e-9, atol=0):
        places = [part for part, _ in _grouped(element, element.name, list(siemens), findings)]
    else:
        places = [{"id": f"{element.name}.{at}", "phase": at} for at in siemens]
    parts = []
    for place in places:
        part = {**place, "bus": bus}
        total = siemens[place["phase"]] if "phase" in place else sum(values)
        kva = 1000 * total.conjugate() * _leg_kv(part, supply) ** 2
        p_kw = tidy(kva.real) if abs(kva.real) > 1e-9 * abs(kva) else 0.0
        parts.append({**part, "p_kw": p_kw, "q_kvar": tidy(kva.imag)})
    return parts


def _leg_admittances(element: Element, supply: Supply) -> dict[str, complex] | None:
    """Return the admittances from phase to earth and between phases that act as this shunt."""
    bus = element.buses[0]
    terminals = zip(element.buses, element.nodes, element.opened, strict=True)
    # An open conductor ends at a node of its own.
    ends = [
        ("", 4 + 10 * side + k) if opened[k : k + 1] == [True] else (at, node)
        for side, (at, nodes, opened) in enumerate(terminals)
        for k, node in enumerate(nodes)
    ]
    live = sorted({end for end in ends if end[0] == bus and end[1] in supply.phases(bus)})
    floating = sorted({end for end in ends if end not in live and end[1] != EARTH})
    if any(supply.users[end] > 1 for end in floating if end[0] != bus or end[1] not in PHASE_OF):
        return None
    incidence = np.array([[end == node for node in live + floating] for end in ends], dtype=float)
    nodal = incidence.T @ element.admittance @ incidence
    count = len(live)
    coupling = nodal[:count, count:]
    reduced = nodal[:count, :count] - coupling @ np.linalg.pinv(nodal[count:, count:]) @ coupling.T
    legs = {(EARTH, node): reduced[k].sum() for k, (_, node) in enumerate(live)}
    legs |= {(live[j][1], live[k][1]): -reduced[j, k] for j, k in combinations(range(count), 2)}
    # OpenDSS adds a millionth to some diagonals, to keep them from floating.
    noise = 1e-5 * np.abs(element.admittance).max()
    return {_PLACES[leg]: complex(value) for leg, value in legs.items() if abs(value) > noise}
