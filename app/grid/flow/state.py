"""A power flow of a feeder as it is given, in the feeder's own ids."""

from dataclasses import dataclass

import numpy as np

from app.grid.feeder.document import Feeder
from app.grid.feeder.topology import BranchKind
from app.grid.flow.power_flow import PowerFlow
from app.grid.network.builder import build_network


class DivergedError(ArithmeticError):
    """The power flow found no operating point."""


@dataclass(frozen=True)
class FeederState:
    v_pu: dict[tuple[str, str | None], float]
    to_earth_pu: dict[tuple[str, str], complex]
    loading_percent: dict[tuple[BranchKind, str], float]
    losses_kw: float


def feeder_state(feeder: Feeder) -> FeederState:
    """Solve with the loads as given, and the inverters at `peak_kw` and unity power factor."""
    network = build_network(feeder)
    power = network.ports.power(
        np.array([inverter.peak_kw for inverter in feeder.inverters], dtype=complex)[:, None],
        np.array([load.p_kw for load in feeder.loads], dtype=float)[:, None],
        np.array([load.q_kvar for load in feeder.loads], dtype=float)[:, None],
    )
    state = PowerFlow(network).state(power)
    if state is None:
        raise DivergedError("The power flow does not converge")
    meters = network.meters
    return FeederState(
        dict(zip(meters.buses, meters.v_pu(state).tolist(), strict=True)),
        dict(zip(meters.terminals, (meters.to_earth @ state).tolist(), strict=True)),
        dict(zip(meters.branches, meters.loading_percent(state).tolist(), strict=True)),
        float(network.circuit.losses_kw(state)),
    )
