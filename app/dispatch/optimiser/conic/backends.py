"""Each solver's own way of taking a standard form and of telling how it went."""

import signal
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
import scs

from app.dispatch.optimiser.conic.program import StandardForm
from app.grid.arrays import Floats

SOLVED = ("optimal", "optimal_inaccurate")
INFEASIBLE = ("infeasible", "infeasible_inaccurate")
TROUBLE = "numerical trouble"
OUT_OF_STEPS = "user_limit"
SCS_INTERRUPTED = -5

_CLARABEL_STATUS = {
    "Solved": SOLVED[0],
    "AlmostSolved": SOLVED[1],
    "PrimalInfeasible": INFEASIBLE[0],
    "AlmostPrimalInfeasible": INFEASIBLE[1],
    "MaxIterations": OUT_OF_STEPS,
    "MaxTime": OUT_OF_STEPS,
}
_QOCO_STATUS = {
    "QOCO_SOLVED": SOLVED[0],
    "QOCO_SOLVED_INACCURATE": SOLVED[1],
    "QOCO_MAX_ITER": OUT_OF_STEPS,
}
_SCS_STATUS = {1: SOLVED[0], 2: SOLVED[1], -2: INFEASIBLE[0], -7: INFEASIBLE[1]}


@dataclass(frozen=True)
class Outcome:
    """At an optimum, P·x + c + Aᵀ·multipliers = 0."""

    status: str
    variables: Floats
    multipliers: Floats


def _clarabel(form: StandardForm, options: dict[str, Any]) -> Outcome:
    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, **options}.items():
        setattr(settings, name, value)
    cones = [
        clarabel.ZeroConeT(form.zero_count),
        clarabel.NonnegativeConeT(form.nonnegative_count),
        *map(clarabel.SecondOrderConeT, form.cone_sizes),
    ]
    data = form.curvature.tocsc(), form.gradient, form.matrix.tocsc(), form.right
    answer = clarabel.DefaultSolver(*data, cones, settings).solve()
    status = _CLARABEL_STATUS.get(str(answer.status), TROUBLE)
    return Outcome(status, np.array(answer.x), np.array(answer.z))


def _qoco(form: StandardForm, options: dict[str, Any]) -> Outcome:
    solver, split = import_module("qoco").QOCO(), form.zero_count
    others = len(form.right) - split
    solver.setup(
        *(len(form.gradient), others, split),
        *(form.curvature if form.curvature.nnz else None, form.gradient),
        *(sp.csc_matrix(form.matrix[:split]) if split else None, form.right[:split]),
        *(sp.csc_matrix(form.matrix[split:]) if others else None, form.right[split:]),
        *(form.nonnegative_count, len(form.cone_sizes), form.cone_sizes),
        verbose=False,
        **options,
    )
    answer = solver.solve()
    status = _QOCO_STATUS.get(answer.status, TROUBLE)
    return Outcome(status, np.array(answer.x), np.concatenate([answer.y, answer.z]))


def hand_back_interrupt(scs_answer: dict[str, Any]) -> None:
    """SCS takes Ctrl-C for itself while it runs."""
    if scs_answer["info"]["status_val"] == SCS_INTERRUPTED:
        signal.raise_signal(signal.SIGINT)


def _scs(form: StandardForm, options: dict[str, Any]) -> Outcome:
    data = {"P": form.curvature.tocsc(), "A": form.matrix.tocsc()}
    cones = {"z": form.zero_count, "l": form.nonnegative_count, "q": form.cone_sizes}
    answer = scs.solve(
        data | {"b": form.right, "c": form.gradient}, cones, verbose=False, **options
    )
    hand_back_interrupt(answer)
    return Outcome(_SCS_STATUS.get(answer["info"]["status_val"], TROUBLE), answer["x"], answer["y"])


# The solvers that are installed, quickest first as docs/performance.md measures them.
BACKENDS: dict[str, Callable[[StandardForm, dict[str, Any]], Outcome]] = {
    **({"qoco": _qoco} if find_spec("qoco") else {}),
    "clarabel": _clarabel,
    "scs": _scs,
}
