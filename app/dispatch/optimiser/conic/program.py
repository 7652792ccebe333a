"""A cone program as it is stated, and in the standard form that solvers take."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from app.dispatch.optimiser.conic.affine import Affine, Constraint, norm_within, stack
from app.grid.arrays import Floats, Mask, Sparse

CONE_ORDER = ("zero", "nonnegative", "second_order")


@dataclass(frozen=True)
class StandardForm:
    """Minimise ½·xᵀPx + cᵀx, with b − A·x in the cones: zero, nonnegative, then second-order."""

    curvature: Sparse  # the upper triangle of P
    gradient: Floats  # c
    matrix: Sparse  # A
    right: Floats  # b
    zero_count: int
    nonnegative_count: int
    cone_sizes: list[int]


class Program:
    """Collects variables, constraints and an objective to minimise."""

    def __init__(self) -> None:
        self.size = 0
        self.constraints: list[Constraint] = []
        self.objective = Affine.of(0.0)  # its linear part
        self._squared: list[Affine] = []

    def variables(self, count: int) -> Affine:
        return self.variables_on(np.ones(count, dtype=bool))

    def variables_on(self, free: Mask) -> Affine:
        """Return a vector that is a variable on these entries, and zero on the others."""
        rows = np.flatnonzero(free)
        columns = self.size + np.arange(len(rows))
        self.size += len(rows)
        return Affine(rows, columns, np.ones(len(rows)), np.zeros(len(free)))

    def require(self, *constraints: Constraint) -> None:
        self.constraints += constraints
        self.constraints.sort(key=lambda constraint: CONE_ORDER.index(constraint.cone))

    def norm(self, vector: Affine) -> Affine:
        """Return a variable that is at least ‖vector‖₂, and equals it once it has a price."""
        bound = self.variables(1)
        self.require(norm_within(bound, vector))
        return bound

    def add_cost(self, costs: Affine) -> None:
        """Add the sum of these entries to the objective."""
        self.objective += costs.sum()

    def add_squares(self, price: float, vector: Affine) -> None:
        """Add price·‖vector‖₂² to the objective."""
        copy = self.variables(vector.size)
        self.require(copy.equals(vector))
        self._squared.append(2 * price * copy)

    def gradient(self) -> Floats:
        """Return the linear part of the objective, by variable."""
        terms = self.objective
        return np.bincount(terms.columns, terms.weights, self.size).astype(float, copy=False)

    def curvature(self) -> Floats:
        """Return the objective's second derivatives, by variable."""
        terms = stack(*self._squared)
        return np.bincount(terms.columns, terms.weights, self.size).astype(float, copy=False)

    def slacks(self) -> Affine:
        """Return every constraint's expression, in the order of the cones."""
        return stack(*(constraint.expression for constraint in self.constraints))

    def cones(self) -> tuple[int, int, list[int]]:
        """Return how many slacks are zero, how many nonnegative, and the other cones' sizes."""
        sizes: dict[str, list[int]] = {cone: [] for cone in CONE_ORDER}
        for constraint in self.constraints:
            count = constraint.expression.size // constraint.cone_size
            sizes[constraint.cone] += [constraint.cone_size] * count
        return len(sizes["zero"]), len(sizes["nonnegative"]), sizes["second_order"]

    def form(self) -> StandardForm:
        slacks, squares = self.slacks(), self.curvature()
        at = np.flatnonzero(squares)
        curvature = sp.csc_array((squares[at], (at, at)), (self.size, self.size))
        matrix = (-slacks).matrix(self.size)
        matrix.eliminate_zeros()
        return StandardForm(curvature, self.gradient(), matrix, slacks.constant, *self.cones())

    def rows_of(self, constraint: Constraint) -> slice:
        """Return where a constraint is among the slacks, and so among the multipliers."""
        before = self.constraints[: self.constraints.index(constraint)]
        start = sum(other.expression.size for other in before)
        return slice(start, start + constraint.expression.size)
