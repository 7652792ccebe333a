"""One schedule over HTTP: the result, the report, the exports and the settlement."""

import csv
import io

import pytest

from tests.calls import result_of, submit
from tests.dispatch.storage.days import BATTERIES, batteries, day


def rows_of(response):
    assert response.status_code == 200, response.text
    return [row for row in csv.DictReader(io.StringIO(response.text)) if row["load"]]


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
