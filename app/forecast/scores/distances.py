"""How far apart a feeder's inverters are: as the crow flies, or else along the lines."""

import numpy as np
import scipy

from app.grid.arrays import Floats
from app.grid.feeder.document import Bus, Feeder
from app.grid.feeder.topology import transformer_spans

EARTH_RADIUS_M = 6_371_008.8
_NO_LENGTH_M = 1e-9  # a sparse graph would take a length of zero for no link
_SOURCES_AT_ONCE = 256


def distances_m(feeder: Feeder, buses: list[Bus]) -> Floats:
    """Return the distance between each two of `buses`; infinite where nothing relates them."""
    distances = np.full((len(buses), len(buses)), np.nan)
    for locate in (on_earth_m, on_plan_m):
        points = {index: point for index, bus in enumerate(buses) if (point := locate(bus))}
        if points:
            coordinates = np.array(list(points.values()))
            apart_m = scipy.spatial.distance.cdist(coordinates, coordinates)
            distances[np.ix_(list(points), list(points))] = apart_m
    unknown = np.isnan(distances)
    if unknown.any():
        distances[unknown] = _along_lines_m(feeder, buses)[unknown]
    return distances


def on_plan_m(bus: Bus) -> tuple[float, ...] | None:
    return None if bus.x_m is None or bus.y_m is None else (bus.x_m, bus.y_m)


def on_earth_m(bus: Bus) -> tuple[float, ...] | None:
    """Return the point in space. Over 100 km the chord is a metre shorter than the arc."""
    if bus.latitude is None or bus.longitude is None:
        return None
    north, east = np.radians([bus.latitude, bus.longitude])
    ring_m = EARTH_RADIUS_M * np.cos(north)
    return ring_m * np.cos(east), ring_m * np.sin(east), EARTH_RADIUS_M * np.sin(north)


def _along_lines_m(feeder: Feeder, buses: list[Bus]) -> Floats:
    index = {bus.id: position for position, bus in enumerate(feeder.buses)}
    shortest: dict[tuple[int, int], float] = {}
    for one, other, length_m in _links(feeder):
        ends = (index[one], index[other])
        shortest[ends] = min(max(length_m, _NO_LENGTH_M), shortest.get(ends, np.inf))
    rows, columns = np.array(list(shortest), dtype=np.int32).reshape(-1, 2).T
    graph = scipy.sparse.csr_array(
        (list(shortest.values()), (rows, columns)), shape=(len(index), len(index))
    )
    wanted = [index[bus.id] for bus in buses]
    groups = (wanted[at : at + _SOURCES_AT_ONCE] for at in range(0, len(wanted), _SOURCES_AT_ONCE))
    dijkstra = scipy.sparse.csgraph.dijkstra
    return np.vstack([dijkstra(graph, directed=False, indices=at)[:, wanted] for at in groups])


def _links(feeder: Feeder) -> list[tuple[str, str, float]]:
    opened = [switch for switch in feeder.switches if not switch.closed]
    open_lines = {switch.line for switch in opened}
    open_transformers = {switch.transformer for switch in opened}
    lines = (line for line in feeder.lines if line.id not in open_lines)
    spans = (span for span in transformer_spans(feeder) if span[0] not in open_transformers)
    return [
        *((line.from_bus, line.to_bus, line.length_km * 1000) for line in lines),
        *((one, other, 0.0) for _, one, other in spans),
        *((tie.bus, tie.to_bus, 0.0) for tie in feeder.switches if tie.closed and tie.to_bus),
    ]
