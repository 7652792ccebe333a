"""The limits on the active power that sources take and give, at their buses."""

import numpy as np
import scipy.sparse as sp

from app.grid.arrays import Complexes, Floats
from app.grid.feeder.document import Feeder, Source
from app.grid.network.circuit import Circuit
from app.procurement.result import Violation
from app.procurement.terms import Limits

# What the feeder's size reads as, so that a limit's tolerance is 0.01% of that size.
SIZE_READS_AS = 0.1
# Where a source's side has no limit: ten thousand times the feeder's size.
UNLIMITED_READING = 1e3
# The voltage across a metering reactance at the feeder's size.
METERING_DROP_PU = 1e-8


def size_kw(feeder: Feeder) -> float:
    """Return the inverters' ratings, or a tenth of the load where that is more."""
    ratings_kva = sum(inverter.rating_kva for inverter in feeder.inverters)
    return max(ratings_kva, sum(abs(load.p_kw) for load in feeder.loads) / 10) or 1.0


def _has_impedance(source: Source) -> bool:
    return bool(source.r_ohm or source.x_ohm)


def metered(feeder: Feeder, limits: Limits) -> Feeder:
    """Return the feeder with each limited source behind an impedance, if only a negligible one.

    Its current is then a part of the state, and counts the devices on the source's own bus.
    """
    nominal_kv = {bus.id: bus.nominal_kv for bus in feeder.buses}

    def behind_reactance(source: Source) -> Source:
        if _has_impedance(source) or np.isinf(limits.source_limits_kw(source)).all():
            return source
        x_ohm = METERING_DROP_PU * 1e3 * nominal_kv[source.bus] ** 2 / size_kw(feeder)
        return source.model_copy(update={"x_ohm": x_ohm, "r0_ohm": None, "x0_ohm": None})

    return feeder.model_copy(update={"sources": list(map(behind_reactance, feeder.sources))})


class SourceLimits:
    """The export of each source that has a limit, on the circuit of a `metered` feeder."""

    def __init__(self, feeder: Feeder, limits: Limits, circuit: Circuit) -> None:
        upstream = [at for at, branch in enumerate(circuit.branches) if branch.upstream]
        limited = [
            (source, at)
            for source, at in zip(filter(_has_impedance, feeder.sources), upstream, strict=True)
            if np.isfinite(limits.source_limits_kw(source)).any()
        ]
        self._buses = [source.bus for source, _ in limited]
        self._most_kw = np.reshape([limits.source_limits_kw(s) for s, _ in limited], (-1, 2))
        self._per_kw = SIZE_READS_AS / size_kw(feeder)
        conductors = [c for _, at in limited for c in circuit.conductors[at]]
        owners = [number for number, (_, at) in enumerate(limited) for _ in circuit.conductors[at]]
        pick = sp.eye_array(circuit.state_size, format="csr", dtype=complex)
        free = np.flatnonzero(circuit.free_nodes)
        voltages = -circuit.incidence[conductors][:, free] @ pick[free]
        # A branch's current flows from the source into the bus, and an export the other way.
        currents = -pick[circuit.node_count :][conductors]
        self.rows = sp.vstack([voltages, currents], format="csr")
        self.weights: Floats = self._per_kw * np.eye(len(limited))[:, owners]
        most = np.clip(self._per_kw * self._most_kw, -UNLIMITED_READING, UNLIMITED_READING)
        self.high, self.low = most[:, 0], -most[:, 1]

    def violations(self, state: Complexes, tolerance: float) -> list[tuple[float, Violation]]:
        """Return each limit that a state violates, with its excess as the envelope reads it."""
        v, i = np.split(self.rows @ state, 2)
        export_kw = self.weights @ (v * i.conj()).real / self._per_kw
        flows_kw = np.column_stack([export_kw, -export_kw])
        excess = self._per_kw * (flows_kw - self._most_kw)
        return [
            (
                excess[at, side],
                Violation(
                    element=self._buses[at],
                    kind="import" if side else "export",
                    value=flows_kw[at, side],
                    limit=self._most_kw[at, side],
                ),
            )
            for at, side in np.argwhere(excess > tolerance)
        ]
