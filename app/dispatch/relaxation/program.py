"""The relaxed program: the decisions, a lifted network, and the ports' power that joins them."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.problem import Problem
from app.dispatch.optimiser.tail import TailModel
from app.dispatch.relaxation.lifting import Lifting, Rows
from app.dispatch.relaxation.offers import Offers
from app.dispatch.relaxation.reach import Span
from app.grid.arrays import Complexes, Floats, Indices, Sparse

# The solver sees a squared voltage as steps of this size away from 1. It saves Clarabel a third of
# its iterations, and lets SCS converge.
STEADY_STEP = 0.002
# A narrower range of |u| leaves the solver no room between the parabola and its secant.
LEAST_RADIUS_PU = 0.003


class RelaxedProgram:
    def __init__(self, problem: Problem, tail: TailModel | None, lifting: Lifting) -> None:
        self._problem, self._lifting = problem, lifting
        self._ports = problem.grid.network.ports
        self._offers = Offers(problem, tail)
        self._decisions = self._offers.decisions
        size = len(lifting.losses_kw)
        self._steps, self._origin, self._step = cp.Variable(size), np.zeros(size), np.ones(size)
        self._origin[lifting.steady], self._step[lifting.steady] = 1.0, STEADY_STEP
        self._constraints = lifting.cones(self._read)
        self._constraints.append(self._left(lifting.equalities) == 0)
        inequalities = [self._left(rows) <= 0 for rows in lifting.inequalities if len(rows.right)]
        self._constraints += inequalities
        self.unit_cost = problem.unit_kw * problem.unit_price
        by_entry = problem.prices.losses / self.unit_cost * lifting.losses_kw
        losses = (by_entry * self._step) @ self._steps + by_entry @ self._origin
        constraints = [*self._constraints, *self._offers.constraints()]
        self.program = cp.Problem(cp.Minimize(losses + self._offers.cost), constraints)

    def solution(self) -> Setpoints:
        return self._offers.solution()

    def _terms(self, matrix: Sparse) -> tuple[cp.Expression, Floats]:
        """Return matrix @ w as its varying part and its constant, w being origin + step·steps."""
        stepped = matrix.tocsr(copy=True)
        stepped.data *= self._step[stepped.indices]
        return stepped @ self._steps, matrix @ self._origin

    def _read(self, matrix: Sparse) -> cp.Expression:
        varying, constant = self._terms(matrix)
        return varying + constant

    def _left(self, rows: Rows) -> cp.Expression:
        """Return the rows' left side less their right."""
        terms: list[cp.Expression | Floats] = [*self._terms(rows.lifted), -rows.right]
        if rows.reactive_size is not None and rows.reactive_size.nnz:
            size_kvar = self._problem.unit_kw * self._decisions.priced_reactive
            terms.append(self._offers.expression(size_kvar.mapped(rows.reactive_size)))
        if rows.injected is not None:
            terms += self._injected(rows.injected)
        constant = sum(term for term in terms if isinstance(term, np.ndarray))
        varying = [term for term in terms if not isinstance(term, np.ndarray)]
        return sum(varying[1:], varying[0]) + constant

    def _injected(self, gain: Sparse) -> list[cp.Expression | Floats]:
        """Return the terms of Re(gain @ s), s being each port's power."""
        problem, decisions = self._problem, self._decisions
        forecast = problem.grid.port_power(problem.base)
        by_inverter = problem.unit_kw * (gain @ self._ports.inverter_shares)
        change = (decisions.more_sun - decisions.curtailment).mapped(_real(by_inverter))
        change += decisions.reactive.mapped(_real(1j * by_inverter))
        if decisions.less_load.varies.any():
            by_load = gain @ self._ports.load_shares @ sp.diags_array(self._shed_kva(0))
            change += decisions.less_load.mapped(_real(by_load))
        terms = [(gain @ forecast.constant[:, 0]).real, self._offers.expression(change)]
        for exponent, drawn in ((1, forecast.per_voltage), (2, forecast.per_voltage_sq)):
            if drawn is not None:
                terms += self._voltage_dependent(gain, exponent, drawn[:, 0])
        return terms

    def _shed_kva(self, exponent: int) -> Complexes:
        """Return the factor of |u|ᵏ in what one unit less of each load injects."""
        reactive = self._ports.reactive_zip[exponent] * self._problem.load_kvar_per_kw
        return np.asarray(
            self._problem.unit_kw * (self._ports.active_zip[exponent] + 1j * reactive)
        )

    def _voltage_dependent(
        self, gain: Sparse, exponent: int, forecast_kva: Complexes
    ) -> list[cp.Expression]:
        """Return the terms in |u|ᵏ: the forecast's, and those of the load that is presumed less."""
        less_load, shares = self._decisions.less_load, self._ports.load_shares.tocoo()
        shed_kva = shares.data * (self._shed_kva(exponent) * less_load.varies)[shares.col]
        pairs = np.flatnonzero(shed_kva)
        ports = np.union1d(np.flatnonzero(forecast_kva), shares.row[pairs])
        if not len(ports):
            return []
        gain, power = gain.tocsc(), self._voltage_power(ports, exponent)
        terms = [_real(gain[:, ports] @ sp.diags_array(forecast_kva[ports])) @ power]
        if len(pairs):
            at, loads = shares.row[pairs], shares.col[pairs]
            v_pu = self._lifting.port_v_pu.take(at)
            product = self._product(
                self._offers.expression(less_load[loads]),
                self._problem.load_room_kw[loads] / self._problem.unit_kw,
                power[np.searchsorted(ports, at)],
                Span(v_pu.low**exponent, v_pu.high**exponent),
            )
            terms.append(_real(gain[:, at] @ sp.diags_array(shed_kva[pairs])) @ product)
        return terms

    def _voltage_power(self, ports: Indices, exponent: int) -> cp.Expression:
        """Return |u|², which is linear, or for |u| a variable between √|u|² and its secant."""
        v_sq = self._read(self._lifting.port_v_sq[ports])
        if exponent == 2:
            return v_sq
        span = self._lifting.port_v_pu.take(ports)
        middle, radius = span.middle, np.maximum(span.radius, LEAST_RADIUS_PU)
        # With |u| = middle + radius·t, the square is linear in t and t², and t² is at most 1.
        t, t_sq = cp.Variable(len(ports)), cp.Variable(len(ports))
        varying = cp.multiply(2 * middle * radius, t) + cp.multiply(radius**2, t_sq)
        self._constraints += [v_sq - varying == middle**2, cp.square(t) <= t_sq, t_sq <= 1]
        return middle + cp.multiply(radius, t)

    def _product(
        self, shed: cp.Expression, most: Floats, factor: cp.Expression, span: Span
    ) -> cp.Variable:
        """Return McCormick's relaxation of shed·factor, for a `shed` between 0 and `most`."""
        product = cp.Variable(len(most))
        at_low, at_high = cp.multiply(span.low, shed), cp.multiply(span.high, shed)
        self._constraints += [
            product >= at_low,
            product <= at_high,
            product >= at_high + cp.multiply(most, factor - span.high),
            product <= at_low + cp.multiply(most, factor - span.low),
        ]
        return product


def _real(matrix: Sparse) -> Sparse:
    part = matrix.real.copy()
    part.eliminate_zeros()
    return part
