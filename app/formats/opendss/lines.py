"""Sources, lines and switches, from the admittance matrices that OpenDSS solves with."""

import math

import numpy as np

from app.formats.opendss.circuit import EARTH, PHASE_OF, SQRT3, Circuit, Element, Json, tidy
from app.formats.opendss.findings import Findings
from app.formats.opendss.supply import DEAD, Supply, is_series, source_kv
from app.grid.arrays import Floats

KM_PER_UNIT = {
    "mi": 1.609344,
    "kft": 0.3048,
    "km": 1.0,
    "m": 1e-3,
    "ft": 3.048e-4,
    "in": 2.54e-5,
    "cm": 1e-5,
    "mm": 1e-6,
}
_DEVICE_KM = 0.001
# A switch is ideal if 1 kA through it drops less than 1e-6 pu.
_IDEAL_OHM_PER_KV = 1e-6 / SQRT3
NEUTRAL_WIRE = (
    "A neutral wire or another conductor beyond nodes 1, 2 and 3 is not supported: {}. "
    "Reduce it out (Kron=yes in a LineCode, Reduce=yes in a LineGeometry)."
)
CHANGES_PHASE = "A conductor must keep its node number from one end to the other: {}."


def sources(circuit: Circuit, supply: Supply, findings: Findings) -> list[Json]:
    found: list[Json] = []
    for source in circuit.of_kind("vsource"):
        if all(not source.conducts(k) for k in range(source.phases)):
            findings.note(DEAD, source.label)
        elif fault := _source_fault(source, circuit.frequency_hz):
            findings.refuse(fault, source.label)
        else:
            found.append(_source(source, supply.nominal_kv[source.buses[0]]))
    return found


def _source_fault(source: Element, frequency_hz: float) -> str | None:
    if source.number("frequency") != frequency_hz:
        return (
            f"The circuit is solved at {frequency_hz:g} Hz, but another frequency is set for {{}}. "
            "Put `Set DefaultBaseFrequency` before `New Circuit`."
        )
    balanced = (
        source.nodes[0] in ([1, 2, 3], [2, 3, 1], [3, 1, 2], [1], [2], [3])
        and set(source.nodes[1]) == {EARTH}
        and source.word("sequence") == "positive"
        and np.allclose(source.admittance, source.admittance.T, rtol=1e-6, atol=0)
        and not any(map(any, source.opened))
    )
    if balanced:
        return None
    return (
        "A source must be earthed, with one phase or three in positive sequence, and with "
        "Z2 equal to Z1: {}."
    )


def _source(source: Element, nominal_kv: float) -> Json:
    ohm = np.linalg.inv(source.admittance[: source.phases, : source.phases])
    mutual = ohm[0, 1] if source.phases == 3 else 0
    positive, zero = ohm[0, 0] - mutual, ohm[0, 0] + 2 * mutual
    return {
        "bus": source.buses[0],
        "voltage_pu": tidy(source.number("pu") * source_kv(source) / nominal_kv),
        "angle_deg": source.number("angle") + 120 * (source.nodes[0][0] - 1),
        "r_ohm": _part(positive.real, abs(zero) + abs(positive)),
        "x_ohm": tidy(positive.imag),
        "r0_ohm": _part(zero.real, abs(zero) + abs(positive)),
        "x0_ohm": tidy(zero.imag),
    }


def _part(value: float, whole: float) -> float:
    return 0.0 if abs(value) < 1e-11 * whole else tidy(value)


def length_km(line: Element) -> float | None:
    """Return a line's length, or None where the files give it no unit."""
    if line.kind != "line" or line.word("units") not in KM_PER_UNIT:
        return None
    return line.number("length") * KM_PER_UNIT[line.word("units")]


def lines_and_switches(
    circuit: Circuit, supply: Supply, findings: Findings
) -> tuple[list[Json], list[Json]]:
    lines: list[Json] = []
    switches: list[Json] = []
    line_names = {line.name for line in circuit.of_kind("line")}
    for element in filter(is_series, circuit.elements):
        conductors = _conductors(element, supply, findings)
        if not conductors:
            continue
        taken = element.kind != "line" and element.name in line_names
        name = element.label.lower() if taken else element.name
        line_names.add(name)
        open_ends = [bus for bus, o in zip(element.buses, element.opened, strict=True) if all(o)]
        if _is_ideal(element, conductors, supply):
            one, other = element.buses
            switches.append({"id": name, "bus": one, "to_bus": other, "closed": not open_ends})
            continue
        lines.append({"id": name, **_line(element, conductors, circuit.frequency_hz, findings)})
        switches += [
            {"id": f"line.{name}.{bus}", "bus": bus, "line": name, "closed": False}
            for bus in open_ends
        ]
    return lines, switches


def _conductors(element: Element, supply: Supply, findings: Findings) -> list[int]:
    """Return the places of the conductors to import."""
    near, far = element.nodes
    if not any(bus in supply.nominal_kv for bus in element.buses):
        findings.note(DEAD, element.label)
        return []
    wires = [k for k in range(len(near)) if (near[k], far[k]) != (EARTH, EARTH)]
    if any(near[k] not in PHASE_OF or far[k] not in PHASE_OF for k in wires):
        findings.refuse(NEUTRAL_WIRE, element.label)
        return []
    if near != far or len({near[k] for k in wires}) < len(wires):
        findings.refuse(CHANGES_PHASE, element.label)
        return []
    if np.linalg.matrix_rank(element.admittance[: len(near), len(near) :]) < len(near):
        findings.refuse("The impedance of {} is infinite. Correct it, or open it.", element.label)
        return []
    open_at_one_end = any(map(all, element.opened))
    kept = [
        k
        for k in wires
        if all((bus, near[k]) in supply.live for bus in element.buses)
        and (open_at_one_end or element.conducts(k))
    ]
    if not kept:
        findings.note(DEAD, element.label)
    elif kept != wires:
        findings.note(
            "Open or dead conductors were left out, with their charging current: {}.", element.label
        )
    return kept


def _is_ideal(element: Element, conductors: list[int], supply: Supply) -> bool:
    if element.kind != "line" or element.word("switch") != "yes" or element.number("normamps") > 0:
        return False
    phases = {element.nodes[0][k] for k in conductors}
    siemens = np.abs(np.diag(element.admittance)[conductors]).min()
    return all(supply.phases(bus) == phases for bus in element.buses) and bool(
        1 / siemens < _IDEAL_OHM_PER_KV * supply.nominal_kv[element.buses[0]]
    )


def _line(element: Element, conductors: list[int], frequency_hz: float, findings: Findings) -> Json:
    nodes = element.nodes[0]
    count = len(nodes)
    series = -element.admittance[:count, count:]
    half_shunt = element.admittance[:count, :count] - series
    # Inverting with the earthed conductors left out is their Kron reduction.
    wires = [k for k in range(count) if nodes[k] != EARTH]
    kept = np.ix_(*[[wires.index(k) for k in conductors]] * 2)
    ohm = np.linalg.inv(series[np.ix_(wires, wires)])[kept]
    siemens = 2 * half_shunt.imag[np.ix_(conductors, conductors)]
    km = _length_km(element, findings)
    to_nf = 1e9 / (2 * math.pi * frequency_hz)
    line: Json = {
        "from_bus": element.buses[0],
        "to_bus": element.buses[1],
        "length_km": tidy(km),
        "phases": [PHASE_OF[nodes[k]] for k in conductors],
        "r_matrix_ohm_per_km": _matrix(ohm.real / km, 1e-12 * np.abs(ohm).max() / km),
        "x_matrix_ohm_per_km": _matrix(ohm.imag / km, 1e-12 * np.abs(ohm).max() / km),
        "c_matrix_nf_per_km": _matrix(
            siemens * to_nf / km, 1e-14 * np.abs(series).max() * to_nf / km
        ),
    }
    if element.kind == "line" and element.number("normamps") > 0:
        line["max_current_a"] = element.number("normamps")
    elif element.kind == "line":
        findings.note(
            "No current limit applies to lines whose NormAmps the files do not state "
            "(OpenDSS would assume 400 A): {}.",
            element.name,
        )
    return line


def _length_km(element: Element, findings: Findings) -> float:
    if km := length_km(element):
        return km
    if element.kind != "line" or element.word("switch") == "yes":
        return _DEVICE_KM
    findings.note(
        "Lengths with no unit were taken as km, which changes no impedance, only the distances "
        "between inverters: {}.",
        element.label,
    )
    return element.number("length")


def _matrix(values: Floats, noise: float) -> list[list[float]]:
    symmetric = (values + values.T) / 2
    symmetric[np.abs(symmetric) < noise] = 0
    return [[tidy(value) for value in row] for row in symmetric.tolist()]
