"""The state of every bus and branch in an interval, from the published setpoints alone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.grid_model import GridModel
from app.forecast.outlook import Forecaster
from app.forecast.series import Series
from app.grid.arrays import Complexes, Floats
from app.grid.feeder.document import Feeder
from app.procurement.request import ProcurementRequest
from app.procurement.result import BranchLoading, BusVoltage, IntervalDetail, IntervalResult


class Inspector:
    def __init__(
        self, feeder: Feeder, request: ProcurementRequest, series: Mapping[str, Series]
    ) -> None:
        self._grid = GridModel(feeder, request)
        self._load_position = {load.id: at for at, load in enumerate(feeder.loads)}
        self._forecaster = Forecaster(feeder, request, series)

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
