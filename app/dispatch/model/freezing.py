"""The problem in which every control stays where a dispatch leaves it, which the bound is for.

Taps, steps and each inverter's standing output are constants, and a compensator is an admittance.
"""

from copy import copy
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from app.dispatch.errors import NoOperatingPointError
from app.dispatch.model.feeder_model import FeederModel
from app.dispatch.model.grid_model import GridModel
from app.dispatch.model.problem import Point, Problem
from app.grid.flow.frozen import frozen_feeder

# The last frozen grid of each grid, with its key. Neighbouring intervals often share one.
_LAST: WeakKeyDictionary[GridModel, tuple[bytes, GridModel]] = WeakKeyDictionary()


def frozen(problem: Problem, point: Point) -> tuple[Problem, Point]:
    """Return the problem with nothing acting in it, and the point as one of that problem."""
    grid = _frozen_grid(problem.grid, point)
    if grid is problem.grid:
        return problem, point
    margins = problem.grid.limits.envelope.margins_of(problem.envelope)
    envelope = grid.limits.envelope
    still = replace(
        problem.about(point),
        grid=grid,
        envelope=envelope.tightened(envelope.carried_over(margins, problem.envelope)),
        regime=None,
        contracted=None,
    )
    if (found := still.evaluate(point.setpoints)) is None:
        raise NoOperatingPointError
    return still, replace(found, port_prices=point.port_prices)


def _frozen_grid(grid: GridModel, point: Point) -> GridModel:
    source_pu = grid.presumed(point.setpoints).source_pu[:, 0]
    same_network = not grid.network.controls.count and np.array_equal(source_pu, grid.source_pu)
    if same_network and grid.fleet.standing is None:
        return grid
    compensated = point.flow.y if grid.feeder.compensators else source_pu[:0]
    key = b"".join(part.tobytes() for part in (point.flow.positions, source_pu, compensated))
    if _LAST.get(grid, (None,))[0] != key:
        if same_network:
            still = copy(grid)
        else:
            feeder = frozen_feeder(grid.feeder, grid.flow, point.flow, source_pu)
            still = GridModel(feeder, grid.request, FeederModel(feeder, like=grid.feeder_model))
        still.fleet = replace(grid.fleet, standing=None)
        _LAST[grid] = key, still
    return _LAST[grid][1]
