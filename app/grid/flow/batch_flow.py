"""The AC power flow for thousands of samples at once, with the controls acting in each.

The samples are iterated about an anchor, a typical one of them, in single precision where the
caller only needs an estimate with a known error. Those that are slow go on in double precision.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from app.grid.arrays import Complexes, Floats, Indices, Mask, Sparse
from app.grid.flow.dense_response import DenseResponses
from app.grid.flow.drawn_start import DrawnStart
from app.grid.flow.equations import Case, real_form, stacked
from app.grid.flow.holding import voltage_slopes
from app.grid.flow.iteration import Iterate, Stop, converge
from app.grid.flow.power_flow import Flow, PowerFlow
from app.grid.flow.response import Anchor, Response
from app.grid.flow.settling import Conduct, Regime, settle

TOLERANCE_PU = 1e-8
# Up to this many injections a dense product beats a sparse solve.
MOST_DENSE_INJECTIONS = 110
# Single precision is used down to this: about ten times its rounding.
ROUGH_PU = 1e-6
# The second is for a typical case that has no exact solution, which still makes a good anchor.
ANCHOR_WITHIN_PU = (1e-5, 0.03)
# The anchor takes an inverter's mean slope this far each way, since samples lie on both sides.
CURVES_OVER_PU = 0.01
# The flow from which a regulator's drawn tap is found. A usual tap step is ten times this.
AIMED_WITHIN_PU = 6e-4
MOST_AIMS = 4
MOST_STEPS = 30
PATIENT_STEPS = 6
MOST_CAREFUL_STEPS = 100
PLAIN_STEPS = 15
# A slow sample that is this far from the anchor starts again from it.
LOST_PU = 0.2
# Entries per chunk of samples: the iteration's arrays should stay in the processor's cache.
CHUNK_ENTRIES = 50_000
FEWEST_CHUNK_SAMPLES = 128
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


def _responses(flow: PowerFlow, rows: Sparse) -> Callable[[Anchor, Sparse, Sparse], Response]:
    maps = map(real_form, (flow.equations.probe, rows, flow.network.circuit.loss_form))
    if flow.equations.size <= MOST_DENSE_INJECTIONS:
        return DenseResponses(flow, *maps).at
    # Numba takes a second and 100 MB to load.
    from app.grid.flow.compiled.sparse_response import SparseResponses

    return SparseResponses(flow, *maps).at


class BatchFlow:
    """Reads rows @ state: a row per quantity, a column per sample."""

    def __init__(self, flow: PowerFlow, rows: Sparse) -> None:
        self.flow, self.rows = flow, rows
        tiles = CHUNK_ENTRIES // flow.equations.size // FEWEST_CHUNK_SAMPLES
        self._chunk_samples = max(tiles, 1) * FEWEST_CHUNK_SAMPLES
        self._respond = _responses(flow, rows)

    def response(self, anchor: Anchor, slopes: Sparse) -> Response:
        drive = sp.hstack([sp.eye_array(slopes.shape[0]), -slopes], format="csr")
        return self._respond(anchor, slopes, drive)

    def chunks(self, samples: int) -> list[slice]:
        """Split samples into the runs that are best given to one `solve`."""
        together = SETTLED_TOGETHER if self.flow.network.controls.count else 1
        length = together * self._chunk_samples
        return [slice(start, min(start + length, samples)) for start in range(0, samples, length)]

    def about(self, typical: Case) -> "Anchored":
        return Anchored(self, typical)


class Anchored:
    """Solves samples that are like one typical case."""

    def __init__(self, batch: BatchFlow, typical: Case) -> None:
        self._flow, self._equations = flow, equations = batch.flow, batch.flow.equations
        controls = flow.network.controls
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
        j = equations.injections(typical, anchor.positions, anchor.y)
        if not found:
            j[: -equations.source_count] = 0
        state, circuit = flow.states(j), flow.network.circuit
        self._y, self.values = equations.probe @ state, batch.rows @ state
        self._losses_kw = float(circuit.losses_kw(state[:, 0]))
        gradient = 2 * stacked(circuit.loss_form @ state[:, 0])
        vectors = Anchor(j[:, 0], self._y[:, 0], self.values[:, 0], gradient)
        self._double = batch.response(vectors, slopes)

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
        first, *others, careful = _stages(within_pu, case.output is not None)
        later = [(response, cast, stop) for stop in others] + [(self._double, case, careful)]

        def flows(columns: Indices, positions: Floats, y: Complexes) -> Iterate[Floats]:
            part = cast if len(columns) == count else cast.take(columns)
            found = self._converge(response, part, positions, y, first)
            for by, whole, stop in later:
                if len(slow := np.flatnonzero(~found.converged)):
                    self._go_on(
                        by, whole.take(columns[slow]), positions[:, slow], found, slow, stop
                    )
            return found

        if not controls.count:
            every = np.arange(count)
            yield self._read(response, flows(every, positions, y), every, positions > 0)
            return
        if rests is not None:
            positions, y = self._drawn_start(response, cast, rests, y)
        conduct = Conduct.under(
            self._flow.rules, regime, lambda *_: self._voltage_slopes, within_pu
        )
        for visit in settle(conduct, flows, positions, y, self._equations.sensors):
            yield self._read(response, visit.solution, visit.columns, visit.hunting, visit.final)

    def _drawn_start(
        self, response: Response, case: Case, rests: Floats, y: Complexes
    ) -> tuple[Floats, Complexes]:
        """Return the positions that put each control where it was drawn, and a guess of y there.

        The anchor's slopes err most in the rare samples, which are those that violate. So the taps
        are found from converged flows and, where curves bend the slopes, again until they stay.
        """
        stop, at = Stop(AIMED_WITHIN_PU, MOST_STEPS, PATIENT_STEPS), np.arange(case.count)
        positions = np.repeat(self._anchor.positions, len(at), axis=1)
        y = np.repeat(y, len(at), axis=1)
        for _ in range(MOST_AIMS if case.output else 1):
            known, part = positions[:, at], case if len(at) == case.count else case.take(at)
            found = self._converge(response, part, known, y[:, at], stop)
            there = np.where(found.close, found.y, y[:, at])
            positions[:, at], y[:, at] = self._start.drawn(rests[:, at], known, there)
            if not len(at := at[(abs(positions[:, at] - known) > 1e-3).any(axis=0)]):
                break
        return positions, y

    def _converge(
        self, response: Response, case: Case, positions: Floats, y: Complexes, stop: Stop
    ) -> Iterate[Floats]:
        step = response.stepper(case, positions)
        return converge(step, y, self._equations.size, stop, case.output is not None)

    def _go_on(
        self,
        response: Response,
        case: Case,
        positions: Floats,
        found: Iterate[Floats],
        slow: Indices,
        stop: Stop,
    ) -> None:
        """Iterate the slow samples by themselves, and put them into `found`."""
        y = found.y[:, slow]
        lost = ~(abs(y - self._y)[: self._equations.size].max(axis=0) < LOST_PU)
        y = np.where(lost, self._y, y).astype(complex if response is self._double else y.dtype)
        later = self._converge(response, case, positions, y, stop)
        found.y[:, slow] = np.where(later.close, later.y, self._y)
        response.put(found.latent, slow, later.latent, later.converged)
        found.converged[slow], found.close[slow] = later.converged, later.close

    def _read(
        self,
        response: Response,
        found: Iterate[Floats],
        columns: Indices,
        hunting: Mask,
        kept: Mask | slice = slice(None),
    ) -> Solved:
        latent, count = found.latent, len(columns)

        def values(rows: Indices | None) -> Complexes:
            read = response.values(latent, count, rows)
            read[:, ~found.converged] = np.nan
            return read[:, kept]

        def reach() -> Floats:
            return self._reach.covering(response.largest(latent))

        def losses_kw() -> Floats:
            return self._losses_kw + response.more_losses_kw(latent, count)[kept]

        def inverter_v_pu() -> Floats:
            return self._equations.inverter_v_pu(abs(found.y[self._equations.ports, kept]))

        converged = found.converged[kept]
        return Solved(
            columns[kept], values, reach, converged, hunting[:, kept], losses_kw, inverter_v_pu
        )

    @cached_property
    def _by_position(self) -> Complexes:
        """∂y/∂position at the anchor."""
        injections = stacked(self._equations.by_position(self._anchor.positions, self._y))
        return self._double.by_injections(injections)

    @cached_property
    def _voltage_slopes(self) -> Floats:
        sensors, positions = self._equations.sensors, self._anchor.positions
        sensed = self._y[sensors], self._by_position[sensors]
        return voltage_slopes(self._flow.rules, positions, *sensed)

    @cached_property
    def _start(self) -> DrawnStart:
        slopes = self._by_position, self._voltage_slopes
        return DrawnStart(
            self._flow.rules, self._equations.sensors, self._anchor.positions, *slopes
        )


def _stages(within_pu: float, has_curves: bool) -> list[Stop]:
    """Return how far each stage goes. The last is in double precision.

    With no curves, what is slow is mostly loads that jump at a band's edge, and mixing hurts.
    """
    plain = 1 if has_curves else PLAIN_STEPS
    stages = [
        Stop(within_pu, MOST_STEPS, PATIENT_STEPS, plain_steps=plain),
        Stop(within_pu / 4, MOST_CAREFUL_STEPS, plain_steps=plain),
    ]
    # Mixing would lose its history with a new stage.
    return stages if has_curves else [replace(stages[0], patient_steps=2, left_share=0.4), *stages]


class _Reach:
    """Bounds |rows @ w| by |rows| @ (a bound on each |w|), over every w that it is shown."""

    def __init__(self, rows: Sparse | Floats) -> None:
        self._sizes = abs(rows)
        self._largest = np.zeros(rows.shape[1], dtype=np.float32)
        self._bound: Floats = np.zeros(rows.shape[0] // 2)

    def covering(self, largest: Floats) -> Floats:
        if (passed := largest > self._largest).any():
            self._largest[passed] = REACH_TO_SPARE * largest[passed]
            self._bound = np.hypot(*np.split(self._sizes @ self._largest, 2))
        return self._bound
