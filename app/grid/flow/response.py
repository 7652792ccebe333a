"""The circuit's response to its injections, with their slopes D at an anchor built in.

    δy = probe @ (tableau − inject @ D @ probe)⁻¹ @ inject @ (δj − D @ δy_last)

Iterating that converges as Newton's method does near the anchor, and needs one factorisation for
all samples. Everything is a change from the anchor, so single precision keeps its digits. A step
yields a latent vector w for each sample, of which all else is a linear or quadratic function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from app.grid.arrays import Complexes, Floats, Indices, Mask, Sparse
from app.grid.flow.equations import Case
from app.grid.flow.iteration import Step


@dataclass(frozen=True)
class Anchor:
    """Vectors, all of one exact state."""

    j: Complexes
    y: Complexes
    values: Complexes  # rows @ state
    loss_gradient: Floats  # by the stacked state


class Response(Protocol):
    """Columns are samples. A latent array is in a layout of the response's own."""

    @property
    def rows(self) -> Sparse | Floats:
        """The stacked change of the values, per w."""

    def astype(self, precision: type[np.floating]) -> "Response": ...

    def stepper(self, case: Case, positions: Floats) -> Callable[[Complexes], Step[Floats]]: ...

    def by_injections(self, stacked_j: Floats) -> Complexes:
        """Return what these further injections add to y."""

    def put(self, latent: Floats, columns: Indices, others: Floats, kept: Mask) -> None:
        """Overwrite some samples' w with `others`, or with zero where those are not kept."""

    def values(self, latent: Floats, count: int, rows: Indices | None) -> Complexes: ...

    def magnitudes(
        self, latent: Floats, count: int, rows: Indices, bounds: Floats
    ) -> tuple[Floats, Floats]:
        """Return |values|, and the most that each sample is outside the (low, high) bounds by."""

    def more_losses_kw(self, latent: Floats, count: int) -> Floats: ...

    def largest(self, latent: Floats) -> Floats:
        """Return each row's largest |w| over the samples, leaving out NaN."""
