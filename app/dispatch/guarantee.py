"""Certifies a plan on samples that played no part in finding it.

Fresh samples allow several tries, which share 1 − confidence between them. The user's own scenarios
are too few for that. They test a fixed sequence of plans from the safest down, which needs no
sharing: to certify any bad plan, the first bad one in the sequence has to pass.
"""

from app.dispatch.certificate import risk_that_passes, try_errors, violations_allowed
from app.dispatch.problem import Problem
from app.dispatch.result import MeasuredRisk
from app.dispatch.risk import measure
from app.dispatch.sampling import Sampler
from app.dispatch.search import Plan, Search
from app.dispatch.solvers import Solvers
from app.dispatch.terms import GuaranteeRisk
from app.forecast.samples import Samples

# The search aims at the risk that passes its certificate with this chance, at each try.
PASS_CHANCES = (0.98, 0.999, 0.999999)
# A failed try shows that the search's own samples were lucky, and they stay so. Retries therefore
# aim at only this share of that risk, the last one near the edge of the support.
RETRY_SHARES = (1.0, 0.75, 0.1)


def guarantee(
    problem: Problem, risk: GuaranteeRisk, sampler: Sampler, solvers: Solvers
) -> tuple[Plan, MeasuredRisk]:
    """Return the cheapest plan that is certified, or else one that failed, with its risk."""
    search = Search(problem, sampler.for_search(risk), solvers)
    target, count = risk.max_violation_probability, sampler.for_certificate(risk, 0).count

    def aimed(attempt: int, error: float, plan: Plan, share: float = 1.0) -> Plan:
        allowed = max(violations_allowed(count, target, error), 0)
        return search.reach(share * risk_that_passes(allowed, count, PASS_CHANCES[attempt]), plan)

    def judged(plan: Plan, attempt: int, error: float) -> MeasuredRisk:
        samples = sampler.for_certificate(risk, attempt)
        tally = measure(problem.grid, plan.point.setpoints, samples, solvers)
        return tally.published(error, risk.confidence, out_of_sample=True)

    if isinstance(sampler.spread, Samples):
        error, certified = 1 - risk.confidence, []
        cheapest = aimed(0, error, search.at_forecast())
        cautious = aimed(len(PASS_CHANCES) - 1, error, cheapest)
        found = (
            [cautious, cheapest]
            if cautious.point.feasible and cautious is not cheapest
            else [cheapest]
        )
        for plan in (*search.fallbacks(found[0]), *found):
            if (measured := judged(plan, 0, error)).upper_bound > target:
                break
            certified.append((plan, measured))
        return min(certified, key=lambda found: found[0].point.cost, default=(plan, measured))

    plan = search.at_forecast()
    for attempt, error in enumerate(try_errors(risk, count)):
        plan = aimed(attempt, error, plan, RETRY_SHARES[attempt])
        measured = judged(plan, attempt, error)
        hopeless = not plan.point.feasible and measured.violation_probability > target
        if measured.upper_bound <= target or hopeless:
            break
    return plan, measured
