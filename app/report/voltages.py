"""Every voltage and loading of a procurement as arrays, without and with the dispatch."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from app.dispatch.model.limits import TOLERANCE_PU, loading_limits_percent, voltage_limits_pu
from app.dispatch.publish.detail import Inspector
from app.forecast.series import Series
from app.grid.feeder.document import Feeder
from app.grid.feeder.earthing import voltage_names
from app.grid.feeder.topology import BranchKind
from app.procurement.request import ProcurementRequest
from app.procurement.result import Result

Array = NDArray[np.float64]
WITHOUT, WITH = 0, 1
# What counts as a violation everywhere else.
VOLTAGE_TOLERANCE_PU = TOLERANCE_PU
LOADING_TOLERANCE_PERCENT = 0.01


@dataclass(frozen=True)
class Voltages:
    """NaN stands for a phase that a bus lacks, and for a power flow that there is none of."""

    phases: tuple[str, ...]
    """The names of the customers' voltages. None on a balanced feeder, which has one column."""
    v_pu: Array
    """By interval, WITHOUT or WITH, bus and phase."""
    low_pu: Array
    high_pu: Array
    """By bus. NaN at a source, which has no limits."""
    rated: list[tuple[BranchKind, str]]
    """The kind and id of each branch that has a rating."""
    loading_percent: Array
    """By interval, WITHOUT or WITH, and rated branch."""
    max_loading_percent: Array
    """By rated branch."""

    @property
    def limited_pu(self) -> Array:
        """Return `v_pu` with NaN at the sources."""
        return np.where(np.isnan(self.low_pu)[:, None], np.nan, self.v_pu)


def read_voltages(
    feeder: Feeder, request: ProcurementRequest, series: Mapping[str, Series], result: Result
) -> Voltages:
    inspector = Inspector(feeder, request, series)
    index = {bus.id: i for i, bus in enumerate(feeder.buses)}
    phases = voltage_names(feeder)
    v_pu = np.full((len(result.intervals), 2, len(index), len(phases) or 1), np.nan)
    loadings, rated = [], []
    for k, interval in enumerate(result.intervals):
        detail = inspector.detail(k, interval)
        buses = [index[node.bus] for node in detail.buses]
        columns = [phases.index(node.phase) if node.phase else 0 for node in detail.buses]
        both = [(node.v_without_dispatch_pu, node.v_pu) for node in detail.buses]
        v_pu[k, :, buses, columns] = np.array(both, dtype=float).reshape(-1, 2)
        rated = [(branch.kind, branch.branch) for branch in detail.branches]
        both = [(b.loading_without_dispatch_percent, b.loading_percent) for b in detail.branches]
        loadings.append(np.array(both, dtype=float).reshape(-1, 2).T)
    limits = voltage_limits_pu(feeder, request.limits)
    low, high = np.array([limits.get(bus, (np.nan, np.nan)) for bus in index]).T
    by_branch = loading_limits_percent(feeder, request.limits)
    most_percent = np.array([by_branch[branch] for branch in rated])
    return Voltages(phases, v_pu, low, high, rated, np.array(loadings), most_percent)


def highest(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return the maximum that ignores NaN, and is NaN where there is nothing else."""
    return np.asarray(np.fmax.reduce(values, axis=axis, initial=np.nan))


def lowest(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    return -highest(-values, axis)
