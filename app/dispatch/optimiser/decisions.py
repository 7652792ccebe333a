"""The decision variables, what the inverters can do and what they cost, in cvxpy.

The relaxation and the recovery share this part, and differ in their model of the network. Powers
are in the problem's `unit_kw`, and costs in `unit_kw` × `unit_price`.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.problem import Problem
from app.dispatch.optimiser.tail import TailModel
from app.grid.arrays import Floats, Mask, Sparse


class Partial:
    """A vector that is a variable on some of its entries, and zero on the others."""

    def __init__(self, free: Mask) -> None:
        self.free = free
        self.variable = cp.Variable(int(free.sum())) if free.any() else None

    def mapped(self, matrix: Sparse) -> cp.Expression | Floats:
        """Return matrix @ vector."""
        if self.variable is None:
            return np.zeros(matrix.shape[0])
        return matrix.tocsc()[:, self.free] @ self.variable

    def on(self, entries: Mask) -> cp.Expression | Floats:
        if self.variable is not None and np.array_equal(entries, self.free):
            return self.variable
        return self.mapped(sp.eye_array(len(entries), format="csr")[entries])

    def between_zero_and(self, most: Floats) -> list[cp.Constraint]:
        if self.variable is None:
            return []
        return [self.variable >= 0, self.variable <= most[self.free]]

    @property
    def value(self) -> Floats:
        values = np.zeros(len(self.free))
        if self.variable is not None:
            values[self.free] = self.variable.value
        return values


class Decisions:
    def __init__(self, problem: Problem, tail: TailModel | None) -> None:
        self.problem, self._tail = problem, tail
        self._used = problem.controllable
        self._cvar: cp.Expression | None = None
        self.curtailment = Partial(self._used & (problem.most_curtailment_kw > 0))
        self.reactive = Partial(self._used & (problem.most_reactive_kvar > 0))
        self.more_sun = Partial(problem.sun_room_kw > 0)
        self.less_load = Partial(problem.load_room_kw > 0)
        self.constraints: list[cp.Constraint] = [
            *self.curtailment.between_zero_and(problem.most_curtailment_kw / problem.unit_kw),
            *self.more_sun.between_zero_and(problem.sun_room_kw / problem.unit_kw),
            *self.less_load.between_zero_and(problem.load_room_kw / problem.unit_kw),
            *self._output_is_not_negative(),
            *self._rating(),
            *self._power_factor(),
        ]

    def output_change(self, matrix: Sparse) -> cp.Expression | Floats:
        """Return matrix @ (each inverter's output − its output at the problem's base)."""
        change = self.curtailment.mapped(-matrix)
        return change if self.more_sun.variable is None else change + self.more_sun.mapped(matrix)

    def _output(self, entries: Mask) -> cp.Expression | Floats:
        output = self.problem.base.presumed_kw[entries] / self.problem.unit_kw
        if self.more_sun.variable is not None:
            output = output + self.more_sun.on(entries)
        return output - self.curtailment.on(entries)

    def _output_is_not_negative(self) -> list[cp.Constraint]:
        both = self.curtailment.free & self.more_sun.free
        return [self._output(both) >= 0] if both.any() else []

    def _rating(self) -> list[cp.Constraint]:
        """(d − pc)² + qc² ≤ rating², where the power-factor limit does not already imply it."""
        problem, fleet = self.problem, self.problem.grid.fleet
        top_kva = (problem.base.presumed_kw + problem.sun_room_kw) * np.hypot(1, fleet.kvar_per_kw)
        rated = self.reactive.free & (~fleet.power_factor_limited | (top_kva > fleet.rating_kva))
        if not rated.any():
            return []
        power = cp.vstack([self._output(rated), self.reactive.on(rated)])
        return [cp.SOC(cp.Constant(fleet.rating_kva[rated] / problem.unit_kw), power)]

    def _power_factor(self) -> list[cp.Constraint]:
        """|qc| ≤ tan(acos(min_power_factor))·(d − pc)."""
        fleet = self.problem.grid.fleet
        limited = self.reactive.free & fleet.power_factor_limited
        if not limited.any():
            return []
        most = cp.multiply(fleet.kvar_per_kw[limited], self._output(limited))
        reactive = self.reactive.on(limited)
        return [reactive <= most, -reactive <= most]

    def cost(self, service_price: Floats) -> cp.Expression:
        """Return every term of the objective but the losses and the activation fees."""
        terms = [*self._bids(service_price), *self._unfairness(), *self._risk()]
        return sum(terms[1:], terms[0]) if terms else cp.Constant(0.0)

    def _bids(self, service_price: Floats) -> list[cp.Expression]:
        """Σ c_P·pc + c_z·‖(pc, qc)‖₂."""
        used, unit_price = self._used, self.problem.unit_price
        if not used.any():
            return []
        curtailment = self.curtailment.on(used)
        service = cp.Variable(int(used.sum()))
        self.constraints.append(cp.SOC(service, cp.vstack([curtailment, self.reactive.on(used)])))
        curtailment_price = self.problem.grid.fleet.curtailment_price[used] / unit_price
        return [service_price[used] / unit_price @ service + curtailment_price @ curtailment]

    def _unfairness(self) -> list[cp.Expression]:
        """c_F·‖pc − mean(pc)‖₂, as the distance to the nearest constant, which keeps it sparse."""
        if not self.problem.prices.fairness or self.curtailment.variable is None:
            return []
        spread = self.curtailment.on(np.ones_like(self._used)) - cp.Variable()
        return [self.problem.prices.fairness / self.problem.unit_price * cp.norm2(spread)]

    def _risk(self) -> list[cp.Expression]:
        """c_R·CVaR_β(r)."""
        problem, surplus = self.problem, self.problem.surplus
        if surplus is None or self._tail is None or not surplus.price:
            return []
        if not problem.presumption_is_free:
            cvar = cp.Constant(surplus.var_and_cvar_kw(problem.base)[1] / problem.unit_kw)
        else:
            sites = surplus.inverter_sites, surplus.load_sites
            presumed_above = self.more_sun.mapped(sites[0]) + self.less_load.mapped(sites[1])
            room_kw = sites[0] @ problem.sun_room_kw + sites[1] @ problem.load_room_kw
            cvar, constraints = self._tail.cvar(presumed_above, room_kw, problem.unit_kw)
            self.constraints += constraints
            self._cvar = cvar
        return [surplus.price / problem.unit_price * cvar]

    def unmodelled_risk(self, setpoints: Setpoints) -> float:
        """Return the cost by which the solved working set understates this dispatch's CVaR."""
        surplus = self.problem.surplus
        if surplus is None or self._cvar is None:
            return 0.0
        modelled_kw = self.problem.unit_kw * float(self._cvar.value)
        return surplus.price * (surplus.var_and_cvar_kw(setpoints)[1] - modelled_kw)

    def distance_sq(self, setpoints: Setpoints) -> cp.Expression:
        """Return the squared distance of the variables from a dispatch."""
        base = self.problem.base
        targets_kw = (
            (self.curtailment, setpoints.curtailment_kw),
            (self.reactive, setpoints.reactive_kvar),
            (self.more_sun, setpoints.presumed_kw - base.presumed_kw),
            (self.less_load, base.load_kw - setpoints.load_kw),
        )
        offsets = [
            part.variable - target_kw[part.free] / self.problem.unit_kw
            for part, target_kw in targets_kw
            if part.variable is not None
        ]
        return cp.sum_squares(cp.hstack(offsets))

    def relaxed_fees(self) -> cp.Expression | float:
        """Return a convex lower estimate of the activation fees.

        An inverter that uses a share z of what it can do pays that share of its fee.
        """
        problem, fleet = self.problem, self.problem.grid.fleet
        charged = self._used & (fleet.activation_fee > 0)
        if not charged.any():
            return 0.0
        share = cp.Variable(int(charged.sum()), nonneg=True)
        curtailment, reactive = self.curtailment.on(charged), cp.abs(self.reactive.on(charged))

        def share_of(most_kw: Floats) -> cp.Expression:
            return cp.multiply(most_kw[charged] / problem.unit_kw, share)

        # With no power-factor limit the last row only repeats the first.
        limited = fleet.power_factor_limited & self.reactive.free
        kw_per_kvar = np.divide(1, fleet.kvar_per_kw, out=np.zeros(len(limited)), where=limited)
        self.constraints += [
            curtailment <= share_of(problem.most_curtailment_kw),
            reactive <= share_of(problem.most_reactive_kvar),
            curtailment + cp.multiply(kw_per_kvar[charged], reactive)
            <= share_of(problem.base.presumed_kw + problem.sun_room_kw),
        ]
        return fleet.activation_fee[charged] / (problem.unit_kw * problem.unit_price) @ share

    def solution(self) -> Setpoints:
        """Return the solver's dispatch in kW, as it stands."""
        base, unit_kw = self.problem.base, self.problem.unit_kw
        return replace(
            base,
            presumed_kw=base.presumed_kw + unit_kw * self.more_sun.value,
            curtailment_kw=unit_kw * self.curtailment.value,
            reactive_kvar=unit_kw * self.reactive.value,
            load_kw=base.load_kw - unit_kw * self.less_load.value,
        )
