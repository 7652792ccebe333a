"""Capability curves as straight lines, which is all that a convex program can take of them.

A curve is first replaced by its concave hull, which is the curve itself where the capability is
convex, and never below it, as the bound needs. Where a solution then passes the true curve, that
inverter is held *inside*: under a concave function that follows the curve along one segment.
"""

import numpy as np

from app.dispatch.model.fleet import Setpoints
from app.dispatch.model.problem import Problem
from app.grid.arrays import Floats, Indices, Mask
from app.grid.network.capability import StatedKvar

# Powers that differ by less than this share of a typical rating are the same to a solver.
SAME_SHARE = 1e-6


def sides(problem: Problem) -> tuple[tuple[float, StatedKvar], ...]:
    """Return the sign of the reactive power that each stated limit bounds, with that limit."""
    capability = problem.grid.fleet.capability
    return (-1.0, capability.absorb), (1.0, capability.inject)


def hulls_only(problem: Problem) -> Floats:
    """Return, per side and inverter, the output at which its segment ends: NaN, for the hull."""
    return np.full((2, len(problem.allowed)), np.nan)


def next_segments(problem: Problem, segment_ends_kw: Floats, solved: Setpoints) -> Floats:
    """Return the segments that a solution is on, wherever it is held inside or now must be."""
    output_kw, same_kw = solved.output_kw, SAME_SHARE * problem.unit_kw
    following = segment_ends_kw.copy()
    for ends_kw, (sign, stated) in zip(following, sides(problem), strict=True):
        if not stated.curved.any():
            continue
        passes = sign * solved.total_kvar > stated.at(output_kw) + same_kw
        inside = stated.curved & (problem.most_reactive_kvar > 0) & (passes | ~np.isnan(ends_kw))
        # At a corner the lower segment is taken, so that more can be curtailed next time.
        beyond = stated.curve_kw >= (output_kw - same_kw)[:, None]
        ends_kw[inside] = stated.curve_kw.min(axis=1, where=beyond, initial=np.inf)[inside]
    return following


def curve_lines(
    problem: Problem, stated: StatedKvar, inverters: Mask, segment_ends_kw: Floats
) -> tuple[Indices, Floats, Floats]:
    """Return inverters, slopes and offsets with kvar ≤ offset + slope·output, in kW and kvar."""
    lines, same_kw = [], SAME_SHARE * problem.unit_kw
    for at in np.flatnonzero(inverters):
        low_kw, points_kw = problem.least_output_kw[at], stated.curve_kw[at]
        high_kw = max(problem.most_output_kw[at], low_kw + same_kw)
        between = (points_kw > low_kw + same_kw) & (points_kw < high_kw - same_kw)
        kw = np.concatenate([[low_kw], np.unique(points_kw[between]), [high_kw]])
        kvar = np.interp(kw, points_kw, stated.curve_kvar[at])
        end_kw = segment_ends_kw[at]
        kw, kvar = _hull(kw, kvar) if np.isnan(end_kw) else (kw, _inside(kw, kvar, end_kw))
        slopes = np.diff(kvar) / np.diff(kw)
        lines.append((np.full(len(slopes), at), slopes, kvar[1:] - slopes * kw[1:]))
    owners, slopes, offsets = map(np.concatenate, zip(*lines, strict=True))
    return owners, slopes, offsets


def _hull(kw: Floats, kvar: Floats) -> tuple[Floats, Floats]:
    """Drop the corners at which the slope rises, until there is none."""
    while (rises := np.diff(np.diff(kvar) / np.diff(kw)) > 0).any():
        stays = np.concatenate([[True], ~rises, [True]])
        kw, kvar = kw[stays], kvar[stays]
    return kw, kvar


def _inside(kw: Floats, kvar: Floats, end_kw: float) -> Floats:
    """Follow the curve out from one segment, leaving out every upward bend."""
    slopes = np.diff(kvar) / np.diff(kw)
    at = int(np.clip(np.searchsorted(kw, end_kw) - 1, 0, len(slopes) - 1))
    slopes[at:] = np.minimum.accumulate(slopes[at:])
    slopes[at::-1] = np.maximum.accumulate(slopes[at::-1])
    climbed = np.append(0.0, np.cumsum(slopes * np.diff(kw)))
    return np.asarray(climbed + kvar[at] - climbed[at])
