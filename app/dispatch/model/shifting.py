"""Loads whose power is a decision, because they store energy.

A problem states each at the most that it can draw, with `load_room_kw` down to the least. Its
reactive power stays as it is.
"""

from dataclasses import dataclass

import numpy as np

from app.grid.arrays import Floats, Indices


@dataclass(frozen=True)
class Shifting:
    """What drawing less costs an hour: convex, never negative, and linear between its corners."""

    loads: Indices
    less_kw: Floats  # loads × corners, rising from 0 to the room
    costs: Floats

    @property
    def lines(self) -> tuple[Floats, Floats]:
        """The slopes and offsets of the pieces. One with no width is the line at zero."""
        widths_kw = np.diff(self.less_kw)
        wide = widths_kw > 1e-9 * self.less_kw[:, -1:]
        slopes = np.divide(np.diff(self.costs), widths_kw, out=np.zeros(wide.shape), where=wide)
        return slopes, (self.costs[:, 1:] - slopes * self.less_kw[:, 1:]) * wide

    def cost(self, less_kw: Floats) -> Floats:
        """Return each one's cost, from what every load of the feeder draws less."""
        slopes, offsets = self.lines
        return np.asarray((slopes * less_kw[self.loads, None] + offsets).max(axis=1))
