"""A distribution through a vendor's quantiles.

Power is piecewise linear in the normal score z = Φ⁻¹(level), so a normal forecast is met exactly.
The outermost segments run on to the levels `tail` and 1 − `tail`, and the power stays level beyond.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from app.forecast.horizon import Horizon
from app.forecast.parametric import PvModel, Sampler
from app.forecast.point.powers import pv_powers
from app.forecast.scores.normal import row_blocks
from app.forecast.series import Series
from app.forecast.uncertainty import QuantileUncertainty
from app.grid.arrays import Floats
from app.grid.feeder.document import Feeder


class QuantileModel:
    def __init__(
        self,
        feeder: Feeder,
        horizon: Horizon,
        uncertainty: QuantileUncertainty,
        series: Mapping[str, Series],
        sampler: Sampler,
    ) -> None:
        ordered = sorted(uncertainty.quantiles, key=lambda quantile: quantile.level)
        self._powers = [pv_powers(feeder, horizon, q, series, q.column_suffix) for q in ordered]
        self._knots = ndtri([quantile.level for quantile in ordered])
        bound = sampler.truncation.bound
        self._reach = min(-bound, self._knots[0]), max(bound, self._knots[-1])
        self._sampler = sampler

    def at(self, k: int) -> tuple[Floats, PvModel]:
        """Return the median in kW and the distribution."""
        rating_kw = self._sampler.rating_kw
        table = np.column_stack([powers.at(k) for powers in self._powers])
        # The checks let quantiles cross, or pass the rating, by a rounding error.
        table = np.minimum(np.maximum.accumulate(table, axis=1), rating_kw[:, None])
        slopes = np.diff(table, axis=1) / np.diff(self._knots)

        def power_kw(scores: Floats, rows: slice, most_kw: Floats) -> Floats:
            scores = np.clip(scores, *self._reach, dtype=np.float64)
            segment = np.zeros(scores.shape, dtype=np.uint8)
            for knot in self._knots[1:-1]:
                segment += scores >= knot
            scores -= self._knots.take(segment)
            flat = segment + slopes.shape[1] * np.arange(len(slopes[rows]))[:, None]
            values: Floats = slopes[rows].take(flat) * scores
            values += table[rows, :-1].take(flat)
            return np.clip(values, 0, most_kw[rows, None], out=values)

        ends = np.array([[0.0, self._reach[1]]])
        median_kw, top_kw = power_kw(ends, slice(None), rating_kw).T.copy()

        def draw(generator: np.random.Generator, count: int) -> Floats:
            scores = self._sampler.scores.draw(generator, count)
            values = np.empty((len(table), count))
            for rows in row_blocks(*values.shape):
                values[rows] = power_kw(scores if len(scores) == 1 else scores[rows], rows, top_kw)
            return values

        return median_kw, PvModel(top_kw, draw) if slopes.any() else PvModel.certain(median_kw)
