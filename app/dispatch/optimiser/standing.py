"""How the inverters' standing output moves around a power flow, to first order."""

from dataclasses import replace

import numpy as np

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.problem import Point, Problem
from app.dispatch.optimiser.conic.affine import Affine
from app.dispatch.optimiser.decisions import Decisions
from app.grid.arrays import Complexes, Floats
from app.grid.flow.equations import NUDGE_PU
from app.grid.network.inverter_controls import InverterControls, StandingOutput


class StandingSlopes:
    """The linearisation has the slopes by the voltage. These add those by the sun and the cut."""

    def __init__(self, problem: Problem, point: Point, standing: InverterControls) -> None:
        self._grid, self._now = problem.grid, point.setpoints
        self._v_pu = v_pu = problem.grid.inverter_v_pu(point.state)
        sun_kw, nudge = self._now.presumed_kw[:, None], np.array([NUDGE_PU, -NUDGE_PU])
        nudge_kw = nudge * problem.grid.fleet.rating_kva[:, None]

        def slope(values: Complexes, over: Complexes) -> Complexes:
            return np.asarray((values[:, 0] - values[:, -1]) / (2 * over[..., 0]))

        self._by_voltage = slope(StandingOutput(standing, sun_kw).at(v_pu + nudge), nudge)
        self._by_sun = slope(StandingOutput(standing, sun_kw + nudge_kw).at(v_pu), nudge_kw)
        self._kvar_by_cut: Floats = np.zeros(len(sun_kw))
        if problem.grid.fleet.services == "curtailment":
            # The reactive control stays on, and may follow the output.
            output_kw = self._now.output_kw[:, None] - nudge_kw
            kvar = standing.with_reactive(output_kw, sun_kw, v_pu)[1]
            self._kvar_by_cut = slope(kvar + 0j, nudge_kw).real

    def inputs(self, decisions: Decisions) -> tuple[Affine, Affine]:
        """Return what the decisions add to the standing output and reactive power."""
        unit_kw, now = decisions.problem.unit_kw, self._now
        more_sun = (
            decisions.more_sun + (decisions.problem.base.presumed_kw - now.presumed_kw) / unit_kw
        )
        more_cut = decisions.curtailment - now.curtailment_kw / unit_kw
        kvar = more_sun * self._by_sun.imag + more_cut * self._kvar_by_cut
        return more_sun * (self._by_sun.real - 1), kvar

    def predicted(self, setpoints: Setpoints, state: Complexes) -> Setpoints:
        """Return a solution with the standing values that the model expects at its state."""
        now, rise_pu = self._now, (self._grid.inverter_v_pu(state) - self._v_pu)[:, 0]
        more_sun_kw = setpoints.presumed_kw - now.presumed_kw
        shift_kva = self._by_voltage * rise_pu + self._by_sun * more_sun_kw
        cut_kvar = self._kvar_by_cut * (setpoints.curtailment_kw - now.curtailment_kw)
        cut_kw = now.standing_cut_kw + more_sun_kw - shift_kva.real
        return replace(
            setpoints,
            standing_cut_kw=np.clip(cut_kw, 0.0, setpoints.presumed_kw),
            standing_kvar=now.standing_kvar + shift_kva.imag + cut_kvar,
        )
