import random
from itertools import combinations

import numpy as np
import pytest

from app.grid.feeder.document import Feeder
from app.report.feeder_map.drawing import draw
from app.report.feeder_map.layout import branches_of, layouts
from app.report.feeder_map.schematic import grid_cells, spanning_forest
from tests.report.feeders import network

CHAIN = [(n, n + 1) for n in range(5)]


def laid_out(raw):
    """Return the feeder's layouts, after checking that each of them fits its panel."""
    feeder = Feeder.model_validate(raw)
    branches = branches_of(feeder)
    found = layouts(feeder, branches)
    for layout in found:
        drawing = draw(feeder, branches, layout, [])
        assert all(0 < x < drawing.width and 0 < y < drawing.height for x, y in drawing.points)
    return found


def places(layout):
    return len(np.unique(layout.points.round(6), axis=0))


def along(buses):
    return {bus: {"x_m": 500_000 + 10 * bus, "y_m": 4_000_000 + bus} for bus in buses}


@pytest.mark.parametrize(
    ("pairs", "sources"),
    [
        ([], [0]),
        ([(n, n + 1) for n in range(3000)], [0]),
        ([(0, n) for n in range(1, 200)], [0]),
        ([*CHAIN, (5, 0), (1, 4)], [0]),
        ([(0, 1), (1, 2), (3, 4), (4, 5), (5, 3)], [0, 3, 6]),
        (CHAIN, [0, 5]),
    ],
    ids=["one bus", "long chain", "star", "rings", "islands", "two ends"],
)
def test_every_bus_gets_its_own_place_without_positions(pairs, sources):
    (layout,) = laid_out(network(pairs, sources))
    assert layout.kind == "schematic"
    assert places(layout) == len(layout.points)


@pytest.mark.parametrize("seed", range(10))
def test_no_two_branches_of_a_forest_cross(seed):
    draw = random.Random(seed)
    edges = [(draw.randrange(max(0, n - 8), n), n) for n in range(2, 80)]
    order, parents = spanning_forest(80, edges, [0, 1])
    cells = grid_cells(order, parents)
    assert len(np.unique(cells, axis=0)) == 80
    for (a, b), (c, d) in combinations(edges, 2):
        # Branches leave one column for the next, so they cross only by overlapping in rows.
        if a != c and cells[b, 0] == cells[d, 0] == cells[a, 0] + 1 == cells[c, 0] + 1:
            assert cells[b, 1] < cells[c, 1] or cells[d, 1] < cells[a, 1]


def test_the_branch_that_closes_a_ring_is_a_tie():
    (layout,) = laid_out(network([(0, 1), (1, 2), (1, 3), (2, 3)]))
    assert [branch.id for branch in layout.ties] == ["2-3"]


def test_a_bus_with_no_position_goes_between_its_neighbours():
    layout, _ = laid_out(network(CHAIN, positions=along([0, 1, 3, 4])))
    assert (layout.kind, layout.guessed, places(layout)) == ("geographic", 2, 6)
    assert layout.points[2] == pytest.approx(layout.points[[1, 3]].mean(axis=0))


def test_the_origin_among_map_coordinates_counts_as_no_position():
    layout, _ = laid_out(network(CHAIN, positions=along(range(6)) | {2: {"x_m": 0, "y_m": 0}}))
    assert layout.points[:, 0] == pytest.approx(np.linspace(0, 1, 6))


def test_coinciding_buses_are_moved_apart_unless_a_switch_joins_them():
    positions = along(range(6)) | {4: along([3])[3], 5: along([3])[3]}
    raw = network(CHAIN, positions=positions)
    assert places(laid_out(raw)[0]) == 6
    raw["lines"].pop()
    raw["switches"] = [{"id": "s", "bus": 4, "to_bus": 5}]
    assert places(laid_out(raw)[0]) == 5


@pytest.mark.parametrize(
    "raw",
    [
        network(CHAIN, positions={bus: {"x_m": 7, "y_m": 7} for bus in range(6)}),
        network([*CHAIN, (6, 7)], [0, 6], along(range(6))),
    ],
    ids=["all at one point", "an island with none"],
)
def test_positions_that_cannot_make_a_map_give_the_schematic(raw):
    assert [layout.kind for layout in laid_out(raw)] == ["schematic"]


def test_degrees_are_projected_with_north_up():
    corners = [(60, 179.9995), (60, -179.9985), (60.001, 179.9995)]
    positions = {n: {"latitude": lat, "longitude": lon} for n, (lat, lon) in enumerate(corners)}
    layout, _ = laid_out(network([(0, 1), (0, 2)], positions=positions))
    assert layout.points == pytest.approx(np.array([[0, 1], [1, 1], [0, 0]]), abs=1e-3)


def test_a_tangled_map_opens_as_the_schematic():
    draw = random.Random(1)
    positions = {n: {"x_m": draw.random(), "y_m": draw.random()} for n in range(40)}
    found = laid_out(network([(n, n + 1) for n in range(39)], positions=positions))
    assert [layout.kind for layout in found] == ["schematic", "geographic"]
