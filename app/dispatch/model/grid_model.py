"""What stays the same over a procurement's intervals: the network, its limits and the fleet."""

from functools import cached_property

from app.dispatch.model.fleet import Fleet, Setpoints
from app.dispatch.model.limits import FeederLimits
from app.dispatch.model.source_limits import metered
from app.grid.arrays import Complexes
from app.grid.feeder.document import Feeder
from app.grid.feeder.topology import is_radial
from app.grid.flow.batch_flow import BatchFlow
from app.grid.flow.linearisation import Linearisation, Lineariser
from app.grid.flow.power_flow import PowerFlow
from app.grid.network.builder import build_network
from app.grid.network.ports import PortPower
from app.procurement.request import ProcurementRequest


class GridModel:
    def __init__(self, feeder: Feeder, request: ProcurementRequest) -> None:
        self.feeder = feeder
        with_meters = metered(feeder, request.limits)
        self.network = build_network(with_meters)
        self.flow = PowerFlow(self.network)
        self.limits = FeederLimits(with_meters, request.limits, self.network)
        self.fleet = Fleet.of(feeder, request)
        self.radial = is_radial(feeder)

    @cached_property
    def batch(self) -> BatchFlow:
        """The batched power flow, reading the rows of the limits' envelope."""
        return BatchFlow(self.flow, self.limits.envelope.rows)

    def port_power(self, setpoints: Setpoints) -> PortPower:
        injected_kva = setpoints.output_kw + 1j * setpoints.total_kvar
        return self.network.ports.power(
            injected_kva[:, None], setpoints.load_kw[:, None], setpoints.load_kvar[:, None]
        )

    def state(self, setpoints: Setpoints) -> Complexes | None:
        return self.flow.state(self.port_power(setpoints))

    @cached_property
    def _lineariser(self) -> Lineariser:
        return Lineariser(self.flow)

    def linearised(self, setpoints: Setpoints, state: Complexes) -> Linearisation:
        return self._lineariser.at(self.port_power(setpoints), state)
