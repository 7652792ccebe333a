"""JSON and NEM12."""

import json
from datetime import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.documents.faults import InputError
from tests.formats.series.reading import NOON, plain, read, refusal

A, B = "2026-07-15T10:00Z", "2026-07-15T10:15Z"
RECORDS = [{"t": A, "a": 1.234, "b": 3}, {"t": B, "b": 4, "a": 2}]
IN_W = {"time": [A, B], "a": [1234, 2000], "b": [3000, 4000]}
SHAPES = {
    "records": RECORDS,
    "wrapped": {"count": 2, "made": A, "data": {"rows": RECORDS}},
    "parallel lists": {"units": {"a": "W", "b": "W"}, "hourly": IN_W},
    "described": {"meta": {"a": {"unit": "W"}, "b": {"unit": "W"}}, "data": IN_W},
    "by stamp": {A: {"a": 1.234, "b": 3}, B: {"a": 2, "b": 4}},
    "by name": {"a": {A: 1.234, B: 2}, "b": {A: 3, B: 4}},
    "rows under a header": [["time", "a", "b"], [A, 1.234, 3], [B, 2, 4]],
    "rows beside names": {"data": [[A, 1.234, 3], [B, 2, 4]], "meta": ["time", "a", "b"]},
    "named lists": {
        "unix_seconds": [1784109600, 1784110500],
        "kinds": [{"name": "a", "data": [1.234, 2]}, {"name": "b", "data": [3, 4]}],
    },
    "a table for each meter": {
        "unit": "W",
        "meters": [
            {"type": name, "values": [{"date": A, "value": one}, {"date": B, "value": two}]}
            for name, one, two in (("a", 1234, 2000), ("b", 3000, 4000))
        ],
    },
}
CLEAN = (NOON, 15, {"a": [1.234, 2], "b": [3, 4]})


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes_of_json(shape):
    assert plain(json.dumps(SHAPES[shape])) == CLEAN


def test_json_lines_and_other_encodings():
    assert plain("\n".join(map(json.dumps, RECORDS))) == CLEAN
    assert plain(json.dumps(RECORDS, indent=2).encode("utf-16")) == CLEAN


def test_one_of_several_tables_is_asked_for():
    text = json.dumps({"past": RECORDS[:1], "next": {"pv": RECORDS}})
    assert "'past', 'next.pv' all hold series. Pass `sheet`" in refusal(text)
    assert plain(text, sheet="next.pv") == CLEAN


def test_faults_in_json_name_the_record():
    assert "record 2, column 'a' has no value" in refusal(
        json.dumps([RECORDS[0], {"t": B, "b": 1}])
    )
    assert "2 stamps, and 1 values in 'a'" in refusal(json.dumps(IN_W | {"a": [1]}))


LEAVES = st.sampled_from([A, B, 1784109600, 1.5, 10**400, None, True, "kW", "", "\0", "\ud800"])
KEYS = st.sampled_from([A, B, "time", "a", "unit", "index", "column 1", ""])


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    st.recursive(LEAVES, lambda v: st.lists(v, max_size=3) | st.dictionaries(KEYS, v, max_size=3))
)
def test_any_json_is_read_or_refused(document):
    try:
        assert plain(json.dumps(document), interval_minutes=15, gaps="keep")[2]
    except InputError as error:
        assert error.faults


MIDNIGHT = datetime.fromisoformat("2026-07-15T00:00+10:00")


def stream(suffix, unit, minutes, value, quality="A", events=""):
    day = ",".join([str(value)] * (1440 // minutes))
    details = f"200,NMI1,E1B1Q1,1,{suffix},N1,M1,{unit},{minutes},"
    return f"{details}\n300,20260715,{day},{quality},,,20260716090000,\n{events}"


def nem12(*streams):
    return "100,NEM12,202607160900,MDP,RETAILER\n" + "".join(streams) + "900\n"


def test_nem12_streams_of_several_lengths_and_units():
    text = nem12(
        stream("E1", "KWH", 30, 0.5), stream("B1", "WH", 5, 250), stream("Q1", "KVARH", 30, 2)
    )
    series, warnings = read(text, quantities="all")
    assert (series.start, series.interval_minutes) == (MIDNIGHT, 30)
    assert series.columns == {"NMI1 E1": [1] * 48, "NMI1 B1": [3] * 48}
    assert series.other_columns == {"reactive_kvar": {"NMI1 Q1": [4] * 48}}
    assert "combined into 30 minutes" in warnings[0]


def test_nem12_null_values_are_gaps_and_estimates_are_said():
    text = nem12(stream("B1", "kWh", 30, 0, "V", "400,1,1,A,,\n400,2,3,N,,\n400,4,48,S14,9,\n"))
    assert "row 3" in refusal(text)
    series, warnings = read(text, gaps="keep")
    assert series.columns["NMI1 B1"][:4] == [0, None, None, 0]
    assert "45 values are flagged" in warnings[0]


def test_nem12_keeps_market_time_in_summer():
    text = stream("E1", "kWh", 30, 1).replace("300,20260715", "300,20260115")
    assert (
        plain(text)[0] == plain(text, timezone="Australia/Sydney")[0] == MIDNIGHT.replace(month=1)
    )
    assert plain(text, timezone="+08:00")[0] == MIDNIGHT.replace(month=1, hour=2)


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("kWh,30", "kWh,15", "needs 96 values"),
        ("0.5,A", "x,A", "'x' is not a number"),
        ("300,20260715", "300,2026715", "not a date"),
        ("200,", "250,", "NEM13 is not read"),
        ("\n900", "\n400,40,49,A\n900", "two of the 48 intervals"),
    ],
)
def test_faults_in_nem12(old, new, fault):
    assert fault in refusal(nem12(stream("E1", "kWh", 30, 0.5)).replace(old, new))
