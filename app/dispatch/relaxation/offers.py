"""The optimiser's decisions and their cost, taken over into cvxpy as a few matrix constraints."""

import cvxpy as cp
import numpy as np

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.problem import Problem
from app.dispatch.optimiser.conic.affine import Affine, stack
from app.dispatch.optimiser.conic.program import Program
from app.dispatch.optimiser.decisions import RelaxedDecisions
from app.dispatch.optimiser.tail import TailModel
from app.grid.arrays import Floats


class Offers:
    def __init__(self, problem: Problem, tail: TailModel | None) -> None:
        self._program = program = Program()
        self.decisions = RelaxedDecisions(program, problem, tail)
        self.decisions.add_costs(problem.grid.fleet.service_price)
        self.decisions.add_fees()
        self._variables = cp.Variable(max(program.size, 1))
        self.cost = program.objective.constant[0]
        if program.size:
            self.cost += program.gradient() @ self._variables

    def expression(self, vector: Affine) -> cp.Expression | Floats:
        if not len(vector.weights):
            return vector.constant
        varying = vector.matrix(self._program.size) @ self._variables
        return varying + vector.constant if vector.constant.any() else varying

    def constraints(self) -> list[cp.Constraint]:
        """Return one constraint for each kind and size of cone."""
        alike: dict[tuple[str, int], list[Affine]] = {}
        for stated in self._program.constraints:
            if stated.expression.size:
                alike.setdefault((stated.cone, stated.cone_size), []).append(stated.expression)
        constraints: list[cp.Constraint] = []
        for (cone, size), parts in alike.items():
            slack = stack(*parts)
            if cone == "second_order":
                is_bound = np.arange(slack.size) % size == 0
                rest = cp.reshape(self.expression(slack[~is_bound]), (size - 1, -1), order="F")
                bound = cp.Expression.cast_to_const(self.expression(slack[is_bound]))
                constraints.append(cp.SOC(bound, rest))
            else:
                within = cp.Zero if cone == "zero" else cp.NonNeg
                constraints.append(within(self.expression(slack)))
        return constraints

    def solution(self) -> Setpoints:
        values = self._variables.value
        return self.decisions.solution(np.zeros(0) if values is None else values)
