"""The user's own outcomes as samples: scenarios, and past errors applied to the forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from app.forecast.columns import claims
from app.forecast.horizon import Horizon
from app.forecast.point.powers import (
    kvar_per_kw,
    nominal_loads_kw,
    peaks_kw,
    ratings_kw,
    scalable_loads,
    shares,
)
from app.forecast.samples import Outlook, Samples
from app.forecast.series import Series
from app.forecast.uncertainty import HistoryUncertainty, ScenarioUncertainty
from app.grid.arrays import Floats, Indices, Mask
from app.grid.feeder.document import Device, Feeder

_DAY_MINUTES = 1440


def scenario_samples(
    feeder: Feeder, scenarios: ScenarioUncertainty, k: int, forecast: Outlook
) -> Samples:
    """Return interval `k`'s scenarios. What has none stays at its forecast."""
    tables = (scenarios.pv_kw, scenarios.load_kw, scenarios.load_kvar)
    count = next(len(rows[k]) for table in tables for rows in table.values())

    def filled(
        start: Floats, devices: Sequence[Device], own: Mapping[str, list[list[float]]]
    ) -> Floats:
        values = np.array(np.broadcast_to(start, (len(devices), count)), order="C")
        for index, device in enumerate(devices):
            if device.id in own:
                values[index] = own[device.id][k]
        return values

    pv_kw = filled(forecast.pv_kw[:, None], feeder.inverters, scenarios.pv_kw)
    load_kw, load_kvar = forecast.load_kw[:, None], forecast.load_kvar[:, None]
    if scenarios.load_kw:
        load_kw = filled(load_kw, feeder.loads, scenarios.load_kw)
        load_kvar = _following_kvar(feeder, forecast, load_kw)
    if scenarios.load_kvar:
        load_kvar = filled(load_kvar, feeder.loads, scenarios.load_kvar)
    return Samples(np.minimum(pv_kw, ratings_kw(feeder)[:, None], out=pv_kw), load_kw, load_kvar)


def _following_kvar(feeder: Feeder, forecast: Outlook, load_kw: Floats) -> Floats:
    """Keep the forecast's power factor, or the feeder's where the forecast has no active power."""
    nominal = kvar_per_kw(
        nominal_loads_kw(feeder), np.array([load.q_kvar for load in feeder.loads])
    )
    ratio = kvar_per_kw(forecast.load_kw, forecast.load_kvar, nominal)
    return forecast.load_kvar[:, None] + ratio[:, None] * (load_kw - forecast.load_kw[:, None])


@dataclass(frozen=True)
class Errors:
    """Past errors of one kind of device. Each follows one record, times a scale."""

    records: Floats  # (record, row); the first holds zeros, for devices with no history
    record_of: Indices
    scale: Floats

    def of(self, rows: Indices) -> Floats:
        return self.records.take(rows, axis=1)[self.record_of] * self.scale[:, None]

    def present(self, devices: Mask, rows: Indices) -> bool:
        """Whether any of these devices has an error in any of these rows."""
        records = np.unique(self.record_of[devices & (self.scale != 0)])
        return any(self.records[record, rows].any() for record in records)


class History:
    """A table of past errors, read once for all intervals."""

    def __init__(
        self,
        feeder: Feeder,
        horizon: Horizon,
        history: HistoryUncertainty,
        series: Mapping[str, Series],
    ) -> None:
        self._feeder, self._horizon = feeder, horizon
        self._relative = history.unit == "relative"
        self._window_minutes = history.time_of_day_window_minutes
        self._series = None if history.series_id is None else series[history.series_id]
        self._columns = self._series.columns if self._series else {}
        inline = [
            history.pv_total,
            history.load_total,
            *history.pv.values(),
            *history.load.values(),
        ]
        self.count = self._series.intervals if self._series else len(next(filter(None, inline)))
        everyone, scalable = np.ones(len(feeder.inverters), dtype=bool), scalable_loads(feeder)
        pv_total, load_total = (
            own if column is None else self._columns[column]
            for own, column in [
                (history.pv_total, history.total_column),
                (history.load_total, history.load_total_column),
            ]
        )
        pv_shares, load_shares = (
            shares(peaks_kw(feeder)),
            shares(nominal_loads_kw(feeder) * scalable),
        )
        self.pv = self._errors(
            feeder.inverters, history.pv, pv_total, everyone if self._relative else pv_shares
        )
        self.load = self._errors(
            feeder.loads, history.load, load_total, scalable if self._relative else load_shares
        )

    def _errors(
        self,
        devices: Sequence[Device],
        own: Mapping[str, list[float]],
        total: list[float] | None,
        parts: Floats | Mask,
    ) -> Errors:
        records = [[0.0] * self.count, total or [0.0] * self.count]
        record_of, scale = np.full(len(devices), 1 if total else 0), parts.astype(float)
        named = {
            owners[0]: self._columns[name]
            for name, owners in claims(devices, self._columns).items()
        }
        named |= {index: own[device.id] for index, device in enumerate(devices) if device.id in own}
        for index, record in named.items():
            record_of[index], scale[index] = len(records), 1.0
            records.append(record)
        return Errors(np.array(records), record_of, scale)

    def rows(self, k: int) -> Indices:
        """Return the rows that stand for interval `k`: all, or those near its time of day."""
        every = np.arange(self.count)
        if self._series is None or self._window_minutes is None:
            return every
        lead_minutes = (self._series.start - self._horizon.start_of(k)) / timedelta(minutes=1)
        middles = (every + 0.5) * self._series.interval_minutes - self._horizon.interval_minutes / 2
        apart = (lead_minutes + middles + _DAY_MINUTES / 2) % _DAY_MINUTES - _DAY_MINUTES / 2
        return every[np.abs(apart) <= self._window_minutes]

    def has_spread(self, k: int, forecast: Outlook) -> bool:
        """Whether any error bears on interval `k`. Without rows to tell by, any in the table."""
        rows = self.rows(k) if self.rows(k).size else np.arange(self.count)
        loads = (
            forecast.load_kw != 0 if self._relative else np.ones_like(forecast.load_kw, dtype=bool)
        )
        return self.pv.present(forecast.pv_kw > 0, rows) or self.load.present(loads, rows)

    def samples(self, k: int, forecast: Outlook) -> Samples:
        """Return the forecast plus each row's errors, once each, within what is possible."""
        rows = self.rows(k)
        pv_kw, load_kw = forecast.pv_kw[:, None], forecast.load_kw[:, None]
        load_kvar = forecast.load_kvar[:, None]
        if not rows.size:  # the checks allow this only where there is no spread
            return Samples(pv_kw, load_kw, load_kvar)
        # An inverter that is forecast at zero is in the dark, where no error can give it sun.
        pv_kw = pv_kw + self.pv.of(rows) * (pv_kw if self._relative else pv_kw > 0)
        np.clip(pv_kw, 0, ratings_kw(self._feeder)[:, None], out=pv_kw)
        if self.load.record_of.any():
            consumer = (scalable_loads(self._feeder) & (forecast.load_kw >= 0))[:, None]
            load_kw = load_kw + self.load.of(rows) * (load_kw if self._relative else 1)
            np.maximum(load_kw, 0, out=load_kw, where=consumer)
            load_kvar = _following_kvar(self._feeder, forecast, load_kw)
        return Samples(pv_kw, load_kw, load_kvar)
