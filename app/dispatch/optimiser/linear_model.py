"""The procurement problem on the AC equations linearised at one power flow: a convex program.

Its first variables are the change in the state, and then the *inputs*: the change in each
inverter's output and reactive power and, where a load may be presumed less, in that load. A
linearisation may have more unknowns than the stacked state, and as many more equations. They come
last, and are in per unit of voltage.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.grid_model import GridModel
from app.dispatch.model.problem import Point, Problem
from app.dispatch.optimiser.conic.affine import Affine, Constraint, stack
from app.dispatch.optimiser.conic.backends import Outcome
from app.dispatch.optimiser.conic.condensation import Condensation, Optimum
from app.dispatch.optimiser.conic.program import StandardForm
from app.dispatch.optimiser.decisions import Decisions
from app.dispatch.optimiser.partition import kept_state
from app.dispatch.optimiser.solvers import Solvers
from app.dispatch.optimiser.standing import StandingSlopes
from app.dispatch.optimiser.tail import TailModel
from app.dispatch.optimiser.watched_limits import UNIT_PU, WatchedLimits
from app.grid.arrays import Complexes, Floats, Mask, Sparse
from app.grid.flow.linearisation import stacked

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
    # The segments of the capability curves that inverters are held inside. None takes the hulls.
    segment_ends_kw: Floats | None = None


@dataclass(frozen=True)
class Step:
    """A solution of the linearised problem, and what the model predicts for it."""

    decisions: Decisions
    variables: Floats
    setpoints: Setpoints
    state: Complexes
    port_prices: Complexes
    cost: float  # without activation fees; with the penalty, if there is one
    side_prices: Floats  # what one more unit of room on each side of the envelope would save

    @property
    def highest_multiplier(self) -> float:
        """The dearest of the limits, in the units of `Terms.penalty`."""
        problem = self.decisions.problem
        return (
            float(self.side_prices.max(initial=0.0))
            * UNIT_PU
            / problem.unit_kw
            / problem.unit_price
        )


@dataclass(frozen=True)
class Stated:
    """A linearised problem as a solver takes it, and how to read the solver's outcome."""

    form: StandardForm
    decisions: Decisions
    step: Callable[[Outcome], Step]

    def in_form(self, vector: Affine, first: int) -> Affine:
        """Return a vector of decisions in the form's variables, if those start at `first`."""
        taken_out = self.decisions.program.size - len(self.form.gradient)
        return replace(vector, columns=vector.columns - taken_out + first)


class LinearModel:
    def __init__(self, problem: Problem, point: Point, watched: Mask) -> None:
        """Linearise at `point`. Only the `watched` sides of the envelope are constrained."""
        self.point, self._problem = point, problem
        self._linear = problem.grid.linearised(point.setpoints, point.flow)
        standing = problem.grid.fleet.standing
        self._standing = standing and StandingSlopes(problem, point, standing)
        self._sheds = problem.load_room_kw > 0
        circuit, count = problem.grid.network.circuit, self._linear.jacobian.shape[0]

        def per_unknown(per_entry: Floats | Mask, otherwise: float) -> Floats:
            return np.concatenate(
                [per_entry, per_entry, [otherwise] * (count - 2 * len(per_entry))]
            )

        is_node = np.arange(circuit.state_size) < circuit.node_count
        is_balance = np.append(circuit.free_nodes, np.zeros(circuit.conductor_count, dtype=bool))
        self._units = per_unknown(np.where(is_node, UNIT_PU, problem.unit_kw), UNIT_PU)
        self._equation_units = per_unknown(np.where(is_balance, problem.unit_kw, UNIT_PU), UNIT_PU)
        kept = per_unknown(_kept_state(problem.grid, self._sheds), 1.0) > 0
        self._loss_price = problem.prices.losses / (problem.unit_kw * problem.unit_price)
        self._network = Condensation(self._equations(), kept, self._loss_curvature())
        entries = self._network.program()[1]
        # In per unit. Every program has the same first variables, so these serve in all of them.
        self.change, self._inputs = entries[:count] * self._units, entries[count:]
        self._limits = WatchedLimits(problem.envelope, point, watched, self.change)

    def solve(
        self, problem: Problem, solvers: Solvers, tail: TailModel | None, terms: Terms
    ) -> Step | None:
        """Return the optimum, or None if the limits are held and cannot be met."""
        stated = self.stated(problem, tail, terms)
        # Limits that can barely be met trouble every solver: the penalty is the fallback there.
        outcome = solvers.solve_form(stated.form, fall_back=terms.penalty is not None)
        return None if outcome is None else stated.step(outcome)

    def stated(self, problem: Problem, tail: TailModel | None, terms: Terms) -> Stated:
        problem, program = problem.about(self.point), self._network.program()[0]
        decisions = Decisions(program, problem, tail, segment_ends_kw=terms.segment_ends_kw)
        program.require(self._inputs.equals(self._input_change(decisions)))
        limits = self._limits.require(program, terms.penalty)
        tie_break = TIE_BREAK * problem.price_range[0]
        decisions.add_costs(np.where(terms.service_price > 0, terms.service_price, tie_break))
        program.add_cost(self._linear_losses())
        if terms.damping:
            decisions.add_damping(terms.damping, self.point.setpoints)
        form, optimum_of = self._network.condensed(program)
        return Stated(
            form, decisions, lambda found: self._step(decisions, limits, optimum_of(found))
        )

    def _step(self, decisions: Decisions, limits: tuple[Constraint, ...], optimum: Optimum) -> Step:
        problem = decisions.problem
        unit_cost, size = problem.unit_kw * problem.unit_price, len(self.point.state)
        change = self.change.at(optimum.variables)
        state = self.point.state + change[:size] + 1j * change[size : 2 * size]
        setpoints = decisions.solution(optimum.variables)
        return Step(
            decisions,
            optimum.variables,
            self._standing.predicted(setpoints, state) if self._standing else setpoints,
            state,
            self._linear.port_effects(unit_cost * optimum.equation_prices / self._equation_units),
            unit_cost * optimum.cost,
            self._limits.prices(optimum, limits) * unit_cost / UNIT_PU,
        )

    def _equations(self) -> Sparse:
        """Return [jacobian, −gains], which takes the change and the inputs to zero."""
        problem, linear, ports = self._problem, self._linear, self._problem.grid.network.ports
        gains = [
            gain @ ports.inverter_shares for gain in (linear.active_gain, linear.reactive_gain)
        ]
        if self._sheds.any():
            active, reactive = ports.load_draw(linear.port_v_pu)
            reactive = reactive @ sp.diags_array(problem.load_kvar_per_kw)
            by_less_load = linear.active_gain @ active + linear.reactive_gain @ reactive
            gains.append(by_less_load.tocsc()[:, self._sheds])
        system = sp.hstack([part.tocsr() for part in (linear.jacobian, *gains)], format="csr")
        input_units = np.full(system.shape[1] - len(self._units), -problem.unit_kw)
        return _scaled(system, 1 / self._equation_units, np.append(self._units, input_units))

    def _input_change(self, decisions: Decisions) -> Affine:
        base, now, unit_kw = decisions.problem.base, self.point.setpoints, self._problem.unit_kw
        less_load = decisions.less_load - (base.load_kw - now.load_kw) / unit_kw
        more_kw, more_kvar = self._standing.inputs(decisions) if self._standing else (0.0, 0.0)
        return stack(
            decisions.output + more_kw - now.output_kw / unit_kw,
            decisions.total_reactive + more_kvar - now.total_kvar / unit_kw,
            less_load[self._sheds],
        )

    def _linear_losses(self) -> Affine:
        """c_L·(xᴴGx + 2·Re(xᴴG·δx)). With the curvature, that is c_L·(x + δx)ᴴG(x + δx)."""
        state = self.point.state
        weighted = self._loss_price * (self._problem.grid.network.circuit.loss_form @ state)
        slopes = np.pad(2 * stacked(weighted), (0, len(self._units) - 2 * len(state)))
        return (self.change * slopes).sum() + float(np.vdot(state, weighted).real)

    def _loss_curvature(self) -> Sparse:
        """Return the H with ½·δxᵀHδx = c_L·δxᴴGδx, in the solver's units."""
        form, count = self._problem.grid.network.circuit.loss_form.tocoo(), len(self._units)
        rows, columns = (np.append(at, at + form.shape[0]) for at in form.coords)
        both = sp.csr_array((np.tile(form.data, 2), (rows, columns)), shape=(count, count))
        return _scaled(both, 2 * self._loss_price * self._units, self._units)


def _scaled(matrix: Sparse, by_row: Floats, by_column: Floats) -> Sparse:
    """Scale a CSR matrix in place."""
    matrix.data *= np.repeat(by_row, np.diff(matrix.indptr)) * by_column[matrix.indices]
    return matrix


_KEPT: WeakKeyDictionary[GridModel, dict[bool, Mask]] = WeakKeyDictionary()


def _kept_state(grid: GridModel, sheds: Mask) -> Mask:
    """Return the grid's partition, which is worked out once with loads as inputs, once without."""
    known, with_loads, ports = _KEPT.setdefault(grid, {}), bool(sheds.any()), grid.network.ports
    if with_loads not in known:
        inputs = 2 * ports.inverter_shares.sum(axis=1) + with_loads * ports.load_shares.sum(axis=1)
        terminals = (ports.incidence != 0).astype(float)
        inputs_at_nodes = (inputs / np.maximum(terminals.sum(axis=1), 1)) @ terminals
        known[with_loads] = kept_state(grid.network.circuit, inputs_at_nodes)
    return known[with_loads]
