"""Prices the use of curtailment into an interval's problem.

Availability is paid on the c kW that are reserved, and use on what the cap really cuts:
E (available − cap)⁺. The optimiser is given that as one share of c for the whole fleet. The share
is measured on trial dispatches, with samples that never certify the final one.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.problem import Problem
from app.dispatch.optimiser.regimes import optimise_at_rest
from app.dispatch.optimiser.solvers import Solvers
from app.dispatch.risk.cvar import optimise_cvar
from app.dispatch.risk.sampling import Sampler
from app.dispatch.risk.search import Search
from app.grid.arrays import Floats
from app.procurement.terms import CvarRisk, GuaranteeRisk

MOST_TRIALS = 3
SETTLED_SHARE = 0.05


def with_expected_use(problem: Problem, sampler: Sampler | None, solvers: Solvers) -> Problem:
    """Return the problem in which curtailment also costs what its use is expected to."""
    if not problem.grid.fleet.pays_for_use:
        return problem
    if sampler is None:
        return _priced(problem, 1.0)
    share = 0.5
    for attempt in range(MOST_TRIALS):
        setpoints, sun_kw = _trial(_priced(problem, share), sampler, solvers)
        found = _used_share(setpoints, sun_kw, problem.grid.fleet.response_probability)
        if abs(found - share) < SETTLED_SHARE:
            return _priced(problem, found)
        # A dearer use buys less, of which less is used: halving keeps that from swinging.
        share = (share + found) / 2 if attempt else found
    return _priced(problem, share)


def _trial(problem: Problem, sampler: Sampler, solvers: Solvers) -> tuple[Setpoints, Floats]:
    """Return a dispatch by the request's risk mode, and samples of the available power."""
    risk = problem.grid.request.risk
    if isinstance(risk, GuaranteeRisk):
        block = next(iter(sampler.for_search(risk)))
        search = Search(problem, [block], solvers)
        plan = search.reach(risk.max_violation_probability, search.at_forecast())
        return plan.point.setpoints, block.samples.pv_kw
    if isinstance(risk, CvarRisk):
        point = optimise_cvar(problem, risk, sampler, solvers)[2]
    else:
        point = optimise_at_rest(problem, solvers, None)
    return point.setpoints, sampler.for_cvar().pv_kw


def _used_share(setpoints: Setpoints, sun_kw: Floats, obeys: Floats) -> float:
    surplus_kw, reserved_kw = sun_kw - setpoints.presumed_kw[:, None], setpoints.curtailment_kw
    if not reserved_kw.any():
        # The first kW to be bought would be cut whenever there is more sun than presumed.
        return float(np.mean((surplus_kw >= 0).mean(axis=1) * obeys))
    cut_kw = np.maximum(surplus_kw + reserved_kw[:, None], 0).mean(axis=1) * (reserved_kw > 0)
    return min(float(cut_kw @ obeys / reserved_kw.sum()), 1.0)


def _priced(problem: Problem, share: float) -> Problem:
    grid = copy(problem.grid)
    grid.fleet = replace(grid.fleet, expected_use=share)
    return replace(problem, grid=grid)
