"""Turns a dispatch and its power flow into an interval of the result document."""

from dataclasses import dataclass

import numpy as np

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.grid_model import GridModel
from app.dispatch.model.problem import Point, Problem
from app.dispatch.relaxation.bound import Bound
from app.dispatch.relaxation.forms import rounding_cost
from app.procurement.request import ProcurementRequest
from app.procurement.result import Award, IntervalResult, MeasuredRisk, PresumedLoad, Violation
from app.procurement.terms import GuaranteeRisk

UNPRICED = (
    "The limits hold only just, with less margin than the dispatch was solved for. "
    "So it has no lower bound and no nodal prices."
)


@dataclass(frozen=True)
class Answer:
    """A dispatch, the problem that it solves, and its risk."""

    problem: Problem
    point: Point
    risk: MeasuredRisk | None


def publish(
    request: ProcurementRequest, interval: int, forecast: Setpoints, answer: Answer, bound: Bound
) -> IntervalResult:
    problem, point = answer.problem, answer.point
    grid, hours = problem.grid, request.horizon.hours
    violations = [*grid.limits.violations(point.state), *_missed_guarantee(request, answer.risk)]
    met = point.feasible and not violations
    floor = None if not met or bound.value is None else min(bound.value, point.cost)
    negligible = point.cost <= rounding_cost(problem)
    v_pu = grid.limits.v_range_pu(point.state)
    v_without_dispatch_pu = grid.limits.v_range_pu(grid.state(forecast))
    loading_percent = grid.network.meters.loading_percent(point.state)
    tail_kw = problem.surplus.var_and_cvar_kw(point.setpoints) if problem.surplus else (None, None)
    return IntervalResult(
        start=request.horizon.start_of(interval),
        status="infeasible" if violations else "solved",
        reason=_reason(violations, answer.risk) if violations else None,
        cost=hours * point.cost,
        lower_bound=None if floor is None else hours * floor,
        gap=None if floor is None else 0.0 if negligible else 1 - floor / point.cost,
        relaxation=bound.report,
        losses_kw=float(grid.network.circuit.losses_kw(point.state)),
        v_min_pu=v_pu[0],
        v_max_pu=v_pu[1],
        max_loading_percent=float(np.max(loading_percent)) if len(loading_percent) else None,
        v_min_without_dispatch_pu=v_without_dispatch_pu[0],
        v_max_without_dispatch_pu=v_without_dispatch_pu[1],
        var_kw=tail_kw[0],
        cvar_kw=tail_kw[1],
        risk=answer.risk,
        violations=violations,
        warnings=bound.warnings if met or violations else [UNPRICED],
        dispatch=_awards(grid, point, hours, priced=met),
        presumed_loads=_presumed_loads(grid, point.setpoints, forecast),
    )


def _missed_guarantee(request: ProcurementRequest, risk: MeasuredRisk | None) -> list[Violation]:
    if risk is None or not isinstance(request.risk, GuaranteeRisk):
        return []
    target = request.risk.max_violation_probability
    missed = Violation(element="feeder", kind="risk", value=risk.upper_bound, limit=target)
    return [missed] if risk.upper_bound > target else []


def _awards(grid: GridModel, point: Point, hours: float, priced: bool) -> list[Award]:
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
        grid.fleet.cap_kw(setpoints).tolist(),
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
            reactive_kvar=kvar,
            output_cap_kw=cap_kw if selected and capped else None,
            payment=payment,
            price_per_kwh=None if price is None else price.real,
            price_per_kvarh=None if price is None else price.imag,
        )
        for inverter, selected, presumed_kw, curtailment_kw, kvar, cap_kw, payment, price in rows
    ]


def _presumed_loads(grid: GridModel, planned: Setpoints, forecast: Setpoints) -> list[PresumedLoad]:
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
    if violation.kind in ("export", "import"):
        excess = f"{value - limit:.2f} kW above its limit of {limit:g} kW"
        return f"the {violation.kind} at source {violation.element} is {value:.2f} kW, {excess}"
    if violation.kind == "overload":
        excess = f"{value - limit:.2f} points above its limit of {limit:g}%"
        return f"{violation.element} is loaded to {value:.2f}%, {excess}"
    phase = f" (phase {violation.phase})" if violation.phase else ""
    excess = f"{abs(value - limit):.5f} pu {'above' if value > limit else 'below'} its limit"
    return f"bus {violation.element}{phase} is at {value:.5f} pu, {excess} of {limit:g} pu"


def _reason(violations: list[Violation], risk: MeasuredRisk | None) -> str:
    worst, others = violations[0], len(violations) - 1
    more = f" ({others} more in `violations`)" if others else ""
    advice = "Allow more services or inverters, or widen the limit."
    if worst.kind in ("export", "import"):
        advice += f' To lift it, set limits.max_{worst.kind}_kw to "unlimited".'
    if risk and worst.kind == "risk" and risk.violation_probability <= worst.limit:
        advice = (
            f"Only {risk.violation_probability:.2%} of {risk.samples} samples violate, so more "
            "scenarios, or more check_samples, may certify it."
        )
    return f"With the best dispatch found, {_described(worst)}{more}. {advice}"
