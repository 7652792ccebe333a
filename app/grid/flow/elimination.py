"""A sparse linear solver for thousands of right-hand sides at once.

SuperLU walks its factors one right-hand side at a time. Here each level eliminates a set of
unknowns that do not touch each other, so a solve is a few dozen products of a sparse matrix and a
dense block, whatever the feeder's depth.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from app.grid.arrays import Complexes, Indices, Mask, Sparse

DENSE_CORE_SIZE = 24


@dataclass(frozen=True)
class _Level:
    start: int
    stop: int
    inverse_pivots: Complexes
    touched: Indices  # the later unknowns that this level's are coupled to
    forward: Sparse
    backward: Sparse


def _independent_set(matrix: Sparse) -> Mask:
    """Pick unknowns that are not coupled, those with the fewest neighbours first (least fill)."""
    pattern = (abs(matrix) + abs(matrix.T)).tocsr()
    degree = np.diff(pattern.indptr)
    eligible = degree <= max(3, np.median(degree))
    chosen = np.zeros(len(degree), dtype=bool)
    for unknown in np.argsort(degree, kind="stable").tolist():
        if eligible[unknown]:
            chosen[unknown] = True
            eligible[pattern.indices[pattern.indptr[unknown] : pattern.indptr[unknown + 1]]] = False
    return chosen


@dataclass(frozen=True)
class Elimination:
    """Solves A·x = b for an admittance matrix, which needs no pivoting. Rows are in `order`."""

    order: Indices
    _levels: list[_Level]
    _core_inverse: Complexes

    @classmethod
    def of(cls, matrix: Sparse) -> "Elimination":
        remaining = np.arange(matrix.shape[0])
        steps = []
        while len(remaining) > DENSE_CORE_SIZE:
            chosen = _independent_set(matrix)
            inverse_pivots = 1 / matrix.diagonal()[chosen]
            scale = sp.diags_array(inverse_pivots)
            below = matrix[~chosen][:, chosen]
            backward = scale @ matrix[chosen][:, ~chosen]
            steps.append(
                (remaining[chosen], remaining[~chosen], inverse_pivots, below @ scale, backward)
            )
            matrix = (matrix[~chosen][:, ~chosen] - below @ backward).tocsr()
            remaining = remaining[~chosen]
        order = np.concatenate([*(step[0] for step in steps), remaining])
        position = np.argsort(order)
        levels = []
        for eliminated, later, inverse_pivots, forward, backward in steps:
            start = int(position[eliminated[0]])
            stop = start + len(eliminated)
            coupled = np.flatnonzero(np.diff(forward.tocsr().indptr))
            levels.append(
                _Level(
                    start,
                    stop,
                    inverse_pivots[:, None],
                    position[later[coupled]],
                    forward.tocsr()[coupled],
                    backward.tocsc()[:, np.argsort(position[later])].tocsr(),
                )
            )
        return cls(order, levels, np.linalg.inv(matrix.toarray()))

    def astype(self, precision: type[np.complexfloating]) -> "Elimination":
        levels = [
            replace(
                level,
                inverse_pivots=level.inverse_pivots.astype(precision),
                forward=level.forward.astype(precision),
                backward=level.backward.astype(precision),
            )
            for level in self._levels
        ]
        return Elimination(self.order, levels, self._core_inverse.astype(precision))

    def solve_in_place(self, values: Complexes) -> Complexes:
        """Overwrite the right-hand sides (columns) with the solutions, and return them."""
        for level in self._levels:
            values[level.touched] -= level.forward @ values[level.start : level.stop]
        core = len(values) - len(self._core_inverse)
        values[core:] = self._core_inverse @ values[core:]
        for level in reversed(self._levels):
            block = values[level.start : level.stop]
            block *= level.inverse_pivots
            block -= level.backward @ values[level.stop :]
        return values
