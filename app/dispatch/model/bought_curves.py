"""Published curves as arrays, for the activation rule."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.grid.arrays import Mask
from app.grid.feeder.document import Feeder
from app.grid.network.inverter_controls import Curves
from app.procurement.curves import InverterCurves


@dataclass(frozen=True)
class BoughtCurves:
    selected: Mask
    # A row for each selected inverter, in shares of its rating.
    volt_watt: Curves
    volt_var: Curves

    @classmethod
    def of(cls, feeder: Feeder, published: Sequence[InverterCurves]) -> "BoughtCurves":
        by_id = {curves.inverter: curves for curves in published}
        in_order = [by_id[i.id] for i in feeder.inverters if i.id in by_id]
        return cls(
            np.array([inverter.id in by_id for inverter in feeder.inverters], dtype=bool),
            Curves.through([curves.volt_watt or [[0.0, np.inf]] for curves in in_order]),
            Curves.through([curves.volt_var or [[0.0, 0.0]] for curves in in_order]),
        )

    def unbought(self) -> "BoughtCurves":
        return BoughtCurves(np.zeros_like(self.selected), Curves.through([]), Curves.through([]))
