"""Measures a dispatch's risk: the activation rule, then an AC power flow, for every sample."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.grid_model import GridModel
from app.dispatch.model.limits import TOLERANCE_PU
from app.dispatch.optimiser.solvers import Solvers
from app.forecast.point.source import nominal_source_pu
from app.forecast.samples import Samples
from app.grid.arrays import Floats
from app.grid.flow.batch_flow import ROUGH_PU
from app.procurement.certificate import upper_bound
from app.procurement.result import MeasuredRisk


def readings(
    grid: GridModel, setpoints: Setpoints, samples: Samples, rough: bool = False
) -> Iterator[Floats]:
    """Yield the envelope's readings, for a chunk of the samples at a time."""
    start = None
    for columns in grid.batch.chunks(samples.count):
        chunk = samples.take(columns)
        injected_kva = grid.fleet.activated_kva(setpoints, chunk.pv_kw)
        power = grid.network.ports.power(injected_kva, chunk.load_kw, chunk.load_kvar)
        start = grid.batch.start_for(power) if start is None else start
        yield grid.limits.envelope.readings(grid.batch.values(power, start, rough))


def excess_at(grid: GridModel, setpoints: Setpoints, outcome: Setpoints) -> Floats:
    """Return by how much a dispatch passes each limit under another's presumed sun and demand."""
    sample = Samples(
        outcome.presumed_kw[:, None],
        outcome.load_kw[:, None],
        outcome.load_kvar[:, None],
        nominal_source_pu(grid.feeder)[:, None],
    )
    excess = grid.limits.envelope.excess(next(readings(grid, setpoints, sample)))[:, 0]
    return np.nan_to_num(excess, nan=1.0)


def count_violations(grid: GridModel, setpoints: Setpoints, samples: Samples) -> int:
    """Count the samples that violate a limit, or whose power flow diverges."""
    if samples.count > 1 and samples.all_alike:
        return samples.count * count_violations(grid, setpoints, samples.take(slice(1)))
    worst_excess = grid.limits.envelope.worst_excess
    rough = readings(grid, setpoints, samples, rough=True)
    excess = np.concatenate([worst_excess(chunk) for chunk in rough])
    # A sample that is too close to call is solved in full, so the count is that of exact flows.
    if len(near := np.flatnonzero(abs(excess - TOLERANCE_PU) < 2 * ROUGH_PU)):
        exact = readings(grid, setpoints, samples.take(near))
        excess[near] = np.concatenate([worst_excess(chunk) for chunk in exact])
    return samples.count - int(np.sum(excess <= TOLERANCE_PU))


@dataclass(frozen=True)
class Tally:
    samples: int
    violations: int
    violations_without_dispatch: int
    curtailment_kw: float  # summed over the samples

    def published(self, error: float, confidence: float, out_of_sample: bool) -> MeasuredRisk:
        """Return the risk, with a bound that is wrong with probability `error`."""
        return MeasuredRisk(
            violation_probability=self.violations / self.samples,
            upper_bound=upper_bound(self.violations, self.samples, error),
            confidence=confidence,
            bound_level=1 - error,
            samples=self.samples,
            out_of_sample=out_of_sample,
            without_dispatch=self.violations_without_dispatch / self.samples,
            expected_curtailment_kw=self.curtailment_kw / self.samples,
        )


def measure(
    grid: GridModel, setpoints: Setpoints, blocks: Iterable[Samples], solvers: Solvers
) -> Tally:
    idle = Setpoints.idle(setpoints.presumed_kw, setpoints.load_kw, setpoints.load_kvar)
    selected = setpoints.selected
    count, violations, without_dispatch, curtailment_kw = 0, 0, 0, 0.0
    for samples in blocks:
        solvers.seconds_left()
        count += samples.count
        found = count_violations(grid, setpoints, samples)
        violations += found
        without_dispatch += count_violations(grid, idle, samples) if selected.any() else found
        sun_kw = samples.pv_kw[selected]
        curtailment_kw += float(np.sum(sun_kw - grid.fleet.capped_kw(setpoints, sun_kw)))
    return Tally(count, violations, without_dispatch, curtailment_kw)
