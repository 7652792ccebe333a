"""Gaps and other quantities in a stored series."""

import numpy as np

from app.forecast.series import Series
from tests.forecast.builders import CVAR, body, faults, outlook, table

TOTAL = {"series_id": "s", "total_column": "pv"}


def test_a_series_of_the_first_release_holds_only_power():
    series = Series.model_validate_json(
        '{"start":"2026-07-15T10:00:00Z","interval_minutes":15,"intervals":2,'
        '"columns":{"pv":[3.2,3.4]}}'
    )
    assert series.quantities("pv") == ["power_kw"]
    assert series.values("pv").tolist() == [3.2, 3.4]


def test_one_name_may_hold_several_quantities():
    series = table({"farm": [1, 2]})
    series.other_columns = {"reactive_kvar": {"farm": [0.5, None]}, "ratio": {"pv": [0, 1]}}
    stored = Series.model_validate_json(series.model_dump_json())
    assert stored.quantities("farm") == ["power_kw", "reactive_kvar"]
    np.testing.assert_equal(stored.values("farm", "reactive_kvar"), [0.5, np.nan])
    found = faults(body(pv_forecast=TOTAL), s=stored)
    assert "holds ratio, where power_kw is needed" in found["#/pv_forecast/total_column"]


def test_a_forecast_is_refused_only_where_it_touches_a_gap():
    series = table({"pv": [8, 4, 4, None], "pv-a": [1, None, 1, 1]}, minutes=30)
    assert outlook(body(pv_forecast=TOTAL), s=series).pv_kw.sum() == 6
    found = faults(body(2, pv_forecast=TOTAL), s=series)
    assert "gap in interval 1, from 2026-07-15T13:00" in found["#/pv_forecast/total_column"]
    found = faults(body(pv_forecast={"series_id": "s", "profile": [0.5]}), s=series)
    assert "pv-a of series s has a gap in interval 0" in found["#/pv_forecast/series_id"]


def test_an_error_history_skips_rows_with_a_gap():
    raw = body(uncertainty={"kind": "error_history", "series_id": "s"}, risk=CVAR)
    series = table({"pv-a": [1, None, 2, 3], "pv-b": [0, 0, None, 0]})
    assert outlook(raw, s=series).spread.pv_kw[0].tolist() == [6, 8]
    assert "only 0 rows" in faults(raw, s=table({"pv-a": [None, None]}))["#/uncertainty/series_id"]
