"""One schedule over HTTP: the result, the report, the exports and the settlement."""

import csv
import io

import pytest

from app.grid.reader import read_feeder
from app.procurement.reader import read_request
from tests.calls import result_of, submit
from tests.dispatch.storage.days import BATTERIES, batteries, day, procure_all
from tests.formats.exports.test_openadr import export, validators, values


def rows_of(response):
    assert response.status_code == 200, response.text
    return [row for row in csv.DictReader(io.StringIO(response.text)) if row["load"]]


def test_openadr_has_an_event_for_each_store():
    raw_feeder, raw = batteries()[0], day([0.1, 0.9, 0.9], [0.6] * 3)
    feeder, result = read_feeder(raw_feeder), procure_all(raw_feeder, raw)
    found = export((feeder, read_request(raw, feeder, {}), {}, result))
    assert [site["loads"] for site in found["sites"][-4:]] == [[name] for name in BATTERIES]
    for at, event in enumerate(found["events"][-4:]):
        sent_kwh = [each["CHARGE_STATE_SETPOINT"] for each in values(event).values()]
        assert sent_kwh == pytest.approx(
            [i.storage[at].energy_kwh for i in result.intervals], abs=1e-6
        )
    event_schema, payload_schemas = validators()
    for event in found["events"]:
        event_schema.validate(event)
        for payload in (p for interval in event["intervals"] for p in interval["payloads"]):
            payload_schemas[payload["type"]].validate(payload["values"])


def test_the_schedule_is_passed_on(http):
    feeder_id = http.post("/v1/feeders", json=batteries()[0]).json()["id"]
    path = submit(http, day([0.9], [0.6], feeder_id=feeder_id))
    (interval,) = result_of(http, path)["intervals"]
    awards = interval["storage"]
    assert [award["power_kw"] for award in awards] == [4] * 4

    rows = rows_of(http.get(f"{path}/awards.csv"))
    assert [{n: r[n] if n == "load" else float(r[n]) for n in awards[0]} for r in rows] == awards
    page = http.get(f"{path}/report").text
    assert "Shift 16" in page
    assert all(f"<td>{name}</td>" in page for name in BATTERIES)

    meters = "start,length," + ",".join(f"{name} [kW]" for name in BATTERIES[:3])
    series = http.post("/v1/series", content=f"{meters}\n{interval['start']},PT60M,3.9,1,-4").json()
    accepted = http.post(f"{path}/settlements", json={"series_id": series["id"]})
    settled = result_of(http, own := accepted.headers["location"])
    shifts = settled["intervals"][0]["storage"]
    assert [shift["status"] for shift in shifts] == ["kept", "breached", "breached", "unverified"]
    assert settled["totals"]["owed"] == pytest.approx(0.6 + 0.15)
    for name in ("awards", "statements"):
        rows = rows_of(http.get(f"{own}/{name}.csv"))
        assert [float(row["owed"]) for row in rows] == pytest.approx([0.6, 0.15, 0, 0])
        assert [float(row["withheld"]) for row in rows] == pytest.approx([0, 0, 0, 0.6])
