"""Where loads and inverters meet the circuit.

A port is a node and earth, or two nodes. Its voltage u is scaled to 1 pu at nominal, and the
devices on it inject the power s(|u|) = constant + per_voltage·|u| + per_voltage_sq·|u|².
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from app.grid.arrays import Complexes, Floats, Indices, Sparse
from app.grid.feeder.document import PHASES, Device, Load, Zip

NodeOf = Callable[[str, int], int]  # (bus id, phase number) → node


@dataclass(frozen=True)
class PortPower:
    """Complex power in kVA injected at each port (rows), per sample (columns, or one for all)."""

    constant: Complexes
    per_voltage: Complexes | None = None
    per_voltage_sq: Complexes | None = None

    def at(self, port_v_pu: Floats) -> Complexes:
        if self.per_voltage is None or self.per_voltage_sq is None:
            return self.constant
        return self.constant + port_v_pu * (self.per_voltage + port_v_pu * self.per_voltage_sq)

    def _each(self, change: Callable[[Complexes], Complexes]) -> "PortPower":
        parts = self.per_voltage, self.per_voltage_sq
        return PortPower(change(self.constant), *(p if p is None else change(p) for p in parts))

    def take(self, columns: Indices) -> "PortPower":
        count = self.constant.shape[1]
        return self._each(lambda part: part[:, columns] if part.shape[1] == count else part)

    def mean(self) -> "PortPower":
        return self._each(lambda part: part.mean(axis=1, keepdims=True))

    def astype(self, precision: type[np.complexfloating]) -> "PortPower":
        return self._each(lambda part: part.astype(precision))


@dataclass(frozen=True)
class Ports:
    incidence: Sparse  # ports × nodes: u = incidence @ v
    inverter_shares: Sparse  # ports × inverters; each column sums to 1
    load_shares: Sparse  # ports × loads
    # 3 × loads: a load draws p_kw·Σ active_zip[k]·|u|ᵏ, and likewise its reactive power.
    active_zip: Floats
    reactive_zip: Floats

    @property
    def count(self) -> int:
        return int(self.incidence.shape[0])

    @property
    def voltage_dependent(self) -> bool:
        return bool(self.active_zip[1:].any() or self.reactive_zip[1:].any())

    def power(self, inverter_kva: Complexes, load_kw: Floats, load_kvar: Floats) -> PortPower:
        """Return the ports' power. Each argument has a column per sample, or one for all."""

        def drawn(exponent: int) -> Complexes:
            active = self.load_shares @ (self.active_zip[exponent, :, None] * load_kw)
            reactive = self.load_shares @ (self.reactive_zip[exponent, :, None] * load_kvar)
            return np.asarray(active + 1j * reactive)

        constant = np.asarray(self.inverter_shares @ inverter_kva, dtype=complex)
        constant -= drawn(0)
        if not self.voltage_dependent:
            return PortPower(constant)
        return PortPower(constant, -drawn(1), -drawn(2))

    def load_draw(self, port_v_pu: Floats) -> tuple[Sparse, Sparse]:
        """Return what each port (rows) draws per kW, and per kvar, of each load (columns)."""
        shares = self.load_shares.tocoo()
        powers = port_v_pu[shares.row] ** np.arange(3)[:, None]

        def drawn(coefficients: Floats) -> Sparse:
            factors = (coefficients[:, shares.col] * powers).sum(axis=0)
            return sp.csr_array((shares.data * factors, shares.coords), shape=shares.shape)

        return drawn(self.active_zip), drawn(self.reactive_zip)


def terminals(device: Device, unbalanced: bool) -> list[tuple[int, ...]]:
    """Return the phase numbers of each port that shares the device's power."""
    if not unbalanced:
        return [(0,)]
    if device.phase:
        return [tuple("abc".index(phase) for phase in device.phase)]
    if device.connection == "delta":
        return [(0, 1), (1, 2), (2, 0)]
    return [(phase,) for phase in range(len(PHASES))]


def connect(
    groups: Sequence[Sequence[Device]], node_of: NodeOf, node_count: int, unbalanced: bool
) -> tuple[Sparse, list[Sparse]]:
    """Return the incidence of the ports that these devices use, and each group's shares of them."""
    port_of: dict[tuple[int, ...], int] = {}
    entries: list[list[tuple[int, int, float]]] = []
    for devices in groups:
        entries.append([])
        for column, device in enumerate(devices):
            ports = terminals(device, unbalanced)
            for phases in ports:
                nodes = tuple(node_of(device.bus, phase) for phase in phases)
                entries[-1].append(
                    (port_of.setdefault(nodes, len(port_of)), column, 1 / len(ports))
                )
    weights = {1: (1.0,), 2: (3**-0.5, -(3**-0.5))}
    incidence = [
        (port, node, weight)
        for nodes, port in port_of.items()
        for node, weight in zip(nodes, weights[len(nodes)], strict=True)
    ]
    return _from_entries(incidence, (len(port_of), node_count)), [
        _from_entries(shares, (len(port_of), len(devices)))
        for shares, devices in zip(entries, groups, strict=True)
    ]


def _from_entries(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> Sparse:
    rows, columns, values = np.array(entries, dtype=float).reshape(-1, 3).T
    return sp.csr_array((values.copy(), (rows.astype(int), columns.astype(int))), shape=shape)


def zip_coefficients(loads: Sequence[Load], shares: Sequence[Zip | None]) -> Floats:
    columns = [
        (1.0, 0.0, 0.0)
        if share is None
        else (
            share.power,
            share.current / load.rated_voltage_pu,
            share.impedance / load.rated_voltage_pu**2,
        )
        for load, share in zip(loads, shares, strict=True)
    ]
    return np.array(columns, dtype=float).reshape(-1, 3).T
