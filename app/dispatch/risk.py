"""Measures a dispatch's risk: the activation rule, then an AC power flow, for every sample."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from app.dispatch.certificate import upper_bound
from app.dispatch.fleet import Setpoints
from app.dispatch.grid_model import GridModel
from app.dispatch.result import MeasuredRisk
from app.dispatch.solvers import Solvers
from app.forecast.samples import Samples
from app.grid.arrays import Floats


def readings(grid: GridModel, setpoints: Setpoints, samples: Samples) -> Iterator[Floats]:
    """Yield the magnitudes of the envelope's rows, for a chunk of the samples at a time."""
    for columns in grid.batch.chunks(samples.count):
        chunk = samples.take(columns)
        injected_kva = grid.fleet.activated_kva(setpoints, chunk.pv_kw)
        power = grid.network.ports.power(injected_kva, chunk.load_kw, chunk.load_kvar)
        yield grid.batch.magnitudes(power)


def count_violations(grid: GridModel, setpoints: Setpoints, samples: Samples) -> int:
    if samples.count > 1 and samples.all_alike:
        return samples.count * count_violations(grid, setpoints, samples.take(slice(1)))
    violated = grid.limits.envelope.violated
    return sum(int(violated(chunk).sum()) for chunk in readings(grid, setpoints, samples))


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
