"""A cost that no dispatch of an interval can beat. docs/relaxation.md gives the reasoning."""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from app.dispatch.errors import SolverFailedError
from app.dispatch.grid_model import GridModel
from app.dispatch.limits import Envelope
from app.dispatch.problem import Point, Problem
from app.dispatch.relaxation.branch_flow import lift_tree
from app.dispatch.relaxation.chordal import ChordalLifter, Structure
from app.dispatch.relaxation.duality import dual_floor
from app.dispatch.relaxation.kind import RelaxationKind, relaxation_kind
from app.dispatch.relaxation.lifting import Lifting
from app.dispatch.relaxation.program import RelaxedProgram
from app.dispatch.relaxation.reach import EmptyRangeError, NoBoundError, Reach
from app.dispatch.relaxation.tree import Tree, build_tree
from app.dispatch.result import RelaxationReport
from app.dispatch.solvers import Solvers, Verdict
from app.dispatch.tail import TailModel

# Two costs agree within this share, or within ROUNDING of a typical inverter's typical bid.
AGREEMENT = 1e-4
ROUNDING = 1e-6
# The ranges cover every dispatch that costs up to this many times the incumbent's cost.
BUDGET_FACTOR = 1.001
TUNING: dict[str, dict[str, Any]] = {
    # The cones are cliques already, and splitting them on their zeros only adds variables.
    "clarabel": {"chordal_decomposition_enable": False},
    "scs": {"max_iters": 20_000},
}

_TREES: WeakKeyDictionary[GridModel, Tree] = WeakKeyDictionary()
_STRUCTURES: WeakKeyDictionary[GridModel, Structure] = WeakKeyDictionary()


@dataclass(frozen=True)
class Bound:
    value: float | None  # per hour, in the prices' currency
    report: RelaxationReport
    point: Point | None = None  # the relaxation's own dispatch, in AC
    warnings: list[str] = field(default_factory=list)


def lower_bound(
    problem: Problem, solvers: Solvers, tail: TailModel | None, incumbent: Point
) -> Bound:
    """Bound the problem from below, given the best dispatch found, which may be infeasible."""
    kind = _kind(problem, solvers)
    if not problem.has_choice:
        if incumbent.feasible:
            return Bound(incumbent.cost, RelaxationReport(kind=kind, exact=True))
        return _infeasible(kind, None, incumbent)
    return relax(problem, solvers, tail, incumbent)


def relax(
    problem: Problem,
    solvers: Solvers,
    tail: TailModel | None,
    incumbent: Point | None = None,
    cuts: bool = True,
) -> Bound:
    """Solve the relaxation. With no cuts and no incumbent it is the plain one of the paper."""
    kind = _kind(problem, solvers)
    try:
        relaxed = RelaxedProgram(problem, tail, _lift(problem, incumbent, kind, cuts))
        verdict = solvers.solve(relaxed.program, semidefinite=kind == "sdp", tuning=TUNING)
    except EmptyRangeError:
        return _infeasible(kind, None, incumbent)
    except NoBoundError as error:
        return _no_bound(RelaxationReport(kind=kind, exact=False), str(error))
    except SolverFailedError:
        cause = "no solver could solve the relaxation. Try another solver.name"
        return _no_bound(RelaxationReport(kind=kind, exact=False), cause)
    if verdict.solved:
        return _solved(problem, relaxed, verdict, kind, incumbent)
    if verdict.status == cp.INFEASIBLE:
        return _infeasible(kind, verdict.solver, incumbent)
    report = RelaxationReport(kind=kind, exact=False, solver=verdict.solver)
    return _no_bound(report, "the relaxation looks infeasible, but the solver could not prove it")


def _kind(problem: Problem, solvers: Solvers) -> RelaxationKind:
    return relaxation_kind(problem.grid.radial, problem.grid.network.unbalanced, solvers.options)


def _lift(problem: Problem, incumbent: Point | None, kind: RelaxationKind, cuts: bool) -> Lifting:
    grid, reach, envelope = problem.grid, Reach(problem), problem.envelope
    if incumbent is not None and incumbent.feasible:
        rounding = ROUNDING * problem.unit_kw * problem.unit_price
        reach = Reach(problem, BUDGET_FACTOR * incumbent.cost + rounding)
        envelope = _admitting(envelope, incumbent)
    if grid.network.unbalanced or not grid.radial:
        if grid not in _STRUCTURES:
            _STRUCTURES[grid] = Structure.of(grid)
        lifter = ChordalLifter(_STRUCTURES[grid], reach, envelope)
        return lifter.lift(incumbent.state if incumbent else None, cuts)
    if grid not in _TREES:
        _TREES[grid] = build_tree(grid.network)
    return lift_tree(_TREES[grid], reach, envelope, kind == "sdp", cuts)


def _admitting(envelope: Envelope, incumbent: Point) -> Envelope:
    """Widen the limits by the hair that a feasible dispatch may pass them by."""
    return envelope.tightened(-np.maximum(incumbent.excess, 0.0))


def _solved(
    problem: Problem,
    relaxed: RelaxedProgram,
    verdict: Verdict,
    kind: RelaxationKind,
    incumbent: Point | None,
) -> Bound:
    # No term of the cost is ever negative.
    value = max(relaxed.unit_cost * dual_floor(relaxed.program, verdict), 0.0)
    slack = AGREEMENT * value + ROUNDING * relaxed.unit_cost
    point = problem.evaluate(problem.admissible(relaxed.solution()))
    exact = point is not None and point.feasible and abs(point.cost - value) <= slack
    report = RelaxationReport(kind=kind, exact=exact, solver=verdict.solver, status=verdict.status)
    costs = (known.cost for known in (incumbent, point) if known is not None and known.feasible)
    cheapest = min(costs, default=np.inf)
    if not np.isfinite(value) or value > cheapest + slack:
        cause = (
            f"the relaxation claims {value:.6g} an hour, yet a feasible dispatch costs "
            f"{cheapest:.6g}, so its solution cannot be trusted. Try another solver.name"
        )
        return _no_bound(report, cause, point)
    return Bound(min(value, cheapest), report, point)


def _infeasible(kind: RelaxationKind, solver: str | None, incumbent: Point | None) -> Bound:
    if incumbent is not None and incumbent.feasible:
        cause = "the relaxation came out infeasible although a dispatch holds the limits"
        return _no_bound(RelaxationReport(kind=kind, exact=False, solver=solver), cause)
    return Bound(None, RelaxationReport(kind=kind, exact=False, solver=solver, status="infeasible"))


def _no_bound(report: RelaxationReport, cause: str, point: Point | None = None) -> Bound:
    return Bound(None, report, point, [f"There is no lower bound: {cause}."])
