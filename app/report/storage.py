"""The energy that is stored over time, and what each store is paid."""

from dataclasses import dataclass

import numpy as np

from app.grid.feeder.document import Feeder
from app.procurement.request import ProcurementRequest
from app.procurement.result import Result
from app.report.charts import LEFT, PLOT_WIDTH, Chart, Mark, linear_scale

HEIGHT = 170


@dataclass(frozen=True)
class StoreRow:
    load: str
    capacity_kwh: float
    initial_kwh: float
    final_kwh: float
    charged_kwh: float
    discharged_kwh: float
    payment: float


@dataclass(frozen=True)
class StorageView:
    chart: Chart
    rows: list[StoreRow]


def storage_view(feeder: Feeder, request: ProcurementRequest, result: Result) -> StorageView | None:
    if not (offers := request.storage_offers):
        return None
    rated = {load.id: load.storage for load in feeder.loads if load.storage and load.id in offers}
    held_kwh = [sum(offer.initial_kwh for offer in offers.values())]
    sums, hours = np.zeros((len(rated), 3)), request.horizon.hours
    for interval in result.intervals:
        awards = interval.storage
        held_kwh.append(sum(award.energy_kwh for award in awards))
        sums += [
            (hours * max(a.power_kw, 0), hours * max(-a.power_kw, 0), a.payment) for a in awards
        ]
    rows = [
        StoreRow(a.load, rated[a.load].capacity_kwh, offers[a.load].initial_kwh, a.energy_kwh, *own)
        for a, own in zip(awards, sums.tolist(), strict=True)
    ]
    return StorageView(_chart(held_kwh, sum(row.capacity_kwh for row in rows)), rows)


def _chart(held_kwh: list[float], capacity_kwh: float) -> Chart:
    """A power holds for its whole interval, so the energy runs straight between their ends."""
    y, grid = linear_scale(0, capacity_kwh, HEIGHT, " kWh")
    places = np.linspace(LEFT, LEFT + PLOT_WIDTH, len(held_kwh))
    line = "M" + "L".join(f"{x:.2f} {y(kwh):g}" for x, kwh in zip(places, held_kwh, strict=True))
    full = Mark(y(capacity_kwh), "full")
    return Chart("", HEIGHT, grid, [full], [("band", f"{line}V{y(0):g}H{LEFT}z"), ("with", line)])
