"""Procurement problems from plain JSON, and their recovered dispatches."""

from dataclasses import dataclass, replace

from app.dispatch.fleet import Setpoints
from app.dispatch.grid_model import GridModel
from app.dispatch.problem import Problem
from app.dispatch.relaxation.bound import lower_bound, relax
from app.dispatch.request import ProcurementRequest
from app.dispatch.request_checks import read_request
from app.dispatch.sampling import Sampler
from app.dispatch.selection import optimise
from app.dispatch.solvers import Solvers
from app.dispatch.surplus import Surplus
from app.dispatch.tail import TailModel
from app.forecast.outlook import Forecaster
from app.grid.checks import read_feeder


@dataclass
class Posed:
    problem: Problem
    request: ProcurementRequest
    tail: TailModel | None

    @property
    def solvers(self):
        return Solvers(self.request.solver)

    def recover(self):
        return optimise(self.problem, self.solvers, self.tail)

    def bound(self, incumbent):
        return lower_bound(self.problem, self.solvers, self.tail, incumbent)

    def relax(self, incumbent=None, cuts=True):
        return relax(self.problem, self.solvers, self.tail, incumbent, cuts)


def pose(raw_feeder, raw_request, interval=0, **fields):
    feeder = read_feeder(raw_feeder)
    request = read_request({**raw_request, **fields}, feeder, {})
    forecasts = request.pv_forecast, request.load_forecast, request.uncertainty
    outlook = Forecaster(feeder, request.horizon, *forecasts, {}).outlook(interval)
    base = Setpoints.idle(outlook.pv_kw, outlook.load_kw, outlook.load_kvar)
    problem = Problem.certain(GridModel(feeder, request), request.prices, base)
    if request.risk.kind != "cvar":
        return Posed(problem, request, None)
    sampler = Sampler(outlook, outlook.spread, interval)
    surplus = Surplus.of(feeder, base, sampler.for_cvar(), request.risk.beta, request.risk.price)
    rooms = {"sun_room_kw": sampler.sun_room_kw, "load_room_kw": sampler.load_room_kw}
    return Posed(replace(problem, surplus=surplus, **rooms), request, TailModel(surplus))
