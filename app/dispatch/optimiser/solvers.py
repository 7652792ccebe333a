"""Runs a convex program on the chosen solver, within the interval's time."""

import signal
import time
import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from app.dispatch.errors import SolverFailedError, TimeLimitError
from app.procurement.terms import SolverOptions

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
INFEASIBLE = (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
SCS_INTERRUPTED = -5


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
        if self.options.name == "auto":
            # Quickest first, as docs/performance.md measures them.
            return ["clarabel", "scs"] if semidefinite else ["qoco", "clarabel", "scs"]
        # QOCO has no semidefinite cone.
        return ["clarabel" if semidefinite and self.options.name == "qoco" else self.options.name]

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
        answer = chain.solve_via_data(program, data, solver_opts=self._settings(name) | tuning)
        if name == "scs" and answer["info"]["status_val"] == SCS_INTERRUPTED:
            # SCS takes Ctrl-C for itself while it runs, so it is handed back.
            signal.raise_signal(signal.SIGINT)
        program.unpack_results(answer, chain, inverse)
        return Verdict(name, program.status, data, answer)

    def solve(
        self,
        program: cp.Problem,
        semidefinite: bool = False,
        fall_back: bool = True,
        tuning: dict[str, dict[str, Any]] | None = None,
    ) -> Verdict:
        """Solve it, or prove it infeasible. Raise if no solver can do either.

        `tuning` has, by solver, settings that take the place of the usual ones.
        """
        outcomes = []
        for name in self._names(semidefinite)[: None if fall_back else 1]:
            try:
                with warnings.catch_warnings():
                    # The verdict carries this to the caller.
                    warnings.filterwarnings("ignore", "Solution may be inaccurate")
                    verdict = self._run(program, name, (tuning or {}).get(name, {}))
                status = verdict.status
            except cp.SolverError:
                status = "numerical trouble"
            self.seconds_left()
            if status in SOLVED or status in INFEASIBLE:
                return verdict
            outcomes.append(f"{name}: {status}")
        raise SolverFailedError("; ".join(outcomes))
