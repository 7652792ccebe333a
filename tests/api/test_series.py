"""What the series routes answer."""

from app.api.documents import StoredSeries

WEATHER = "time,pv,air [°C]\n2026-07-15T10:00Z,3,24\n2026-07-15T10:15Z,,25\n"


def test_gaps_other_quantities_and_how_they_were_read_are_stored(idle_http):
    created = idle_http.post("/v1/series?gaps=keep&quantities=all", content=WEATHER)
    series = StoredSeries.model_validate(created.json())
    assert series.columns == {"pv": [3, None]}
    assert series.other_columns == {"temperature_c": {"air": [24, 25]}}
    assert [(c.unit, c.unit_from) for c in series.read_as] == [("kW", "default"), ("degC", "file")]
    assert idle_http.get(created.headers["location"]).json() == created.json()
