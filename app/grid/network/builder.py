"""The one conversion from a feeder in engineering units to the arrays that the engine works on."""

from dataclasses import dataclass, replace

import numpy as np

from app.grid.bulk import collector_paused
from app.grid.feeder.document import Feeder
from app.grid.feeder.earthing import Earthing
from app.grid.network.circuit import Circuit
from app.grid.network.circuit_builder import CircuitBuilder, Meters
from app.grid.network.control_builder import ControlBuilder
from app.grid.network.controls import Controls
from app.grid.network.ports import Ports, build_ports
from app.grid.network.reduction import reduce_circuit


@dataclass(frozen=True)
class Network:
    circuit: Circuit
    ports: Ports
    meters: Meters
    controls: Controls
    unbalanced: bool


@collector_paused()
def build_network(feeder: Feeder, earthing: Earthing | None = None) -> Network:
    """Return the reduced per-unit network of a feeder that has passed its checks.

    `earthing` is that of a feeder that is wired the same, for a caller who has one.
    """
    builder = CircuitBuilder(feeder, earthing.carried_to(feeder) if earthing else Earthing(feeder))
    circuit = builder.circuit
    ports = build_ports(feeder.inverters, feeder.loads, builder.nodes.ports_of, circuit.node_count)
    controls = ControlBuilder(builder)
    reduction = reduce_circuit(circuit, np.append(ports.incidence.indices, controls.used_nodes))
    ports = replace(ports, incidence=ports.incidence[:, reduction.kept_nodes])
    meters = builder.meters(reduction.expansion)
    return Network(
        reduction.circuit, ports, meters, controls.controls(reduction.expansion), builder.unbalanced
    )
