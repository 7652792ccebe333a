"""`voltreserve serve --demo`: procure the example day over HTTP, as any client would."""

import json
import sys
from importlib.resources import files
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

from rich.console import Console

from app.procurement.result import Result
from app.report.table import print_result
from app.store.tables import UNFINISHED


def _call(url: str, body: bytes | None = None) -> Any:
    request = Request(url, body, {"Content-Type": "application/json"})
    # A proxy from the environment could not reach this machine's loopback.
    with build_opener(ProxyHandler({})).open(request, timeout=90) as answer:
        return json.load(answer)


def procure_example_day(url: str) -> None:
    print("\nProcuring the example day: 20 houses with PV, 15 July in Minneapolis.", flush=True)
    try:
        _procure(url)
    except OSError as error:
        print(f"The demo did not finish: {error}", file=sys.stderr, flush=True)


def _procure(url: str) -> None:
    examples = files("app.examples")
    feeder = _call(f"{url}/v1/feeders", (examples / "fishbone-20.feeder.json").read_bytes())
    request = json.loads((examples / "day.request.json").read_bytes()) | {"feeder_id": feeder["id"]}
    job = _call(f"{url}/v1/procurements", json.dumps(request).encode())
    job_url = f"{url}/v1/procurements/{job['id']}"
    while job["state"] in UNFINISHED:
        job = _call(f"{job_url}?wait=60")
    if job["state"] != "succeeded":
        print(
            f"The demo's job is {job['state']}. {job['error'] or ''}", file=sys.stderr, flush=True
        )
        return
    print_result(Result.model_validate(_call(f"{job_url}/result")), Console())
    print(f"\nReport: {job_url}/report\nAll procurements: {url}/", flush=True)
