"""A drawing of a network from its connections alone.

Each tree is drawn like a transit map: its longest path runs straight, and every side branch takes
the first free row beside it. No two branches of a tree cross.
"""

from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray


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
    """Return each point's own (column, row). The column is its depth in its tree."""
    size = len(order)
    children: list[list[int]] = [[] for _ in range(size)]
    depth, height = [0] * size, [1] * size
    for point in order:
        if parents[point] >= 0:
            children[parents[point]].append(point)
            depth[point] = depth[parents[point]] + 1
    for point in reversed(order):
        children[point].sort(key=lambda child: -height[child])
        height[point] += height[children[point][0]] if children[point] else 0

    rows = np.zeros(size)
    first_free = np.zeros(max(depth) + 1)
    pending = [point for point in reversed(order) if parents[point] < 0]
    while pending:
        head = pending.pop()
        columns = slice(depth[head], depth[head] + height[head])
        # A blank row sets off whole streets and islands; single drops stay close.
        row = first_free[columns].max() + (0.6 if height[head] > 2 or parents[head] < 0 else 0)
        first_free[columns] = row + 1
        along: int | None = head
        while along is not None:
            rows[along] = row
            # The far end's branches are placed first, so that nearer ones pass beneath them.
            pending += children[along][1:]
            along = children[along][0] if children[along] else None
    return np.column_stack([depth, rows - rows.min()])
