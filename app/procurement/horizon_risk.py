"""A guarantee for the whole horizon: what it asks of a request, and its certificate."""

from collections.abc import Iterable

from app.forecast.outlook import Forecaster
from app.forecast.review import Review
from app.forecast.samples import Samples
from app.procurement.certificate import upper_bound
from app.procurement.request import ProcurementRequest
from app.procurement.result import HorizonRisk, IntervalResult

_HERE = ("risk", "per")


def check_horizon_risk(review: Review, request: ProcurementRequest) -> None:
    kind = request.uncertainty and request.uncertainty.kind
    if kind == "scenarios" and review.feeder is not None and not review.faults:
        outlooks = map(
            Forecaster(review.feeder, request, review.series).outlook,
            range(request.horizon.intervals),
        )
        counts = {
            o.spread.count
            for o in outlooks
            if isinstance(o.spread, Samples) and not o.spread.equal(o)
        }
        if len(counts) > 1:
            review.fault(
                _HERE,
                "With risk.per horizon a scenario is a whole day, so every interval needs the "
                f"same number of them. These have from {min(counts)} to {max(counts)}.",
            )


def horizon_risk(
    request: ProcurementRequest, intervals: Iterable[IntervalResult], days: int
) -> HorizonRisk | None:
    """Count the days on which any interval violates. One with no dispatch does on them all."""
    if (risk := request.horizon_guarantee) is None:
        return None
    violating: set[int] = set()
    for interval in intervals:
        if interval.risk:
            violating.update(interval.risk.violating_samples or ())
        elif interval.status != "solved":
            violating.update(range(days))
    bound = upper_bound(len(violating), days, 1 - risk.confidence)
    return HorizonRisk(
        violation_probability=len(violating) / days,
        upper_bound=bound,
        confidence=risk.confidence,
        samples=days,
        certified=bound <= risk.max_violation_probability,
    )


def uncertified(risk: HorizonRisk | None) -> list[str]:
    if risk is None or risk.certified:
        return []
    return [
        f"The guarantee for the horizon is not met: the chance that some interval violates is only "
        f"certified to be below {risk.upper_bound:.2%}. Look at the intervals with the highest "
        "risk, and allow more services or wider limits there."
    ]
