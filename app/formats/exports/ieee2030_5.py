"""IEEE 2030.5-2018 DERControls and DERCurves for each selected inverter, with CSIP-AUS limits."""

import hashlib
import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from typing import Annotated
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from pydantic import Field

from app.documents.document import Document, Id, Rating
from app.documents.faults import Fault, InputError, pointer
from app.documents.streaming import streamed
from app.documents.wording import listed
from app.forecast.horizon import Horizon
from app.forecast.series import Series
from app.formats.exports.messages import (
    ACTIVATION_RULE,
    MarketExport,
    curve_warnings,
    status_warnings,
    unsolved,
)
from app.formats.exports.sites import site_instructions
from app.grid.arrays import Floats
from app.grid.feeder.document import Feeder, Inverter
from app.procurement.curves import InverterCurves, Points
from app.procurement.published import Published
from app.procurement.request import ProcurementRequest
from app.procurement.result import Result

NAMESPACES = {"xmlns": "urn:ieee:std:2030.5:ns", "xmlns:csipaus": "https://csipaus.org/ns"}
FULL = 10_000  # percentages are in hundredths
PERCENT_OF_SET_MAX_W = 1  # a DERUnitRefType
CURVE_TYPES = {"volt_var": ("opModVoltVar", 11), "volt_watt": ("opModVoltWatt", 12)}
LARGEST_INT16 = 2**15 - 1
SCHEDULED = 0

CANNOT_CARRY = [
    *ACTIVATION_RULE,
    "The inverter's own settings. Its setMaxW must be its device's `set_max_kw`, and for curves "
    "its setVRef the nominal voltage at its terminals, with no setVRefOfs.",
    "That a standing Volt-Watt curve stays on. A bought one replaces it on most inverters.",
]
STORAGE_CANNOT_CARRY = [
    "A store's own settings. Its setMaxChargeRateW and setMaxDischargeRateW must be those given "
    "here, and it must start with its offer's `initial_kwh`.",
]

# A name with its text, or with its own children.
Child = tuple[str, "int | str | Sequence[Child]"]


class DerOptions(Document):
    """How the controls are written."""

    csip_aus: bool = True
    """Add CSIP-AUS's generation and export limits to each cap. Plain IEEE 2030.5 has neither."""
    pen: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """The operator's IANA Private Enterprise Number, with which every mRID ends."""
    set_max_kw: dict[Id, Rating] = Field(default_factory=dict)
    """Per inverter id, its setMaxW in kW, which percentages are of. Default: its `rating_kva`."""


class DerDevice(Published):
    """What one inverter's DERProgram is to hold."""

    inverter: str
    """The inverter's id."""
    bus: str
    """Its site."""
    set_max_kw: float
    """The setMaxW that its percentages are of, in kW."""
    controls_xml: str
    """A DERControlList: a control for each interval in which it is selected, or one for curves."""
    curves_xml: str | None
    """The DERCurveList that its control links to. Null under setpoints."""


class DerStore(Published):
    """What one store's DERProgram is to hold."""

    load: str
    """The load's id."""
    bus: str
    """Its site."""
    set_max_charge_kw: float
    """The setMaxChargeRateW that its negative percentages are of, in kW."""
    set_max_discharge_kw: float
    """The setMaxDischargeRateW that its positive percentages are of, in kW."""
    controls_xml: str
    """A DERControlList: a control for each interval in which it is available."""


class DerExport(MarketExport):
    """A procurement as IEEE 2030.5 resources."""

    devices: list[DerDevice]
    """One for each inverter that is selected in some interval."""
    stores: list[DerStore] = Field(default_factory=list)
    """One for each load in `storage_offers`."""


def der_controls(
    feeder: Feeder,
    request: ProcurementRequest,
    series: Mapping[str, Series],
    result: Result,
    procurement_id: str,
    options: DerOptions,
    created_at: datetime | None = None,
) -> DerExport:
    """Return the resources, or raise `InputError` with every fault in `options`."""
    if unknown := sorted(options.set_max_kw.keys() - {i.id for i in feeder.inverters}):
        raise InputError(
            Fault(pointer=pointer("set_max_kw", name), detail=f"The feeder has no inverter {name}.")
            for name in unknown
        )
    by_id = {curves.inverter: curves for curves in result.curves or ()}
    orders = {} if by_id else _setpoints(feeder, request, series, result)
    selected = [unit for unit in feeder.inverters if unit.id in by_id or unit.id in orders]
    stamp = int((created_at or datetime.now(UTC)).timestamp())

    def devices() -> Iterator[DerDevice]:
        for unit in selected:
            writer = _Writer(unit, request.horizon, procurement_id, options, stamp)
            yield writer.curves(by_id[unit.id]) if by_id else writer.setpoints(orders[unit.id])

    infeasible, failed = unsolved(result)
    warnings = (
        curve_warnings(result, infeasible, failed) if by_id else status_warnings(infeasible, failed)
    )
    export = DerExport(
        devices=[],
        cannot_carry=[*CANNOT_CARRY, *(STORAGE_CANNOT_CARRY if request.storage_offers else ())],
        warnings=[*warnings, *_warnings(selected, orders, options)],
        infeasible_intervals=infeasible,
        failed_intervals=failed,
    )
    stores = _stores(
        feeder, request, result, partial(_Program, request.horizon, procurement_id, options, stamp)
    )
    lists = {
        "devices": streamed(devices, 10 * result.totals.selections),
        "stores": streamed(stores, 10 * len(request.storage_offers) * request.horizon.intervals),
    }
    return export.model_copy(update=lists)


def _stores(
    feeder: Feeder,
    request: ProcurementRequest,
    result: Result,
    program_of: Callable[[str], "_Program"],
) -> Callable[[], Iterator[DerStore]]:
    """Return what writes the stores' controls. IEEE 2030.5 counts discharging as positive."""
    powers_kw = {load: array("d") for load in request.storage_offers}
    for interval in result.intervals if powers_kw else ():
        for award in interval.storage:
            powers_kw[award.load].append(award.power_kw)

    def stores() -> Iterator[DerStore]:
        for load in feeder.loads:
            if (rated := load.storage) is None or load.id not in powers_kw:
                continue
            program, available = (
                program_of(f"load/{load.id}"),
                request.storage_offers[load.id].available,
            )
            controls = (
                program.control(
                    k,
                    1,
                    _fixed_power(kw, rated.max_charge_kw if kw > 0 else rated.max_discharge_kw),
                )
                for k, kw in enumerate(powers_kw[load.id])
                if available is None or available[k]
            )
            yield DerStore(
                load=load.id,
                bus=load.bus,
                set_max_charge_kw=rated.max_charge_kw,
                set_max_discharge_kw=rated.max_discharge_kw,
                controls_xml=program.listed("DERControlList", "derc", controls),
            )

    return stores


def _fixed_power(drawn_kw: float, most_kw: float) -> Element:
    percent = round(-FULL * drawn_kw / most_kw) if most_kw else 0
    return _element("DERControlBase", [("opModFixedW", percent)])


def _setpoints(
    feeder: Feeder, request: ProcurementRequest, series: Mapping[str, Series], result: Result
) -> dict[str, Floats]:
    """Return, per inverter and interval: the cap, the kvar, and its site's net export, or NaN."""
    table = np.full((len(feeder.inverters), len(result.intervals), 3), np.nan)
    for k, interval in enumerate(result.intervals):
        for at, award in enumerate(interval.dispatch):
            if award.selected and award.output_cap_kw is not None:
                table[at, k, 0] = award.output_cap_kw
            if award.selected and request.services != "curtailment":
                table[at, k, 1] = award.reactive_kvar
    by_bus, found = site_instructions(feeder, request, series, result), {}
    for unit, rows in zip(feeder.inverters, table, strict=True):
        if (capped := ~np.isnan(rows[:, 0])).any():
            rows[capped, 2] = by_bus[unit.bus].net_export_kw[capped]
        if not np.isnan(rows).all():
            found[unit.id] = rows
    return found


def _warnings(
    selected: list[Inverter], orders: dict[str, Floats], options: DerOptions
) -> list[str]:
    warnings = []
    if selected and not options.pen:
        warnings.append("The mRIDs end in the placeholder 0. Give your own `pen`.")
    if assumed := [unit.id for unit in selected if unit.id not in options.set_max_kw]:
        warnings.append(
            f"setMaxW is taken to equal rating_kva for {listed(assumed)}. Where it does not, give "
            "`set_max_kw`, or the percentages will order the wrong power."
        )
    if options.csip_aus and any((~np.isnan(rows[:, 2])).any() for rows in orders.values()):
        warnings.append(
            "opModExpLimW is the site's net export at its planned load, and never below 0. A site "
            "that consumes less is cut by more than its cap, which was not measured or paid for."
        )
    return warnings


class _Program:
    """What the DERProgram of any device has."""

    def __init__(
        self, horizon: Horizon, procurement_id: str, options: DerOptions, stamp: int, name: str
    ) -> None:
        self._horizon, self._options, self._stamp = horizon, options, stamp
        self._seed = f"{procurement_id}/{name}"
        self._program = f"/derp/{self._mrid('program')}"

    def _mrid(self, part: object) -> str:
        digest = hashlib.sha256(f"{self._seed}/{part}".encode()).hexdigest()
        return f"{digest[:24]}{self._options.pen:08x}".upper()

    def control(self, k: int, intervals: int, modes: Element) -> Element:
        status: list[Child] = [("currentStatus", SCHEDULED), ("dateTime", self._stamp)]
        duration_s = 60 * intervals * self._horizon.interval_minutes
        start_s = int(self._horizon.start_of(k).timestamp())
        children: list[Child] = [
            ("mRID", self._mrid(k)),
            ("creationTime", self._stamp),
            ("EventStatus", [*status, ("potentiallySuperseded", "false")]),
            ("interval", [("duration", duration_s), ("start", start_s)]),
        ]
        control = _element("DERControl", children, href=f"{self._program}/derc/{k}")
        control.append(modes)
        return control

    def listed(self, name: str, path: str, items: Iterable[Element]) -> str:
        # One at a time: as elements, a year's controls take several times their text.
        written = [tostring(item, encoding="unicode") for item in items]
        count = str(len(written))
        spaces = NAMESPACES if self._options.csip_aus else {"xmlns": NAMESPACES["xmlns"]}
        root = Element(name, spaces, href=f"{self._program}/{path}", all=count, results=count)
        end = f"</{name}>"
        start = tostring(root, encoding="unicode", short_empty_elements=False).removesuffix(end)
        return "".join([start, *written, end])


class _Writer(_Program):
    def __init__(
        self, unit: Inverter, horizon: Horizon, procurement_id: str, options: DerOptions, stamp: int
    ) -> None:
        super().__init__(horizon, procurement_id, options, stamp, unit.id)
        self._unit, self._set_max_kw = unit, options.set_max_kw.get(unit.id, unit.rating_kva)

    def setpoints(self, orders: Floats) -> DerDevice:
        controls = (
            self.control(k, 1, self._modes(*orders[k].tolist()))
            for k in np.flatnonzero(~np.isnan(orders).all(axis=1)).tolist()
        )
        return self._device(controls, None)

    def _modes(self, cap_kw: float, kvar: float, net_export_kw: float) -> Element:
        """Caps are rounded down, and reactive power to the nearest step."""
        modes: list[Child] = []
        if not math.isnan(kvar):
            percent = min(max(round(FULL * kvar / self._set_max_kw), -FULL), FULL)
            modes.append(("opModFixedVar", [("refType", PERCENT_OF_SET_MAX_W), ("value", percent)]))
        if not math.isnan(cap_kw):
            modes.append(("opModMaxLimW", min(int(FULL * cap_kw / self._set_max_kw + 1e-6), FULL)))
            if self._options.csip_aus:
                modes.append(("csipaus:opModExpLimW", _watts(max(net_export_kw, 0.0))))
                modes.append(("csipaus:opModGenLimW", _watts(cap_kw)))
        return _element("DERControlBase", modes)

    def curves(self, bought: InverterCurves) -> DerDevice:
        modes, curves = Element("DERControlBase"), []
        for kind, (mode, curve_type) in CURVE_TYPES.items():
            if points := getattr(bought, kind):
                href = f"{self._program}/dc/{curve_type}"
                SubElement(modes, mode, href=href)
                curves.append(_element("DERCurve", self._curve(kind, points), href=href))
        return self._device([self.control(0, self._horizon.intervals, modes)], curves)

    def _curve(self, kind: str, points: Points) -> list[Child]:
        scale = self._unit.rating_kva / self._set_max_kw
        data: list[Child] = [
            ("CurveData", [("xvalue", round(FULL * v_pu)), ("yvalue", round(FULL * share))])
            for v_pu, share in _clipped([[v_pu, share * scale] for v_pu, share in points])
        ]
        return [
            ("mRID", self._mrid(kind)),
            ("description", kind),
            ("creationTime", self._stamp),
            *data,
            ("curveType", CURVE_TYPES[kind][1]),
            ("xMultiplier", -2),
            ("yMultiplier", -2),
            ("yRefType", PERCENT_OF_SET_MAX_W),
        ]

    def _device(self, controls: Iterable[Element], curves: list[Element] | None) -> DerDevice:
        return DerDevice(
            inverter=self._unit.id,
            bus=self._unit.bus,
            set_max_kw=self._set_max_kw,
            controls_xml=self.listed("DERControlList", "derc", controls),
            curves_xml=self.listed("DERCurveList", "dc", curves) if curves else None,
        )


def _element(name: str, children: Sequence[Child], **attributes: str) -> Element:
    element = Element(name, attributes)
    for tag, content in children:
        if isinstance(content, int | str):
            SubElement(element, tag).text = str(content)
        else:
            element.append(_element(tag, content))
    return element


def _watts(kw: float) -> list[Child]:
    """Return an ActivePower: 16 bits and a power of ten, rounded down."""
    multiplier = 0
    while (value := int(1000 * kw / 10**multiplier + 1e-6)) > LARGEST_INT16:
        multiplier += 1
    return [("multiplier", multiplier), ("value", value)]


def _clipped(points: Points) -> Points:
    """Return a falling curve within ±100%, with its slopes kept."""
    clipped = [[v_pu, min(max(y, -1.0), 1.0)] for v_pu, y in points]
    for at, ((v_pu, y), (next_pu, next_y)) in enumerate(pairwise(points)):
        if y > 1 > next_y:
            clipped[at][0] = v_pu + (next_pu - v_pu) * (y - 1) / (y - next_y)
        if next_y < -1 < y:
            clipped[at + 1][0] = v_pu + (next_pu - v_pu) * (y + 1) / (y - next_y)
    return clipped
