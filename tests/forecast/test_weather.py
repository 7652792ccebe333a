import numpy as np
import pandas as pd
import pytest
from pvlib import irradiance, location, modelchain, pvsystem
from scipy.stats import truncnorm

from app.procurement.reader import read_request
from tests.forecast.builders import body, drawn, faults, inverter, outlook, street, warnings
from tests.forecast.test_gaussian import BOUND, score_correlation

ARRAYS = [(12, 30, 180), (10, 45, 90), (20, 15, 250)]
SITE = {"latitude": 48.1, "longitude": 11.6}


def roofs(positions=None, arrays=ARRAYS):
    described = (
        a and dict(zip(["dc_kw", "tilt_deg", "azimuth_deg"], a, strict=True)) for a in arrays
    )
    units = [inverter(f"pv-{b}", b, array=a) for b, a in zip("abc", described, strict=True)]
    return street(positions, inverters=units)


def weather(hour=12, **fields):
    forecast = {"ghi_w_per_m2": [700], "air_temperature_c": 24, "irradiance_relative_std": 0.15}
    uncertainty = {"kind": "weather", **SITE, **forecast, **fields}
    return body(
        start=f"2026-07-15T{hour:02}:00:00+02:00", pv_forecast=None, uncertainty=uncertainty
    )


def model_chain_kw(array, ghi, air_c=24, hour=12, **split):
    dc_kw, tilt, azimuth = array
    site = location.Location(**SITE, altitude=0)
    times = pd.DatetimeIndex([f"2026-07-15T{hour:02}:30:00+02:00"])
    if not split:
        split = irradiance.erbs(ghi, site.get_solarposition(times)["zenith"], times)
    system = pvsystem.PVSystem(
        surface_tilt=tilt,
        surface_azimuth=azimuth,
        module_parameters={"pdc0": dc_kw * 0.86, "gamma_pdc": -0.0037},
        inverter_parameters={"pdc0": 12 / 0.96},
        temperature_model_parameters={"u0": 25, "u1": 6.84},
    )
    chain = modelchain.ModelChain(system, site, aoi_model="physical", spectral_model="no_loss")
    sky = {"ghi": ghi, "dni": split["dni"], "dhi": split["dhi"], "temp_air": air_c, "wind_speed": 1}
    return chain.run_model(pd.DataFrame(sky, index=times)).results.ac.iloc[0]


@pytest.mark.parametrize(("hour", "ghi"), [(6, 90), (12, 850), (18, 300)])
def test_the_forecast_is_pvlibs_model_chain(hour, ghi):
    view = outlook(weather(hour, ghi_w_per_m2=[ghi]), roofs())
    assert view.pv_kw == pytest.approx(
        [model_chain_kw(a, ghi, hour=hour) for a in ARRAYS], rel=1e-3
    )


def test_direct_and_diffuse_irradiance_are_used_as_given():
    view = outlook(weather(dni_w_per_m2=[300], dhi_w_per_m2=[440]), roofs())
    assert view.pv_kw[1] == pytest.approx(
        model_chain_kw(ARRAYS[1], 700, dni=300, dhi=440), rel=1e-3
    )


def test_quantiles_correlation_and_support():
    view = outlook(weather(correlation_length_m=400, ghi_w_per_m2=[500]), roofs())
    pv_kw, levels = drawn(view).pv_kw, [0.02, 0.5, 0.9]
    ghis = 500 * (1 + 0.15 * truncnorm.ppf(levels, -BOUND, BOUND))
    for row, array in zip(pv_kw, ARRAYS, strict=True):
        expected = [model_chain_kw(array, ghi) for ghi in ghis]
        assert np.quantile(row, levels) == pytest.approx(expected, rel=0.005)
    assert score_correlation(pv_kw)[1, [0, 2]] == pytest.approx(np.exp([-0.5, -0.75]), abs=0.01)
    top_kw = [model_chain_kw(array, 500 * (1 + 0.15 * BOUND)) for array in ARRAYS]
    assert view.spread.pv_top_kw == pytest.approx(top_kw, rel=1e-3)


def test_a_colder_day_gives_more_power():
    view = outlook(weather(irradiance_relative_std=0, temperature_std_c=4), roofs())
    air_c = 24 + 4 * truncnorm.ppf(0.05, -BOUND, BOUND)
    found = np.quantile(drawn(view).pv_kw[0], 0.95)
    assert found == pytest.approx(model_chain_kw(ARRAYS[0], 700, air_c), rel=1e-3)
    coldest_kw = model_chain_kw(ARRAYS[0], 700, 24 - 4 * BOUND)
    assert view.spread.pv_top_kw[0] == pytest.approx(coldest_kw, rel=1e-3)


def test_a_vastly_oversized_array_stays_at_the_rating():
    view = outlook(weather(), roofs(arrays=[(10_000, 30, 180)] * 3))
    assert (drawn(view, 100).pv_kw == 12).all()


@pytest.mark.parametrize("ghi", [0, 1e-320])
def test_night(ghi):
    view = outlook(weather(1, ghi_w_per_m2=[ghi]), roofs())
    assert not (view.pv_kw.any() or view.spread.pv_top_kw.any() or drawn(view, 9).pv_kw.any())


def test_the_site_comes_from_the_buses_and_shows_in_the_request():
    raw = weather(latitude=None, longitude=None)
    places = {"a": {"latitude": 48, "longitude": 11}, "b": {"latitude": 48.2, "longitude": 11.2}}
    filled = read_request(raw, roofs(places), {}).uncertainty
    assert (filled.latitude, filled.longitude) == pytest.approx((48.1, 11.1))
    assert "latitude and longitude" in faults(raw, roofs())["#/uncertainty/latitude"]


def test_an_inverter_with_no_array_needs_a_forecast_and_stays_at_it():
    feeder = roofs(arrays=[ARRAYS[0], None, ARRAYS[2]])
    assert "for inverter pv-b." in faults(weather(), feeder)["#/uncertainty"]
    raw = weather() | {"pv_forecast": {"kw": {"pv-b": [4]}}}
    assert (drawn(outlook(raw, feeder), 50).pv_kw[1] == 4).all()
    assert warnings(raw, feeder).endswith("in all weather: pv-b.")


def test_daylight_with_the_sun_down_is_a_fault():
    detail = faults(weather(longitude=-170), roofs())["#/uncertainty/ghi_w_per_m2/0"]
    assert "the sun is down" in detail


def test_fields_that_go_together():
    found = faults(weather(dni_w_per_m2=[1, 2], longitude=None), roofs())
    assert set(found) == {
        f"#/uncertainty/{n}" for n in ("dni_w_per_m2", "dhi_w_per_m2", "longitude")
    }
