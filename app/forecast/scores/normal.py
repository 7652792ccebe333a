"""Normal scores and their truncation, in forms that are quick on millions of values."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy

from app.grid.arrays import Floats

LARGEST_SCORE = 8.0  # exceeded once in 10¹⁵ draws, so it bounds even an untruncated score
_CELLS = 2**14
_CACHED_VALUES = 2**15


def row_blocks(rows: int, columns: int) -> Iterator[slice]:
    """Split the rows so that a block's temporaries stay in the processor's cache."""
    step = max(1, _CACHED_VALUES // max(1, columns))
    return (slice(start, start + step) for start in range(0, rows, step))


def standard_normals(generator: np.random.Generator, rows: int, columns: int) -> Floats:
    return generator.standard_normal((rows, columns), dtype=np.float32)


class Truncation:
    """The map z → Φ⁻¹(tail + (1 − 2·tail)·Φ(z)), interpolated in a table to within 1e-6."""

    def __init__(self, tail: float) -> None:
        self.tail = tail
        self.bound = min(float(-scipy.special.ndtri(tail)), LARGEST_SCORE)

    def __call__(self, scores: Floats) -> Floats:
        """Return the truncated scores in single precision."""
        intercepts, slopes = self._table
        cell = np.multiply(scores, _CELLS / (2 * LARGEST_SCORE), dtype=np.float32)
        cell += _CELLS // 2
        at = cell.astype(np.intp)
        truncated: Floats = slopes.take(at, mode="clip")
        truncated *= scores
        truncated += intercepts.take(at, mode="clip")
        return truncated

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """Return each cell's line, as intercept and slope. The end cells are flat."""
        nodes = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, _CELLS + 1)
        # The lower half and its mirror image: Φ has no digits left near 1.
        lower = self.tail + (1 - 2 * self.tail) * scipy.special.ndtr(-np.abs(nodes))
        exact = -np.sign(nodes) * scipy.special.ndtri(lower)
        slopes = np.diff(exact, append=exact[-1]) / (nodes[1] - nodes[0])
        slopes[0] = 0
        return (exact - slopes * nodes).astype(np.float32), slopes.astype(np.float32)
