"""A floor under a conic program's optimum that does not rest on the solver's accuracy.

For  min cᵀx  with  A·x + s = b  and s in a cone, take any z in the dual cone and let r = c + Aᵀz.
Every feasible x then has  cᵀx = −bᵀz + zᵀs + rᵀx ≥ −bᵀz + rᵀx.  The solvers keep z in the dual
cone at every step, and an exact answer has r = 0. What is left of r is charged for, and so is the
rounding in A and b, which z multiplies.
"""

import cvxpy as cp
import numpy as np

from app.dispatch.optimiser.solvers import Verdict
from app.grid.arrays import Floats, Sparse

# A row may be wrong by this share of the sum of its terms' sizes.
ROW_ERROR_SHARE = 1e-10


def _answer(verdict: Verdict) -> tuple[Floats, list[tuple[Sparse, Floats, Floats]]]:
    """Return x, and A, b and z for each run of rows."""
    data, answer = verdict.data, verdict.answer
    if verdict.solver == "scs":
        x, blocks = answer["x"], [(data["A"], data["b"], answer["y"])]
    elif verdict.solver == "qoco":
        x, blocks = answer.x, [(data["A"], data["b"], answer.y), (data["G"], data["h"], answer.z)]
    else:
        x, blocks = answer.x, [(data["A"], data["b"], answer.z)]
    return np.asarray(x), [(matrix, right, np.asarray(z)) for matrix, right, z in blocks if len(z)]


def dual_floor(program: cp.Problem, verdict: Verdict) -> float:
    """Return the dual objective, less what its residual and the rows' rounding could hide.

    At the true optimum each scaled variable is taken to be within 1, or its size here if more.
    """
    x, blocks = _answer(verdict)
    residual, sizes = np.array(verdict.data["c"], dtype=float), np.maximum(np.abs(x), 1.0)
    floor = program.solution.opt_val - residual @ x
    for matrix, right, z in blocks:
        residual += matrix.T @ z
        floor -= right @ z + ROW_ERROR_SHARE * np.abs(z) @ (abs(matrix) @ sizes + np.abs(right))
    return float(floor - np.abs(residual) @ sizes)
