"""The paper's three sweeps on the example day: `python -m benchmarks.sweeps`."""

import json
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

from app.dispatch.engine import Engine
from app.grid.reader import read_feeder
from app.procurement.reader import read_request
from app.procurement.result import Totals
from app.procurement.totals import assemble


def example(name: str) -> dict[str, Any]:
    return dict(json.loads(files("app.examples").joinpath(name).read_text()))


@dataclass(frozen=True)
class Sweep:
    name: str
    section: str
    field: str
    values: tuple[float, ...]
    curtailment_price: float

    def request(self, value: float) -> dict[str, Any]:
        request = example("day.request.json")
        request["prices"]["curtailment"] = self.curtailment_price
        request[self.section][self.field] = value
        return request


SWEEPS = (
    Sweep("risk.price", "risk", "price", (0.01, 0.1, 1, 10), 0.5),
    Sweep("risk.beta", "risk", "beta", (0.85, 0.9, 0.95, 0.99), 1),
    Sweep("relative_std", "uncertainty", "relative_std", (0, 0.05, 0.1, 0.15, 0.2), 1),
)


def day_totals(raw: dict[str, Any], intervals: range = range(15)) -> Totals:
    feeder = read_feeder(example("fishbone-20.feeder.json"))
    request = read_request(raw, feeder, {})
    engine = Engine(feeder, request, {})
    return assemble(feeder, request, [engine.solve(number) for number in intervals]).totals


def main() -> None:
    def show(label: str, price: float, request: dict[str, Any]) -> None:
        totals = day_totals(request)
        print(f"{label:<20}{price:>6g}{totals.curtailment_kwh:>16.1f}{totals.selections:>16}")

    print(f"{'':<20}{'c_P':>6}{'curtailed kWh':>16}{'inverter-hours':>16}")
    for sweep in SWEEPS:
        price = sweep.curtailment_price
        print()
        show("no risk", price, sweep.request(sweep.values[0]) | {"risk": {"kind": "none"}})
        for value in sweep.values:
            show(f"{sweep.name} {value:g}", price, sweep.request(value))


if __name__ == "__main__":
    main()
