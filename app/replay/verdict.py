"""Sets the count of violations against the stated risks.

One day's errors are much alike, so its violations come together. They are taken to be as alike as
they can be: one uniform draw a day, and every interval violates whose risk is above it. Of all ways
in which a day's intervals can depend on each other, this spreads the count widest (the comonotonic
sum is the largest in convex order). Days are taken as independent.

A count is blind to where the violations fell. So those in intervals that were stated to be safe,
none of whose samples violated, are also judged on their own.
"""

from collections.abc import Sequence
from math import fsum

import numpy as np
from scipy.special import gammainc

from app.documents.wording import counted
from app.grid.arrays import Floats
from app.replay.result import Finding, ReplayedInterval, Verdict

SIGNIFICANCE = 0.05
UNFORESEEN_SIGNIFICANCE = 0.01
FEWEST_DAYS = 30  # at risk, to call an uncertainty consistent
_NEGLIGIBLE = 1e-30


def count_distribution(risks_by_day: Sequence[Sequence[float]]) -> Floats:
    """Return the probability of each count of violations, from 0 up."""
    total = np.ones(1)
    for risks in risks_by_day:
        at_least = np.array([1.0, *sorted(filter(None, risks), reverse=True), 0.0])
        total = np.convolve(total, -np.diff(at_least))
        total = total[: np.flatnonzero(total > _NEGLIGIBLE)[-1] + 1]
    return total


def verdict(days: Sequence[Sequence[ReplayedInterval]]) -> Verdict:
    stated = [
        [i for i in day if i.stated_risk is not None and i.status != "unknown"] for day in days
    ]
    risks = [[interval.stated_risk or 0.0 for interval in day] for day in stated]
    counts = [sum(interval.status == "violated" for interval in day) for day in stated]
    at_risk = sum(any(map(_at_stake, day)) for day in stated)
    count, bad_days = sum(counts), int(np.count_nonzero(counts))
    chances = count_distribution(risks)
    most = int(np.flatnonzero(np.cumsum(chances[::-1])[::-1] >= SIGNIFICANCE)[-1])
    unforeseen, by_chance = _unforeseen(stated)
    finding: Finding = "consistent" if at_risk >= FEWEST_DAYS else "inconclusive"
    if not any(stated):
        finding = "no_stated_risk"
    elif count > most or not by_chance:
        finding = "too_narrow"
    elif chances[: count + 1].sum() < SIGNIFICANCE:
        finding = "too_wide"
    comparison = _comparison(count, bad_days, fsum(map(fsum, risks)), most)
    if not by_chance:
        comparison += (
            f" On {counted(unforeseen, 'day')}, a limit was broken where none of the samples had "
            "broken one, which chance does not explain."
        )
    return Verdict(
        finding=finding,
        text=_WORDS[finding].format(comparison=comparison, days=counted(at_risk, "day")),
        days_at_risk=at_risk,
        days_with_violations=bad_days,
        unforeseen_days=unforeseen,
        most_plausible_violations=most if any(stated) else None,
        p_value=min(float(chances[count:].sum()), 1.0) if any(stated) else None,
    )


def _unforeseen(days: Sequence[Sequence[ReplayedInterval]]) -> tuple[int, bool]:
    """Return the days with a violation at a stated risk of 0, and whether chance explains them.

    By Good and Turing's argument, the true risks of the intervals in which no sample violated add
    up to about the stated risks of those in which just one did. One more is added, for safety.
    """
    found = sum(any(i.status == "violated" and not i.stated_risk for i in day) for day in days)
    sampled = [(i.stated_risk or 0.0, i.risk_samples or 1) for day in days for i in day]
    expected = fsum(risk for risk, samples in sampled if round(risk * samples) == 1)
    expected += 1 / min((samples for _, samples in sampled), default=1)
    # This is the chance that a Poisson count reaches `found`.
    return found, not found or bool(gammainc(found, expected) >= UNFORESEEN_SIGNIFICANCE)


def _comparison(count: int, days: int, expected: float, most: int) -> str:
    when = f"{counted(count, 'interval')} on {counted(days, 'day')}" if count else "no interval"
    return (
        f"Limits were broken in {when}. The stated risks predict {expected:.2f}, and explain up to "
        f"{most}, since one day's violations come together."
    )


def _at_stake(interval: ReplayedInterval) -> bool:
    outcomes = interval.with_dispatch, interval.without_dispatch
    return bool(interval.stated_risk) or any(one and one.violated for one in outcomes)


_WORDS = {
    "too_narrow": (
        "The uncertainty was too narrow. {comparison} This rests on {days} at risk. Widen the "
        "uncertainty, or learn it from past forecasts with the kind forecast_history."
    ),
    "too_wide": (
        "The uncertainty was wider than it needed to be. {comparison} So few are unlikely by "
        "chance. This rests on {days} at risk."
    ),
    "consistent": (
        "What happened is in keeping with the uncertainty. {comparison} This rests on {days} at "
        "risk."
    ),
    "inconclusive": (
        "Nothing speaks against the uncertainty, but with {days} at risk that says little. "
        f"{{comparison}} Replay at least {FEWEST_DAYS} days on which limits are at stake."
    ),
    "no_stated_risk": (
        "No interval that was replayed states a risk, so there is nothing to set the violations "
        "against. Procure with an uncertainty to have one."
    ),
}
