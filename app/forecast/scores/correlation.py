"""Standard normal scores with a given correlation: (device, sample) arrays in single precision."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from app.forecast.scores.distances import distances_m
from app.forecast.scores.normal import standard_normals
from app.grid.arrays import Floats, Indices
from app.grid.feeder.document import Feeder

# Products of smaller weights would be subnormal numbers, which processors are very slow with.
_NEGLIGIBLE_WEIGHT = 1e-12
_SAME_PLACE = 1e-9  # in correlation lengths


class Scores(Protocol):
    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        """Return a row per device, or a single row that they all share."""


@dataclass(frozen=True)
class EvenScores:
    """One correlation ρ for every pair: z = √ρ·common + √(1 − ρ)·own."""

    devices: int
    correlation: float

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        common = standard_normals(generator, 1, count)
        if self.correlation == 1:
            return common
        scores = standard_normals(generator, self.devices, count)
        scores *= np.float32(np.sqrt(1 - self.correlation))
        scores += np.float32(np.sqrt(self.correlation)) * common
        return scores


@dataclass(frozen=True)
class SpatialScores:
    """The correlation exp(−distance / length), as z = factor · independent scores."""

    factor: Floats  # lower triangular, a row per place
    place_of: Indices  # per inverter
    largest_change: float  # of any correlation, to make them consistent with each other
    unrelated: bool  # whether some pair has no distance at all

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        independent = standard_normals(generator, len(self.factor), count)
        if not independent.size:
            return np.zeros((len(self.place_of), count), dtype=np.float32)
        # BLAS reads C arrays as their transposes, so this is factor @ independent, in place.
        scores: Floats = scipy.linalg.blas.strmm(
            1.0, self.factor.T, independent.T, side=1, overwrite_b=True
        ).T
        return scores if len(scores) == len(self.place_of) else scores[self.place_of]


def spatial_scores(feeder: Feeder, length_m: float) -> SpatialScores:
    """Factor the inverters' correlation. Inverters at one place share a score."""
    buses = {bus.id: bus for bus in feeder.buses}
    distances = distances_m(feeder, [buses[inverter.bus] for inverter in feeder.inverters])
    if not distances.size:
        return SpatialScores(distances, np.zeros(0, dtype=int), 0.0, unrelated=False)
    first_beside = np.argmax(distances <= _SAME_PLACE * length_m, axis=1)
    places, place_of = np.unique(first_beside, return_inverse=True)
    with np.errstate(over="ignore"):
        correlation = np.exp(-distances[np.ix_(places, places)] / length_m)
    correlation[correlation < _NEGLIGIBLE_WEIGHT] = 0
    try:
        factor, change = np.linalg.cholesky(correlation), 0.0
    except np.linalg.LinAlgError:
        factor = _repaired_factor(correlation)
        change = float(np.abs(factor @ factor.T - correlation).max())
    factor[np.abs(factor) < _NEGLIGIBLE_WEIGHT] = 0
    single = np.ascontiguousarray(factor, dtype=np.float32)
    return SpatialScores(single, place_of, change, unrelated=bool(np.isinf(distances).any()))


def _repaired_factor(correlation: Floats) -> Floats:
    """Drop negative eigenvalues, which distances around rings can give; keep unit variances."""
    eigenvalues, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return np.asarray(np.linalg.qr(root.T, mode="r")).T
