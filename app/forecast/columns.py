"""From a stored series to a feeder: whose each column is, and its means over a horizon."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import timedelta

import numpy as np

from app.forecast.horizon import Horizon
from app.forecast.series import Quantity, Series
from app.grid.arrays import Floats
from app.grid.feeder.document import Device


def claims(
    devices: Sequence[Device], columns: Collection[str], suffix: str = ""
) -> dict[str, list[int]]:
    """Return, per column, the indices of the devices that it may stand for.

    A device with a column under its id lays no claim by name to a column that is another's id.
    """
    ids = {device.id + suffix for device in devices}
    found: dict[str, list[int]] = defaultdict(list)
    for index, device in enumerate(devices):
        by_id = device.id + suffix
        if by_id in columns:
            found[by_id].append(index)
        by_name = device.name + suffix if device.name else None
        if by_name and by_name in columns and not (by_id in columns and by_name in ids):
            found[by_name].append(index)
    return dict(found)


def bare_quantity(series: Series, name: str, quantity: Quantity) -> Quantity:
    """Return where a column of plain numbers is held: posted with no unit, they count as kW."""
    return "power_kw" if series.quantities(name) == ["power_kw"] else quantity


def covers(series: Series, horizon: Horizon) -> bool:
    """Whether the series holds every moment of the horizon."""
    offset = horizon.start - series.start
    length = timedelta(minutes=horizon.intervals * horizon.interval_minutes)
    held = timedelta(minutes=series.intervals * series.interval_minutes)
    return offset >= timedelta(0) and offset + length <= held


def resample(
    series: Series, names: Sequence[str], horizon: Horizon, quantity: Quantity = "power_kw"
) -> Floats:
    """Return (column, interval) means that keep each interval's energy. The series must cover.

    An interval that touches a gap is NaN.
    """
    rows = _rows(series, horizon)
    values = np.array([series.values(name, quantity, rows) for name in names])
    return _means(series, values.reshape(len(names), rows.stop - rows.start), horizon)


def resample_values(series: Series, values: Floats, horizon: Horizon) -> Floats:
    """The same for (column, row) values that were worked out from the series' rows."""
    return _means(series, values[:, _rows(series, horizon)], horizon)


def _rows(series: Series, horizon: Horizon) -> slice:
    step = timedelta(minutes=series.interval_minutes)
    end = horizon.start_of(horizon.intervals)
    return slice((horizon.start - series.start) // step, -((series.start - end) // step))


def _means(series: Series, values: Floats, horizon: Horizon) -> Floats:
    """`values` are those of the rows that the horizon touches."""
    tick = timedelta(microseconds=1)
    old_step = timedelta(minutes=series.interval_minutes) // tick
    new_step = timedelta(minutes=horizon.interval_minutes) // tick
    offset = (horizon.start - series.start) // tick % old_step
    edges = offset + new_step * np.arange(horizon.intervals + 1)
    cuts = np.union1d(edges, old_step * np.arange(1, values.shape[1]))
    rows, weights = cuts[:-1] // old_step, np.diff(cuts) / new_step
    starts = np.searchsorted(cuts, edges[:-1])
    means = np.empty((len(values), horizon.intervals))
    for mean, column in zip(means, values, strict=True):
        mean[:] = np.add.reduceat(column[rows] * weights, starts)
    return means
