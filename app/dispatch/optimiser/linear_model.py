"""The procurement problem on the AC equations linearised at one power flow: a convex program."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.problem import Point, Problem
from app.dispatch.optimiser.decisions import Decisions
from app.dispatch.optimiser.solvers import Solvers
from app.dispatch.optimiser.tail import TailModel
from app.grid.arrays import Complexes, Floats, Mask, Sparse
from app.grid.flow.linearisation import real_form, stacked

# Voltages move by about this much, so the solver works in it.
UNIT_PU = 0.01
# A free service would be bought from everyone in arbitrary amounts. It is given this share of
# the lowest price.
TIE_BREAK = 2e-5


@dataclass(frozen=True)
class Terms:
    """How one solve departs from the problem as posed."""

    service_price: Floats
    # None holds the limits. A number prices passing them, in the solver's own units.
    penalty: float | None = None
    # The price, in the solver's own units, of the squared distance from the last dispatch.
    damping: float = 0.0


@dataclass(frozen=True)
class Step:
    """A solution of the linearised problem, and what the model predicts for it."""

    decisions: Decisions
    setpoints: Setpoints
    state: Complexes
    port_prices: Complexes
    cost: float  # without activation fees; with the penalty, if there is one
    highest_multiplier: float  # of the limits, in the units of `Terms.penalty`


class LinearModel:
    def __init__(self, problem: Problem, point: Point, watched: Mask) -> None:
        """Linearise at `point`. Only the `watched` sides of the envelope are constrained."""
        self.point = point
        self._linear = problem.grid.linearised(point.setpoints, point.state)
        circuit = problem.grid.network.circuit
        unit_kw, conductors = problem.unit_kw, circuit.conductor_count
        state_units = np.repeat([UNIT_PU, unit_kw], [circuit.node_count, conductors])
        self._state_units = np.tile(state_units, 2)
        equation_units = np.append(
            np.where(circuit.free_nodes, unit_kw, UNIT_PU), [UNIT_PU] * conductors
        )
        self._per_equation_unit = 1 / np.tile(equation_units, 2)
        per_unit = sp.diags_array(self._per_equation_unit)
        self._jacobian = per_unit @ self._linear.jacobian @ sp.diags_array(self._state_units)
        self._by_kw = unit_kw * per_unit @ self._linear.active_gain
        self._by_kvar = unit_kw * per_unit @ self._linear.reactive_gain
        self._limits = _WatchedLimits(problem, point, watched, self._state_units)

    def solve(
        self, problem: Problem, solvers: Solvers, tail: TailModel | None, terms: Terms
    ) -> Step | None:
        """Return the optimum, or None if the limits are held and cannot be met."""
        decisions = Decisions(problem, tail)
        change = cp.Variable(len(self._state_units))
        power_flow = self._jacobian @ change == self._injection_change(decisions)
        limits, passed = self._limits.constraints(change, elastic=terms.penalty is not None)
        tie_break = TIE_BREAK * problem.price_range[0]
        service_price = np.where(terms.service_price > 0, terms.service_price, tie_break)
        objective = decisions.cost(service_price) + self._loss_change(problem, change)
        if terms.penalty is not None:
            objective += terms.penalty * passed
        if terms.damping:
            objective += terms.damping * decisions.distance_sq(self.point.setpoints)
        program = cp.Problem(cp.Minimize(objective), [power_flow, *limits, *decisions.constraints])
        # Limits that can barely be met trouble every solver: the penalty is the fallback there.
        if not solvers.solve(program, fall_back=terms.penalty is not None).solved:
            return None
        unit_cost = problem.unit_kw * problem.unit_price
        real, imaginary = np.split(change.value * self._state_units, 2)
        multipliers = -unit_cost * self._per_equation_unit * power_flow.dual_value
        losses_kw = float(problem.grid.network.circuit.losses_kw(self.point.state))
        return Step(
            decisions,
            decisions.solution(),
            self.point.state + real + 1j * imaginary,
            self._linear.port_effects(multipliers),
            unit_cost * program.value + problem.prices.losses * losses_kw,
            self._limits.highest_multiplier(limits),
        )

    def _injection_change(self, decisions: Decisions) -> cp.Expression:
        problem, now = decisions.problem, self.point.setpoints
        ports = problem.grid.network.ports
        by_output = self._by_kw @ ports.inverter_shares
        by_reactive = self._by_kvar @ ports.inverter_shares
        at_base = by_output @ (problem.base.presumed_kw - now.output_kw)
        at_base -= by_reactive @ now.reactive_kvar
        change = decisions.output_change(by_output) + decisions.reactive.mapped(by_reactive)
        if decisions.less_load.variable is not None:
            active, reactive = ports.load_draw(self._linear.port_v_pu)
            kvar_per_kw = sp.diags_array(problem.load_kvar_per_kw)
            by_less_load = self._by_kw @ active + self._by_kvar @ reactive @ kvar_per_kw
            at_base -= by_less_load @ (problem.base.load_kw - now.load_kw)
            change = change + decisions.less_load.mapped(by_less_load)
        return change + at_base / problem.unit_kw

    def _loss_change(self, problem: Problem, change: cp.Variable) -> cp.Expression | float:
        """c_L·((x + δx)ᴴG(x + δx) − xᴴGx)."""
        loss_form = problem.grid.network.circuit.loss_form
        if not problem.prices.losses or not loss_form.nnz:
            return 0.0
        price = problem.prices.losses / (problem.unit_kw * problem.unit_price)
        gradient = 2 * price * stacked(loss_form @ self.point.state) * self._state_units
        units = sp.diags_array(self._state_units)
        curvature = price * units @ sp.block_diag([loss_form, loss_form]) @ units
        return cp.quad_form(change, curvature.tocsc(), assume_PSD=True) + gradient @ change


class _WatchedLimits:
    """Voltage limits as half-planes, since a voltage hardly turns; loadings as exact discs."""

    def __init__(self, problem: Problem, point: Point, watched: Mask, state_units: Floats) -> None:
        envelope = problem.envelope
        readings = envelope.rows @ point.state
        sides = np.flatnonzero(watched & np.tile(envelope.is_voltage, 2))
        lower, rows = np.divmod(sides, len(readings))
        outward = (1 - 2 * lower) * np.exp(-1j * np.angle(readings[rows]))
        rated = np.flatnonzero(watched[: len(readings)] & ~envelope.is_voltage)
        units = sp.diags_array(state_units / UNIT_PU)

        def scaled(matrix: Sparse) -> tuple[Sparse, Sparse]:
            both = real_form(matrix) @ units
            return both[: matrix.shape[0]], both[matrix.shape[0] :]

        self._outward = scaled(sp.diags_array(outward) @ envelope.rows[rows])[0]
        self._voltage_excess = point.excess[sides] / UNIT_PU
        self._current = scaled(envelope.rows[rated]) if len(rated) else None
        self._current_now = readings[rated] / UNIT_PU
        self._rating = envelope.high[rated] / UNIT_PU

    def constraints(
        self, change: cp.Variable, elastic: bool
    ) -> tuple[list[cp.Constraint], cp.Expression | float]:
        """Return the limits and, if they are elastic, how much further they are passed than now."""
        split = len(self._voltage_excess)
        now = np.maximum(np.append(self._voltage_excess, abs(self._current_now) - self._rating), 0)
        slack, passed, constraints = np.zeros(len(now)), 0.0, []
        if elastic and len(now):
            # Counted from the present excess, so that a large one does not drown the cost.
            more, more_at_worst = cp.Variable(len(now)), cp.Variable()
            slack, passed = more + now, cp.sum(more) + more_at_worst
            constraints = [slack >= 0, slack <= more_at_worst + now.max()]
        limits = []
        if split:
            limits.append(self._outward @ change <= slack[:split] - self._voltage_excess)
        if self._current is not None:
            real = self._current[0] @ change + self._current_now.real
            imaginary = self._current[1] @ change + self._current_now.imag
            limits.append(cp.SOC(slack[split:] + self._rating, cp.vstack([real, imaginary])))
        return [*limits, *constraints], passed

    def highest_multiplier(self, constraints: list[cp.Constraint]) -> float:
        count = bool(len(self._voltage_excess)) + (self._current is not None)
        duals = (
            c.dual_value[0] if isinstance(c, cp.SOC) else c.dual_value for c in constraints[:count]
        )
        return max((float(np.max(dual)) for dual in duals), default=0.0)
