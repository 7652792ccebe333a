"""The file itself: its versions, its coordinates, and what it must not be able to do."""

import io
import json
import math
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.documents.faults import InputError
from app.formats.pandapower.reader import read_pandapower
from app.grid.flow.state import feeder_state
from tests.formats.pandapower.reference import change, faults, imported, network

FILES = Path(__file__).with_name("files")
VERSION_2 = (FILES / "version-2.json").read_bytes()


def frame(data, table):
    return pd.read_json(io.StringIO(json.loads(data)["_object"][table]["_object"]), orient="split")


def test_a_file_of_version_2_gives_that_version_s_power_flow():
    feeder, _ = read_pandapower(VERSION_2)
    state = feeder_state(feeder)
    assert list(state.v_pu.values()) == pytest.approx(
        list(frame(VERSION_2, "res_bus").vm_pu), abs=1e-7
    )
    loading = frame(VERSION_2, "res_trafo").loading_percent[0]
    assert state.loading_percent["transformer", "trafo-0"] == pytest.approx(loading, abs=1e-3)
    assert feeder.buses[2].x_m == 500_180


def test_an_asymmetric_file_of_version_2():
    data = (FILES / "version-2-asymmetric.json").read_bytes()
    results = frame(data, "res_bus_3ph")
    theirs = {(f"bus-{k}", p): results.at[k, f"vm_{p}_pu"] for k in results.index for p in "abc"}
    assert feeder_state(read_pandapower(data)[0]).v_pu == pytest.approx(theirs, abs=1e-5)


def test_other_envelopes_and_encodings():
    document = json.loads(VERSION_2)
    net = document["_object"]
    by_columns = net | {"line": {"_object": frame(VERSION_2, "line").to_json(orient="columns")}}
    forms = [net, document | {"_object": json.dumps(net)}, json.dumps(document), by_columns]
    for form in forms:
        assert read_pandapower(json.dumps(form).encode("utf-16")) == read_pandapower(VERSION_2)


def test_nothing_that_a_file_names_is_imported_or_run(tmp_path):
    document = json.loads(VERSION_2)
    call = {"_module": "os", "_class": "mkdir", "_object": str(tmp_path / "ran")}
    document["_object"] |= {"extra": call, "name": call}
    document["_object"]["bus"]["_module"] = "this"
    script = (
        "import sys; from app.formats.pandapower.reader import read_pandapower;"
        "print(len(read_pandapower(sys.stdin.buffer.read())[0].buses),"
        " {'this', 'pandas', 'pandapower'} & set(sys.modules))"
    )
    ran = subprocess.run(
        [sys.executable, "-c", script], input=json.dumps(document), capture_output=True, text=True
    )
    assert ran.stdout == "4 set()\n"
    assert not (tmp_path / "ran").exists()


def test_profiles_and_results_are_not_parsed():
    document = json.loads(VERSION_2)
    broken = {"_class": "DataFrame", "_object": "{" + "9" * 20_000_000}
    document["_object"] |= {"profiles": {"load": broken}, "res_bus": broken | {"_object": "{"}}
    assert read_pandapower(json.dumps(document).encode()) == read_pandapower(VERSION_2)


@pytest.mark.parametrize(
    ("origin", "step", "expected"),
    [
        ((400_000, 5_300_000), 140, {"x_m": 400_140, "y_m": 5_300_000}),
        ((8, 48), 0.002, {"longitude": 8.002, "latitude": 48}),
        ((0, 0), 1, {}),
        ((0, 0), 4000, {}),
    ],
)
def test_coordinates_count_only_if_they_fit_the_lengths(origin, step, expected):
    net = network()
    points = [[origin[0] + k * step, origin[1]] for k in range(5)]
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": point}) for point in points]
    feeder, warnings = imported(net)
    fields = {"x_m", "y_m", "latitude", "longitude"}
    assert feeder.buses[1].model_dump(include=fields, exclude_none=True) == expected
    assert ("schematic" in warnings) == (not expected)


def test_voltage_limits_of_buses():
    net = network()
    net.bus["min_vm_pu"] = [1.0, 0.0, 0.95, math.nan, 0.93]
    net.bus["max_vm_pu"] = [1.0, 2.0, 1.04, 1.06, math.nan]
    limits = [(bus.v_min_pu, bus.v_max_pu) for bus in imported(net)[0].buses]
    assert limits == [(None, None), (None, None), (0.95, 1.04), (None, 1.06), (0.93, None)]


def test_what_cannot_be_represented_is_refused_by_name_all_at_once():
    net = network()
    pp.create_dcline(net, 2, 4, 0.01, 1, 0, 1, 1, name="Mill")
    pp.create_svc(net, 2, 1, -10, 1, 90)
    net["heat_pump"] = pd.DataFrame({"bus": [2], "in_service": [True]})
    change(net.load, 1, p_mw=math.nan)
    tables = ("dcline", "svc", "heat_pump")
    found = faults(net)
    assert set(found) == {f"#/{table}/0" for table in tables} | {"#/load/1/p_mw"}
    assert found["#/dcline/0"].startswith("dcline-0 ('Mill') is a DC link")
    for table in (*tables, "load"):
        net[table]["in_service"] = False
    assert "out of service: dcline-0, svc-0" in imported(net)[1]


@pytest.mark.parametrize(
    ("table", "cells", "pointer", "said"),
    [
        ("load", {"bus": 42}, "#/load/0/bus", "42"),
        ("trafo", {"vkr_percent": 9.0}, "#/trafo/0", "trafo-0"),
        ("line", {"length_km": -1.0}, "#/line/0", "length_km"),
        ("ext_grid", {"in_service": False}, "#/ext_grid", "no `ext_grid`"),
    ],
)
def test_faults_point_into_the_file(table, cells, pointer, said):
    net = network()
    change(net[table], **cells)
    assert said in faults(net)[pointer]


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (b"\x80\x04pickled", "pickle"),
        (b"[]", "no `bus` table"),
        (b'{"buses": []}', "VoltReserve feeder"),
        (b'{"bus": 1, "version": "1.6.1"}', "1.6.1"),
        (b'{"bus": {"_object": "bus.json"}, "version": "3.1.0"}', "damaged"),
    ],
)
def test_other_files(data, said):
    assert said in "".join(faults(data).values())


ODD = [None, 0, -1, 2, 0.5, 1e-300, 1e11, 1e300, 10**400, "", "lv", True, [], {"a": 1}]
EDIT = st.tuples(
    st.sampled_from(
        ["bus", "line", "trafo", "sgen", "load", "ext_grid", "asymmetric_load", "bus_geodata"]
    ),
    st.integers(0, 60),
    st.sampled_from(ODD),
)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(sorted(FILES.glob("*.json"))), st.lists(EDIT, min_size=1, max_size=3))
def test_a_damaged_network_is_read_or_refused(path, edits):
    net = json.loads(path.read_bytes())["_object"]
    for table, column, value in edits:
        if table in net:
            content = json.loads(net[table]["_object"])
            content["data"][-1][column % len(content["columns"])] = value
            net[table]["_object"] = json.dumps(content)
    try:
        assert read_pandapower(json.dumps(net).encode())[0].buses
    except InputError as error:
        assert error.faults
