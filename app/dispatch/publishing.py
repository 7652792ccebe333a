"""Turns a dispatch and its power flow into an interval of the result document."""

import numpy as np

from app.dispatch.fleet import Setpoints
from app.dispatch.grid_model import GridModel
from app.dispatch.problem import Point
from app.dispatch.result import Award, PresumedLoad, Violation


def awards(grid: GridModel, point: Point, hours: float, priced: bool) -> list[Award]:
    setpoints, capped = point.setpoints, grid.fleet.services != "reactive"
    prices = [None] * len(grid.feeder.inverters)
    if priced and point.port_prices is not None:
        prices = (grid.network.ports.inverter_shares.T @ point.port_prices).tolist()
    rows = zip(
        grid.feeder.inverters,
        setpoints.selected.tolist(),
        setpoints.presumed_kw.tolist(),
        setpoints.curtailment_kw.tolist(),
        setpoints.reactive_kvar.tolist(),
        (hours * grid.fleet.payments_per_hour(setpoints)).tolist(),
        prices,
        strict=True,
    )
    return [
        Award(
            inverter=inverter.id,
            selected=selected,
            presumed_kw=presumed_kw,
            curtailment_kw=curtailment_kw,
            reactive_kvar=reactive_kvar,
            output_cap_kw=presumed_kw - curtailment_kw if selected and capped else None,
            payment=payment,
            price_per_kwh=None if price is None else price.real,
            price_per_kvarh=None if price is None else price.imag,
        )
        for inverter, selected, presumed_kw, curtailment_kw, reactive_kvar, payment, price in rows
    ]


def presumed_loads(grid: GridModel, planned: Setpoints, forecast: Setpoints) -> list[PresumedLoad]:
    return [
        PresumedLoad(
            load=grid.feeder.loads[at].id, p_kw=planned.load_kw[at], q_kvar=planned.load_kvar[at]
        )
        for at in np.flatnonzero(planned.load_kw != forecast.load_kw)
    ]


def _described(violation: Violation) -> str:
    value, limit = violation.value, violation.limit
    if violation.kind == "risk":
        return (
            f"the risk is only certified to be below {value:.2%}, against a target of {limit:.2%}"
        )
    if violation.kind == "overload":
        excess = f"{value - limit:.2f} points above its limit of {limit:g}%"
        return f"{violation.element} is loaded to {value:.2f}%, {excess}"
    phase = f" (phase {violation.phase})" if violation.phase else ""
    excess = f"{abs(value - limit):.5f} pu {'above' if value > limit else 'below'} its limit"
    return f"bus {violation.element}{phase} is at {value:.5f} pu, {excess} of {limit:g} pu"


def infeasibility_reason(violations: list[Violation]) -> str:
    others = len(violations) - 1
    more = f" ({others} more in `violations`)" if others else ""
    return (
        f"With the best dispatch found, {_described(violations[0])}{more}. "
        "Allow more services or inverters, or widen the limit."
    )
