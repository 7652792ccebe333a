"""Every voltage and loading of a procurement as arrays, without and with the dispatch."""

import math
import tempfile
import weakref
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.dispatch.model.limits import TOLERANCE_PU, loading_limits_percent, voltage_limits_pu
from app.dispatch.publish.detail import Inspector
from app.forecast.series import Series
from app.grid.feeder.document import Feeder
from app.grid.feeder.terminals import rank
from app.grid.feeder.topology import BranchKind
from app.procurement.request import ProcurementRequest
from app.procurement.result import IntervalDetail, Result, Violation

Array = NDArray[np.float64]
WITHOUT, WITH = 0, 1
# What counts as a violation everywhere else.
VOLTAGE_TOLERANCE_PU = TOLERANCE_PU
LOADING_TOLERANCE_PERCENT = 0.01


@dataclass(frozen=True)
class State:
    """One interval. NaN stands for a phase that a bus lacks, and for a missing power flow."""

    v_pu: Array
    """By WITHOUT or WITH, bus and phase."""
    loading_percent: Array
    """By WITHOUT or WITH, and rated branch."""


@dataclass(frozen=True)
class Voltages:
    phases: tuple[str, ...]
    """The names of the customers' voltages. None on a balanced feeder, which has one column."""
    low_pu: Array
    high_pu: Array
    """By bus. NaN at a source, which has no limits."""
    rated: list[tuple[BranchKind, str]]
    """The kind and id of each branch that has a rating."""
    max_loading_percent: Array
    """By rated branch."""
    states: Sequence[State]
    """By interval."""
    exchanges: list[tuple[list[Violation], list[Violation]]]
    """By interval, and WITHOUT or WITH: the sources' limits on export and import that break."""

    def limited_pu(self, state: State) -> Array:
        """Return its voltages with NaN at the sources."""
        return np.where(np.isnan(self.low_pu)[:, None], np.nan, state.v_pu)


class _SpooledStates(Sequence[State]):
    """In a temporary file: a long horizon on a large feeder would fill the memory."""

    def __init__(self, v_shape: tuple[int, ...], arrays: Iterable[tuple[Array, Array]]) -> None:
        self._v_shape, self._count, self._bytes = v_shape, 0, 0
        self._file = tempfile.SpooledTemporaryFile(2**22)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for v_pu, loading_percent in arrays:
            self._bytes = self._file.write(v_pu.tobytes() + loading_percent.tobytes())
            self._count += 1

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, k: Any) -> Any:
        self._file.seek(range(self._count)[k] * self._bytes)
        values, cut = np.frombuffer(self._file.read(self._bytes)), math.prod(self._v_shape)
        return State(values[:cut].reshape(self._v_shape), values[cut:].reshape(2, -1))


def read_voltages(
    feeder: Feeder, request: ProcurementRequest, series: Mapping[str, Series], result: Result
) -> Voltages:
    inspector = Inspector(feeder, request, series, result.curves)
    index = {bus.id: i for i, bus in enumerate(feeder.buses)}
    first = inspector.detail(0, result.intervals[0])
    phases = tuple(sorted({node.phase for node in first.buses if node.phase}, key=rank))
    shape = 2, len(index), len(phases) or 1
    buses = [index[node.bus] for node in first.buses]
    columns = [phases.index(node.phase) if node.phase else 0 for node in first.buses]
    rated = [(branch.kind, branch.branch) for branch in first.branches]

    def arrays(detail: IntervalDetail) -> tuple[Array, Array]:
        v_pu = np.full(shape, np.nan)
        both = [(node.v_without_dispatch_pu, node.v_pu) for node in detail.buses]
        v_pu[:, buses, columns] = np.array(both, dtype=float).reshape(-1, 2).T
        both = [(b.loading_without_dispatch_percent, b.loading_percent) for b in detail.branches]
        return v_pu, np.array(both, dtype=float).reshape(-1, 2).T

    details = (inspector.detail(k, each) if k else first for k, each in enumerate(result.intervals))
    limits = voltage_limits_pu(feeder, request.limits)
    low, high = np.array([limits.get(bus, (np.nan, np.nan)) for bus in index]).T
    by_branch = loading_limits_percent(feeder, request.limits)
    most_percent = np.array([by_branch[branch] for branch in rated])
    states = _SpooledStates(shape, map(arrays, details))
    limited = np.isfinite([request.limits.source_limits_kw(one) for one in feeder.sources]).any()
    exchanges = []
    for k, interval in enumerate(result.intervals):
        idle = inspector.observe(interval, inspector.forecast(k))[1].violations if limited else None
        exchanges.append((_at_sources(idle or []), _at_sources(interval.violations)))
    return Voltages(phases, low, high, rated, most_percent, states, exchanges)


def _at_sources(violations: list[Violation]) -> list[Violation]:
    return [violation for violation in violations if violation.kind in ("export", "import")]


def highest(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return the maximum that ignores NaN, and is NaN where there is nothing else."""
    return np.asarray(np.fmax.reduce(values, axis=axis, initial=np.nan))


def lowest(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    return -highest(-values, axis)
