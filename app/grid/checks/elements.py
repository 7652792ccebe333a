"""What can be wrong with one element of a feeder, given the feeder around it."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise, permutations

import numpy as np

from app.grid.bulk import alike
from app.grid.feeder.document import (
    PHASES,
    Bus,
    Device,
    Inverter,
    Line,
    Load,
    Shunt,
    Source,
    Switch,
    Transformer,
)
from app.grid.feeder.terminals import EARTH, is_live
from app.grid.feeder.windings import Earth, MultiwindingTransformer
from app.grid.network.branches.multiwinding import leakage_pu
from app.grid.network.branches.two_ports import (
    line_form,
    line_impedances_ohm_per_km,
    source_impedance_ohm,
)

# The field at fault (or None for the whole element), and the rest of a sentence about the element.
Complaint = tuple[str | None, str]

# A winding this far from its bus's voltage is on the wrong bus, or in the wrong unit.
WINDING_MISMATCH = 1.5
_MATRICES = ("r_matrix_ohm_per_km", "x_matrix_ohm_per_km", "c_matrix_nf_per_km")
_SEQUENCE_IMPEDANCES = ("r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km")


def bus_complaints(bus: Bus, v_min_pu: float | None, v_max_pu: float | None) -> Iterator[Complaint]:
    for one, other in (("x_m", "y_m"), ("latitude", "longitude")):
        if (getattr(bus, one) is None) != (getattr(bus, other) is None):
            yield None, f"has only one of {one} and {other}. Give both, or neither"
    if bus.x_m is not None and bus.latitude is not None:
        yield None, "has both x_m and latitude. Give its position in one way"
    low, high = bus.v_min_pu or v_min_pu, bus.v_max_pu or v_max_pu
    if (bus.v_min_pu or bus.v_max_pu) and low and high and low >= high:
        field = "v_min_pu" if bus.v_min_pu else "v_max_pu"
        yield field, f"has v_min_pu {low:g}, which is not below its v_max_pu {high:g}"


def source_complaints(source: Source, unbalanced: bool) -> Iterator[Complaint]:
    positive = bool(source.r_ohm or source.x_ohm)
    zero = bool(
        (source.r_ohm if source.r0_ohm is None else source.r0_ohm)
        or (source.x_ohm if source.x0_ohm is None else source.x0_ohm)
    )
    if unbalanced and positive != zero:
        yield None, "has an impedance in only one of the two sequences. Give both, or neither"
    elif source.phases:
        yield from _source_phase_complaints(source)
    if source.star_point and is_live(source.star_point):
        yield "star_point", f"has its star point at {source.star_point}, which is not a neutral"
    export_kw, import_kw = source.max_export_kw, source.max_import_kw
    if export_kw is not None and import_kw is not None and export_kw + import_kw < 0:
        both = f"max_export_kw {export_kw:g} and max_import_kw {import_kw:g}"
        yield "max_export_kw", f"has {both}, which no power can meet together"


def _source_phase_complaints(source: Source) -> Iterator[Complaint]:
    phases = source.phases or []
    names = [phase.phase for phase in phases]
    if len(set(names)) < len(names):
        yield "phases", "lists a phase twice"
    if not all(map(is_live, names)):
        yield "phases", "lists a neutral or earth as a phase. Give that as its star_point"
    mean_pu = sum(phase.voltage_pu for phase in phases) / len(phases)
    if abs(source.voltage_pu - mean_pu) > 1e-6:
        found = f"has voltage_pu {source.voltage_pu:g}, but the mean of its phases is {mean_pu:.7g}"
        yield "voltage_pu", f"{found}. Leave it out"
    ohm = source_impedance_ohm(source, 3)
    if ohm.any() and not np.diag(ohm).all():
        yield "phases", "has an impedance on only some of its phases. Give it on all, or on none"


def _phase_complaints(element: Line | Transformer) -> Iterator[Complaint]:
    # Two conductors may meet at one end, where they are told apart at the other.
    names = [name for name in element.phases or () if name != EARTH]
    if len(set(names)) < len(names) and not (isinstance(element, Line) and element.to_phases):
        yield "phases", "lists a phase twice"


def _conductor_complaints(line: Line, by_matrix: bool) -> Iterator[Complaint]:
    near = line.phases or PHASES
    far = line.to_phases or near
    if len(far) != len(near):
        yield "to_phases", f"has {len(near)} phase(s), but {len(far)} to_phases"
        return
    for one, other in zip(near, far, strict=True):
        if is_live(one) != is_live(other):
            yield "to_phases", f"joins {one} to {other}, which is a short circuit"
        elif one == other and line.from_bus == line.to_bus and line.to_phases:
            yield "to_phases", f"has both ends of a conductor at {one} of bus {line.to_bus}"
    if not by_matrix and not all(map(is_live, near)):
        yield "phases", "has a neutral, so it needs phase matrices with a row for each conductor"


def voltage_level_complaints(
    one: str, other: str, nominal_kv: Mapping[str, float]
) -> Iterator[Complaint]:
    """Check the two buses that a line or a switch joins."""
    levels = nominal_kv.get(one), nominal_kv.get(other)
    if levels[0] and levels[1] and abs(levels[0] - levels[1]) > 1e-6 * levels[1]:
        joined = f"bus {one} at {levels[0]:g} kV to bus {other} at {levels[1]:g} kV"
        yield None, f"joins {joined}. Only a transformer can join two voltage levels"


def line_complaints(lines: Sequence[Line], unbalanced: bool) -> list[list[Complaint]]:
    """Return each line's complaints."""
    found = [list(_form_complaints(line, unbalanced)) for line in lines]
    forms = (None if own else line_form(line) for line, own in zip(lines, found, strict=True))
    well_formed = [places for places in alike(forms) if not found[places[0]]]
    for line, own in zip(lines, found, strict=True):
        if line.max_loading_percent and not line.max_current_a:
            lacks = "has a loading limit, but no max_current_a that it is a share of"
            own.append(("max_loading_percent", lacks))
    for places in well_formed:
        for row, complaint in _impedance_complaints([lines[at] for at in places], unbalanced):
            found[places[row]].append(complaint)
    return found


def _form_complaints(line: Line, unbalanced: bool) -> Iterator[Complaint]:
    by_matrix = line.r_matrix_ohm_per_km is not None or line.x_matrix_ohm_per_km is not None
    yield from _phase_complaints(line)
    yield from _conductor_complaints(line, by_matrix)
    yield from _matrix_complaints(line) if by_matrix else _sequence_complaints(line, unbalanced)


def _sequence_complaints(line: Line, unbalanced: bool) -> Iterator[Complaint]:
    for field in _SEQUENCE_IMPEDANCES[:2]:
        if getattr(line, field) is None:
            yield field, f"has no {field}"
    if unbalanced and (line.r0_ohm_per_km is None or line.x0_ohm_per_km is None):
        need = "r0_ohm_per_km and x0_ohm_per_km, or phase matrices"
        yield "r0_ohm_per_km", f"needs {need}, because this feeder has per-phase elements"
    if line.c_matrix_nf_per_km is not None:
        yield _MATRICES[2], "has a capacitance matrix, but no resistance and reactance matrices"


def _matrix_complaints(line: Line) -> Iterator[Complaint]:
    size = len(line.phases or PHASES)
    for field in _MATRICES:
        matrix = getattr(line, field)
        if matrix is None:
            if field != _MATRICES[2]:
                yield field, f"has one impedance matrix, but no {field}"
        elif len(matrix) != size or any(len(row) != size for row in matrix):
            yield field, f"has {size} phase(s), so {field} must be {size} by {size}"
        elif any(
            abs(matrix[j][k] - matrix[k][j]) > 1e-6 * abs(matrix[k][j])
            for j, k in permutations(range(size), 2)
        ):
            yield field, f"has a {field} that is not symmetric"
    doubled = [field for field in _SEQUENCE_IMPEDANCES if getattr(line, field) is not None]
    if line.c_matrix_nf_per_km is not None:
        doubled += [field for field in ("c_nf_per_km", "c0_nf_per_km") if getattr(line, field)]
    if doubled:
        yield doubled[0], f"has both phase matrices and {', '.join(doubled)}. Give one form"


def _impedance_complaints(lines: list[Line], unbalanced: bool) -> Iterator[tuple[int, Complaint]]:
    """Check lines of one form. Each complaint comes with its line's place among them."""
    per_phase = unbalanced or lines[0].r_matrix_ohm_per_km is not None
    impedance = line_impedances_ohm_per_km(lines, 3 if per_phase else 1)
    largest = np.abs(impedance).max(axis=(1, 2))
    singular = per_phase & (np.linalg.cond(impedance) > 1e9)
    generating = per_phase & (np.linalg.eigvalsh(impedance.real)[:, 0] < -1e-9 * largest)
    for row in np.flatnonzero((largest == 0) | singular | generating).tolist():
        if not largest[row]:
            yield row, (None, "has zero impedance. Join its buses with a closed switch instead")
        elif singular[row]:
            yield row, (None, "has zero impedance in one sequence: its phase matrix is singular")
        else:
            found = "has a resistance matrix that would generate power. Check its entries"
            yield row, (_MATRICES[0], found)


def transformer_complaints(
    transformer: Transformer, nominal_kv: Mapping[str, float], unbalanced: bool
) -> Iterator[Complaint]:
    yield from _phase_complaints(transformer)
    if transformer.vkr_percent > transformer.vk_percent:
        yield "vkr_percent", "has a vkr_percent above its vk_percent, of which it is a part"
    if (transformer.vkr0_percent or 0) > (transformer.vk0_percent or transformer.vk_percent):
        yield "vkr0_percent", "has a vkr0_percent above its vk0_percent, of which it is a part"
    sides = (
        ("hv", transformer.hv_bus, transformer.hv_kv, transformer.hv_winding),
        ("lv", transformer.lv_bus, transformer.lv_kv, transformer.lv_winding),
    )
    partial = len(transformer.phases or PHASES) < 3
    for side, bus, rated_kv, winding in sides:
        bus_kv = nominal_kv.get(bus, rated_kv)
        if not bus_kv / WINDING_MISMATCH < rated_kv < bus_kv * WINDING_MISMATCH:
            found = f"has {side}_kv {rated_kv:g}, but bus {bus} is at {bus_kv:g} kV"
            yield f"{side}_kv", f"{found}. Are its sides swapped, or is it not line to line?"
        if partial and winding not in (None, "wye"):
            yield f"{side}_winding", "has fewer than three phases, so both windings must be wye"
        if unbalanced and not partial and winding is None:
            yield f"{side}_winding", f"needs {side}_winding: this feeder has per-phase elements"
    if partial and transformer.shift_deg % 180:
        yield "shift_deg", "has fewer than three phases, so it cannot shift them"


def multiwinding_complaints(unit: MultiwindingTransformer) -> Iterator[Complaint]:
    count = len(unit.windings)
    if len({len(winding.between) for winding in unit.windings}) > 1:
        yield "windings", "has windings with different numbers of coils. Each needs one a phase"
    for number, winding in enumerate(unit.windings, 1):
        if winding.end_bus in (None, winding.bus):
            for _, complaint in _pair_complaints(winding.between, needs_live=False):
                yield "windings", f"has a winding {number} that {complaint}"
    if len(unit.x_percent) != (pairs := count * (count - 1) // 2):
        yield "x_percent", f"has {count} windings, so x_percent must list {pairs} value(s)"
    else:
        r_percent = tuple(winding.r_percent for winding in unit.windings)
        yield from _leakage_complaints(r_percent, tuple(unit.x_percent))


@lru_cache
def _leakage_complaints(
    r_percent: tuple[float, ...], x_percent: tuple[float, ...]
) -> list[Complaint]:
    if not (leakage := leakage_pu(r_percent, x_percent)).any() or np.linalg.cond(leakage) > 1e12:
        return [("x_percent", "has windings with zero impedance between them")]
    if np.linalg.eigvalsh(leakage.real)[0] < -1e-12:
        return [(None, "has resistances with which it would generate power. Check each r_percent")]
    return []


def earth_complaints(earth: Earth) -> Iterator[Complaint]:
    if is_live(earth.terminal) or earth.terminal == EARTH:
        yield "terminal", f"is at terminal {earth.terminal}. Only a neutral, such as n, is earthed"


def _pair_complaints(pairs: list[list[str]], needs_live: bool) -> Iterator[Complaint]:
    for one, other in pairs:
        if one == other:
            yield "between", f"is between {one} and itself"
        elif needs_live and not (is_live(one) or is_live(other)):
            yield "between", f"is between {one} and {other}, of which neither is live"


def switch_complaints(switch: Switch) -> Iterator[Complaint]:
    if [switch.to_bus, switch.line, switch.transformer].count(None) != 2:
        yield None, "needs exactly one of to_bus, line and transformer"


def device_complaints(device: Device) -> Iterator[Complaint]:
    if device.connection == "delta" and device.phase in PHASES:
        yield "phase", "is connected in delta, so its phase must be a pair, such as ab"
    if device.between and (device.phase or device.connection == "delta"):
        yield "between", "has between as well as a phase or a connection. Give one form"
    yield from _pair_complaints(device.between or [], needs_live=not isinstance(device, Shunt))
    if isinstance(device, Load):
        if device.exponents and (device.zip or device.zip_reactive):
            yield "exponents", "has both exponents and ZIP shares. Give one form"
        if (band := device.band) and not band.v_low_pu <= band.v_min_pu <= band.v_max_pu:
            yield "band", "has a band out of order: it needs v_low_pu ≤ v_min_pu ≤ v_max_pu"
        for field, shares in (("zip", device.zip), ("zip_reactive", device.zip_reactive)):
            total = 1.0 if shares is None else shares.impedance + shares.current + shares.power
            if abs(total - 1) > 1e-6:
                yield field, f"has {field} shares that sum to {total:.7g}. They must sum to 1"
    if isinstance(device, Inverter):
        yield from _stated_limit_complaints(device)


def _stated_limit_complaints(inverter: Inverter) -> Iterator[Complaint]:
    if inverter.min_output_kw > inverter.rating_kva:
        least = f"min_output_kw {inverter.min_output_kw:g}"
        yield "min_output_kw", f"has {least}, above its rating_kva {inverter.rating_kva:g}"
    field, points = "reactive_capability", inverter.reactive_capability or []
    if any(one[0] >= other[0] for one, other in pairwise(points)):
        yield field, f"has a {field} whose outputs do not rise from each point to the next"
    for p_kw, least_kvar, most_kvar in points:
        if not least_kvar <= 0 <= most_kvar:
            found = f"has a {field} from {least_kvar:g} to {most_kvar:g} kvar at {p_kw:g} kW"
            yield field, f"{found}. Each point needs least ≤ 0 ≤ most, where negative absorbs"
            break
