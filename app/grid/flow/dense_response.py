"""The response of a small circuit, in dense matrices. Its w is the stacked injections' change."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from app.grid.arrays import Complexes, Floats, Indices, Mask, Sparse
from app.grid.flow.equations import Case, Equations, stacked, unstacked
from app.grid.flow.iteration import Step
from app.grid.flow.power_flow import PowerFlow
from app.grid.flow.response import Anchor


class DenseResponses:
    """The maps from the injections, which no anchor has a part in."""

    def __init__(self, flow: PowerFlow, probe: Sparse, rows: Sparse, loss_form: Sparse) -> None:
        self._equations = equations = flow.equations
        states = flow.states(np.eye(equations.size, dtype=complex))
        self._state = state = np.block([[states.real, -states.imag], [states.imag, states.real]])
        self._impedance = equations.real_probe @ state
        self._maps = probe @ state, rows @ state, state.T @ (loss_form @ state)

    def at(self, anchor: Anchor, slopes: Sparse, drive: Sparse) -> "DenseResponse":
        feedback = np.linalg.inv(np.eye(len(self._impedance)) - slopes @ self._impedance)
        gradient = anchor.loss_gradient @ self._state
        return DenseResponse(self._equations, anchor, feedback, drive, *self._maps, gradient)


@dataclass(frozen=True)
class DenseResponse:
    equations: Equations
    anchor: Anchor
    feedback: Floats
    drive: Sparse
    probe: Floats
    rows: Floats
    loss_form: Floats
    loss_gradient: Floats

    def astype(self, precision: type[np.floating]) -> "DenseResponse":
        names = "feedback", "drive", "probe", "rows", "loss_form", "loss_gradient"
        return replace(self, **{name: getattr(self, name).astype(precision) for name in names})

    def stepper(self, case: Case, positions: Floats) -> Callable[[Complexes], Step[Floats]]:
        size, real = self.equations.size, self.feedback.dtype
        anchors = [
            (part[:size, None].real.astype(real), part[:size, None].imag.astype(real))
            for part in (self.anchor.j, self.anchor.y)
        ]

        def step(y: Complexes) -> Step[Floats]:
            changes = np.empty((2, 2, size, case.count), dtype=real)
            both = self.equations.injections(case, positions, y), y[:size]
            for change, values, anchor in zip(changes, both, anchors, strict=True):
                np.subtract(values.real, anchor[0], out=change[0])
                np.subtract(values.imag, anchor[1], out=change[1])
            latent = self.feedback @ (self.drive @ changes.reshape(4 * size, -1))
            return Step.between(y, _shifted(self.probe @ latent, self.anchor.y), size, latent)

        return step

    def by_injections(self, stacked_j: Floats) -> Complexes:
        return unstacked(self.probe @ (self.feedback @ stacked_j))

    def put(self, latent: Floats, columns: Indices, others: Floats, kept: Mask) -> None:
        latent[:, columns] = np.where(kept, others, 0.0)

    def values(self, latent: Floats, count: int, rows: Indices | None) -> Complexes:
        anchor = self.anchor.values
        if rows is None:
            return _shifted(self.rows @ latent, anchor)
        return _shifted(self.rows[np.append(rows, rows + len(anchor))] @ latent, anchor[rows])

    def magnitudes(
        self, latent: Floats, count: int, rows: Indices, bounds: Floats
    ) -> tuple[Floats, Floats]:
        both = np.append(rows, rows + len(self.anchor.values))
        parts = self.rows[both] @ latent
        parts += stacked(self.anchor.values)[both, None].astype(parts.dtype)
        sizes = np.sqrt(np.add(*np.split(np.square(parts, out=parts), 2)))
        low, high = bounds.astype(sizes.dtype)[:, :, None]
        return sizes, np.maximum(low - sizes, sizes - high).max(axis=0, initial=-np.inf)

    def more_losses_kw(self, latent: Floats, count: int) -> Floats:
        curvature = np.einsum("ij,ij->j", self.loss_form @ latent, latent)
        return np.asarray(self.loss_gradient @ latent + curvature)

    def largest(self, latent: Floats) -> Floats:
        return np.asarray(np.fmax.reduce(abs(latent), axis=1, initial=0.0))


def _shifted(change: Floats, anchor: Complexes) -> Complexes:
    """Return the anchor's vector plus stacked changes."""
    half, real = len(anchor), change.dtype
    values = np.empty((half, change.shape[1]), dtype=np.result_type(real, np.complex64))
    np.add(change[:half], anchor.real.astype(real)[:, None], out=values.real)
    np.add(change[half:], anchor.imag.astype(real)[:, None], out=values.imag)
    return values
