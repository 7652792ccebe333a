"""Where a transformer's tap changers stand, by the rules of the version that wrote the file."""

import cmath
import math
from dataclasses import dataclass, field

from app.formats.pandapower.network_file import NetworkFile, Record, unwrapped


@dataclass
class Taps:
    vk_percent: float
    vkr_percent: float
    shift_deg: float
    turns_pu: dict[str, float] = field(default_factory=lambda: {"hv": 1.0, "lv": 1.0})

    def apply(self, side: str, ratio: float, angle_deg: float) -> None:
        self.turns_pu[side] *= ratio
        self.shift_deg += angle_deg if side == "hv" else -angle_deg


def read_taps(net: NetworkFile, trafo: Record) -> Taps:
    angles = net.options.cells.get("calculate_voltage_angles") is not False
    shift_deg = trafo.number("shift_degree", 0) if angles else 0.0
    taps = Taps(trafo.positive("vk_percent"), trafo.number("vkr_percent"), shift_deg)
    tabular = net.version[0] >= 3 and trafo.flag("tap_dependency_table")
    if tabular:
        _apply_table(net, trafo, taps)
    elif trafo.flag("tap_dependent_impedance"):
        taps.vk_percent = _characteristic(net, trafo, "vk_percent", taps.vk_percent)
        taps.vkr_percent = _characteristic(net, trafo, "vkr_percent", taps.vkr_percent)
    for changer in ("tap2",) if tabular else ("tap", "tap2"):
        _apply_steps(net, trafo, changer, taps)
    return taps


def _apply_steps(net: NetworkFile, trafo: Record, changer: str, taps: Taps) -> None:
    position, neutral = trafo.optional(f"{changer}_pos"), trafo.optional(f"{changer}_neutral")
    if position is None or position == (neutral or 0):
        return
    side, kind = trafo.text(f"{changer}_side"), _kind(net, trafo, changer)
    percent = trafo.optional(f"{changer}_step_percent") or 0.0
    degrees = trafo.optional(f"{changer}_step_degree") or 0.0
    if kind not in ("Ratio", "Symmetrical", "Ideal"):
        trafo.note(
            f"The tap position of {{}} is ignored, as pandapower 3 ignores it: "
            f"`{changer}_changer_type` is not Ratio, Symmetrical or Ideal. Set it to apply the tap."
        )
    elif neutral is None or side not in ("hv", "lv") or not (percent or degrees):
        trafo.note(
            f"The tap position of {{}} is ignored, as pandapower ignores it: `{changer}_side`, "
            f"`{changer}_neutral` or the step is missing."
        )
    elif kind != "Ideal":
        turns = 1 + cmath.rect((position - neutral) * percent / 100, math.radians(degrees))
        taps.apply(side, abs(turns), math.degrees(cmath.phase(turns)))
    elif (percent and degrees) or abs((position - neutral) * percent) > 200:
        trafo.refuse("is an ideal phase shifter, which takes one step: in degrees or in percent.")
    else:
        chord_deg = 2 * math.degrees(math.asin((position - neutral) * percent / 200))
        taps.apply(side, 1.0, (position - neutral) * degrees + chord_deg)


def _kind(net: NetworkFile, trafo: Record, changer: str) -> str:
    typed, flagged = (
        f"{changer}_{name}" in trafo.cells for name in ("changer_type", "phase_shifter")
    )
    if net.version[0] >= 3 and (typed or not flagged):
        return trafo.text(f"{changer}_changer_type")
    if net.version[0] < 3:
        trafo.note(
            "The tap position of {} is applied without a `tap_changer_type`, as in pandapower 2, "
            "which wrote the file."
        )
    return "Ideal" if trafo.flag(f"{changer}_phase_shifter") else "Ratio"


def _apply_table(net: NetworkFile, trafo: Record, taps: Taps) -> None:
    key = (trafo.number("id_characteristic_table"), trafo.number("tap_pos"))
    for row in net.table("trafo_characteristic_table"):
        if (row.optional("id_characteristic"), row.optional("step")) == key:
            taps.vk_percent, taps.vkr_percent = (
                row.positive("vk_percent"),
                row.number("vkr_percent"),
            )
            if (side := trafo.text("tap_side")) in ("hv", "lv"):
                taps.apply(side, row.positive("voltage_ratio"), row.number("angle_deg"))
            return
    trafo.refuse(f"stands at tap {key[1]:g}, for which `trafo_characteristic_table` has no row.")


def _characteristic(net: NetworkFile, trafo: Record, column: str, plain: float) -> float:
    """Return the value that version 2's characteristic lists for the present tap."""
    index, position = trafo.optional(f"{column}_characteristic"), trafo.number("tap_pos")
    if index is None:
        return plain
    for row in net.table("characteristic"):
        curve = unwrapped(row.cells.get("object")) if row.index == index else None
        if isinstance(curve, dict):
            steps, values = (unwrapped(curve.get(key)) for key in ("x_vals", "y_vals"))
            if isinstance(steps, list) and isinstance(values, list):
                for step, value in zip(steps, values, strict=False):
                    if unwrapped(step) == position:
                        point = {column: unwrapped(value)}
                        return Record(trafo.table, trafo.index, point, trafo.findings).number(
                            column
                        )
    trafo.refuse(
        f"takes `{column}` from a characteristic with no point at tap {position:g}. Add the point, "
        "or set the value and turn `tap_dependent_impedance` off."
    )
    return plain
