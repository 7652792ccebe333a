"""The surplus of generation over what was presumed, and its value at risk.

    r_s = Σ over sites of max(X_s − y, 0)

X_s is a site's generation above its forecast in sample s, and y is how far above its forecast it
is presumed to be. A site is an inverter; where loads are uncertain it is a bus, and its
generation is net of its loads.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from app.dispatch.model.fleet import Setpoints
from app.forecast.samples import Samples
from app.grid.arrays import Floats, Sparse
from app.grid.feeder.document import Feeder


@dataclass(frozen=True)
class Surplus:
    forecast: Setpoints
    inverter_sites: Sparse  # sites × inverters
    load_sites: Sparse  # sites × loads
    above_forecast_kw: Floats  # X: sites × samples
    beta: float
    price: float

    @classmethod
    def of(
        cls, feeder: Feeder, forecast: Setpoints, samples: Samples, beta: float, price: float
    ) -> "Surplus":
        load_drop_kw = forecast.load_kw[:, None] - samples.load_kw
        if load_drop_kw.any():
            buses = [device.bus for device in (*feeder.inverters, *feeder.loads)]
            site_of = np.unique(buses, return_inverse=True)[1]
            sites = sp.eye_array(site_of.max() + 1, format="csc")[:, site_of]
            split = len(feeder.inverters)
            inverter_sites, load_sites = sites[:, :split].tocsr(), sites[:, split:].tocsr()
        else:
            inverter_sites = sp.eye_array(len(feeder.inverters), format="csr")
            load_sites = sp.csr_array((len(feeder.inverters), len(feeder.loads)))
        above_kw = inverter_sites @ (samples.pv_kw - forecast.presumed_kw[:, None])
        above_kw += load_sites @ load_drop_kw
        return cls(forecast, inverter_sites, load_sites, above_kw, beta, price)

    @property
    def tail_size(self) -> float:
        """S·(1 − β): the number of samples that the CVaR averages."""
        return max(round(self.above_forecast_kw.shape[1] * (1 - self.beta), 9), 1e-9)

    def presumed_above_kw(self, setpoints: Setpoints) -> Floats:
        """Return y."""
        more_sun_kw = self.inverter_sites @ (setpoints.presumed_kw - self.forecast.presumed_kw)
        return np.asarray(
            more_sun_kw + self.load_sites @ (self.forecast.load_kw - setpoints.load_kw)
        )

    def per_sample_kw(self, presumed_above_kw: Floats) -> Floats:
        """Return r."""
        surplus_kw = np.maximum(self.above_forecast_kw - presumed_above_kw[:, None], 0)
        return np.asarray(surplus_kw.sum(axis=0))

    def var_and_cvar_kw(self, setpoints: Setpoints) -> tuple[float, float]:
        """Return the β-quantile α of r, and α + Σ max(r_s − α, 0)/(S·(1 − β))."""
        worst_first = np.sort(self.per_sample_kw(self.presumed_above_kw(setpoints)))[::-1]
        var_kw = float(worst_first[min(math.floor(self.tail_size), len(worst_first) - 1)])
        return var_kw, var_kw + float(np.maximum(worst_first - var_kw, 0).sum()) / self.tail_size
