"""Sets the count of violations against the stated risks.

One day's errors are much alike, so its violations come together. They are taken to be as alike as
they can be: one uniform draw a day, and every interval violates whose risk is above it. Of all ways
in which a day's intervals can depend on each other, this spreads the count widest (the comonotonic
sum is the largest in convex order). Days are taken as independent.
"""

from collections.abc import Sequence
from math import fsum

import numpy as np

from app.documents.wording import counted
from app.grid.arrays import Floats
from app.replay.result import ReplayedInterval, Verdict

SIGNIFICANCE = 0.05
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
    at_least = np.cumsum(chances[::-1])[::-1]
    p_value = min(float(chances[count:].sum()), 1.0)
    most = int(np.flatnonzero(at_least >= SIGNIFICANCE)[-1])
    if not any(stated):
        finding = "no_stated_risk"
    elif count > most:
        finding = "too_narrow"
    elif chances[: count + 1].sum() < SIGNIFICANCE:
        finding = "too_wide"
    else:
        finding = "consistent" if at_risk >= FEWEST_DAYS else "inconclusive"
    comparison = (
        f"Limits were broken in {counted(count, 'interval')}"
        + (f" on {counted(bad_days, 'day')}" if count else "")
        + f". The stated risks predict {fsum(map(fsum, risks)):.3g}, and explain up to {most}, "
        "since one day's violations come together."
    )
    words = _WORDS[finding].format(comparison=comparison, days=counted(at_risk, "day"))
    return Verdict.model_validate(
        {
            "finding": finding,
            "text": words,
            "days_at_risk": at_risk,
            "days_with_violations": bad_days,
            "most_plausible_violations": most if any(stated) else None,
            "p_value": p_value if any(stated) else None,
        }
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
    "consistent": "The uncertainty was wide enough. {comparison} This rests on {days} at risk.",
    "inconclusive": (
        "Nothing speaks against the uncertainty, but with {days} at risk that says little. "
        f"{{comparison}} Replay at least {FEWEST_DAYS} days on which limits are at stake."
    ),
    "no_stated_risk": (
        "No interval that was replayed states a risk, so there is nothing to set the violations "
        "against. Procure with an uncertainty to have one."
    ),
}
