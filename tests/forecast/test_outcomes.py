import numpy as np
import pytest

from app.procurement.certificate import scenarios_needed
from app.procurement.terms import GuaranteeRisk
from tests.forecast.builders import CVAR, body, faults, outlook, table, warnings

NEEDED = scenarios_needed(GuaranteeRisk(kind="guarantee"))


def scenarios(intervals=1, risk=CVAR, **fields):
    return body(intervals, uncertainty={"kind": "scenarios", **fields}, risk=risk)


def history(intervals=1, risk=CVAR, **fields):
    return body(intervals, uncertainty={"kind": "error_history", **fields}, risk=risk)


def test_scenarios_are_the_samples_and_the_rest_stays_at_its_forecast():
    raw = scenarios(2, pv_kw={"pv-c": [[0], [1, 2, 3]], "pv-a": [[0], [4, 5, 6]]}, seed=3)
    view = outlook(raw, k=1)
    assert view.spread.pv_kw.tolist() == [[4, 5, 6], [10, 10, 10], [1, 2, 3]]
    assert view.spread.load_kw.tolist() == [[2], [6], [-3]]
    assert view.seed == 3
    assert warnings(raw) == "Inverters with no scenarios stay at their forecast: pv-b."


def test_load_scenarios_keep_the_power_factor_unless_kvar_is_given():
    raw = scenarios(load_kw={"house": [[1, 4]], "farm": [[2, 3]]}, load_kvar={"farm": [[7, 8]]})
    samples = outlook(raw).spread
    assert samples.load_kw.tolist() == [[1, 4], [2, 3], [-3, -3]]
    assert samples.load_kvar.tolist() == [[0.5, 2], [7, 8], [0.3, 0.3]]
    assert samples.count == 2


def test_scenario_faults():
    pv_kw = {"pv-a": [[1, 2], [1, 2]], "pv-b": [[1, 2], [1, 2, 3]], "pv-c": [[1, 2], [-1, 5000]]}
    found = faults(scenarios(2, pv_kw=pv_kw, load_kw={"hous": [[1, 2]]}))
    assert len(found) == 4
    assert "3 scenarios in interval 1, where others have 2" in found["#/uncertainty/pv_kw/pv-b/1"]
    assert "at least 0" in found["#/uncertainty/pv_kw/pv-c/1/0"]
    assert "Inverter pv-c: 5000 kW in interval 1" in found["#/uncertainty/pv_kw/pv-c/1"]
    assert "Did you mean house?" in found["#/uncertainty/load_kw/hous"]
    assert "horizon has 2 intervals" in found["#/uncertainty/load_kw/hous"]
    assert "no scenarios" in faults(scenarios())["#/uncertainty/pv_kw"]
    assert "at least one" in faults(scenarios(pv_kw={"pv-a": [[]]}))["#/uncertainty/pv_kw/pv-a/0"]


def test_a_guarantee_needs_enough_scenarios_only_where_they_leave_the_forecast():
    def request(second):
        return scenarios(2, None, pv_kw={"pv-a": [[5, 5], second]})

    assert outlook(request(np.linspace(1, 9, NEEDED).tolist()), k=1).spread.count == NEEDED
    for too_few in (np.linspace(1, 9, NEEDED - 1).tolist(), [9, 9]):
        detail = faults(request(too_few))["#/uncertainty/pv_kw"]
        assert f"only {len(too_few)} scenarios in interval 1." in detail
        assert f"at least {NEEDED}" in detail


def test_history_keeps_each_row_once_and_so_its_quantiles_and_correlation():
    errors = np.random.default_rng(0).multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], 600).T
    series = table({"Bakery": errors[0].tolist(), "pv-b": errors[1].tolist()})
    pv_kw = outlook(history(risk=None, series_id="s"), s=series).spread.pv_kw
    assert pv_kw[:2] == pytest.approx(errors + np.array([[5], [10]]))
    assert (pv_kw[2] == 5).all()
    assert warnings(history(series_id="s"), s=series).endswith("their forecast: pv-c.")


def test_errors_are_clipped_and_give_no_sun_at_night():
    raw = history(2, pv={"pv-a": [-8, 1, 9]}) | {"pv_forecast": {"profile": [0.5, 0]}}
    assert outlook(raw).spread.pv_kw[0].tolist() == [0, 6, 12]
    assert outlook(raw, k=1).spread.pv_kw.tolist() == [[0, 0, 0]] * 3


def test_relative_errors_and_totals():
    raw = history(
        unit="relative", pv_total=[-0.5, 0.2], pv={"pv-c": [0.1, 0]}, load_total=[0.5, -1]
    )
    samples = outlook(raw).spread
    assert samples.pv_kw.tolist() == [[2.5, 6], [5, 12], [5.5, 5]]
    assert samples.load_kw.tolist() == [[3, 0], [9, 0], [-3, -3]]
    assert samples.load_kvar.tolist() == [[1.5, 0], [-2.25, 0], [0.3, 0.3]]


def test_totals_in_kw_are_shared_and_only_storage_changes_sign():
    series = table({"PV": [4, -8], "Demand": [4, -12], "battery": [5, 0]})
    raw = history(series_id="s", total_column="PV", load_total_column="Demand")
    samples = outlook(raw, s=series).spread
    assert samples.pv_kw.tolist() == [[6, 3], [12, 6], [6, 3]]
    assert samples.load_kw.tolist() == [[3, 0], [9, 0], [2, -3]]


def test_a_window_keeps_night_rows_out_of_the_day():
    by_hour = [hour / 10 if 6 <= hour <= 18 else 0 for hour in range(24)]
    series = table({"pv-a": by_hour * 2}, start="2026-06-01T00:00:00+02:00")
    assert "46% of the history's rows" in warnings(history(series_id="s"), s=series)
    raw = history(series_id="s", time_of_day_window_minutes=60)
    assert outlook(raw, s=series).spread.pv_kw[0] == pytest.approx([6.1, 6.2, 6.3] * 2)
    assert "only 6 rows" in faults(raw | {"risk": None}, s=series)["#/uncertainty/series_id"]


def test_a_guarantee_needs_enough_rows_except_at_night():
    raw = history(risk=None, pv_total=[0.1] * (NEEDED - 1))
    assert f"at least {NEEDED}" in faults(raw)["#/uncertainty/pv_total"]
    assert not outlook(raw | {"pv_forecast": {"profile": [0]}}).spread.pv_kw.any()


@pytest.mark.parametrize(
    ("fields", "pointer", "complaint"),
    [
        ({}, "", "There are no errors"),
        ({"pv": {"pv-a": [1, 2], "pv-b": [1, 2], "pv-c": [1]}}, "/pv/pv-c", "history has 2"),
        ({"pv": {"pv-a": [900]}}, "/pv/pv-a", "W given in place of kW"),
        ({"unit": "relative", "pv_total": [-12]}, "/pv_total", "not percentages"),
        ({"pv_total": [1], "total_column": "x"}, "/total_column", "needs a series_id"),
        ({"series_id": "s"}, "/series_id", "No column of series s"),
        ({"series_id": "gone"}, "/series_id", "does not exist"),
        ({"load": {"Corner house": [1]}}, "/load/Corner house", "It is the name of house"),
    ],
)
def test_history_faults(fields, pointer, complaint):
    assert complaint in faults(history(**fields), s=table({"x": [1]}))[f"#/uncertainty{pointer}"]
