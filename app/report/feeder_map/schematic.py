"""A drawing of a network from its connections alone.

Each tree is drawn like a transit map: its longest path runs straight, and every side branch takes
the first free row beside it. No two branches of a tree cross.
"""

from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

MOST_DROPS = 3
STREET_GAP = 0.5  # rows


def spanning_forest(
    size: int, edges: Iterable[tuple[int, int]], roots: Sequence[int]
) -> tuple[list[int], list[int]]:
    """Return the points in breadth-first order, and each one's parent, which is -1 for a root."""
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for one, other in edges:
        neighbours[one].append(other)
        neighbours[other].append(one)
    parents: dict[int, int] = {}
    for starts in (roots, *([point] for point in range(size))):
        queue = deque(dict.fromkeys(point for point in starts if point not in parents))
        parents |= dict.fromkeys(queue, -1)
        while queue:
            point = queue.popleft()
            for neighbour in neighbours[point]:
                if neighbour not in parents:
                    parents[neighbour] = point
                    queue.append(neighbour)
    return list(parents), [parents[point] for point in range(size)]


def grid_cells(order: list[int], parents: list[int]) -> NDArray[np.float64]:
    """Return each point's own (column, row). But for drops, the column is its depth."""
    children, depth, height = _measured(order, parents)
    cells = np.zeros((len(order), 2))
    first_free = np.zeros(max(depth) + 1)
    pending = [point for point in reversed(order) if parents[point] < 0]
    while pending:
        path = [pending.pop()]
        while children[path[-1]]:
            path.append(children[path[-1]][0])
        # Dead ends of one step, such as houses, stand above the path and take little room.
        drops = [[c for c in children[p][1:] if height[c] == 1][-MOST_DROPS:] for p in path]
        columns = slice(depth[path[0]], depth[path[-1]] + 1)
        set_off = len(path) > 2 or parents[path[0]] < 0
        row = first_free[columns].max() + any(drops) + STREET_GAP * set_off
        first_free[columns] = row + 1
        for point, own in zip(path, drops, strict=True):
            cells[point] = depth[point], row
            for n, drop in enumerate(own):
                cells[drop] = depth[point] + (n + 0.5) / len(own) - 0.5, row - 1
            # The far end's branches are placed first, so that nearer ones pass beneath them.
            pending += [child for child in children[point][1:] if child not in own]
    return cells


def _measured(order: list[int], parents: list[int]) -> tuple[list[list[int]], list[int], list[int]]:
    """Return each point's children, the tallest first, and its depth and height."""
    children: list[list[int]] = [[] for _ in order]
    depth, height = [0] * len(order), [1] * len(order)
    for point in order:
        if parents[point] >= 0:
            children[parents[point]].append(point)
            depth[point] = depth[parents[point]] + 1
    for point in reversed(order):
        children[point].sort(key=lambda child: -height[child])
        height[point] += height[children[point][0]] if children[point] else 0
    return children, depth, height
