"""Prints the table of gaps in docs/relaxation.md: `python -m tests.dispatch.relaxation.gaps`."""

import json
import tempfile
import time
from functools import partial
from pathlib import Path

import pandapower as pp
import pandapower.networks as pn
import pytest

from app.formats.opendss.reader import read_opendss_path
from app.formats.pandapower.reader import read_pandapower
from tests.dispatch.relaxation.problems import pose
from tests.feeders import PAPER_PRICES, request
from tests.formats.opendss.reference import OpenDss
from tests.formats.opendss.studies import STUDIES
from tests.inputs import CASES, case


def reference(feeder, name):
    return pose(case(f"{feeder}.feeder"), case(f"{name}.request"))


def with_ties_closed(network, pv_mw):
    """Pose a pandapower network at a fifth of its load, with this much PV beside every load."""
    net = network()
    net.switch["closed"], net.line["in_service"] = True, True
    for bus in net.load.bus:
        pp.create_sgen(net, bus, pv_mw, sn_mva=1.1 * pv_mw)
    feeder, _ = read_pandapower(pp.to_json(net).encode())
    limits = {"v_min_pu": 0.9, "v_max_pu": 1.05, "max_export_kw": "unlimited"}
    ask = request(1.0, load_forecast={"profile": [0.2]}, limits=limits)
    return pose(feeder.model_dump(exclude_none=True), ask)


def with_single_phase_pv(name, **changes):
    study = STUDIES[name]
    with tempfile.TemporaryDirectory() as folder:
        feeder, _ = read_opendss_path(study.write_with_pv(OpenDss(study.path()), Path(folder)))
    return pose(feeder.model_dump(exclude_none=True), study.request(**changes))


PUBLISHED = {
    "case33bw, ties closed": partial(with_ties_closed, pn.case33bw, 0.3),
    "CIGRE MV, ties closed": partial(with_ties_closed, pn.create_cigre_network_mv, 1.2),
    "mv_oberrhein, ties closed": partial(with_ties_closed, pn.mv_oberrhein, 0.35),
    "IEEE 13": partial(with_single_phase_pv, "ieee13"),
    "IEEE 123": partial(with_single_phase_pv, "ieee123"),
    "European LV": partial(with_single_phase_pv, "european-lv"),
    "European LV, curtailment at 5": partial(
        with_single_phase_pv, "european-lv", prices={**PAPER_PRICES, "curtailment": 5.0}
    ),
}


def row(name, posed):
    incumbent = posed.recover()
    started_s = time.process_time()
    bound = posed.bound(incumbent)
    took_s = time.process_time() - started_s
    plain, gap = (1 - found.value / incumbent.cost for found in (posed.relax(cuts=False), bound))
    inverters = len(incumbent.setpoints.presumed_kw)
    cells = name, inverters, bound.report.kind, f"{plain:.0%}", f"{gap:.2%}", f"{took_s:.2f}"
    return "| " + " | ".join(map(str, cells)) + " |"


def main():
    pairs = [(r["feeder"], r["request"]) for r in json.loads((CASES / "expected.json").read_text())]
    pairs.append(("streets-1000", "noon"))
    for name, build in ({", ".join(p): partial(reference, *p) for p in pairs} | PUBLISHED).items():
        try:
            print(row(name, build()), flush=True)
        except pytest.skip.Exception as absent:
            print(f"| {name} | {absent} |")


if __name__ == "__main__":
    main()
