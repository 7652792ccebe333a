"""A program in cvxpy, with one variable and one constraint for each kind of cone.

cvxpy's time goes by the number of expressions and not by their size.
"""

from collections import defaultdict
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from app.dispatch.optimiser.conic.affine import Affine, Constraint, stack
from app.dispatch.optimiser.conic.program import Program
from app.grid.arrays import Floats

# The order of some real symmetric matrices, and all their entries, one matrix after another.
Semidefinite = tuple[int, Affine]


def _padded(constraint: Constraint) -> Constraint:
    """Give a cone of three entries a fourth that is zero, to go with those of the branches."""
    if constraint.cone_size != 3:
        return constraint
    entries = np.arange(constraint.expression.size)
    padded = constraint.expression.summed_into(entries + entries // 3, len(entries) // 3 * 4)
    return Constraint(constraint.cone, padded, 4)


class InCvxpy:
    def __init__(self, program: Program, semidefinite: Sequence[Semidefinite] = ()) -> None:
        self._program, self._variables = program, cp.Variable(program.size)
        by_cone: dict[tuple[str, int], list[Affine]] = defaultdict(list)
        for constraint in map(_padded, program.constraints):
            if constraint.expression.size:
                by_cone[constraint.cone, constraint.cone_size].append(constraint.expression)
        self._cones = {key: self._in_cone(*key, stack(*parts)) for key, parts in by_cone.items()}
        blocks = [
            cp.PSD(cp.reshape(self._expression(entries), (-1, order, order), order="C"))
            for order, entries in semidefinite
        ]
        objective = program.gradient() @ self._variables + program.objective.constant[0]
        self.problem = cp.Problem(cp.Minimize(objective), [*self._cones.values(), *blocks])

    def _expression(self, vector: Affine) -> cp.Expression:
        matrix = vector.matrix(self._program.size)
        matrix.eliminate_zeros()
        return matrix @ self._variables + vector.constant

    def _in_cone(self, cone: str, size: int, vector: Affine) -> cp.Constraint:
        if cone == "zero":
            return cp.Zero(self._expression(vector))
        if cone == "nonnegative":
            return cp.NonNeg(self._expression(vector))
        is_bound = np.arange(vector.size) % size == 0
        rest = cp.reshape(self._expression(vector[~is_bound]), (size - 1, -1), order="F")
        return cp.SOC(self._expression(vector[is_bound]), rest)

    @property
    def values(self) -> Floats:
        return np.asarray(self._variables.value)

    def multipliers(self, inequality: Constraint) -> Floats:
        rows, equalities = self._program.rows_of(inequality), self._program.cones()[0]
        every = np.ravel(self._cones["nonnegative", 1].dual_value)
        return np.asarray(every[rows.start - equalities : rows.stop - equalities])
