"""Curves against setpoints and a grid code's defaults: `python -m benchmarks.curves [CASE...]`."""

import argparse
import json
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from app.grid.feeder.controls import InverterControl
from app.procurement.curves import InverterCurves
from app.procurement.plan import Plan
from tests.dispatch.procure import engine_for
from tests.feeders import PAPER_PRICES, PAPER_UNCERTAINTY
from tests.formats.opendss.reference import OpenDss, files_in, imported
from tests.formats.opendss.studies import STUDIES
from tests.inputs import case, shared
from tests.references.curved import CurvedReference

JUDGED_SAMPLES = 5000
MELBOURNE_LIMIT_V = 248


def clear_day(intervals=12, load_share=1.0, **fields):
    """Return a day with 85% sun at its top, from 06:00 to 19:00, and a source that wanders."""
    hours = (np.arange(intervals) + 0.5) * 24 / intervals
    sun = 0.85 * np.sin(np.pi * np.clip((hours - 6) / 13, 0, 1))
    start = {"start": "2026-07-15T00:00:00Z"}
    return {
        "horizon": start | {"interval_minutes": 1440 // intervals, "intervals": intervals},
        "pv_forecast": {"profile": sun.round(3).tolist()},
        "load_forecast": {"profile": [load_share] * intervals},
        "uncertainty": PAPER_UNCERTAINTY | {"source_voltage_std_pu": 0.005},
        "prices": PAPER_PRICES,
        **fields,
    }


def solved(name, feeder, asked, plan=None, every=1):
    """Print a line, and return the plan, the intervals and the CPU seconds."""
    started = time.process_time()
    engine = engine_for(feeder, asked)
    plan = plan or engine.plan()
    planned = time.process_time()
    numbers = range(every // 2, engine.request.horizon.intervals, every)
    intervals = [engine.solve(k, plan) for k in numbers]
    seconds = planned - started + every * (time.process_time() - planned)
    risks = [interval.risk for interval in intervals if interval.risk]
    print(
        f"  {name:<14}expected cost {every * sum(r.expected_cost for r in risks):9.2f}"
        f"  highest risk {max(r.violation_probability for r in risks):7.2%}"
        f" (unbought {max(r.without_dispatch for r in risks):.0%})"
        f"  not solved {sum(each.status != 'solved' for each in intervals):2}"
        f"  CPU {seconds:6.1f} s, of which {planned - started:.1f} to plan",
        flush=True,
    )
    return plan, intervals, seconds


def as_curves(feeder, asked, every=1):
    plan, intervals, seconds = solved("curves", feeder, asked | {"product": "curves"}, every=every)
    print(f"    {len(plan.curves)} of {len(feeder['inverters'])} inverters, {plan.stability}")
    return plan, intervals, seconds


def judged(feeder, asked, plan, numbers):
    truths = [CurvedReference(feeder).truth(asked, k, plan.curves, JUDGED_SAMPLES) for k in numbers]
    cost, risk = sum(t.cost_per_hour for t in truths), max(t.risk for t in truths)
    print(f"    power-grid-model, intervals {numbers}: cost {cost:.2f}, highest risk {risk:.2%}")


def compared(feeder, asked, preset):
    plan, intervals, _ = as_curves(feeder, asked)
    solved("setpoints", feeder, asked)
    if preset is None:
        return plan, intervals
    defaults = [
        InverterCurves(inverter=unit["id"], volt_var=own.volt_var, volt_watt=own.volt_watt)
        for unit in feeder["inverters"]
        for own in [InverterControl(preset=preset).resolved(unit["rating_kva"])]
    ]
    few = {"product": "curves", "risk": {"kind": "none", "check_samples": 1000}}
    solved(preset, feeder, asked | few, Plan(curves=defaults))
    return plan, intervals


def noon(names=("noon-guarantee", "noon-wander")):
    feeder = case("fishbone-20.feeder")
    for name in names:
        asked = case(f"{name}.request") | {"product": "setpoints"}
        print(f" {name}")
        plan, intervals = compared(feeder, asked, "ieee1547_b")
        judged(feeder, asked, plan, list(range(len(intervals))))


def morning():
    noon(["morning-curves"])


def _streets(count):
    return json.loads(shared(f"cases/streets-{count}.feeder.json").read_text())


def streets_100():
    plan, intervals = compared(feeder := _streets(100), asked := clear_day(), "ieee1547_b")
    print(f"    interval 6: cost per hour {intervals[6].cost / 2:.2f}")
    judged(feeder, asked, plan, [6])


def _from_opendss(folder, master):
    with tempfile.TemporaryDirectory() as scratch:
        feeder, _ = imported(files_in(folder), Path(scratch), master)
    return feeder.model_dump(mode="json", exclude_none=True)


def european_lv():
    study = STUDIES["european-lv"]
    with tempfile.TemporaryDirectory() as folder:
        master = study.write_with_pv(OpenDss(study.path()), Path(folder))
        feeder = _from_opendss(Path(folder), master.name)
    compared(feeder, clear_day(load_share=0.3, limits={"v_max_pu": 1.1}), "ieee1547_b")


def melbourne_lv28():
    """Its inverters have their grid code's curves already, which hold the file's own limit."""
    feeder = _from_opendss(shared("public/opendss/melbourne-lv28"), "Master.txt")
    for bus in feeder["buses"]:
        if bus["nominal_kv"] < 1:
            bus["v_max_pu"] = MELBOURNE_LIMIT_V / 250
    compared(feeder, clear_day(load_share=0.1), None)


def speed():
    """Every interval is planned for, and every eighth is solved and timed."""
    feeder, asked = _streets(200), clear_day(96)
    seconds = as_curves(feeder, asked, every=8)[-1]
    print(f"    peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")
    print(f"    {seconds / solved('setpoints', feeder, asked, every=8)[-1]:.2f} times as long")


CASES = {f.__name__: f for f in (noon, morning, streets_100, european_lv, melbourne_lv28, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.curves", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    with threadpool_limits(1):
        for name in parser.parse_args().cases or CASES:
            print(name, flush=True)
            CASES[name]()
