"""Examples for the OpenAPI document, by schema name. The request's example fits this feeder."""

from typing import Any

_FEEDER_ID = "0b9f6c1e-5d0a-4c59-9a55-3f1d2b7e8c40"
_CREATED = "2026-07-14T09:30:00Z"

FEEDER: dict[str, Any] = {
    "name": "Farm lane",
    "v_max_pu": 1.05,
    "sources": [{"bus": "station", "voltage_pu": 1.03}],
    "buses": [{"id": "station", "nominal_kv": 0.4}, {"id": "farm", "nominal_kv": 0.4}],
    "lines": [
        {
            "id": "lane",
            "from_bus": "station",
            "to_bus": "farm",
            "length_km": 0.5,
            "r_ohm_per_km": 0.32,
            "x_ohm_per_km": 0.08,
        }
    ],
    "loads": [{"id": "house", "bus": "farm", "p_kw": 2, "q_kvar": 0.5}],
    "inverters": [
        {"id": "barn", "bus": "farm", "peak_kw": 30, "rating_kva": 33, "min_power_factor": 0.9}
    ],
}

_INTERVAL: dict[str, Any] = {
    "start": "2026-07-15T12:00:00-05:00",
    "status": "solved",
    "cost": 1.5547,
    "lower_bound": 1.5547,
    "gap": 0.0,
    "relaxation": {"kind": "socp", "exact": True},
    "losses_kw": 0.409,
    "v_min_pu": 1.05,
    "v_max_pu": 1.05,
    "risk": {
        "violation_probability": 0.0,
        "upper_bound": 0.0005,
        "confidence": 0.99,
        "samples": 10000,
        "out_of_sample": True,
        "without_dispatch": 0.6306,
        "expected_curtailment_kw": 1.3629,
    },
    "violations": [],
    "dispatch": [
        {
            "inverter": "barn",
            "selected": True,
            "presumed_kw": 24.0,
            "curtailment_kw": 0.7806,
            "reactive_kvar": -0.3087,
            "output_cap_kw": 23.2194,
            "payment": 1.1457,
            "price_per_kwh": 1.3369,
            "price_per_kvarh": 0.331,
        }
    ],
}

EXAMPLES: dict[str, dict[str, Any]] = {
    "Feeder": FEEDER,
    "FeederEntry": {
        "id": _FEEDER_ID,
        "created_at": _CREATED,
        "name": FEEDER["name"],
        "summary": {
            "name": FEEDER["name"],
            "buses": 2,
            "lines": 1,
            "transformers": 0,
            "loads": 1,
            "inverters": 1,
            "radial": True,
            "unbalanced": False,
            "load_kw": 2.0,
            "load_kvar": 0.5,
            "peak_kw": 30.0,
            "rating_kva": 33.0,
            "v_min_pu": 1.03,
            "v_max_pu": 1.0564,
            "max_loading_percent": None,
            "losses_kw": 0.7028,
        },
        "warnings": [],
    },
    "Result": {
        "totals": {
            "cost": 1.5547,
            "payments": 1.1457,
            "curtailment_kwh": 0.7806,
            "reactive_kvarh": 0.3087,
            "selections": 1,
            "infeasible_intervals": 0,
            "failed_intervals": 0,
        },
        "warnings": [],
        "versions": {"voltreserve": "0.1.0"},
        "intervals": [_INTERVAL],
    },
    "Job": {
        "id": "7d2e41a8-90c3-4b6f-8e17-c5a0f9d3b264",
        "created_at": _CREATED,
        "kind": "procurement",
        "labels": {"gate": "day-ahead"},
        "state": "running",
        "progress": {"done": 1, "total": 2},
        "error": None,
        "feeder_id": _FEEDER_ID,
        "feeder_name": FEEDER["name"],
        "started_at": _CREATED,
        "finished_at": None,
        "totals": None,
    },
    "StoredSeries": {
        "id": "c3a85f70-1e64-42db-b0f2-6e9d47a1c5b8",
        "created_at": _CREATED,
        "start": "2026-07-15T17:00:00Z",
        "interval_minutes": 60,
        "intervals": 2,
        "warnings": [],
        "columns": {"barn": [24.0, 25.5]},
    },
    "OpenAdrOptions": {"program_id": "pv-congestion", "targets": {"farm": "ven-1042"}},
    "UftpOptions": {
        "congestion_points": {"barn": "ean.871685900012636543"},
        "sender_domain": "grid.example",
        "recipient_domain": "aggregator.example",
        "timezone": "America/Chicago",
    },
}
