"""Sites: a bus's inverters and loads, which are taken to be behind one meter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from app.forecast.outlook import Forecaster
from app.forecast.series import Series
from app.grid.arrays import Floats
from app.grid.feeder.document import Feeder
from app.procurement.request import ProcurementRequest
from app.procurement.result import Award, IntervalResult, Result
from app.procurement.terms import Services

DECIMALS = 6


@dataclass(frozen=True)
class Site:
    bus: str
    inverters: list[str] = field(default_factory=list)
    loads: list[str] = field(default_factory=list)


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


def sites_of(feeder: Feeder) -> list[Site]:
    sites: dict[str, Site] = {}
    for inverter in feeder.inverters:
        site = sites.setdefault(inverter.bus, Site(inverter.bus))
        site.inverters.append(inverter.id)
    for load in feeder.loads:
        if load.bus in sites:
            sites[load.bus].loads.append(load.id)
    return list(sites.values())


def store_energies(feeder: Feeder, result: Result) -> list[tuple[Site, list[float]]]:
    """Return each load on offer as a site of its own, and its kWh after each interval."""
    held_kwh: dict[str, list[float]] = {}
    for interval in result.intervals:
        for award in interval.storage:
            held_kwh.setdefault(award.load, []).append(award.energy_kwh)
    offered = (load for load in feeder.loads if load.id in held_kwh)
    return [(Site(load.bus, loads=[load.id]), held_kwh[load.id]) for load in offered]


def site_instructions(
    feeder: Feeder, request: ProcurementRequest, series: Mapping[str, Series], result: Result
) -> dict[str, Instructions]:
    sites, forecaster = sites_of(feeder), Forecaster(feeder, request, series)
    table = np.full((len(sites), 2, len(result.intervals)), np.nan)
    for k, interval in enumerate(result.intervals):
        if not any(award.selected for award in interval.dispatch):
            continue
        awards = {award.inverter: award for award in interval.dispatch}
        loads_kw = _planned_loads_kw(feeder, forecaster.outlook(k).load_kw, interval)
        for at, site in enumerate(sites):
            load_kw = sum(loads_kw[load] for load in site.loads)
            own = [awards[name] for name in site.inverters]
            table[at, :, k] = _net_export_kw(own, load_kw), _reactive_kvar(own, request.services)
    by_site = zip(sites, table, strict=True)
    return {site.bus: Instructions(*rows) for site, rows in by_site if not np.isnan(rows).all()}


def _planned_loads_kw(
    feeder: Feeder, forecast_kw: Floats, interval: IntervalResult
) -> dict[str, float]:
    loads_kw = {load.id: kw for load, kw in zip(feeder.loads, forecast_kw.tolist(), strict=True)}
    for award in interval.storage:
        loads_kw[award.load] += award.shift_kw
    return loads_kw | {load.load: load.p_kw for load in interval.presumed_loads}


def _net_export_kw(awards: list[Award], load_kw: float) -> float:
    output_kw = sum(a.presumed_kw if a.output_cap_kw is None else a.output_cap_kw for a in awards)
    capped = any(award.output_cap_kw is not None for award in awards)
    return round(output_kw - load_kw, DECIMALS) if capped else math.nan


def _reactive_kvar(awards: list[Award], services: Services) -> float:
    """Return what the meter is to read: the setpoints, and the others' own reactive power."""
    changes_kvar = [award.bought_kvar(services) for award in awards]
    if not any(changes_kvar) and not any(award.reactive_kvar for award in awards):
        return math.nan
    return round(sum(changes_kvar) + sum(a.standing_reactive_kvar for a in awards), DECIMALS)
