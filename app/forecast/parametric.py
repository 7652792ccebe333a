"""Distributions built from normal scores: what the Gaussian, quantile and weather kinds share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.forecast.point.powers import in_interval, ratings_kw, scalable_loads
from app.forecast.samples import Distribution, Outlook, Samples
from app.forecast.scores.correlation import EvenScores, Scores, spatial_scores
from app.forecast.scores.normal import Truncation, row_blocks
from app.forecast.uncertainty import ParametricUncertainty
from app.grid.arrays import Floats
from app.grid.feeder.document import Feeder

Draw = Callable[[np.random.Generator, int], Floats]


@dataclass(frozen=True)
class PvModel:
    """One interval's available power: its support, and how to draw (inverter, sample) kW."""

    top_kw: Floats
    draw: Draw

    @staticmethod
    def certain(pv_kw: Floats) -> "PvModel":
        return PvModel(pv_kw, lambda _, count: np.repeat(pv_kw[:, None], count, axis=1))


class Sampler:
    """A request's source of correlated scores, and its model of the loads."""

    def __init__(self, feeder: Feeder, uncertainty: ParametricUncertainty) -> None:
        self._feeder = feeder
        self._uncertainty = uncertainty
        self._load_scores = EvenScores(len(feeder.loads), uncertainty.load_correlation)
        self._scalable = scalable_loads(feeder)
        self.rating_kw = ratings_kw(feeder)
        self.truncation = Truncation(uncertainty.tail)

    @cached_property
    def scores(self) -> Scores:
        """The inverters' scores. They are factored when first drawn, so never for a night."""
        length_m, correlation = (
            self._uncertainty.correlation_length_m,
            self._uncertainty.correlation,
        )
        if length_m is not None:
            return spatial_scores(self._feeder, length_m)
        assert correlation is not None
        return EvenScores(len(self._feeder.inverters), correlation)

    def gaussian(self, forecast_kw: Floats, relative_std: float) -> PvModel:
        """Return forecast·(1 + std·z), z being truncated, clipped to [0, rating]."""
        std_kw = forecast_kw * relative_std
        if not std_kw.any():
            return PvModel.certain(forecast_kw)
        top_kw = np.minimum(forecast_kw + std_kw * self.truncation.bound, self.rating_kw)
        bottom_kw = np.maximum(forecast_kw - std_kw * self.truncation.bound, 0)

        def draw(generator: np.random.Generator, count: int) -> Floats:
            scores = self.scores.draw(generator, count)
            return self._scaled(scores, forecast_kw, std_kw, bottom_kw, top_kw)

        return PvModel(top_kw, draw)

    def distribution(self, k: int, forecast: Outlook, pv: PvModel) -> Distribution:
        """Join the PV's model with the loads' errors, which are independent of it."""
        std = in_interval(self._uncertainty.load_relative_std, k)
        reactive_std = in_interval(self._uncertainty.load_reactive_relative_std, k)
        load_kw, load_kvar = forecast.load_kw[:, None], forecast.load_kvar[:, None]

        def draw(generator: np.random.Generator, count: int) -> Samples:
            pv_kw, kw, kvar = pv.draw(generator, count), load_kw, load_kvar
            if std > 0:
                factors = self._load_factors(generator, count, std)
                kw, kvar = kw * factors, np.multiply(factors, kvar, out=factors)
            if reactive_std > 0:
                kvar = kvar * self._load_factors(generator, count, reactive_std)
            return Samples(pv_kw, kw, kvar)

        lowest, highest = self._factor_range(std)
        bottom_kw = np.minimum(forecast.load_kw * lowest, forecast.load_kw * highest)
        return Distribution(draw, pv.top_kw, bottom_kw, self._uncertainty.samples)

    def _factor_range(self, std: float) -> tuple[Floats, Floats]:
        # No factor is negative: an error does not turn a consumer into a generator.
        reach = std * self._scalable * self.truncation.bound
        return np.maximum(1 - reach, 0), 1 + reach

    def _load_factors(self, generator: np.random.Generator, count: int, std: float) -> Floats:
        scores = self._load_scores.draw(generator, count)
        ones = np.ones(len(self._scalable))
        return self._scaled(scores, ones, std * self._scalable, *self._factor_range(std))

    def _scaled(
        self, scores: Floats, mean: Floats, std: Floats, low: Floats, high: Floats
    ) -> Floats:
        """Return mean + std·(truncated scores), clipped to [low, high]."""
        values = np.empty((len(mean), scores.shape[1]))
        shared = self.truncation(scores) if len(scores) == 1 else None
        for rows in row_blocks(*values.shape):
            truncated = self.truncation(scores[rows]) if shared is None else shared
            block = np.multiply(truncated, std[rows, None], out=values[rows])
            block += mean[rows, None]
            np.clip(block, low[rows, None], high[rows, None], out=block)
        return values
