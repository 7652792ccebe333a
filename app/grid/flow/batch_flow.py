"""The AC power flow for thousands of samples at once, with the controls acting in each.

The samples are iterated about an anchor, a typical one of them, in single precision where the
caller only needs an estimate with a known error. Those that are slow go on in double precision.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.grid.arrays import Complexes, Floats, Indices, Mask, Sparse, of_samples
from app.grid.flow.equations import Case, stacked, unstacked
from app.grid.flow.holding import Hold, voltage_slopes
from app.grid.flow.iteration import Iterate, Stop, converge
from app.grid.flow.power_flow import Flow, PowerFlow
from app.grid.flow.responses import Response, Responses
from app.grid.flow.settling import Conduct, Regime, settle

TOLERANCE_PU = 1e-8
# Single precision is used down to this: about ten times its rounding.
ROUGH_PU = 1e-6
# The second is for a typical case that has no exact solution, which still makes a good anchor.
ANCHOR_WITHIN_PU = (1e-5, 0.03)
# The anchor takes an inverter's mean slope this far each way, since samples lie on both sides.
CURVES_OVER_PU = 0.01
# The flow from which a regulator's drawn tap is found. A usual tap step is ten times this.
AIMED_WITHIN_PU = 6e-4
MOST_STEPS = 30
PATIENT_STEPS = 6
MOST_CAREFUL_STEPS = 100
PLAIN_STEPS = 15
# A slow sample that is this far from the anchor starts again from it.
LOST_PU = 0.2
# Entries per chunk of samples: the iteration's arrays should stay in the processor's cache.
CHUNK_ENTRIES = 50_000
FEWEST_CHUNK_SAMPLES = 64
# Controls settle in this many chunks at once, since the last rounds have few samples left.
SETTLED_TOGETHER = 8
REACH_TO_SPARE = 1.5


@dataclass(frozen=True)
class Solved:
    """Some samples' power flows. A sample whose controls hunt comes once for each position."""

    columns: Indices
    values: Callable[[Indices | None], Complexes]  # these rows @ state, or all; NaN if it diverged
    reach: Callable[[], Floats]  # per row, a proved bound on its distance from `Anchored.values`
    converged: Mask
    hunting: Mask  # per row of the positions, and sample
    losses_kw: Callable[[], Floats]
    inverter_v_pu: Callable[[], Floats]


def _runs(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


class BatchFlow:
    """Reads rows @ state: a row per quantity, a column per sample."""

    def __init__(self, flow: PowerFlow, rows: Sparse) -> None:
        self.flow, self.rows, self.responses = flow, rows, Responses(flow, rows)
        self.chunk_samples = max(FEWEST_CHUNK_SAMPLES, CHUNK_ENTRIES // flow.equations.size)

    def chunks(self, samples: int) -> list[slice]:
        """Split samples into the runs that are best given to one `solve`."""
        together = SETTLED_TOGETHER if self.flow.network.controls.count else 1
        return _runs(samples, together * self.chunk_samples)

    def about(self, typical: Case) -> "Anchored":
        return Anchored(self, typical)


class Anchored:
    """Solves samples that are like one typical case."""

    def __init__(self, batch: BatchFlow, typical: Case) -> None:
        self._flow, self._equations = flow, equations = batch.flow, batch.flow.equations
        self._chunk_samples, controls = batch.chunk_samples, flow.network.controls
        tries = (flow.solve(typical, within_pu=within_pu) for within_pu in ANCHOR_WITHIN_PU)
        if found := next(filter(None, tries), None):
            self._anchor = anchor = found[0]
            slopes = equations.slopes(typical, anchor.positions, anchor.y, CURVES_OVER_PU)
        else:
            at_rest = np.zeros(len(controls.start), dtype=bool)
            self._anchor = anchor = Flow(
                flow.no_load_state, controls.start, flow.no_load_y, at_rest
            )
            slopes = 0 * equations.slopes(typical, anchor.positions, anchor.y)
        # The injections that give the anchor's state exactly, however roughly it solves its case.
        self._j = equations.injections(typical, anchor.positions, anchor.y)
        if not found:
            self._j[: -equations.source_count] = 0
        self._state = flow.states(self._j)
        self._y, self.values = equations.probe @ self._state, batch.rows @ self._state
        self._double = batch.responses.at(slopes)

    @cached_property
    def _single(self) -> Response:
        return self._double.astype(np.float32)

    @cached_property
    def _reach(self) -> "_Reach":
        return _Reach(self._double.rows)

    def solve(
        self,
        case: Case,
        within_pu: float,
        rests: Floats | None = None,
        regime: Regime | None = None,
    ) -> Iterator[Solved]:
        """Solve each sample to within this of its exact flow.

        `rests` (controls × samples, from 0 to 1) says where in its dead band each control comes to
        rest. Without it they settle from the feeder's own positions, or under a regime.
        """
        controls, count = self._flow.network.controls, case.count
        rough = within_pu >= ROUGH_PU
        response, precision = (self._single, np.complex64) if rough else (self._double, complex)
        cast = case.astype(np.complex64) if rough else case
        positions = np.repeat(regime.positions if regime else controls.start, count, axis=1)
        y = self._y.astype(precision)

        def chunk_flows(columns: Indices, positions: Floats, y: Complexes) -> Iterate[Floats]:
            part = cast if len(columns) == count else cast.take(columns)
            stop = Stop(within_pu, MOST_STEPS, PATIENT_STEPS, _plain_steps(case))
            found = self._converge(response, part, positions, y, stop)
            if len(slow := np.flatnonzero(~found.converged)):
                self._finish(case.take(columns[slow]), positions[:, slow], found, slow, within_pu)
            return found

        def flows(
            columns: Indices, positions: Floats, y: Complexes
        ) -> Iterate[list[Iterate[Floats]]]:
            found = [
                chunk_flows(columns[run], positions[:, run], of_samples(y, run))
                for run in _runs(len(columns), self._chunk_samples)
            ]
            converged = np.concatenate([each.converged for each in found])
            close = np.concatenate([each.close for each in found])
            return Iterate(np.hstack([each.y for each in found]), found, converged, close)

        if not controls.count:
            every = np.arange(count)
            yield self._read(response, chunk_flows(every, positions, y), every, positions > 0)
            return
        if rests is not None:
            # One linear step would err most in the rare samples, which are those that violate.
            stop, at_anchor = Stop(AIMED_WITHIN_PU, MOST_STEPS, PATIENT_STEPS), self._anchor.positions
            parts = (cast.take(np.arange(count)[run]) for run in _runs(count, self._chunk_samples))
            found = [self._converge(response, part, at_anchor, y, stop) for part in parts]
            y = np.hstack([np.where(each.close, each.y, y) for each in found])
            positions, y = self._drawn_start(y, rests)
        conduct = Conduct.under(
            self._flow.rules, regime, lambda *_: self._voltage_slopes, within_pu
        )
        for visit in settle(conduct, flows, positions, y, self._equations.sensors):
            runs = _runs(len(visit.columns), self._chunk_samples)
            for run, found in zip(runs, visit.solution.latent, strict=True):
                if (final := visit.final[run]).any():
                    columns, hunting = visit.columns[run], visit.hunting[:, run]
                    yield self._read(response, found, columns, hunting, final)

    def _step(
        self, response: Response, case: Case, positions: Floats, y: Complexes
    ) -> tuple[Complexes, Floats]:
        size, anchor_y = self._equations.size, self._y.astype(y.dtype)
        changes = np.empty((2, 2, size, case.count), dtype=y.real.dtype)
        pairs = (self._equations.injections(case, positions, y), self._j), (y, anchor_y)
        for change, (values, anchor) in zip(changes, pairs, strict=True):
            offset = anchor[:size].astype(y.dtype)
            np.subtract(values[:size].real, offset.real, out=change[0])
            np.subtract(values[:size].imag, offset.imag, out=change[1])
        latent = response.solver.solve(changes.reshape(4 * size, -1))
        return _shifted(response.probe @ latent, anchor_y), latent

    def _converge(
        self, response: Response, case: Case, positions: Floats, y: Complexes, stop: Stop
    ) -> Iterate[Floats]:
        def step(y: Complexes) -> tuple[Complexes, Floats]:
            return self._step(response, case, positions, y)

        return converge(step, y, self._equations.size, stop, case.output is not None)

    def _finish(
        self, case: Case, positions: Floats, found: Iterate[Floats], slow: Indices, within_pu: float
    ) -> None:
        """Go on with the slow samples in double precision, and put them into `found`."""
        stop = Stop(within_pu / 4, MOST_CAREFUL_STEPS, plain_steps=_plain_steps(case))
        y = found.y[:, slow].astype(complex)
        lost = ~(abs(y - self._y)[: self._equations.size].max(axis=0) < LOST_PU)
        careful = self._converge(self._double, case, positions, np.where(lost, self._y, y), stop)
        kept = careful.converged
        found.y[:, slow] = np.where(careful.close, careful.y, self._y)
        found.latent[:, slow] = np.where(kept, careful.latent, 0.0)
        found.converged[slow], found.close[slow] = kept, careful.close

    def _read(
        self,
        response: Response,
        found: Iterate[Floats],
        columns: Indices,
        hunting: Mask,
        kept: Mask | slice = slice(None),
    ) -> Solved:
        latent = found.latent

        def values(rows: Indices | None) -> Complexes:
            if rows is None:
                read = _shifted(response.rows @ latent, self.values)
            else:
                both = np.append(rows, rows + len(self.values))
                read = _shifted(response.rows[both] @ latent, self.values[rows])
            read[:, ~found.converged] = np.nan
            return read[:, kept]

        def reach() -> Floats:
            return self._reach.covering(latent)

        def losses_kw() -> Floats:
            at_anchor, gradient = self._losses
            curvature = np.einsum("ij,ij->j", response.loss_form @ latent, latent)
            return np.asarray(at_anchor + gradient.astype(latent.dtype) @ latent + curvature)[kept]

        def inverter_v_pu() -> Floats:
            return self._equations.inverter_v_pu(abs(found.y[self._equations.ports, kept]))

        converged = found.converged[kept]
        return Solved(
            columns[kept], values, reach, converged, hunting[:, kept], losses_kw, inverter_v_pu
        )

    @cached_property
    def _losses(self) -> tuple[float, Floats]:
        """The losses at the anchor, and their gradient in the response's own vector."""
        circuit, state = self._flow.network.circuit, self._state[:, 0]
        gradient = 2 * stacked(circuit.loss_form @ state) @ self._double.state
        return float(circuit.losses_kw(state)), gradient

    @cached_property
    def _by_position(self) -> Complexes:
        """∂y/∂position at the anchor."""
        injections = stacked(self._equations.by_position(self._anchor.positions, self._y))
        latent = self._double.solver.solve(np.vstack([injections, 0 * injections]))
        return unstacked(self._double.probe @ latent)

    @cached_property
    def _voltage_slopes(self) -> Floats:
        sensors, positions = self._equations.sensors, self._anchor.positions
        sensed = self._y[sensors], self._by_position[sensors]
        return voltage_slopes(self._flow.rules, positions, *sensed)

    def _drawn_start(self, y: Complexes, rests: Floats) -> tuple[Floats, Complexes]:
        """Return the positions that put each control where it was drawn, on the linear model.

        Each shunt starts at a drawn step, and each regulator at the tap nearest its drawn voltage.
        """
        rules, anchor = self._flow.rules, self._anchor.positions
        controls, sensors = rules.controls, self._equations.sensors
        taps, by_position = controls.taps, self._by_position.astype(y.dtype)

        def linear(columns: Indices, positions: Floats, _: Complexes) -> Iterate[None]:
            moves = (positions - anchor)[: controls.count].astype(y.real.dtype)
            sensed = y[sensors, columns] + by_position[sensors] @ moves
            every = np.ones(len(columns), dtype=bool)
            return Iterate(sensed, None, every, every)

        def settled(positions: Floats, stepping: Mask, hold: Hold) -> Floats:
            conduct = Conduct(rules, stepping, lambda *_: hold, rests[taps] - 0.5, 1e-4)
            for visit in settle(conduct, linear, positions.copy(), y[:0], slice(None)):
                positions[:, visit.columns[visit.final]] = visit.positions[:, visit.final]
            return positions

        positions = np.repeat(anchor, y.shape[1], axis=1)
        choices = controls.bounds[1][controls.steps] + 1
        positions[controls.steps] = np.minimum(rests[controls.steps] * choices // 1, choices - 1)
        regulators = rules.can_hold(anchor)[:, 0]
        hold, stepping = (
            Hold.of(rules, self._voltage_slopes, regulators),
            np.ones(len(positions), dtype=bool),
        )
        stepping[hold.rows] = False
        positions = settled(positions, stepping, hold)
        steps = np.round((positions - controls.start)[taps] / rules.step_pu)
        on_step_pu = controls.start[taps] + steps * rules.step_pu
        positions[taps] = np.clip(on_step_pu, *(bound[taps] for bound in controls.bounds))
        positions = settled(
            positions,
            np.ones_like(stepping),
            Hold.of(rules, self._voltage_slopes, regulators & False),
        )
        moves = (positions - anchor)[: controls.count].astype(y.real.dtype)
        return positions, y + by_position @ moves


def _plain_steps(case: Case) -> int:
    """With no curves, what is slow is mostly loads that jump at a band's edge. Mixing hurts."""
    return 1 if case.output else PLAIN_STEPS


class _Reach:
    """Bounds |rows @ w| by |rows| @ (a bound on each |w|), over every w that it is shown."""

    def __init__(self, rows: Sparse | Floats) -> None:
        self._sizes = abs(rows)
        self._largest = np.zeros((rows.shape[1], 1), dtype=np.float32)
        self._bound: Floats = np.zeros(rows.shape[0] // 2)

    def covering(self, latent: Floats) -> Floats:
        # Finding the few entries that pass their bounds is much quicker than a maximum by row.
        passed = np.flatnonzero(abs(latent) > self._largest)
        if len(at := np.flatnonzero(np.bincount(passed // latent.shape[1]))):
            self._largest[at, 0] = REACH_TO_SPARE * abs(latent[at]).max(axis=1)
            self._bound = np.hypot(*np.split(self._sizes @ self._largest[:, 0], 2))
        return self._bound


def _shifted(change: Floats, anchor: Complexes) -> Complexes:
    """Return the anchor's column plus stacked changes."""
    half, real = len(anchor), change.dtype
    values = np.empty((half, change.shape[1]), dtype=np.result_type(real, np.complex64))
    np.add(change[:half], anchor.real.astype(real), out=values.real)
    np.add(change[half:], anchor.imag.astype(real), out=values.imag)
    return values
