"""Series as profiles, series of other quantities, and forecasts that do not fit the fleet."""

import numpy as np
import pytest

from tests.forecast.builders import body, drawn, faults, holding, outlook, table, warnings
from tests.forecast.test_weather import SITE, roofs

PEAK_KW = np.array([10, 20, 10])
SITE_4_KW = {"series_id": "s", "profile_column": "kw", "capacity_kw": 4}
WEATHER = {"kind": "weather", "irradiance_relative_std": 0.1, **SITE}
COLUMNS = {
    "series_id": "s",
    "ghi_w_per_m2": {"column": "sun"},
    "air_temperature_c": {"column": "air"},
}


def test_a_column_over_its_capacity_is_a_profile_of_pv_and_of_loads():
    raw = body(pv_forecast=SITE_4_KW | {"kw": {"pv-c": [1]}}, load_forecast=SITE_4_KW)
    view = outlook(raw, s=table({"kw": [2, 4], "pv-a": [9, 9]}, minutes=30))
    assert view.pv_kw == pytest.approx([7.5, 15, 1])
    assert view.load_kw == pytest.approx([1.5, 4.5, -3])
    assert view.load_kvar == pytest.approx([0.75, -1.125, 0.3])


def test_a_capacity_column_divides_row_by_row():
    forecast = {"series_id": "s", "profile_column": "kw", "capacity_column": "size"}
    series = table({"kw": [2, 2], "size": [4, 8]}, minutes=30)
    assert outlook(body(pv_forecast=forecast), s=series).pv_kw == pytest.approx(0.375 * PEAK_KW)
    empty = table({"kw": [2], "size": [0]})
    assert (
        "has a gap" in faults(body(pv_forecast=forecast), s=empty)["#/pv_forecast/profile_column"]
    )


def test_ratios_need_no_capacity():
    raw = body(pv_forecast={"series_id": "s", "profile_column": "share"})
    assert outlook(raw, s=holding("ratio", {"share": [0.4]})).pv_kw == pytest.approx(0.4 * PEAK_KW)


def test_night_consumption_is_zero_and_a_bright_hour_is_clipped():
    raw, series = body(2, pv_forecast=SITE_4_KW), table({"kw": [-0.01, 5]})
    assert outlook(raw, s=series).pv_kw.tolist() == [0, 0, 0]
    assert outlook(raw, k=1, s=series).pv_kw == pytest.approx(1.2 * PEAK_KW)
    assert "clipped" in warnings(raw, s=series)


@pytest.mark.parametrize(
    ("changes", "where", "words"),
    [
        ({"capacity_kw": None}, "capacity_kw", "needs capacity_kw or capacity_column"),
        ({"capacity_column": "kw"}, "capacity_column", "both"),
        ({"capacity_kw": 0.004}, "profile_column", "750 times its capacity"),
        ({"profile_column": "kW"}, "profile_column", "Did you mean kw?"),
        ({"profile_column": "export"}, "profile_column", "cannot be negative"),
        ({"profile": [1]}, "profile_column", "both"),
        ({"total_column": "kw"}, "profile_column", "both"),
        ({"total_column": "kw", "profile_column": None}, "profile_column", "is not scaled"),
        ({"series_id": None}, "profile_column", "needs a series_id"),
    ],
)
def test_one_slip_is_one_fault(changes, where, words):
    found = faults(body(pv_forecast=SITE_4_KW | changes), s=table({"kw": [3], "export": [-3]}))
    assert list(found) == [f"#/pv_forecast/{where}"]
    assert words in found[f"#/pv_forecast/{where}"]


def quantiles(field, **more):
    levels = {0.1: "low", 0.5: "kw", 0.9: "high"}
    each = [{"level": p, "series_id": "s", field: name, **more} for p, name in levels.items()]
    return body(pv_forecast=None, uncertainty={"kind": "quantiles", "quantiles": each})


def test_one_sites_quantiles_stand_for_the_fleet():
    raw = quantiles("profile_column", capacity_kw=4)
    series = table({"low": [2], "kw": [3], "high": [3.4]})
    sun_kw = drawn(outlook(raw, s=series)).pv_kw[1]
    assert np.quantile(sun_kw, [0.1, 0.5, 0.9]) == pytest.approx([10, 15, 17], abs=0.1)
    assert warnings(raw, s=series) == ""
    assert "as profile_column" in warnings(quantiles("total_column"), s=series)


@pytest.mark.parametrize(
    ("forecast", "kw", "words"),
    [
        ({"total_column": "kw"}, [3.2], "8.0% of the inverters' 40 kW"),
        ({"total_column": "kw"}, [12] * 24 * 200, "as profile_column"),
        ({"profile_column": "kw", "capacity_kw": 4000}, [3.2], "Check the capacity"),
        ({"total_column": "kw"}, [0.5, 30], None),
        ({"total_column": "kw"}, [0], None),
    ],
)
def test_a_forecast_that_is_too_small_for_the_fleet(forecast, kw, words):
    found = warnings(body(pv_forecast={"series_id": "s", **forecast}), s=table({"kw": kw}))
    assert words in found if words else found == ""


def test_columns_in_mw_and_one_house_as_the_total_are_pointed_out():
    series = table({"pv-a": [0.008], "all": [0.2]})
    assert "not in MW" in warnings(body(pv_forecast={"series_id": "s", "profile": [1]}), s=series)
    house = {"series_id": "s", "total_column": "all"}
    feeder = roofs().model_copy(update={"loads": roofs().loads[:2]})
    assert "needs profile_column" in warnings(body(load_forecast=house), feeder, s=series)


def test_loads_take_their_kvar_from_the_series():
    kvar = {"Corner house": [-0.4], "farm": [None]}
    series = holding("reactive_kvar", kvar, beside=table({"house": [3], "farm": [12]}))
    view = outlook(body(load_forecast={"series_id": "s", "kvar": {"farm": [2]}}), s=series)
    assert (view.load_kw.tolist(), view.load_kvar.tolist()) == ([3, 12, -3], [-0.4, 2, 0.3])
    assert "has a gap" in str(faults(body(load_forecast={"series_id": "s"}), s=series))


def weather_series(sun=(600, 800), air=(20, 24)):
    series = holding("irradiance_w_m2", {"sun": list(sun)}, minutes=30)
    series = holding("wind_speed_m_s", {"wind": [3, 5]}, beside=series)
    return holding("temperature_c", {"air": list(air)}, beside=series)


def test_weather_from_a_series_is_the_same_as_its_means_inline():
    inline = {"ghi_w_per_m2": [700], "air_temperature_c": 22, "wind_speed_m_per_s": 4}
    one, other = (
        outlook(body(pv_forecast=None, uncertainty=WEATHER | own), roofs(), s=weather_series())
        for own in (inline, COLUMNS | {"wind_speed_m_per_s": {"column": "wind"}})
    )
    assert one.pv_kw.min() > 1
    assert drawn(one, 20).pv_kw == pytest.approx(drawn(other, 20).pv_kw)


@pytest.mark.parametrize(
    ("changes", "series", "where", "words"),
    [
        ({"series_id": None}, {}, "ghi_w_per_m2/column", "needs a series_id"),
        ({"series_id": "gone"}, {}, "series_id", "does not exist"),
        ({"ghi_w_per_m2": {"colum": "sun"}}, {}, "ghi_w_per_m2/colum", "Did you mean column?"),
        ({"ghi_w_per_m2": {"column": "air"}}, {}, "ghi_w_per_m2/column", "holds temperature_c"),
        ({"dni_w_per_m2": {"column": "sun"}}, {}, "dhi_w_per_m2", "but no dhi_w_per_m2"),
        ({}, {"air": (293, 295)}, "air_temperature_c/column", "is 294 in interval 0"),
        ({}, {"sun": (600, None)}, "ghi_w_per_m2/column", "has a gap"),
        ({"longitude": -168}, {}, "ghi_w_per_m2/column", "the sun is down"),
    ],
)
def test_faults_of_a_weather_series(changes, series, where, words):
    raw = body(pv_forecast=None, uncertainty=WEATHER | COLUMNS | changes)
    assert words in faults(raw, roofs(), s=weather_series(**series))[f"#/uncertainty/{where}"]
