"""The Lagrangian's loops over every pair of a watched quantity and a port or device, in Numba.

A dense array has a column per quantity, so that the innermost loops run along memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba import njit

from app.grid.flow.compiled.lanes import LANES, filled, load, store

# The rates fall by half in so many steps. `_steps_below` counts on there being four.
STEPS_PER_HALVING = 4
# The rates that a row's largest weight is tried at.
TRIES = 2 * LANES
# Rows whose sums stay in the processor's first cache.
ROWS_AT_ONCE = 32

_SPARSE = "Tuple((int32[::1], int32[::1], float64[::1]))"


def _compiled(*arguments: str) -> Callable[[Callable[..., None]], Any]:
    """Compile on import, and keep the machine code if some folder can be written."""
    signatures = [f"void({each})" for each in arguments]
    jit = partial(njit, signatures, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)

    def decorate(function: Callable[..., None]) -> Any:
        try:
            return jit(cache=True)(function)
        except (RuntimeError, OSError):
            return jit()(function)

    return decorate


@_compiled(
    f"{_SPARSE}, {_SPARSE}, {_SPARSE}, {_SPARSE}, "
    "int64, float64[:, ::1], boolean[::1], float64[:, ::1]"
)
def substitute(
    rights: Any, lower: Any, upper: Any, outputs: Any, first: int, work: Any, used: Any, into: Any
) -> None:
    """Write outputs·U⁻¹·L⁻¹·right for LANES right-hand sides, from the `first`.

    L and U have unit diagonals, which are left out. The rights and L go by columns, and the others
    by rows. Only the rows of `work` that are marked `used` count, since a right side reaches few.
    """
    nothing, size = filled(work, 0.0), len(work)
    used[:] = False
    starts, rows, values = rights
    for lane in range(min(LANES, len(starts) - 1 - first)):
        for at in range(starts[first + lane], starts[first + lane + 1]):
            if not used[rows[at]]:
                used[rows[at]] = True
                store(work, rows[at] * LANES, nothing)
            work[rows[at], lane] += values[at]
    starts, rows, values = lower
    for column in range(size):
        if used[column]:
            known = load(work, column * LANES)
            for at in range(starts[column], starts[column + 1]):
                before = load(work, rows[at] * LANES) if used[rows[at]] else nothing
                store(work, rows[at] * LANES, before - values[at] * known)
                used[rows[at]] = True
    starts, columns, values = upper
    for row in range(size - 1, -1, -1):
        total = load(work, row * LANES) if used[row] else nothing
        for at in range(starts[row], starts[row + 1]):
            total = total - values[at] * load(work, columns[at] * LANES)
        store(work, row * LANES, total)
    starts, columns, values = outputs
    for row in range(len(into)):
        total = nothing
        for at in range(starts[row], starts[row + 1]):
            total = total + values[at] * load(work, columns[at] * LANES)
        store(into, row * LANES, total)


@_compiled("float32[:, ::1], float32[:, ::1], float32[:, ::1]")
def add_spread(gains: Any, by_port: Any, into: Any) -> None:
    """Add up what two discs and a box of injections at each port do to each quantity.

    `by_port` has the discs' radii, the box's middle kW and kvar, and then its half sides. `into`
    has what each disc reaches, the middle's effect, and what the half sides reach.
    """
    ports = len(by_port)
    one, other, middle, box = into[0], into[1], into[2], into[3]
    for port in range(ports):
        by_kw, by_kvar, own = gains[port], gains[ports + port], by_port[port]
        first, second, kw, kvar, half_kw, half_kvar = own[0], own[1], own[2], own[3], own[4], own[5]
        for at in range(len(one)):
            any_way = np.sqrt(by_kw[at] * by_kw[at] + by_kvar[at] * by_kvar[at])
            one[at] += first * any_way
            other[at] += second * any_way
        if half_kw or half_kvar or kw or kvar:
            for at in range(len(one)):
                middle[at] += kw * by_kw[at] + kvar * by_kvar[at]
                box[at] += half_kw * abs(by_kw[at]) + half_kvar * abs(by_kvar[at])


@_compiled("float32[:, ::1], float32[:, ::1], float32[::1]")
def raise_to_weights(along: Any, across: Any, largest: Any) -> None:
    """Raise each row's `largest` to the sum of the two parts that any weight is split into."""
    for device in range(len(along)):
        for row in range(len(largest)):
            x, y = abs(along[device, row]), abs(across[device, row])
            largest[row] = max(largest[row], abs(x - y) + min(x, y) * np.float32(2**0.5))


@njit(forceinline=True)  # type: ignore[untyped-decorator]
def _steps_below(share: Any, most: int) -> Any:
    """Return the whole steps by which a share is below 1, from the exponent of its fourth power."""
    square = np.float64(share) * share
    exponent = (np.float64(square * square).view(np.int64) >> 52) - 1023
    return min(max(-exponent - 1, 0), most)


@_compiled("float32[:, ::1], float32[:, ::1], float32[::1], float32[:, :, ::1], float32[:, :, ::1]")
def add_free_moves(along: Any, across: Any, largest: Any, free: Any, into: Any) -> None:
    """Add up weight·free over the devices, for each row, both ways, and each of TRIES rates.

    A device's weight along + j·across is split along the two nearest of the eight directions.
    `free` is devices × directions × rates, and a weight is read as many rates further on as it is
    steps below the row's `largest`.
    """
    count, width = along.shape[1], free.shape[2]
    for start in range(0, count, ROWS_AT_ONCE):
        for device in range(len(free)):
            for row in range(start, min(start + ROWS_AT_ONCE, count)):
                x, y = along[device, row], across[device, row]
                straight = abs(abs(x) - abs(y))
                slanted = min(abs(x), abs(y)) * np.float32(2**0.5)
                left, down = np.int64(x < 0), np.int64(y < 0)
                axis = 4 * left if abs(x) >= abs(y) else 2 + 4 * down
                diagonal = 1 + 4 * down + 2 * (left ^ down)
                steps = _steps_below((straight + slanted) / largest[row], width - TRIES)
                for way in range(2):
                    one = (8 * device + (axis ^ 4 * way)) * width + steps
                    other = (8 * device + (diagonal ^ 4 * way)) * width + steps
                    for lane in range(0, TRIES, LANES):
                        at = (2 * row + way) * TRIES + lane
                        added = straight * load(free, one + lane)
                        store(into, at, load(into, at) + added + slanted * load(free, other + lane))


@_compiled(
    "float64[:, :, :, ::1], float64[::1], float64[:, ::1], float64[:, ::1], float64[:, :, ::1]"
)
def lower_to_edges(edges: Any, service: Any, per_kw: Any, per_kvar: Any, least: Any) -> None:
    """Lower `least` to service·|z| + per_kw·Re z + per_kvar·Im z, for z on each polygon's edges.

    An edge is its normal's two parts, its distance, and where along its tangent it starts and ends.
    """
    for inverter in range(len(edges)):
        price, kw, kvar = service[inverter], per_kw[inverter], per_kvar[inverter]
        for sun in range(edges.shape[1]):
            lowest = least[inverter, sun]
            for number in range(edges.shape[2]):
                edge = edges[inverter, sun, number]
                cos, sin, distance, start, end = edge[0], edge[1], edge[2], edge[3], edge[4]
                for at in range(len(lowest)):
                    outward, along = kw[at] * cos + kvar[at] * sin, kvar[at] * cos - kw[at] * sin
                    steepness = np.sqrt(max(price * price - along * along, 1e-200))
                    t = min(max(-along * distance / steepness, start), end)
                    size = np.sqrt(distance * distance + t * t)
                    lowest[at] = min(lowest[at], price * size + outward * distance + along * t)
