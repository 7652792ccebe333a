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

EXAMPLES: dict[str, dict[str, Any]] = {
    "Feeder": FEEDER,
    "Job": {
        "id": "7d2e41a8-90c3-4b6f-8e17-c5a0f9d3b264",
        "created_at": _CREATED,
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
