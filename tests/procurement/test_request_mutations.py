"""Whatever is done to a request, it is refused with pointers into it, or gives sound samples."""

import copy
import json
import random

import numpy as np
import pytest

from app.documents.faults import InputError
from app.forecast.outlook import Forecaster
from app.forecast.samples import Distribution
from app.procurement.reader import read_request, request_warnings, series_references
from tests.forecast.builders import body, past_summer, table
from tests.forecast.test_weather import SITE, roofs

ROUNDS = 150
ODD = [None, True, 0, 1, 2, -1, 0.5, 1e-320, 1e12, 10**400, float("nan"), "", "s", "gone", "pv-a"]
ODD += [[], [0, 0], [1, 1], [None], [[]], [[1], [1]], {}, {"pv-a": [1, 1]}, {"": 1}, {"kind": []}]
COMMON = {"correlation_length_m": 100, "load_relative_std": [0.1, 0], "load_correlation": 0.5}
KINDS = {
    "none": {"source_voltage_std_pu": [0.01, 0]},
    "truncated_gaussian": {"relative_std": [0.1, 0.2], **COMMON},
    "scenarios": {
        "pv_kw": {"pv-a": [[1, 2], [3, 4]]},
        "load_kw": {"farm": [[1, 2], [3, 4]]},
        "source_voltage_pu": {"s": [[1, 1.01], [1, 1]]},
    },
    "quantiles": {
        "quantiles": [
            {"level": 0.1, "series_id": "s", "total_column": "Sum"},
            {"level": 0.5, "series_id": "s", "profile_column": "Sum", "capacity_kw": 8},
            {"level": 0.9, "profile": [0.8, 0.9], "kw": {"pv-a": [8, 9]}},
        ],
        **COMMON,
    },
    "error_history": {
        "series_id": "s",
        "load_total": [1, -1],
        "time_of_day_window_minutes": 30,
        "source_voltage_pu": [0, 0.01],
    },
    "forecast_history": {
        "series_id": "past",
        "forecast_column": "forecast",
        "actual_column": "measured",
        "capacity_kw": 4,
        **COMMON,
    },
    "weather": {
        "ghi_w_per_m2": [700, 0],
        "air_temperature_c": [20, 21],
        "irradiance_relative_std": 0.1,
        **SITE,
        **COMMON,
    },
}


def slots(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from slots(value[key])


def mutated(raw, chance):
    raw = copy.deepcopy(raw)
    for _ in range(chance.choice([1, 1, 2, 4])):
        holder, key = chance.choice(list(slots(raw)))
        if chance.random() < 0.15:
            del holder[key]
        else:
            holder[key] = copy.deepcopy(chance.choice(ODD))
    return raw


def assert_points_into(raw, pointer):
    """All steps but the last must exist; the last may be what is missing."""
    for step in pointer.split("/")[1:-1]:
        if step == "risk" and raw.get(step) is None:
            return
        raw = raw[int(step)] if isinstance(raw, list) else raw[step]


def assert_sound(request, feeder, series):
    request_warnings(request, feeder, series)
    assert read_request(json.loads(request.model_dump_json()), feeder, series) == request
    forecaster = Forecaster(feeder, request, series)
    for k in range(request.horizon.intervals):
        view = forecaster.outlook(k)
        samples = view.spread or view
        if isinstance(samples, Distribution):
            samples = samples.draw(np.random.default_rng(0), 20)
            assert (samples.pv_kw <= view.spread.pv_top_kw[:, None]).all()
            assert (samples.load_kw >= view.spread.load_bottom_kw[:, None]).all()
        assert ((samples.pv_kw >= 0) & (samples.pv_kw <= 12)).all()
        assert np.isfinite(samples.load_kw).all() and np.isfinite(samples.load_kvar).all()
        assert np.isfinite(samples.source_pu).all()


@pytest.mark.parametrize("kind", KINDS)
def test_mutated_requests(kind):
    feeder, series = (
        roofs(),
        {"s": table({"Sum": [3, 4], "pv-b": [1, 2], "farm": [1, 2], "s": [1, 1.02]})},
    )
    series["past"] = past_summer(35)
    start = body(
        2,
        pv_forecast={"profile": [0.5, 0.6], "kw": {"pv-a": [1, 2]}, "series_id": "s"},
        load_forecast={"series_id": "s", "kw": {"house": [1, 2]}, "kvar": {"farm": [0, 1]}},
        source_forecast={"series_id": "s", "voltage_pu": {"s": [1, 1.01]}},
        uncertainty={"kind": kind, **KINDS[kind]},
        risk={"kind": "cvar"} if kind in ("scenarios", "error_history") else {},
        offers={"pv-a": {"curtailment": 1}},
        limits={"v_min_pu": 0.95},
    )
    filled = read_request(start, feeder, series).model_dump(mode="json")
    chance, accepted = random.Random(kind), 0
    for _ in range(ROUNDS):
        raw = mutated(filled, chance)
        series_references(raw)
        with pytest.raises(InputError, match="#/feeder_id"):
            read_request(raw, None, series)
        try:
            request = read_request(raw, feeder, series)
        except InputError as error:
            assert error.faults
            for fault in error.faults:
                assert_points_into(raw, fault.pointer)
        else:
            accepted += 1
            assert_sound(request, feeder, series)
    assert 0 < accepted < ROUNDS
