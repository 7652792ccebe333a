import numpy as np
import pytest
from scipy.stats import norm

from tests.forecast.builders import body, drawn, faults, outlook, table, warnings
from tests.forecast.test_gaussian import score_correlation


def quantiles(levels, **fields):
    given = [
        {"level": level, **(value if isinstance(value, dict) else {"profile": [value]})}
        for level, value in levels.items()
    ]
    return body(pv_forecast=None, uncertainty={"kind": "quantiles", "quantiles": given, **fields})


def test_samples_have_the_given_quantiles_and_correlation():
    levels = {0.9: 0.8, 0.1: 0.3, 0.5: 0.7, 0.25: 0.55}
    view = outlook(quantiles(levels, correlation=0.7))
    pv_kw = drawn(view).pv_kw
    for level, fraction in levels.items():
        below = pv_kw <= fraction * np.array([[10], [20], [10]])
        assert below.mean(axis=1) == pytest.approx(level, abs=0.005)
    assert view.pv_kw == pytest.approx([7, 14, 7])
    assert score_correlation(pv_kw)[0, 1:] == pytest.approx(0.7, abs=0.01)


def test_a_normal_forecast_is_met_between_and_beyond_its_levels():
    truth = norm(0.6, 0.1)
    view = outlook(quantiles({0.2: truth.ppf(0.2), 0.7: truth.ppf(0.7)}, correlation_length_m=100))
    pv_kw, levels = drawn(view).pv_kw[0], [0.01, 0.4, 0.99]
    assert np.quantile(pv_kw, levels) == pytest.approx(10 * truth.ppf(levels), abs=0.03)
    assert view.pv_kw[0] == pytest.approx(6)
    assert pv_kw.max() == view.spread.pv_top_kw[0] == pytest.approx(10 * truth.ppf(0.997))


def test_levels_beyond_the_tail_are_kept_and_the_rating_bounds_the_rest():
    assert outlook(quantiles({0.5: 0.5, 0.9999: 0.9})).spread.pv_top_kw[0] == pytest.approx(9)
    pv_kw = drawn(outlook(quantiles({0.4: 0.1, 0.6: 1.1}))).pv_kw[0]
    assert (pv_kw.min(), pv_kw.max()) == (0, 12)


def test_levels_from_series_columns():
    columns = {"P10": [8], "Bakery P90": [9], "pv-b P90": [16], "pv-c P90": [4]}
    raw = quantiles(
        {
            0.1: {"series_id": "s", "total_column": "P10"},
            0.9: {"series_id": "s", "column_suffix": " P90"},
        }
    )
    assert outlook(raw, s=table(columns)).pv_kw == pytest.approx([5.5, 10, 3])
    assert warnings(raw, s=table(columns)) == ""


def test_a_point_forecast_may_be_given_too():
    raw = quantiles({0.1: 0.4, 0.9: 0.8}) | {"pv_forecast": {"kw": {"pv-b": [11]}}}
    assert outlook(raw).pv_kw == pytest.approx([6, 11, 6])
    assert "not centred on it" in warnings(raw)


def test_night_with_uncertain_loads():
    samples = drawn(outlook(quantiles({0.1: 0, 0.9: 0}, load_relative_std=0.1)), 1000)
    assert samples.pv_kw.shape == (3, 1000)
    assert not samples.pv_kw.any()
    assert samples.load_kw[1].std() == pytest.approx(0.6, rel=0.1)


def test_faults():
    raw = quantiles({0.1: 0.8, 0.9: 0.3, 0.5: {"kw": {"pv-a": [5]}}, 0.7: {"profile": [1, 1]}})
    raw["uncertainty"]["quantiles"].append({"level": 0.1, "profile": [0.1]})
    found = faults(raw)
    assert len(found) == 4
    assert "8 kW at level 0.1 but 3 kW at level 0.9" in found["#/uncertainty/quantiles/1"]
    assert "pv-b and pv-c have no forecast" in found["#/uncertainty/quantiles/2"]
    assert "has 2 values" in found["#/uncertainty/quantiles/3/profile"]
    assert "given twice" in found["#/uncertainty/quantiles/4/level"]
