"""The inverters as arrays: what each can do, what it asks, and how it behaves once contracted."""

from dataclasses import dataclass

import numpy as np

from app.grid.arrays import Complexes, Floats, Mask
from app.grid.feeder.document import Feeder
from app.procurement.request import ProcurementRequest
from app.procurement.terms import Offer, Services


@dataclass(frozen=True)
class Setpoints:
    """A dispatch, with the generation and demand that it is planned for."""

    presumed_kw: Floats
    curtailment_kw: Floats
    reactive_kvar: Floats
    load_kw: Floats
    load_kvar: Floats

    @classmethod
    def idle(cls, presumed_kw: Floats, load_kw: Floats, load_kvar: Floats) -> "Setpoints":
        nothing = np.zeros(len(presumed_kw))
        return cls(presumed_kw, nothing, nothing, load_kw, load_kvar)

    @property
    def selected(self) -> Mask:
        return np.asarray((self.curtailment_kw != 0) | (self.reactive_kvar != 0))

    @property
    def output_kw(self) -> Floats:
        return self.presumed_kw - self.curtailment_kw

    @property
    def service_kva(self) -> Floats:
        return np.hypot(self.curtailment_kw, self.reactive_kvar)


@dataclass(frozen=True)
class Fleet:
    rating_kva: Floats
    power_factor_limited: Mask
    kvar_per_kw: Floats  # tan(acos(min_power_factor)), where there is a limit
    max_curtailment_kw: Floats
    available: Mask
    curtailment_price: Floats
    service_price: Floats
    activation_fee: Floats
    services: Services

    @classmethod
    def of(cls, feeder: Feeder, request: ProcurementRequest) -> "Fleet":
        offers = [request.offers.get(inverter.id) or Offer() for inverter in feeder.inverters]

        def offered(term: str, default: float) -> Floats:
            values = (getattr(offer, term) for offer in offers)
            return np.array([default if value is None else value for value in values], dtype=float)

        power_factor = np.array([i.min_power_factor for i in feeder.inverters], dtype=float)
        return cls(
            rating_kva=np.array([i.rating_kva for i in feeder.inverters], dtype=float),
            power_factor_limited=power_factor > 0,
            kvar_per_kw=np.sqrt(1 - power_factor**2) / np.maximum(power_factor, 1e-6),
            max_curtailment_kw=offered("max_curtailment_kw", np.inf),
            available=np.array([offer.available for offer in offers], dtype=bool),
            curtailment_price=offered("curtailment", request.prices.curtailment),
            service_price=offered("service", request.prices.service),
            activation_fee=offered("activation", request.prices.activation),
            services=request.services,
        )

    def most_curtailment_kw(self, presumed_kw: Floats) -> Floats:
        offered = self.available & (self.services != "reactive")
        return np.where(offered, np.minimum(presumed_kw, self.max_curtailment_kw), 0.0)

    def reactive_headroom_kvar(
        self, output_kw: Floats, which: Mask | slice = slice(None)
    ) -> Floats:
        """Return the most reactive power, either way, at an output that has a column per case."""
        # Solver tolerance can leave the output a hair above the rating.
        by_rating = np.sqrt(np.maximum(self.rating_kva[which, None] ** 2 - output_kw**2, 0.0))
        by_power_factor = self.kvar_per_kw[which, None] * output_kw
        limited = self.power_factor_limited[which, None]
        return np.where(limited, np.minimum(by_rating, by_power_factor), by_rating)

    def most_reactive_kvar(self, low_kw: Floats, high_kw: Floats) -> Floats:
        """Return the most reactive power on offer at any output from `low_kw` to `high_kw`."""
        corner_kw = self.rating_kva / np.hypot(1, self.kvar_per_kw) * self.power_factor_limited
        headroom = self.reactive_headroom_kvar(np.clip(corner_kw, low_kw, high_kw)[:, None])[:, 0]
        return np.where(self.available & (self.services != "curtailment"), headroom, 0.0)

    def payments_per_hour(self, setpoints: Setpoints) -> Floats:
        return (
            self.curtailment_price * setpoints.curtailment_kw
            + self.service_price * setpoints.service_kva
            + self.activation_fee * setpoints.selected
        )

    def capped_kw(self, setpoints: Setpoints, available_kw: Floats) -> Floats:
        """Return the output of the selected inverters (rows), given what is available to them."""
        if self.services == "reactive":
            return available_kw
        selected = setpoints.selected
        capped_kw = np.minimum(available_kw, setpoints.output_kw[selected, None])
        return np.maximum(capped_kw, available_kw - self.max_curtailment_kw[selected, None])

    def activated_kva(self, setpoints: Setpoints, available_kw: Floats) -> Complexes:
        """Apply the activation rule: return what each inverter injects in each sample."""
        injected = available_kw.astype(complex)
        selected = setpoints.selected
        output_kw = self.capped_kw(setpoints, available_kw[selected])
        asked_kvar = setpoints.reactive_kvar[selected, None]
        held_kvar = np.minimum(abs(asked_kvar), self.reactive_headroom_kvar(output_kw, selected))
        injected.real[selected] = output_kw
        injected.imag[selected] = np.copysign(held_kvar, asked_kvar)
        return injected
