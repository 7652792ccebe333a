"""OpenADR 3.1.0 events, one for each site in which something is bought.

A site is a bus: its inverters and its loads are taken to be behind one meter.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Literal

import numpy as np
from pydantic import AwareDatetime, Field

from app.dispatch.publish.detail import Inspector
from app.documents.document import Document, Id, Text
from app.documents.faults import Fault, InputError, pointer
from app.documents.streaming import streamed
from app.forecast.series import Series
from app.formats.exports.messages import MarketExport, some_of, status_warnings, unsolved
from app.grid.arrays import Floats
from app.grid.feeder.document import Feeder
from app.procurement.published import Published
from app.procurement.request import ProcurementRequest
from app.procurement.result import Award, IntervalResult, Result

PayloadType = Literal["EXPORT_CAPACITY_LIMIT", "CONTROL_SETPOINT"]
UNITS: dict[PayloadType, Literal["KW", "KVAR"]] = {
    "EXPORT_CAPACITY_LIMIT": "KW",
    "CONTROL_SETPOINT": "KVAR",
}
LONGEST_TARGET = 128
DECIMALS = 6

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


class OpenAdrOptions(Document):
    """How the events are addressed."""

    program_id: Text = "voltreserve"
    """The id that the VTN gave the program: up to 128 letters, digits, `_` and `-`."""
    priority: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """The events' priority. 0 is the highest."""
    targets: dict[Id, Text] = Field(default_factory=dict)
    """Per bus id, the target by which the VTN knows that site. Default: the bus's id."""


# The field names of the next five classes are OpenADR's own.
class OpenAdrPeriod(Published):
    """A span of time."""

    start: AwareDatetime
    """When it starts, in UTC."""
    duration: str
    """How long it lasts, as an ISO 8601 duration in minutes."""


class OpenAdrPayload(Published):
    """One instruction."""

    type: PayloadType
    """The site's highest net export, or its inverters' reactive power."""
    values: list[float]
    """One number: kW for the limit; kvar for the setpoint, negative to absorb."""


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
    units: Literal["KW", "KVAR"]
    """The unit of that type's values."""


class OpenAdrEvent(Published):
    """The body of a VTN's `POST /events`."""

    programID: str
    """The program that it belongs to."""
    eventName: str
    """The procurement's id and the site's bus."""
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
    """One for each site that is selected in some interval."""
    sites: list[OpenAdrSite]
    """The site of each event, in the same order."""
    reactive_sign: str
    """What the sign of CONTROL_SETPOINT means, to be agreed with the program."""


@dataclass(frozen=True)
class Instructions:
    """What one site is to do, by interval. NaN leaves that quantity free."""

    net_export_kw: Floats
    reactive_kvar: Floats

    @property
    def intervals(self) -> list[int]:
        """Return those in which it is to do anything."""
        free = np.isnan(self.net_export_kw) & np.isnan(self.reactive_kvar)
        numbers: list[int] = np.flatnonzero(~free).tolist()
        return numbers


def openadr_events(
    feeder: Feeder,
    request: ProcurementRequest,
    series: Mapping[str, Series],
    result: Result,
    procurement_id: str,
    options: OpenAdrOptions,
) -> OpenAdrExport:
    """Return the events, or raise `InputError` with every fault in `options`."""
    if request.storage_offers:
        detail = "This export has no place for storage. Its schedule is in the awards' CSV."
        raise InputError([Fault(pointer=pointer(), detail=detail)])
    if request.product == "curves":
        detail = "OpenADR has no place for curves. They are in the result's `curves`."
        raise InputError([Fault(pointer=pointer(), detail=detail)])
    sites = _sites(feeder)
    instructions = _instructions(sites, Inspector(feeder, request, series, result.curves), result)
    selected = [site for site in sites if site.bus in instructions]
    if faults := _option_faults(options, feeder, selected):
        raise InputError(faults)
    infeasible, failed = unsolved(result)
    export = OpenAdrExport(
        events=[],
        sites=selected,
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


def _sites(feeder: Feeder) -> list[OpenAdrSite]:
    sites: dict[str, OpenAdrSite] = {}
    for inverter in feeder.inverters:
        site = sites.setdefault(inverter.bus, OpenAdrSite(bus=inverter.bus, inverters=[], loads=[]))
        site.inverters.append(inverter.id)
    for load in feeder.loads:
        if load.bus in sites:
            sites[load.bus].loads.append(load.id)
    return list(sites.values())


def _instructions(
    sites: list[OpenAdrSite], inspector: Inspector, result: Result
) -> dict[str, Instructions]:
    table = np.full((len(sites), 2, len(result.intervals)), np.nan)
    for k, interval in enumerate(result.intervals):
        if not any(award.selected for award in interval.dispatch):
            continue
        awards = {award.inverter: award for award in interval.dispatch}
        loads_kw = _planned_loads_kw(inspector, k, interval)
        for at, site in enumerate(sites):
            load_kw = sum(loads_kw[load] for load in site.loads)
            table[at, :, k] = _instruction([awards[name] for name in site.inverters], load_kw)
    by_site = zip(sites, table, strict=True)
    return {site.bus: Instructions(*rows) for site, rows in by_site if not np.isnan(rows).all()}


def _planned_loads_kw(inspector: Inspector, k: int, interval: IntervalResult) -> dict[str, float]:
    return inspector.loads_kw(k, interval) | {
        load.load: load.p_kw for load in interval.presumed_loads
    }


def _instruction(awards: list[Award], load_kw: float) -> tuple[float, float]:
    output_kw = sum(a.presumed_kw if a.output_cap_kw is None else a.output_cap_kw for a in awards)
    capped = any(award.output_cap_kw is not None for award in awards)
    reactive_kvar = [award.reactive_kvar for award in awards]
    return (
        round(output_kw - load_kw, DECIMALS) if capped else math.nan,
        round(sum(reactive_kvar), DECIMALS) if any(reactive_kvar) else math.nan,
    )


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


def _option_faults(
    options: OpenAdrOptions, feeder: Feeder, sites: list[OpenAdrSite]
) -> list[Fault]:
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


def _site_warnings(sites: list[OpenAdrSite], instructions: dict[str, Instructions]) -> list[str]:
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
