"""Feeders of awkward shapes, and procurements on them."""

from app.dispatch.engine import Engine
from app.grid.reader import read_feeder
from app.procurement.reader import read_request
from app.procurement.totals import assemble, failed_interval

CABLE = {
    "length_km": 0.1,
    "r_ohm_per_km": 0.4,
    "x_ohm_per_km": 0.08,
    "r0_ohm_per_km": 1.2,
    "x0_ohm_per_km": 0.3,
}


def network(pairs, sources=(0,), positions=None, **more):
    """Return a feeder document with a line for each pair of bus numbers."""
    buses = sorted({*sources, *(bus for pair in pairs for bus in pair)})
    return {
        "v_max_pu": 1.03,
        "sources": [{"bus": bus} for bus in sources],
        "buses": [{"id": b, "nominal_kv": 0.4, **(positions or {}).get(b, {})} for b in buses],
        "lines": [{"id": f"{a}-{b}", "from_bus": a, "to_bus": b, **CABLE} for a, b in pairs],
        **more,
    }


def inverter(name, bus, peak_kw, **more):
    rating = {"peak_kw": peak_kw, "rating_kva": 1.1 * peak_kw, "min_power_factor": 0.9}
    return {"id": name, "bus": bus, **rating, **more}


def hours(profile, **terms):
    start = "2026-07-15T11:00:00+02:00"
    return {
        "horizon": {"start": start, "interval_minutes": 60, "intervals": len(profile)},
        "pv_forecast": {"profile": profile},
        "prices": {"losses": 1, "curtailment": 0.5, "service": 0.9},
        **terms,
    }


def procure(raw_feeder, raw_request, failed=()):
    """Return the report's arguments. The intervals in `failed` are given up on."""
    feeder = read_feeder(raw_feeder)
    request = read_request(raw_request, feeder, {})
    engine = Engine(feeder, request, {})
    plan = engine.plan()
    intervals = [
        failed_interval(feeder, request, k, "Out of <b>time</b>.")
        if k in failed
        else engine.solve(k, plan)
        for k in range(request.horizon.intervals)
    ]
    return feeder, request, {}, assemble(feeder, request, intervals, plan)
