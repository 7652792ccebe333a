"""Runs a convex program on the chosen solver, within the interval's time."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import cvxpy as cp

from app.dispatch.errors import SolverFailedError, TimeLimitError
from app.dispatch.optimiser.conic.backends import (
    BACKENDS,
    INFEASIBLE,
    SOLVED,
    TROUBLE,
    Outcome,
    hand_back_interrupt,
)
from app.dispatch.optimiser.conic.program import StandardForm
from app.procurement.terms import SolverOptions


@dataclass(frozen=True)
class Verdict:
    solver: str
    status: str
    # The conic program as the solver saw it and its raw answer, from which the dual is checked.
    data: Any = None
    answer: Any = None

    @property
    def solved(self) -> bool:
        return self.status in SOLVED


Answer = TypeVar("Answer", Verdict, Outcome)
TOLERANCES = {
    "qoco": ("abstol", "reltol"),
    "clarabel": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
    "scs": ("eps_abs", "eps_rel"),
}


class Solvers:
    """The solvers of one interval, which share its time limit."""

    def __init__(self, options: SolverOptions) -> None:
        self.options = options
        self._deadline = time.monotonic() + options.time_limit_s

    def seconds_left(self) -> float:
        """Return the time that remains, or raise if there is none."""
        left_s = self._deadline - time.monotonic()
        if left_s <= 0:
            raise TimeLimitError(self.options.time_limit_s)
        return left_s

    def _names(self, semidefinite: bool) -> list[str]:
        # QOCO has no semidefinite cone. Clarabel stands in there, and where it is not installed.
        able = [name for name in BACKENDS if name != "qoco" or not semidefinite]
        if self.options.name == "auto":
            return able
        return [self.options.name if self.options.name in able else "clarabel"]

    def _settings(self, name: str) -> dict[str, Any]:
        left_s = self.seconds_left()
        if name == "clarabel":
            return {"time_limit": left_s, "max_threads": 1}
        if name == "scs":
            return {"time_limit_secs": left_s, "eps_abs": 1e-8, "eps_rel": 1e-8}
        # QOCO has no clock, and does not detect infeasibility: it runs out of iterations instead.
        return {"abstol": 1e-8, "reltol": 1e-8, "max_iters": 80}

    def _run(self, program: cp.Problem, name: str, tuning: dict[str, Any]) -> Verdict:
        # cvxpy's default backend cannot take a batch of semidefinite cones.
        batched = any(isinstance(constraint, cp.PSD) for constraint in program.constraints)
        data, chain, inverse = program.get_problem_data(
            name.upper(), canon_backend="SCIPY" if batched else None, solver_opts={}
        )
        try:
            answer = chain.solve_via_data(program, data, solver_opts=self._settings(name) | tuning)
            if name == "scs":
                hand_back_interrupt(answer)
            with warnings.catch_warnings():
                # The verdict carries this to the caller.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                program.unpack_results(answer, chain, inverse)
        except cp.SolverError:
            return Verdict(name, TROUBLE)
        return Verdict(name, program.status, data, answer)

    def solve(
        self,
        program: cp.Problem,
        semidefinite: bool = False,
        fall_back: bool = True,
        tuning: dict[str, dict[str, Any]] | None = None,
    ) -> Verdict:
        """Solve a cvxpy program, or prove it infeasible. Raise if no solver can do either.

        `tuning` has, by solver, settings that take the place of the usual ones.
        """
        names = self._names(semidefinite)[: None if fall_back else 1]
        return self._in_turn(names, lambda n: self._run(program, n, (tuning or {}).get(n, {})))

    def solve_form(
        self, form: StandardForm, fall_back: bool = True, tolerance: float | None = None
    ) -> Outcome | None:
        """Return the optimum, or None if it is infeasible. Raise if no solver can tell."""

        def run(name: str) -> Outcome:
            looser = dict.fromkeys(TOLERANCES[name], tolerance) if tolerance else {}
            return BACKENDS[name](form, self._settings(name) | looser)

        names = self._names(semidefinite=False)[: None if fall_back else 1]
        outcome = self._in_turn(names, run)
        return outcome if outcome.status in SOLVED else None

    def _in_turn(self, names: list[str], run: Callable[[str], Answer]) -> Answer:
        failures = []
        for name in names:
            answer = run(name)
            self.seconds_left()
            if answer.status in SOLVED or answer.status in INFEASIBLE:
                return answer
            failures.append(f"{name}: {answer.status}")
        raise SolverFailedError("; ".join(failures))
