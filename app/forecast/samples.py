"""What the dispatch knows of one interval: a forecast, and how reality may differ from it.

Rows follow the feeder's order of inverters and of loads; columns are samples.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.grid.arrays import Floats, Indices


@dataclass(frozen=True)
class Samples:
    """Equally likely outcomes. Loads that are certain have one column, shared by all samples."""

    pv_kw: Floats
    load_kw: Floats
    load_kvar: Floats

    @property
    def count(self) -> int:
        return int(self.pv_kw.shape[1])

    @property
    def all_alike(self) -> bool:
        """Whether there is no spread, as at night."""
        parts = self.pv_kw, self.load_kw, self.load_kvar
        return all((p[:, :2] == p[:, :1]).all() and (p == p[:, :1]).all() for p in parts)

    def take(self, columns: Indices | slice) -> "Samples":
        def pick(values: Floats) -> Floats:
            return values[:, columns] if values.shape[1] == self.count else values

        return Samples(pick(self.pv_kw), pick(self.load_kw), pick(self.load_kvar))


@dataclass(frozen=True)
class Distribution:
    """A model that yields any number of independent samples."""

    draw: Callable[[np.random.Generator, int], Samples]
    pv_top_kw: Floats  # the top of each inverter's support, never above its rating
    load_bottom_kw: Floats  # the bottom of each load's support
    cvar_samples: int  # how many samples the CVaR is taken over


@dataclass(frozen=True)
class Outlook:
    """One interval's forecast and its uncertainty.

    `spread` is a `Distribution`; or `Samples` where the user's own outcomes are all that is known
    (scenarios, past errors), so that no fresh ones can be drawn; or None for a certain forecast.
    """

    pv_kw: Floats
    load_kw: Floats
    load_kvar: Floats
    spread: Distribution | Samples | None = None
    seed: int = 0
