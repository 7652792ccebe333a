"""Loads that are no polynomial of their voltage: exponential ones, and those with a band.

With u a port's voltage, a load draws a share f(u) of its rated power:

    u > high          above·u²
    low ≤ u ≤ high    Σ zip[k]·uᵏ, or scale·uⁿ
    lowest < u < low  u·(a + b·u), a current that is linear in u
    u ≤ lowest        rated·u², its rated impedance
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from app.grid.arrays import Floats, Indices
from app.grid.feeder.document import Load, Zip

# A law's numbers, in the order of `Share`'s fields: for the active power, then the reactive.
LawKey = tuple[tuple[float, ...], tuple[float, ...]]
_NO_EDGE_PU = 1e3
_CONSTANT = (0.0, 0.0, _NO_EDGE_PU, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Share:
    """f, for the active or the reactive power. Each field is a column with a row per port."""

    lowest: Floats
    low: Floats
    high: Floats
    scale: Floats  # of uⁿ
    exponent: Floats
    per_voltage: Floats
    per_voltage_sq: Floats
    above: Floats
    below_per_voltage: Floats
    below_per_voltage_sq: Floats
    rated: Floats

    @cached_property
    def _terms(self) -> tuple[bool, bool]:
        return bool(self.exponent.any()), bool(self.per_voltage.any() or self.per_voltage_sq.any())

    def at(self, u: Floats) -> Floats:
        exponential, polynomial = self._terms
        inside = self.scale * u**self.exponent if exponential else self.scale
        if polynomial:
            inside = inside + u * (self.per_voltage + u * self.per_voltage_sq)
        share = np.where(u > self.high, self.above * (u * u), inside)
        if (below := u < self.low).any():
            falling = u * (self.below_per_voltage + u * self.below_per_voltage_sq)
            share = np.where(below, np.where(u > self.lowest, falling, self.rated * u * u), share)
        return share

    def slope(self, u: Floats) -> Floats:
        inside = self.scale * self.exponent * u ** (self.exponent - 1)
        inside += self.per_voltage + 2 * u * self.per_voltage_sq
        falling = self.below_per_voltage + 2 * u * self.below_per_voltage_sq
        below = np.where(u > self.lowest, falling, 2 * self.rated * u)
        return np.where(u < self.low, below, np.where(u > self.high, 2 * self.above * u, inside))

    def rows(self, ports: Indices) -> "Share":
        return Share(*(getattr(self, field.name)[ports] for field in fields(self)))

    def astype(self, precision: type[np.floating]) -> "Share":
        return Share(*(getattr(self, field.name).astype(precision) for field in fields(self)))


@dataclass(frozen=True)
class LoadLaw:
    """The law of each port. Ports with no such load have a share of 1, and nothing to share."""

    active: Share
    reactive: Share  # the same object where the two are alike

    @classmethod
    def of(cls, keys: Sequence[LawKey | None]) -> "LoadLaw":
        table = np.array([key or (_CONSTANT, _CONSTANT) for key in keys])
        active, reactive = (Share(*table[:, part].T[:, :, None].copy()) for part in (0, 1))
        return cls(active, active if np.array_equal(table[:, 0], table[:, 1]) else reactive)

    def shares(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the shares of the active and the reactive power. Rows are ports."""
        active = self.active.at(u)
        return active, active if self.reactive is self.active else self.reactive.at(u)

    def astype(self, precision: type[np.floating]) -> "LoadLaw":
        active = self.active.astype(precision)
        alike = self.reactive is self.active
        return LoadLaw(active, active if alike else self.reactive.astype(precision))


def zip_polynomial(shares: Zip | None, rated_pu: float) -> tuple[float, float, float]:
    """Return the factors of 1, u and u²."""
    if shares is None:
        return 1.0, 0.0, 0.0
    return shares.power, shares.current / rated_pu, shares.impedance / rated_pu**2


def law_key(load: Load) -> LawKey | None:
    """Return a load's law, or None if it is a polynomial at every voltage."""
    if load.band is None and load.exponents is None:
        return None
    return _share_numbers(load, 0), _share_numbers(load, 1)


def _share_numbers(load: Load, part: int) -> tuple[float, ...]:
    rated, band, exponent = load.rated_voltage_pu, load.band, 0.0
    scale, linear, square = zip_polynomial((load.zip, load.zip_reactive or load.zip)[part], rated)
    if load.exponents:
        exponent = (load.exponents.active, load.exponents.reactive)[part]
        scale = rated**-exponent
    model = scale, exponent, linear, square
    if band is None:
        return 0.0, 0.0, _NO_EDGE_PU, *model, 0.0, 0.0, 0.0, 0.0

    def at_edge(u: float, stated: list[float] | None) -> float:
        return stated[part] if stated else float(scale * u**exponent + u * (linear + u * square))

    lowest, low, high = (rated * v for v in (band.v_low_pu, band.v_min_pu, band.v_max_pu))
    current = rise = 0.0
    if low > lowest:
        rise = (at_edge(low, band.below) / low - lowest / rated**2) / (low - lowest)
        current = lowest / rated**2 - rise * lowest
    above = at_edge(high, band.above) / high**2
    return lowest, low, high, *model, above, current, rise, rated**-2
