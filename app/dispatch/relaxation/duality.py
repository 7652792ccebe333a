"""A floor under a conic program's optimum that does not rest on the solver's accuracy.

For  min cᵀx  with  A·x + s = b  and s in a cone, take any z in the dual cone and let r = c + Aᵀz.
Every feasible x then has  cᵀx = −bᵀz + zᵀs + rᵀx ≥ −bᵀz + rᵀx.  The solvers keep z in the dual
cone at every step, and an exact answer has r = 0. What is left of r is charged for.
"""

import cvxpy as cp
import numpy as np

from app.dispatch.optimiser.solvers import Verdict
from app.grid.arrays import Floats


def _primal_and_dual(verdict: Verdict) -> tuple[Floats, Floats, float]:
    """Return x, r and −bᵀz."""
    data, answer = verdict.data, verdict.answer
    if verdict.solver == "scs":
        x, blocks = answer["x"], [(data["A"], data["b"], answer["y"])]
    elif verdict.solver == "qoco":
        x, blocks = answer.x, [(data["A"], data["b"], answer.y), (data["G"], data["h"], answer.z)]
    else:
        x, blocks = answer.x, [(data["A"], data["b"], answer.z)]
    residual, dual = np.array(data["c"], dtype=float), 0.0
    for matrix, right, multipliers in blocks:
        if len(z := np.asarray(multipliers)):
            residual += matrix.T @ z
            dual -= float(right @ z)
    return np.asarray(x), residual, dual


def dual_floor(program: cp.Problem, verdict: Verdict) -> float:
    """Return the dual objective, less what its residual could hide.

    At the true optimum each scaled variable is taken to be within 1, or its size here if more.
    """
    x, residual, dual = _primal_and_dual(verdict)
    constant = program.solution.opt_val - verdict.data["c"] @ x
    return float(constant + dual - np.abs(residual) @ np.maximum(np.abs(x), 1.0))
