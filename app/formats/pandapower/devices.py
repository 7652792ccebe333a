"""Loads, generators, storage and shunts."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from app.formats.pandapower.connections import Connections, bus_id
from app.formats.pandapower.network_file import Item, NetworkFile, Record

# What EN 50549-1 asks of a generating plant; pandapower has no such column.
DEFAULT_POWER_FACTOR = 0.9
# An inverter needs some rating, even where the file gives it neither that nor an output.
_TOKEN_RATING_KVA = 0.001
_PV_TYPES = ("", "wye", "delta", "sgen")


@dataclass(frozen=True)
class Part:
    """What an element has on one phase, or on all three, before `scaling`."""

    place: Item
    kva: complex
    share: float = 1.0
    """Of the element's rating."""


@dataclass
class Devices:
    net: NetworkFile
    connections: Connections
    loads: list[Item] = field(default_factory=list)
    inverters: list[Item] = field(default_factory=list)
    shunts: list[Item] = field(default_factory=list)

    @property
    def unbalanced(self) -> bool:
        return any("phase" in device for device in (*self.loads, *self.inverters))

    def read(self) -> None:
        readers = {
            "load": self._add_load,
            "asymmetric_load": self._add_load,
            "sgen": self._add_generator,
            "asymmetric_sgen": self._add_generator,
            "storage": self._add_storage,
            "motor": self._add_motor,
            "ward": self._add_ward,
            "shunt": self._add_shunt,
        }
        live = [pair for table in readers for pair in self.connections.devices(table)]
        for device, bus in live:
            readers[device.table](device, bus)
        if not self.unbalanced:
            self._note_mixed_buses()
            return
        for device, _ in live:
            if device.table != "shunt" and device.text("type") not in ("wye", "delta"):
                device.note(
                    "These are kept, although runpp_3ph skips whatever is not a load or an sgen "
                    "with the `type` wye or delta: {}."
                )
        for load in self.loads:
            if "zip" in load:
                self.net.findings.note("Unlike in runpp_3ph, {} keep their ZIP shares.", load["id"])

    def _add_load(self, load: Record, bus: int) -> None:
        scaling = load.number("scaling", 1)
        for part in _parts(load, bus):
            self.loads.append(part.place | _powers(part.kva * scaling) | self._zip(load))

    def _zip(self, load: Record) -> Item:
        if not self.net.options.flag("voltage_depend_loads", True):
            return {}
        shares = {}
        for key, of in (("zip", "p"), ("zip_reactive", "q")):
            # In older versions, one pair of shares serves both powers.
            infix = f"_{of}" if f"const_z_{of}_percent" in load.cells else ""
            z, i = ((load.optional(f"const_{kind}{infix}_percent") or 0) / 100 for kind in "zi")
            shares[key] = {"impedance": z, "current": i, "power": 1 - z - i}
        if shares["zip"] != shares["zip_reactive"]:
            return shares
        return (
            {"zip": shares["zip"]} if shares["zip"]["impedance"] or shares["zip"]["current"] else {}
        )

    def _add_generator(self, sgen: Record, bus: int) -> None:
        scaling = sgen.number("scaling", 1)
        kind = sgen.text("type").lower()
        if kind not in _PV_TYPES and "pv" not in kind and "solar" not in kind:
            sgen.note(
                "By their `type` these are not PV, but they became inverters like the rest: {}."
            )
        if scaling == 0:
            sgen.note(
                "With `scaling` 0, these have a `peak_kw` of 0, so a `profile` leaves them idle. "
                "Forecast them in kW, or set `scaling`: {}."
            )
        for part in _parts(sgen, bus):
            output = part.kva * scaling
            peak_kw = max(output.real, 0.0)
            rating_kva = _rating_kva(sgen, part, max(part.kva.real, peak_kw))
            factor = _min_power_factor(sgen, rating_kva)
            limits = {"peak_kw": peak_kw, "rating_kva": rating_kva, "min_power_factor": factor}
            self.inverters.append(part.place | limits)
            if rest := peak_kw - output:
                sgen.note(
                    "An inverter idles at unity power factor, so the reactive or negative power "
                    "of {} is kept as a fixed load, whose id ends in `-fixed`."
                )
                beside = {"id": f"{part.place['id']}-fixed", "name": None, "fixed": True}
                self.loads.append(part.place | beside | _powers(rest))

    def _add_storage(self, storage: Record, bus: int) -> None:
        storage.note("Storage is held at the power that the file gives it, as a fixed load: {}.")
        kva = _kva(storage, "p_mw", "q_mvar") * storage.number("scaling", 1)
        self.loads.append(_place(storage, bus) | _powers(kva) | {"fixed": True})

    def _add_motor(self, motor: Record, bus: int) -> None:
        shaft_kw = 10 * motor.number("pn_mech_mw") * motor.number("loading_percent", 100)
        p_kw = (
            100 * shaft_kw * motor.number("scaling", 1) / motor.positive("efficiency_percent", 100)
        )
        factor = motor.positive("cos_phi")
        if factor > 1:
            motor.refuse(f"has `cos_phi` {factor:g}, which must be at most 1.", "cos_phi")
        q_kvar = abs(p_kw) * math.tan(math.acos(min(factor, 1)))
        self.loads.append(_place(motor, bus) | _powers(complex(p_kw, q_kvar)))

    def _add_ward(self, ward: Record, bus: int) -> None:
        constant = _powers(_kva(ward, "ps_mw", "qs_mvar"))
        self.loads.append(_place(ward, bus) | constant | {"fixed": True})
        self._add_admittance(ward, bus, _kva(ward, "pz_mw", "qz_mvar"))

    def _add_shunt(self, shunt: Record, bus: int) -> None:
        step = shunt.number("step", 1)
        if shunt.flag("step_dependency_table"):
            key = (shunt.number("id_characteristic_table"), step)
            rows = self.net.table("shunt_characteristic_table")
            rows = [r for r in rows if (r.optional("id_characteristic"), r.optional("step")) == key]
            if not rows:
                shunt.refuse(
                    f"is at step {step:g}, for which `shunt_characteristic_table` has no row."
                )
                return
            kva = _kva(rows[0], "p_mw", "q_mvar")
        else:
            kva = _kva(shunt, "p_mw", "q_mvar") * step
        nominal_kv = self.connections.nominal_kv(bus)
        rated_kv = nominal_kv if shunt.optional("vn_kv") is None else shunt.positive("vn_kv")
        self._add_admittance(shunt, bus, kva * (nominal_kv / rated_kv) ** 2)

    def _add_admittance(self, element: Record, bus: int, kva: complex) -> None:
        item = _place(element, bus) | _powers(kva)
        if kva.real >= 0:
            self.shunts.append(item)
        else:
            # A reduced network may leave a negative conductance, which only a load can hold.
            self.loads.append(
                item | {"id": f"{element.id}-z", "zip": {"impedance": 1.0}, "fixed": True}
            )

    def _note_mixed_buses(self) -> None:
        kinds = defaultdict(set)
        for device in (*self.loads, *self.inverters):
            if not device["id"].endswith("-z"):
                kinds[device["bus"]].add(str((device.get("zip"), device.get("zip_reactive"))))
        for bus in (bus for bus, found in kinds.items() if len(found) > 1):
            self.net.findings.note(
                "Each load keeps its own ZIP shares. pandapower applies their mean to all that is "
                "at a bus, generation too, so its power flow differs at {}.",
                bus,
            )


def _place(device: Record, bus: int) -> Item:
    return device.identity | {"bus": bus_id(bus)}


def _kva(record: Record, active: str, reactive: str) -> complex:
    return 1000 * complex(record.number(active), record.number(reactive, 0))


def _powers(kva: complex) -> Item:
    return {"p_kw": kva.real + 0.0, "q_kvar": kva.imag + 0.0}


def _parts(device: Record, bus: int) -> list[Part]:
    """Split an element by phase, where its phases differ."""
    delta = device.text("type").lower() == "delta"
    place = _place(device, bus)
    whole = place | ({"connection": "delta"} if delta else {})
    if not device.table.startswith("asymmetric"):
        return [Part(whole, _kva(device, "p_mw", "q_mvar"))]
    phases = ("ab", "bc", "ca") if delta else ("a", "b", "c")
    powers = {phase: _kva(device, f"p_{phase[0]}_mw", f"q_{phase[0]}_mvar") for phase in phases}
    if len(set(powers.values())) == 1:
        return [Part(whole, 3 * powers[phases[0]])]
    used = {phase: kva for phase, kva in powers.items() if kva}
    if len(used) > 1:
        device.note("These are split by phase, with ids that end in the phase, such as `-a`: {}.")
    parts, total = [], sum(map(abs, used.values()))
    for phase, kva in used.items():
        name = f"{device.name[:490]} {phase}" if device.name else None
        own = {"id": f"{device.id}-{phase}", "name": name} if len(used) > 1 else {}
        parts.append(Part(place | own | {"phase": phase}, kva, abs(kva) / total))
    return parts


def _rating_kva(sgen: Record, part: Part, output_kw: float) -> float:
    stated_kva = 1000 * (sgen.optional("sn_mva") or 0) * part.share
    if stated_kva > 0 and stated_kva >= output_kw * (1 - 1e-9):
        return max(stated_kva, output_kw)
    if stated_kva > 0:
        sgen.note("`sn_mva` is below the active power, so that power is the rating of {}.")
    elif output_kw > 0:
        sgen.note("`sn_mva` is missing, so the active power is the rating of {}.")
    else:
        sgen.note(
            f"With neither `sn_mva` nor `p_mw`, these are rated {_TOKEN_RATING_KVA} kVA: {{}}."
        )
    return output_kw or _TOKEN_RATING_KVA


def _min_power_factor(sgen: Record, rating_kva: float) -> float:
    """Return the power factor that keeps an inverter inside the file's reactive limits."""
    low, high = sgen.optional("min_q_mvar"), sgen.optional("max_q_mvar")
    if low is None or high is None:
        sgen.note(
            f"The file gives no reactive limits, so `min_power_factor` is {DEFAULT_POWER_FACTOR} "
            "for {}."
        )
        return DEFAULT_POWER_FACTOR
    sgen.note("`min_power_factor` is set to stay within `min_q_mvar` and `max_q_mvar` for {}.")
    reach = 1000 * max(min(-low, high), 0) / rating_kva
    return math.sqrt(1 - min(reach, 1) ** 2)
