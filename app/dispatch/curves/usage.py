"""What published curves do, over the samples that check them."""

from collections.abc import Sequence

import numpy as np

from app.dispatch.model.bought_curves import BoughtCurves
from app.dispatch.model.grid_model import GridModel
from app.dispatch.risk.measure import Usage, Used
from app.grid.arrays import Floats
from app.procurement.curves import CurveUse, InverterCurves

SHARE_DIGITS = 4


class CurveUsage(Usage):
    """Also sums, for each selected inverter, what it does and where on its curves it is."""

    def __init__(self, grid: GridModel, published: Sequence[InverterCurves]) -> None:
        """`published` is in the feeder's order."""
        super().__init__(grid)
        self._published, self.curves = published, BoughtCurves.of(grid.feeder, published)
        corners = [[*(each.volt_var or ()), *(each.volt_watt or ())] for each in published]
        self._corners_pu = np.array([[v_pu for v_pu, _ in own] for own in corners]).T
        self._beyond = np.zeros(self._corners_pu.shape)
        self._sums = np.zeros((5, len(published)))

    def count(self, used: Used) -> None:
        super().count(used)
        at, activation = self.curves.selected, used.activation
        own_kva = activation.standing_kva(used.v_pu)[at]
        own_cut_kw = activation.available_kw[at] - own_kva.real
        parts = used.cut_kw, used.kvar, used.service_kva, own_cut_kw, own_kva.imag
        self._sums += [part @ used.counted for part in parts]
        v_pu = used.v_pu[at][:, used.counted]
        self._beyond += [(v_pu > corner_pu[:, None]).sum(axis=1) for corner_pu in self._corners_pu]

    def means(self) -> Floats:
        """Return the kW cut, kvar and kVA that are bought, then the standing kW cut and kvar."""
        means = np.zeros((len(self._sums), len(self.curves.selected)))
        means[:, self.curves.selected] = self._sums / self.samples
        return means

    def by_segment(self) -> list[CurveUse]:
        def shares(beyond: Floats) -> list[float] | None:
            between = -np.diff([1.0, *beyond / self.samples, 0.0])
            return (between.round(SHARE_DIGITS) + 0.0).tolist() if len(beyond) else None

        found = []
        for curves, beyond in zip(self._published, self._beyond.T, strict=True):
            volt_var, volt_watt = map(shares, np.split(beyond, [len(curves.volt_var or ())]))
            found.append(CurveUse(inverter=curves.inverter, volt_var=volt_var, volt_watt=volt_watt))
        return found
