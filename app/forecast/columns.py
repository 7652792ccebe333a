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
    tick = timedelta(microseconds=1)
    old_step = timedelta(minutes=series.interval_minutes) // tick
    new_step = timedelta(minutes=horizon.interval_minutes) // tick
    edges = (horizon.start - series.start) // tick + new_step * np.arange(horizon.intervals + 1)
    first, last = edges[0] // old_step, -(-edges[-1] // old_step)
    cuts = np.union1d(edges, old_step * np.arange(first + 1, last))
    rows, weights = cuts[:-1] // old_step - first, np.diff(cuts) / new_step
    starts = np.searchsorted(cuts, edges[:-1])
    means = np.empty((len(names), horizon.intervals))
    for mean, name in zip(means, names, strict=True):
        values = series.values(name, quantity, slice(first, last))
        mean[:] = np.add.reduceat(values[rows] * weights, starts)
    return means
