"""Procures one interval at a time: choose a dispatch, bound its cost, measure its risk."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from app.dispatch.errors import IntervalFailedError
from app.dispatch.fleet import Setpoints
from app.dispatch.grid_model import GridModel
from app.dispatch.guarantee import guarantee
from app.dispatch.problem import Point, Problem
from app.dispatch.publishing import awards, infeasibility_reason, presumed_loads
from app.dispatch.recovery import recover
from app.dispatch.relaxation.bound import Bound, lower_bound
from app.dispatch.request import ProcurementRequest
from app.dispatch.result import IntervalResult, MeasuredRisk, Violation
from app.dispatch.risk import measure
from app.dispatch.sampling import Sampler
from app.dispatch.selection import optimise
from app.dispatch.solvers import Solvers
from app.dispatch.surplus import Surplus
from app.dispatch.tail import TailModel
from app.dispatch.terms import CvarRisk, GuaranteeRisk
from app.dispatch.totals import failed_interval
from app.forecast.outlook import Forecaster
from app.forecast.samples import Samples
from app.forecast.series import Series
from app.grid.feeder import Feeder

logger = logging.getLogger(__name__)

# The confidence of the risk's upper bound where no guarantee names one.
DEFAULT_CONFIDENCE = 0.99
# The relaxation's dispatch replaces the recovered one if it is cheaper by this share.
WORTH_ADOPTING_SHARE = 1e-4


class Engine:
    """An interval's result depends on the inputs alone, not on what was solved before it."""

    def __init__(
        self, feeder: Feeder, request: ProcurementRequest, series: Mapping[str, Series]
    ) -> None:
        self.request = request
        self.grid = GridModel(feeder, request)
        forecasts = request.pv_forecast, request.load_forecast, request.uncertainty
        self.forecaster = Forecaster(feeder, request.horizon, *forecasts, series)

    def solve(self, interval: int) -> IntervalResult:
        try:
            return self._solve(interval)
        except IntervalFailedError as error:
            reason = str(error)
        except (ArithmeticError, ValueError, RuntimeError) as error:
            # NumPy, SciPy, cvxpy and the solvers report overflow and singularity in these types.
            logger.exception("Interval %d ran into numerical trouble", interval)
            reason = (
                f"Numerical trouble ({type(error).__name__}). Check the request for prices or "
                "powers that differ by many orders of magnitude."
            )
        return failed_interval(self.grid.feeder, self.request, interval, reason)

    def _solve(self, interval: int) -> IntervalResult:
        solvers, risk = Solvers(self.request.solver), self.request.risk
        outlook = self.forecaster.outlook(interval)
        forecast = Setpoints.idle(outlook.pv_kw, outlook.load_kw, outlook.load_kvar)
        problem = Problem.certain(self.grid, self.request.prices, forecast)
        sampler = outlook.spread and Sampler(outlook, outlook.spread, interval)
        measured = None
        if sampler and isinstance(risk, GuaranteeRisk):
            plan, measured = guarantee(problem, risk, sampler, solvers)
            # The certificate is for this very dispatch, so the relaxation's cannot replace it.
            problem, point = plan.problem, plan.point
            bound = lower_bound(problem, solvers, None, point)
        else:
            if sampler and isinstance(risk, CvarRisk):
                problem = self._with_cvar(problem, risk, sampler)
            point, bound = _optimise_and_bound(problem, solvers)
        if sampler and measured is None:
            samples = sampler.for_check(risk.check_samples)
            fresh = problem.surplus is None or not isinstance(sampler.spread, Samples)
            tally = measure(self.grid, point.setpoints, samples, solvers)
            measured = tally.published(1 - DEFAULT_CONFIDENCE, DEFAULT_CONFIDENCE, fresh)
        return self._publish(interval, forecast, problem, point, bound, measured)

    def _with_cvar(self, problem: Problem, risk: CvarRisk, sampler: Sampler) -> Problem:
        samples = sampler.for_cvar()
        return replace(
            problem,
            sun_room_kw=sampler.sun_room_kw,
            load_room_kw=sampler.load_room_kw,
            surplus=Surplus.of(self.grid.feeder, problem.base, samples, risk.beta, risk.price),
        )

    def _violations(self, point: Point, measured: MeasuredRisk | None) -> list[Violation]:
        violations, risk = self.grid.limits.violations(point.state), self.request.risk
        if measured and isinstance(risk, GuaranteeRisk):
            reached, target = measured.upper_bound, risk.max_violation_probability
            if reached > target:
                violations.append(
                    Violation(element="feeder", kind="risk", value=reached, limit=target)
                )
        return violations

    def _publish(
        self,
        interval: int,
        forecast: Setpoints,
        problem: Problem,
        point: Point,
        bound: Bound,
        measured: MeasuredRisk | None,
    ) -> IntervalResult:
        grid, hours = self.grid, self.request.horizon.hours
        violations = self._violations(point, measured)
        met = point.feasible and not violations
        floor = None if not met or bound.value is None else min(max(bound.value, 0), point.cost)
        v_pu = grid.limits.v_range_pu(point.state)
        v_without_dispatch_pu = grid.limits.v_range_pu(grid.state(forecast))
        loading_percent = grid.network.meters.loading_percent(point.state)
        tail_kw = problem.surplus.var_and_cvar_kw(point.setpoints) if problem.surplus else None
        return IntervalResult(
            start=self.request.horizon.start_of(interval),
            status="infeasible" if violations else "solved",
            reason=infeasibility_reason(violations) if violations else None,
            cost=hours * point.cost,
            lower_bound=None if floor is None else hours * floor,
            gap=None if floor is None else (point.cost - floor) / (point.cost or 1.0),
            relaxation=bound.report,
            losses_kw=float(grid.network.circuit.losses_kw(point.state)),
            v_min_pu=v_pu[0],
            v_max_pu=v_pu[1],
            max_loading_percent=float(np.max(loading_percent)) if len(loading_percent) else None,
            v_min_without_dispatch_pu=v_without_dispatch_pu[0],
            v_max_without_dispatch_pu=v_without_dispatch_pu[1],
            var_kw=tail_kw[0] if tail_kw else None,
            cvar_kw=tail_kw[1] if tail_kw else None,
            risk=measured,
            violations=violations,
            warnings=bound.warnings,
            dispatch=awards(grid, point, hours, priced=met),
            presumed_loads=presumed_loads(grid, point.setpoints, forecast),
        )


def _optimise_and_bound(problem: Problem, solvers: Solvers) -> tuple[Point, Bound]:
    tail = TailModel(problem.surplus) if problem.surplus else None
    point = optimise(problem, solvers, tail)
    bound = lower_bound(problem, solvers, tail, point)
    to_beat = replace(point, cost=point.cost * (1 - WORTH_ADOPTING_SHARE))
    if bound.point and bound.point.feasible and bound.point.beats(to_beat):
        # The recovery stopped at a worse local optimum. Going on from here also gives prices.
        setpoints = bound.point.setpoints
        polished = recover(problem.within(setpoints.selected), solvers, tail, setpoints)
        point = polished if polished.beats(point) else bound.point
    return point, bound
