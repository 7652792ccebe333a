"""The state of every bus and branch in an interval, from the published setpoints alone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.grid_model import GridModel
from app.forecast.outlook import Forecaster
from app.forecast.samples import Outlook
from app.forecast.series import Series
from app.grid.arrays import Complexes, Floats
from app.grid.feeder.document import Feeder
from app.procurement.request import ProcurementRequest
from app.procurement.result import (
    BranchLoading,
    BusVoltage,
    IntervalDetail,
    IntervalResult,
    Violation,
)


@dataclass(frozen=True)
class Observation:
    """The network at one outcome. All but the output is None if its power flow diverges."""

    output_kw: float  # of all inverters
    violations: list[Violation] | None = None
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    max_loading_percent: float | None = None


class Inspector:
    def __init__(
        self, feeder: Feeder, request: ProcurementRequest, series: Mapping[str, Series]
    ) -> None:
        self._grid = GridModel(feeder, request)
        self._load_position = {load.id: at for at, load in enumerate(feeder.loads)}
        self._forecaster = Forecaster(feeder, request, series)

    def forecast(self, interval: int) -> Outlook:
        return self._forecaster.outlook(interval)

    def loads_kw(self, interval: int) -> dict[str, float]:
        """Return each load's forecast."""
        load_kw = self._forecaster.outlook(interval).load_kw
        return dict(zip(self._load_position, load_kw.tolist(), strict=True))

    def detail(self, interval: int, result: IntervalResult) -> IntervalDetail:
        outlook = self._forecaster.outlook(interval)
        forecast = Setpoints.idle(outlook.pv_kw, outlook.load_kw, outlook.load_kvar)
        failed = result.status == "failed"
        dispatched = None if failed else self._grid.state(self._published(result, forecast))
        states, meters = (dispatched, self._grid.state(forecast)), self._grid.network.meters
        voltages = [_read(meters.v_pu, state, len(meters.buses)) for state in states]
        loadings = [_read(meters.loading_percent, state, len(meters.branches)) for state in states]
        buses = [
            BusVoltage(bus=bus, phase=phase, v_pu=v_pu, v_without_dispatch_pu=without)
            for (bus, phase), v_pu, without in zip(meters.buses, *voltages, strict=True)
        ]
        branches = [
            BranchLoading(
                branch=branch,
                kind=kind,
                loading_percent=loading,
                loading_without_dispatch_percent=without,
            )
            for (kind, branch), loading, without in zip(meters.branches, *loadings, strict=True)
        ]
        return IntervalDetail(**dict(result), buses=buses, branches=branches)

    def observe(self, result: IntervalResult, actual: Outlook) -> tuple[Observation, Observation]:
        """Return the network at an outcome: with the activation rule, and with nothing bought."""
        idle = Setpoints.idle(actual.pv_kw, actual.load_kw, actual.load_kvar)
        published, without = self._published(result, idle), self._observed(idle)
        if not published.selected.any():
            return without, without
        injected_kva = self._grid.fleet.activated_kva(published, actual.pv_kw[:, None])[:, 0]
        activated = replace(
            idle, curtailment_kw=actual.pv_kw - injected_kva.real, reactive_kvar=injected_kva.imag
        )
        return self._observed(activated), without

    def _observed(self, setpoints: Setpoints) -> Observation:
        grid, output_kw = self._grid, float(setpoints.output_kw.sum())
        if (state := grid.state(setpoints)) is None:
            return Observation(output_kw)
        loading = max(grid.network.meters.loading_percent(state).tolist(), default=None)
        v_min_pu, v_max_pu = grid.limits.v_range_pu(state)
        return Observation(output_kw, grid.limits.violations(state), v_min_pu, v_max_pu, loading)

    def _published(self, result: IntervalResult, forecast: Setpoints) -> Setpoints:
        load_kw, load_kvar = forecast.load_kw.copy(), forecast.load_kvar.copy()
        for load in result.presumed_loads:
            at = self._load_position[load.load]
            load_kw[at], load_kvar[at] = load.p_kw, load.q_kvar
        return replace(
            Setpoints.idle(np.array([a.presumed_kw for a in result.dispatch]), load_kw, load_kvar),
            curtailment_kw=np.array([award.curtailment_kw for award in result.dispatch]),
            reactive_kvar=np.array([award.reactive_kvar for award in result.dispatch]),
        )


def _read(
    meter: Callable[[Complexes], Floats], state: Complexes | None, count: int
) -> Sequence[float | None]:
    return [None] * count if state is None else meter(state).tolist()
