"""Size limits, read off the raw JSON so that nothing is built for an input that is too large."""

from collections.abc import Iterable, Iterator

from app.documents.faults import Fault, InputError, pointer
from app.grid.feeder.document import Feeder
from app.procurement.request import ProcurementRequest
from app.settings import Settings, variable

_KINDS = ("sources", "buses", "lines", "transformers", "switches", "shunts", "loads", "inverters")

# A setting's name, where the input asks for too much, what is counted, and the count.
Measure = tuple[str, str, str, int]


def check_feeder_size(feeder: object, settings: Settings) -> None:
    """Take a `Feeder`, or JSON that is meant to be one."""
    fields = vars(feeder) if isinstance(feeder, Feeder) else feeder
    counts = {kind: _length(_at(fields, kind)) for kind in _KINDS}
    measures = [
        ("max_buses", pointer("buses"), "The number of buses", counts["buses"]),
        ("max_elements", pointer(), "The number of elements", sum(counts.values())),
    ]
    _enforce(measures, settings)


def check_request_size(raw: object, feeder: Feeder | None, settings: Settings) -> None:
    """Check what a request states. Its defaults count once they are filled in."""
    _enforce(_request_measures(raw, feeder), settings)


def sizes_of(request: ProcurementRequest) -> dict[str, object]:
    """Return the parts that `check_request_size` reads, without copying the forecasts."""
    return {name: vars(getattr(request, name)) for name in ("horizon", "uncertainty", "risk")}


def interval_weight(feeder: Feeder, request: ProcurementRequest) -> float:
    """Return a rough cost of one interval, good only for comparing jobs."""
    samples, _ = _samples(sizes_of(request))
    return (len(feeder.buses) + len(feeder.inverters)) * (1 + samples / 2000)


def _request_measures(raw: object, feeder: Feeder | None) -> Iterator[Measure]:
    horizon = pointer("horizon", "intervals")
    intervals = _count(_at(raw, "horizon", "intervals"))
    samples, where = _samples(raw)
    yield "max_intervals", horizon, "The number of intervals", intervals
    yield "max_samples", where, "The number of samples", samples
    if feeder is not None:
        values = samples * (len(feeder.inverters) + len(feeder.loads))
        yield "max_sample_values", where, "Samples × (inverters + loads)", values
        yield "max_awards", horizon, "Intervals × inverters", intervals * len(feeder.inverters)
        work = len(feeder.buses) * intervals * max(samples, 1)
        yield "max_work", horizon, "Buses × intervals × samples", work


def _samples(raw: object) -> tuple[int, str]:
    """Return the largest number of samples that an interval takes at once, and who asks for it."""
    wanders = _at(raw, "uncertainty", "source_voltage_std_pu")
    if _at(raw, "uncertainty", "kind") in (None, "none") and not wanders:
        return 0, pointer("uncertainty")
    asked = [
        (_count(_at(raw, *path)), pointer(*path))
        for path in (("risk", "check_samples"), ("uncertainty", "samples"))
    ]
    for field in ("pv_kw", "load_kw", "load_kvar"):
        table = _at(raw, "uncertainty", field)
        for rows in table.values() if isinstance(table, dict) else ():
            if _length(rows):
                asked.append((_length(rows[0]), pointer("uncertainty", field)))
    return max(asked)


def _enforce(measures: Iterable[Measure], settings: Settings) -> None:
    faults = [
        Fault(
            pointer=where,
            detail=f"{what} is {count:,}, above the limit of {limit:,} ({variable(name)}).",
        )
        for name, where, what, count in measures
        if count > (limit := getattr(settings, name))
    ]
    if faults:
        raise InputError(faults)


def _at(raw: object, *path: str) -> object:
    for name in path:
        raw = raw.get(name) if isinstance(raw, dict) else None
    return raw


def _length(raw: object) -> int:
    return len(raw) if isinstance(raw, list) else 0


def _count(raw: object) -> int:
    """Anything that is no plausible count is left for validation to name."""
    return int(raw) if isinstance(raw, int | float) and 0 < raw < 1e30 else 0
