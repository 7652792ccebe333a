"""A price on relying on few inverters, where each may fail to obey.

What is bought from inverter i gives a limit that binds the relief a_i, valued at that limit's
price. If each obeys with the chance p_i, the relief that is lost has the mean Σ(1 − p_i)·a_i and
the standard deviation ‖√(p_i·(1 − p_i))·a_i‖₂. The margin that a guarantee needs grows with both,
so the optimiser is charged for them. The second is least where the purchase is spread.
"""

from dataclasses import dataclass

import numpy as np

from app.dispatch.model.fleet import Setpoints
from app.grid.arrays import Floats, Sparse


@dataclass(frozen=True)
class Hedge:
    """Each matrix has a row per limit and a column per inverter, in the prices' currency."""

    # The mean that is lost, per kW curtailed and per kvar, summed over the limits.
    mean_per_kw: Floats
    mean_per_kvar: Floats
    # Each inverter's term of the norm likewise, times the deviations that must be covered.
    spread_per_kw: Sparse
    spread_per_kvar: Sparse

    def cost(self, setpoints: Setpoints) -> float:
        kw, kvar = setpoints.curtailment_kw, setpoints.reactive_kvar
        terms = self.spread_per_kw * kw + self.spread_per_kvar * kvar
        mean = self.mean_per_kw @ kw + self.mean_per_kvar @ kvar
        return float(mean + np.sqrt(terms.power(2).sum(axis=1)).sum())
