"""A small feeder and requests for it, built through the same checks as a user's."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from app.documents.faults import InputError
from app.forecast.outlook import Forecaster
from app.forecast.series import Series
from app.grid.feeder.document import Feeder
from app.procurement.reader import read_request, request_warnings

NOON = "2026-07-15T12:00:00+02:00"
CERTAIN_SOURCE = "takes the source's voltage as certain"
CVAR = {"kind": "cvar"}


def line(name, one, other, length_km):
    cable = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.08}
    return {"id": name, "from_bus": one, "to_bus": other, "length_km": length_km, **cable}


def inverter(key, bus, peak_kw=10, **more):
    rating = {"rating_kva": 1.2 * peak_kw, "min_power_factor": 0.9}
    return {"id": key, "bus": bus, "peak_kw": peak_kw, **rating, **more}


def street(positions=None, **changes):
    """Three houses in a row, 100, 200 and 300 m of cable apart, with no positions by default."""
    buses = [{"id": name, "nominal_kv": 0.4, **(positions or {}).get(name, {})} for name in "sabc"]
    parts = {
        "sources": [{"bus": "s"}],
        "buses": buses,
        "lines": [line("sa", "s", "a", 0.1), line("ab", "b", "a", 0.2), line("bc", "b", "c", 0.3)],
        "inverters": [
            inverter("pv-a", "a", 10, name="Bakery"),
            inverter("pv-b", "b", 20),
            inverter("pv-c", "c", 10),
        ],
        "loads": [
            {"id": "house", "name": "Corner house", "bus": "a", "p_kw": 2, "q_kvar": 1},
            {"id": "farm", "bus": "b", "p_kw": 6, "q_kvar": -1.5},
            {"id": "battery", "bus": "c", "p_kw": -3, "q_kvar": 0.3, "fixed": True},
        ],
    }
    return Feeder(**(parts | changes))


def body(intervals=1, minutes=60, start=NOON, **parts):
    return {
        "horizon": {"start": start, "interval_minutes": minutes, "intervals": intervals},
        "pv_forecast": {"profile": [0.5] * intervals},
        "prices": {"losses": 1, "curtailment": 0.5, "service": 0.9},
        **parts,
    }


def table(columns, minutes=60, start=NOON):
    intervals = len(next(iter(columns.values())))
    return Series(start=start, interval_minutes=minutes, intervals=intervals, columns=columns)


def past_summer(days=120, seed=0, end="2026-07-17T00:00:00+02:00"):
    """A 4 kW plant by the hour. Its error is normal, 10% of the forecast, and alike all day."""
    rng = np.random.default_rng(seed)
    sun = np.maximum(np.sin(np.pi * (np.arange(24) - 5.5) / 13), 0)
    forecast = 4 * rng.uniform(0.3, 0.85, (days, 1)) * sun
    scores = 0.9 * rng.normal(size=(days, 1)) + 0.19**0.5 * rng.normal(size=(days, 24))
    columns = {"forecast": forecast, "measured": forecast * (1 + 0.1 * scores)}
    start = datetime.fromisoformat(end) - timedelta(days=days)
    return table({name: kw.ravel().tolist() for name, kw in columns.items()}, start=start)


def holding(quantity, columns, minutes=60, beside=None):
    """A series with columns of another quantity than kW."""
    series = beside or table(columns, minutes).model_copy(update={"columns": {}})
    return series.model_copy(update={"other_columns": series.other_columns | {quantity: columns}})


def outlook(raw, feeder=None, k=0, **series):
    feeder = feeder or street()
    request = read_request(raw, feeder, series)
    return Forecaster(feeder, request, series).outlook(k)


def drawn(view, count=100_000):
    return view.spread.draw(np.random.default_rng(1), count)


def faults(raw, feeder=None, **series):
    """Return the details by pointer; several at one pointer are joined by newlines."""
    with pytest.raises(InputError) as caught:
        read_request(raw, feeder or street(), series)
    found = {}
    for fault in caught.value.faults:
        found.setdefault(fault.pointer, []).append(fault.detail)
    return {pointer: "\n".join(details) for pointer, details in found.items()}


def all_warnings(raw, feeder=None, **series):
    feeder = feeder or street()
    return request_warnings(read_request(raw, feeder, series), feeder, series)


def warnings(raw, feeder=None, **series):
    """Return them as one text, without the one that most guarantees here would get."""
    found = all_warnings(raw, feeder, **series)
    return "\n".join(text for text in found if CERTAIN_SOURCE not in text)
