"""OpenADR 3.1.0 events: one for each site in which something is bought, or for each curve."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Annotated, Literal

import numpy as np
from pydantic import AwareDatetime, Field

from app.dispatch.publish.detail import Inspector
from app.documents.document import Document, Id, Text
from app.documents.faults import Fault, InputError, pointer
from app.documents.streaming import streamed
from app.forecast.series import Series
from app.formats.exports.messages import (
    ACTIVATION_RULE,
    MarketExport,
    curve_warnings,
    some_of,
    status_warnings,
    unsolved,
)
from app.formats.exports.sites import (
    DECIMALS,
    Instructions,
    Site,
    site_instructions,
    sites_of,
    store_energies,
)
from app.grid.feeder.document import Feeder
from app.procurement.curves import Points
from app.procurement.published import Published
from app.procurement.request import ProcurementRequest
from app.procurement.result import Result

PayloadType = Literal["EXPORT_CAPACITY_LIMIT", "CONTROL_SETPOINT", "CURVE", "CHARGE_STATE_SETPOINT"]
# OpenADR does not say what a curve is of, so units of our own tell the two apart.
Units = Literal["KW", "KWH", "KVAR", "VOLT_VAR_PU", "VOLT_WATT_PU"]
UNITS: dict[PayloadType, Units] = {
    "EXPORT_CAPACITY_LIMIT": "KW",
    "CONTROL_SETPOINT": "KVAR",
}
LONGEST_TARGET = 128
# Neither of the dispatch setpoints may be negative, so neither can discharge.
_CHARGE: PayloadType = "CHARGE_STATE_SETPOINT"
_CURVE = {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": "CURVE"}

REACTIVE_SIGN = (
    "CONTROL_SETPOINT is the reactive power of the site's inverters together, in kvar. Positive "
    "injects and raises the voltage; negative absorbs and lowers it. Where an interval has none, "
    "they run at unity power factor."
)
CANNOT_CARRY = [
    "The inverter's own cap. EXPORT_CAPACITY_LIMIT is the site's net export at the planned load, "
    "so a site that consumes more may generate more than its cap. The risk was measured with a "
    "cap on each inverter.",
    "A net import. The limit cannot be below 0, so a cap below the site's load is not enforced.",
    "Which of a site's inverters, or which phase, is to act.",
    "The sign of CONTROL_SETPOINT, which OpenADR leaves to the program: see `reactive_sign`.",
    "An offer's `max_curtailment_kw`, and the payments.",
]
CURVE_SIGN = (
    "In a CURVE, x is the inverter's terminal voltage in pu, and y a share of its rating in kVA. "
    "With the units VOLT_VAR_PU, y is reactive power: positive injects and raises the voltage. "
    "With VOLT_WATT_PU, y is a cap on the output."
)
STORAGE_CANNOT_CARRY = [
    "A store's power, which OpenADR cannot make negative. CHARGE_STATE_SETPOINT is the kWh to "
    "hold at the interval's end, reached at a constant power.",
    "Which of a site's loads is to act. Only the event's name says so.",
]
CURVES_CANNOT_CARRY = [
    "What a CURVE's axes are, which OpenADR leaves to the program: see `reactive_sign`.",
    "Which of a site's inverters is to act. Only the event's name says so.",
    *ACTIVATION_RULE,
]


class OpenAdrOptions(Document):
    """How the events are addressed."""

    program_id: Text = "voltreserve"
    """The id that the VTN gave the program: up to 128 letters, digits, `_` and `-`."""
    priority: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """The events' priority. 0 is the highest."""
    targets: dict[Id, Text] = Field(default_factory=dict)
    """Per bus id, the target by which the VTN knows that site. Default: the bus's id."""
    nested_curves: bool = False
    """Wrap a CURVE's points in a list, as the payload schema asks and the API's schema forbids."""


# The field names of the next six classes are OpenADR's own.
class OpenAdrPeriod(Published):
    """A span of time."""

    start: AwareDatetime
    """When it starts, in UTC."""
    duration: str
    """How long it lasts, as an ISO 8601 duration in minutes."""


class OpenAdrPoint(Published):
    """A point of a curve."""

    x: float
    """The voltage, per unit."""
    y: float
    """A share of the inverter's rating."""


class OpenAdrPayload(Published):
    """One instruction."""

    type: PayloadType
    """The site's highest net export, its inverters' reactive power, a curve or a store's energy."""
    values: list[float | OpenAdrPoint | list[OpenAdrPoint]]
    """One number in kW, kWh or kvar (negative absorbs); or a curve's points."""


class OpenAdrInterval(Published):
    """An interval in which the site is selected."""

    id: int
    """The interval's number in the procurement, from 0."""
    intervalPeriod: OpenAdrPeriod
    """When it holds."""
    payloads: list[OpenAdrPayload]
    """What the site is to do."""


class OpenAdrDescriptor(Published):
    """The unit of a type of payload."""

    objectType: Literal["EVENT_PAYLOAD_DESCRIPTOR"]
    """OpenADR's name for this object."""
    payloadType: PayloadType
    """The type that it describes."""
    units: Units
    """The unit of that type's values."""


class OpenAdrEvent(Published):
    """The body of a VTN's `POST /events`."""

    programID: str
    """The program that it belongs to."""
    eventName: str
    """The procurement's id and the site's bus; for a curve also its inverter and its kind."""
    priority: int
    """Its priority. 0 is the highest."""
    targets: list[str]
    """The site."""
    payloadDescriptors: list[OpenAdrDescriptor]
    """The units of its payloads."""
    intervalPeriod: OpenAdrPeriod
    """The first of its intervals. Each of them also states its own."""
    intervals: list[OpenAdrInterval]
    """The intervals in which the site is selected. Between them it is free."""


class OpenAdrSite(Published):
    """What stands behind an event."""

    bus: str
    """The site's bus."""
    inverters: list[str]
    """The ids of all inverters at that bus."""
    loads: list[str]
    """The ids of the loads that are netted against them."""


class OpenAdrExport(MarketExport):
    """A procurement as OpenADR 3.1.0 events."""

    events: list[OpenAdrEvent]
    """One for each site that is ever selected, or for each curve; then one for each store."""
    sites: list[OpenAdrSite]
    """The site of each event, in the same order."""
    reactive_sign: str
    """What the sign of CONTROL_SETPOINT or of a CURVE means, to be agreed with the program."""


def openadr_events(
    feeder: Feeder,
    request: ProcurementRequest,
    series: Mapping[str, Series],
    result: Result,
    procurement_id: str,
    options: OpenAdrOptions,
) -> OpenAdrExport:
    """Return the events, or raise `InputError` with every fault in `options`."""
    if result.curves is None:
        export = _setpoint_export(feeder, request, series, result, procurement_id, options)
    else:
        export = _curve_export(feeder, request, result, procurement_id, options)
    if not result.totals.shifted_kwh:
        return export
    stores = store_energies(feeder, result)
    sites = [*export.sites, *(OpenAdrSite(**asdict(site)) for site, _ in stores)]
    if faults := _option_faults(options, feeder, [Site(site.bus) for site in sites]):
        raise InputError(faults)

    def events() -> Iterator[OpenAdrEvent]:
        yield from export.events
        for site, held_kwh in stores:
            yield _storage_event(site, held_kwh, request, procurement_id, options)

    count = result.totals.selections + len(stores) * request.horizon.intervals
    more = {"sites": sites, "cannot_carry": [*export.cannot_carry, *STORAGE_CANNOT_CARRY]}
    return export.model_copy(update={"events": streamed(events, count), **more})


def _storage_event(
    site: Site,
    held_kwh: list[float],
    request: ProcurementRequest,
    procurement_id: str,
    options: OpenAdrOptions,
) -> OpenAdrEvent:
    horizon = request.horizon
    intervals = [
        OpenAdrInterval(
            id=k,
            intervalPeriod=_period(horizon.start_of(k), horizon.interval_minutes),
            payloads=[OpenAdrPayload(type=_CHARGE, values=[round(kwh, DECIMALS)])],
        )
        for k, kwh in enumerate(held_kwh)
    ]
    return OpenAdrEvent(
        programID=options.program_id,
        eventName=f"{procurement_id}/{site.bus}/{site.loads[0]}/storage",
        priority=options.priority,
        targets=[options.targets.get(site.bus, site.bus)],
        payloadDescriptors=[
            OpenAdrDescriptor(
                objectType="EVENT_PAYLOAD_DESCRIPTOR", payloadType=_CHARGE, units="KWH"
            )
        ],
        intervalPeriod=intervals[0].intervalPeriod,
        intervals=intervals,
    )


def _setpoint_export(
    feeder: Feeder,
    request: ProcurementRequest,
    series: Mapping[str, Series],
    result: Result,
    procurement_id: str,
    options: OpenAdrOptions,
) -> OpenAdrExport:
    sites = sites_of(feeder)
    inspector = Inspector(feeder, request, series, result.curves)
    instructions = site_instructions(sites, inspector, result, request.services)
    selected = [site for site in sites if site.bus in instructions]
    if faults := _option_faults(options, feeder, selected):
        raise InputError(faults)
    infeasible, failed = unsolved(result)
    export = OpenAdrExport(
        events=[],
        sites=[OpenAdrSite(**asdict(site)) for site in selected],
        reactive_sign=REACTIVE_SIGN,
        cannot_carry=CANNOT_CARRY,
        warnings=status_warnings(infeasible, failed) + _site_warnings(selected, instructions),
        infeasible_intervals=infeasible,
        failed_intervals=failed,
    )

    def events() -> Iterator[OpenAdrEvent]:
        for site in selected:
            yield _event(site.bus, instructions[site.bus], request, procurement_id, options)

    return export.model_copy(update={"events": streamed(events, result.totals.selections)})


def _curve_export(
    feeder: Feeder,
    request: ProcurementRequest,
    result: Result,
    procurement_id: str,
    options: OpenAdrOptions,
) -> OpenAdrExport:
    site_of = {inverter: site for site in sites_of(feeder) for inverter in site.inverters}
    bought = [
        (site_of[curves.inverter], f"{curves.inverter}/{kind}", units, points)
        for curves in result.curves or ()
        for kind, units in (("volt_var", "VOLT_VAR_PU"), ("volt_watt", "VOLT_WATT_PU"))
        if (points := getattr(curves, kind))
    ]
    sites = [site for site, *_ in bought]
    if faults := _option_faults(options, feeder, sites):
        raise InputError(faults)
    horizon = request.horizon
    period = _period(horizon.start, horizon.intervals * horizon.interval_minutes)
    events = [
        OpenAdrEvent(
            programID=options.program_id,
            eventName=f"{procurement_id}/{site.bus}/{name}",
            priority=options.priority,
            targets=[options.targets.get(site.bus, site.bus)],
            payloadDescriptors=[OpenAdrDescriptor.model_validate(_CURVE | {"units": units})],
            intervalPeriod=period,
            intervals=[
                OpenAdrInterval(id=0, intervalPeriod=period, payloads=[_curve(points, options)])
            ],
        )
        for site, name, units, points in bought
    ]
    infeasible, failed = unsolved(result)
    warnings = curve_warnings(result, infeasible, failed)
    if shared := list(dict.fromkeys(site.bus for site in sites if len(site.inverters) > 1)):
        warnings.append(
            f"Sites with several inverters: {some_of(shared)}. Each curve is only for the inverter "
            "that its event names."
        )
    return OpenAdrExport(
        events=events,
        sites=[OpenAdrSite(**asdict(site)) for site in sites],
        reactive_sign=CURVE_SIGN,
        cannot_carry=CURVES_CANNOT_CARRY,
        warnings=warnings,
        infeasible_intervals=infeasible,
        failed_intervals=failed,
    )


def _curve(points: Points, options: OpenAdrOptions) -> OpenAdrPayload:
    values = [OpenAdrPoint(x=v_pu, y=share) for v_pu, share in points]
    return OpenAdrPayload(type="CURVE", values=[values] if options.nested_curves else [*values])


def _payloads(net_export_kw: float, kvar: float) -> list[OpenAdrPayload]:
    payloads = []
    if not math.isnan(net_export_kw):
        limit_kw = max(0.0, net_export_kw)
        payloads.append(OpenAdrPayload(type="EXPORT_CAPACITY_LIMIT", values=[limit_kw]))
    if not math.isnan(kvar):
        # The payload schema wants exactly one of "number" and "integer", and a whole number is
        # both. A thousandth of a var keeps it valid.
        if float(kvar).is_integer():
            kvar = round(kvar + (-1 if kvar > 0 else 1) * 10**-DECIMALS, DECIMALS)
        payloads.append(OpenAdrPayload(type="CONTROL_SETPOINT", values=[kvar]))
    return payloads


def _event(
    bus: str,
    instructions: Instructions,
    request: ProcurementRequest,
    procurement_id: str,
    options: OpenAdrOptions,
) -> OpenAdrEvent:
    horizon, numbers = request.horizon, instructions.intervals
    quantities = instructions.net_export_kw, instructions.reactive_kvar

    def intervals() -> Iterator[OpenAdrInterval]:
        for k in numbers:
            period = _period(horizon.start_of(k), horizon.interval_minutes)
            payloads = _payloads(*(float(values[k]) for values in quantities))
            yield OpenAdrInterval(id=k, intervalPeriod=period, payloads=payloads)

    event = OpenAdrEvent(
        programID=options.program_id,
        eventName=f"{procurement_id}/{bus}",
        priority=options.priority,
        targets=[options.targets.get(bus, bus)],
        payloadDescriptors=[
            OpenAdrDescriptor(objectType="EVENT_PAYLOAD_DESCRIPTOR", payloadType=kind, units=unit)
            for (kind, unit), values in zip(UNITS.items(), quantities, strict=True)
            if not np.isnan(values).all()
        ],
        intervalPeriod=next(intervals()).intervalPeriod,
        intervals=[],
    )
    return event.model_copy(update={"intervals": streamed(intervals, len(numbers))})


def _period(start: datetime, minutes: int) -> OpenAdrPeriod:
    return OpenAdrPeriod(start=start.astimezone(UTC), duration=f"PT{minutes}M")


def _option_faults(options: OpenAdrOptions, feeder: Feeder, sites: list[Site]) -> list[Fault]:
    faults = []
    if not re.fullmatch(r"[a-zA-Z0-9_-]{1,128}", options.program_id):
        detail = f"Program id {options.program_id!r} must be 1 to 128 letters, digits, _ and -."
        faults.append(Fault(pointer=pointer("program_id"), detail=detail))
    buses = {bus.id for bus in feeder.buses}
    owners: dict[str, str] = {}
    for bus, target in ({site.bus: site.bus for site in sites} | options.targets).items():
        if bus not in buses:
            detail = f"The feeder has no bus {bus}. A site is named by its bus's id."
        elif not 1 <= len(target) <= LONGEST_TARGET:
            detail = f"Bus {bus} needs a target of 1 to {LONGEST_TARGET} characters in `targets`."
        elif owners.setdefault(target, bus) != bus:
            detail = (
                f"Buses {owners[target]} and {bus} share the target {target}, so each would get "
                "the other's limit. Give each its own."
            )
        else:
            continue
        faults.append(Fault(pointer=pointer("targets", bus), detail=detail))
    return faults


def _site_warnings(sites: list[Site], instructions: dict[str, Instructions]) -> list[str]:
    warnings = []
    for site in sites:
        net_export_kw = instructions[site.bus].net_export_kw
        if importing := np.flatnonzero(net_export_kw < 0).tolist():
            most_kw = -np.nanmin(net_export_kw)
            warnings.append(
                f"Site {site.bus} is capped below its own load in intervals "
                f"{some_of(importing)}. Its limit is sent as 0, which "
                f"lets it generate up to {most_kw:.3g} kW more than was planned."
            )
    if shared := [site.bus for site in sites if len(site.inverters) > 1]:
        warnings.append(
            f"Sites with several inverters get one limit and one setpoint: {some_of(shared)}. "
            "awards.csv says how they are to be shared."
        )
    return warnings
