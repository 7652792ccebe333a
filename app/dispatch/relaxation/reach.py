"""What the ports can inject over all the dispatches that the bound has to cover."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.dispatch.model.problem import Problem
from app.grid.arrays import Complexes, Floats
from app.grid.network.ports import PortPower

# A voltage that has no limit (a source's bus, an open end, between two phases) is taken to be
# within this factor of its no-load value. That rules out the power flow's collapsed solutions.
OPERABLE_FACTOR = 2.0


class NoBoundError(Exception):
    """The relaxation cannot be stated for this interval. The message is a clause that says why."""


class EmptyRangeError(Exception):
    """Some voltage or flow has no value left, which proves that no dispatch holds the limits."""


@dataclass(frozen=True)
class Span:
    """An interval for each entry of a vector."""

    low: Floats
    high: Floats

    @classmethod
    def between(cls, one: Floats, other: Floats) -> "Span":
        return cls(np.minimum(one, other), np.maximum(one, other))

    def __add__(self, other: "Span") -> "Span":
        return Span(self.low + other.low, self.high + other.high)

    def times(self, factor: Floats | float) -> "Span":
        return Span.between(self.low * factor, self.high * factor)

    def take(self, entries: np.ndarray | slice) -> "Span":
        return Span(self.low[entries], self.high[entries])

    def widened(self, by: Floats) -> "Span":
        return Span(self.low - by, self.high + by)

    def within(self, other: "Span") -> "Span":
        low, high = np.maximum(self.low, other.low), np.minimum(self.high, other.high)
        if (low - high > 1e-7 * (1 + np.abs(high))).any():
            raise EmptyRangeError
        return Span.between(low, high)

    @property
    def middle(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def radius(self) -> Floats:
        return (self.high - self.low) / 2

    @property
    def largest(self) -> Floats:
        return np.maximum(self.high, -self.low)

    @property
    def smallest(self) -> Floats:
        return np.maximum(np.maximum(self.low, -self.high), 0.0)

    def squared(self) -> "Span":
        return Span(self.smallest**2, self.largest**2)


@dataclass(frozen=True)
class Reach:
    """The dispatches of a problem that cost no more than `budget` an hour."""

    problem: Problem
    budget: float = np.inf

    @cached_property
    def curtailment_price(self) -> Floats:
        """The least that one kW of each inverter's curtailment takes from the budget."""
        fleet = self.problem.grid.fleet
        return fleet.curtailment_price + fleet.service_price

    def _affordable(self, most: Floats, price: Floats) -> Floats:
        left = np.maximum(self.budget - self.problem.grid.fleet.activation_fee, 0.0)
        paid_for = np.divide(left, price, out=np.full(len(most), np.inf), where=price > 0)
        return np.asarray(np.minimum(most, paid_for) * self.problem.controllable)

    @cached_property
    def curtailment_kw(self) -> Floats:
        """The most by which each inverter's output can fall below its forecast."""
        problem = self.problem
        most_kw = np.minimum(problem.most_curtailment_kw, problem.base.presumed_kw)
        return self._affordable(most_kw, self.curtailment_price)

    @cached_property
    def reactive_kvar(self) -> Floats:
        price = self.problem.grid.fleet.service_price
        return self._affordable(self.problem.most_reactive_kvar, price)

    @cached_property
    def forecast(self) -> PortPower:
        return self.problem.grid.port_power(self.problem.base)

    @cached_property
    def _least_load(self) -> tuple[Floats, Floats]:
        problem = self.problem
        less_kw = problem.load_room_kw
        return (
            problem.base.load_kw - less_kw,
            problem.base.load_kvar - less_kw * problem.load_kvar_per_kw,
        )

    @cached_property
    def _load_terms(self) -> list[tuple[Span, Span]]:
        """Per exponent k, the ranges of the factor of |u|ᵏ in each port's kW and kvar of load."""
        ports, base = self.problem.grid.network.ports, self.problem.base
        exponents = 3 if ports.voltage_dependent else 1

        def injected(shares: Floats, most: Floats, least: Floats) -> Span:
            drawn = Span.between(shares * most, shares * least)
            return Span(-(ports.load_shares @ drawn.high), -(ports.load_shares @ drawn.low))

        least_kw, least_kvar = self._least_load
        return [
            (
                injected(ports.active_zip[k], base.load_kw, least_kw),
                injected(ports.reactive_zip[k], base.load_kvar, least_kvar),
            )
            for k in range(exponents)
        ]

    @cached_property
    def _sun_kw(self) -> Span:
        shares, problem = self.problem.grid.network.ports.inverter_shares, self.problem
        forecast_kw = problem.base.presumed_kw
        return Span(shares @ forecast_kw, shares @ (forecast_kw + problem.sun_room_kw))

    def unbought(self, port_v_pu: Span) -> tuple[Span, Span]:
        """Return the kW and kvar that each port injects if nothing is bought."""
        active, reactive = self._load_terms[0]
        for exponent, (more_active, more_reactive) in enumerate(self._load_terms[1:], start=1):
            ends = port_v_pu.low**exponent, port_v_pu.high**exponent
            active += _hull(more_active.times(ends[0]), more_active.times(ends[1]))
            reactive += _hull(more_reactive.times(ends[0]), more_reactive.times(ends[1]))
        return active + self._sun_kw, reactive

    def injected(self, port_v_pu: Span) -> tuple[Span, Span]:
        """Return the kW and kvar that each port injects, whatever is bought."""
        shares = self.problem.grid.network.ports.inverter_shares
        active, reactive = self.unbought(port_v_pu)
        return (
            Span(active.low - shares @ self.curtailment_kw, active.high),
            reactive.widened(shares @ self.reactive_kvar),
        )

    def most(self, gains: Floats, most: Floats, price: Floats) -> Floats:
        """Bound each row of gains @ y over 0 ≤ y ≤ most and price @ y ≤ budget. Gains are ≥ 0.

        For any θ ≥ 0 it is at most θ·budget + Σ most·max(gain − θ·price, 0).
        """
        bound = gains @ most
        paid = (price > 0) & (most > 0)
        if self.budget < price @ most:
            steepest = (gains[:, paid] / price[paid]).max(axis=1)
            for share in (1.0, 0.6, 0.3):
                theta = share * steepest
                beyond = np.maximum(gains - theta[:, None] * price, 0.0) @ most
                bound = np.minimum(bound, theta * self.budget + beyond)
        return np.asarray(bound)


def _hull(one: Span, other: Span) -> Span:
    return Span(np.minimum(one.low, other.low), np.maximum(one.high, other.high))


def largest_kva(active: Span, reactive: Span) -> Floats:
    return np.hypot(active.largest, reactive.largest)


def centre_kva(active: Span, reactive: Span) -> Complexes:
    return np.asarray(active.middle + 1j * reactive.middle)
