"""The count of violations against the stated risks."""

import numpy as np
import pytest
from scipy.stats import binom, norm

from app.replay.result import ReplayedInterval
from app.replay.verdict import count_distribution, verdict
from tests.forecast.builders import NOON


def judged(violated, risk=0.01):
    """Take a row of flags for each day, and one risk or a row of them."""
    common = {"start": NOON, "risk_samples": 1000, "pv_forecast_kw": 1, "reserved_kw": 0}
    of = [
        [
            ReplayedInterval(status=status, stated_risk=p, **common)
            for status in ("held", "violated")
        ]
        for p in np.broadcast_to(risk, violated.shape[1]).tolist()
    ]
    return verdict([[of[k][int(flag)] for k, flag in enumerate(day)] for day in violated])


def days(count, bad, hours=8):
    return np.repeat(np.arange(count)[:, None] < bad, hours, axis=1)


def test_the_distribution_is_that_of_one_draw_a_day():
    rng = np.random.default_rng(0)
    risks = rng.uniform(-0.1, 0.3, (5, 4)).clip(0)
    counts = (rng.random((200_000, 5, 1)) < risks).sum(axis=(1, 2))
    chances = count_distribution(risks.tolist())
    assert chances == pytest.approx(np.bincount(counts, minlength=len(chances)) / 2e5, abs=0.003)


def test_one_bad_day_counts_once_however_many_hours_it_has():
    found = judged(days(40, 1, hours=32))
    assert found.p_value == pytest.approx(binom.sf(0, 40, 0.01))
    assert found.finding == "consistent" and "too narrow" not in found.text


@pytest.mark.parametrize(
    ("violated", "risk", "finding"),
    [
        (days(200, 8), 0.01, "too_narrow"),
        (days(1, 1), 0.01, "too_narrow"),
        (days(50, 1), 0.0, "too_narrow"),
        (days(200, 2), 0.01, "consistent"),
        (days(200, 0), 0.05, "too_wide"),
        (days(5, 0), 0.01, "inconclusive"),
        (days(90, 0), 0.0, "inconclusive"),
        (days(5, 5), 1.0, "inconclusive"),
        (days(50, 9), None, "no_stated_risk"),
    ],
)
def test_findings(violated, risk, finding):
    found = judged(violated, risk)
    assert found.finding == finding
    assert ("too narrow" in found.text) == (finding == "too_narrow")


def test_violations_where_no_sample_had_one_weigh_more():
    foreseen, unforeseen = (judged(days(200, 2, 2) & where, [0.01, 0]) for where in np.eye(2) > 0)
    assert foreseen.p_value == unforeseen.p_value > 0.5
    assert (foreseen.finding, unforeseen.finding) == ("consistent", "too_narrow")
    assert "On 2 days, a limit was broken where none" in unforeseen.text


def test_a_small_risk_that_the_samples_missed_is_seldom_called_too_narrow():
    rng, alarms = np.random.default_rng(2), 0
    for _ in range(100):
        stated = rng.binomial(1000, 0.0005, (500, 1)) / 1000
        common = {"start": NOON, "risk_samples": 1000, "pv_forecast_kw": 1, "reserved_kw": 0}
        statuses = np.where(rng.random(500) < 0.0005, "violated", "held").tolist()
        pairs = zip(statuses, stated[:, 0].tolist(), strict=True)
        found = verdict([[ReplayedInterval(status=s, stated_risk=p, **common)] for s, p in pairs])
        alarms += found.finding == "too_narrow"
    assert alarms <= 6


@pytest.mark.parametrize("likeness", [0, 0.85, 1])
def test_a_right_uncertainty_is_seldom_called_too_narrow(likeness):
    rng = np.random.default_rng(1)
    scores = likeness**0.5 * rng.normal(size=(2000, 100, 1))
    scores = scores + (1 - likeness) ** 0.5 * rng.normal(size=(2000, 100, 8))
    counts = (scores > norm.isf(0.01)).sum(axis=(1, 2))
    assert np.mean(counts > judged(days(100, 0)).most_plausible_violations) <= 0.05
