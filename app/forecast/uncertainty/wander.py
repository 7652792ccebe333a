"""The error of the sources' voltage: one for all of them, independent of the sun and the loads."""

from dataclasses import replace

import numpy as np

from app.forecast.samples import Distribution, Outlook, Samples
from app.forecast.scores.in_time import SOURCES, for_part
from app.forecast.scores.normal import Truncation, standard_normals

# Keeps these draws apart from the dispatch's, which are seeded by (seed, interval, stream).
_STREAM = 2**31


def with_wander(outlook: Outlook, k: int, std_pu: float, truncation: Truncation) -> Outlook:
    """Return interval `k`'s outlook with a truncated normal error added to its sources."""

    def wandered(samples: Samples, generator: np.random.Generator) -> Samples:
        errors_pu = std_pu * truncation(standard_normals(generator, 1, samples.count))
        return replace(samples, source_pu=samples.source_pu + errors_pu)

    spread = outlook.spread
    if isinstance(spread, Samples) and not spread.equal(outlook):
        # Each of the user's outcomes gets one draw, so that they stay independent trials.
        generator = np.random.default_rng([outlook.seed, k, _STREAM])
        return replace(outlook, spread=wandered(spread, generator))
    rest = spread if isinstance(spread, Distribution) else Distribution.certain(outlook, 1000)

    def draw(generator: np.random.Generator, count: int) -> Samples:
        return wandered(rest.draw(generator, count), for_part(generator, SOURCES))

    return replace(outlook, spread=replace(rest, draw=draw))
