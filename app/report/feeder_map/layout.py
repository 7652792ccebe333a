"""Where each bus is drawn: at its position where the feeder gives enough, and in a schematic."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import spsolve

from app.grid.feeder.document import Feeder
from app.grid.feeder.topology import transformer_spans
from app.report.feeder_map.schematic import grid_cells, spanning_forest

Points = NDArray[np.float64]
Indices = NDArray[np.intp]
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


@dataclass(frozen=True)
class Branch:
    """A connection between two buses, by their indices in the feeder."""

    kind: Literal["line", "transformer", "switch"]
    id: str
    ends: tuple[int, int]
    closed: bool


@dataclass(frozen=True)
class Layout:
    """A point for each bus, y downwards. In a schematic they are the cells of a grid."""

    kind: Literal["geographic", "schematic"]
    points: Points
    guessed: int = 0
    """How many buses had no position of their own."""
    ties: frozenset[Branch] = frozenset()
    """The branches that close a ring, which a schematic's trees leave out."""


def branches_of(feeder: Feeder) -> list[Branch]:
    index = {bus.id: i for i, bus in enumerate(feeder.buses)}
    open_lines = {switch.line for switch in feeder.switches if not switch.closed}
    open_units = {switch.transformer for switch in feeder.switches if not switch.closed}
    return [
        *(
            Branch("line", b.id, (index[b.from_bus], index[b.to_bus]), b.id not in open_lines)
            for b in feeder.lines
            if b.from_bus != b.to_bus
        ),
        *(
            Branch("transformer", unit, (index[one], index[other]), unit not in open_units)
            for unit, one, other in transformer_spans(feeder)
        ),
        *(
            Branch("switch", b.id, (index[b.bus], index[b.to_bus]), b.closed)
            for b in feeder.switches
            if b.to_bus is not None
        ),
    ]


def layouts(feeder: Feeder, branches: list[Branch]) -> list[Layout]:
    """Return the drawings that can be made, the more legible first."""
    # Buses that closed switches join have one voltage, and are drawn as one place.
    joined = _ends([b for b in branches if b.closed and b.kind == "switch"])
    size, place = connected_components(_graph(len(feeder.buses), joined), directed=False)
    edges = place[_ends([b for b in branches if b.closed])]
    edges = edges[edges[:, 0] != edges[:, 1]]
    sources = {source.bus for source in feeder.sources}
    roots = [int(place[i]) for i, bus in enumerate(feeder.buses) if bus.id in sources]
    order, parents = spanning_forest(size, edges.tolist(), roots)
    ties = frozenset(
        branch
        for branch, (one, other) in zip(branches, place[_ends(branches)].tolist(), strict=True)
        if one != parents[other] and other != parents[one]
    )
    schematic = Layout("schematic", grid_cells(order, parents)[place], ties=ties)

    given = _given_positions(feeder)
    known = ~np.isnan(given[:, 0])
    points = np.full((size, 2), np.nan)
    points[place[known]] = given[known]
    distinct = len(np.unique(points[~np.isnan(points[:, 0])], axis=0))
    if distinct < max(2, size / 3) or (filled := _filled(points, edges)) is None:
        return [schematic]
    spread = _spread(filled, edges, roots)
    guessed = int(np.isnan(points[place, 0]).sum())
    geographic = Layout("geographic", spread[place], guessed)
    return [schematic, geographic] if _tangled(spread, edges) else [geographic, schematic]


def _ends(branches: list[Branch]) -> Indices:
    return np.array([branch.ends for branch in branches], dtype=np.intp).reshape(-1, 2)


def _graph(size: int, edges: Indices) -> sparse.csr_array:
    one_way = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(size, size))
    return sparse.csr_array(one_way + one_way.T)


def _given_positions(feeder: Feeder) -> Points:
    """Return positions of the kind that most buses have, and NaN for the other buses."""
    plane = np.array([(bus.x_m, bus.y_m) for bus in feeder.buses], dtype=float)
    globe = np.array([(bus.longitude, bus.latitude) for bus in feeder.buses], dtype=float)
    on_plane, on_globe = (~np.isnan(points).any(axis=1) for points in (plane, globe))
    points, known = (globe, on_globe) if on_globe.sum() > on_plane.sum() else (plane, on_plane)
    # Exports write (0, 0) for "unknown", which would shrink the rest of the map to a dot.
    away = known & points.any(axis=1)
    if away.sum() > 2 and np.abs(points[away]).max() > 20 * np.ptp(points[away], axis=0).max():
        known = away
    points[~known] = np.nan
    if points is globe:
        east = points[:, 0] - points[known][0, 0]
        points[:, 0] = ((east + 180) % 360 - 180) * np.cos(np.radians(points[known, 1].mean()))
    points[:, 1] *= -1
    return np.asarray(points)


def _filled(points: Points, edges: Indices) -> Points | None:
    """Put each point that has no position at its neighbours' mean. None if an island has none."""
    free = np.isnan(points[:, 0])
    if not free.any():
        return points
    graph = _graph(len(points), edges)
    _, island = connected_components(graph, directed=False)
    if not set(island[free]) <= set(island[~free]):
        return None
    springs = sparse.csr_array(laplacian(graph))[free]
    filled = points.copy()
    filled[free] = spsolve(springs[:, free].tocsc(), -springs[:, ~free] @ points[~free])
    return filled


def _spread(points: Points, edges: Indices, roots: list[int]) -> Points:
    """Scale to a unit square, and move points that coincide onto a small spiral."""
    points = np.asarray((points - points.min(axis=0)) / np.ptp(points, axis=0).max())
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    lengths = lengths[lengths > 1e-6]
    step = np.clip(0.45 * np.median(lengths), 0.012, 0.08) if lengths.size else 0.08
    _, spot = np.unique(np.round(points, 6), axis=0, return_inverse=True)
    taken = np.zeros(len(points), dtype=int)
    order, _ = spanning_forest(len(points), edges.tolist(), roots)
    # Sources come last, so that one beside its transformer is the one to step aside.
    for point in (*order[len(set(roots)) :], *order[: len(set(roots))]):
        n = taken[spot[point]]
        taken[spot[point]] += 1
        angle = n * GOLDEN_ANGLE
        radius = (max(step, 0.05) if point in roots else step) * np.sqrt(n)
        points[point] += radius * np.array([np.cos(angle), np.sin(angle)])
    return points


def _tangled(points: Points, edges: Indices, sample: int = 600) -> bool:
    """Whether the lines cross so often that they cannot be followed."""
    if len(edges) < 2:
        return False
    chosen = edges[np.linspace(0, len(edges) - 1, min(sample, len(edges))).astype(int)]
    start, end = points[chosen[:, 0]], points[chosen[:, 1]]

    def side(ends: Points) -> Points:
        along, towards = (end - start)[:, None], ends[None] - start[:, None]
        return np.array(along[..., 0] * towards[..., 1] - along[..., 1] * towards[..., 0])

    straddles = side(start) * side(end) < -1e-18
    crossings_per_line = (straddles & straddles.T).sum() * len(edges) / len(chosen) ** 2
    return bool(crossings_per_line > 0.5)
