"""Lets the controls move until they rest, and tells when they never do."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np

from app.grid.arrays import Complexes, Floats, Indices, Mask, of_samples
from app.grid.flow.control_rules import Rules
from app.grid.flow.holding import Hold
from app.grid.flow.iteration import Iterate, Latent

MOST_MOVES = 300
# Holds that contradict each other are left where this many corrections bring them.
MOST_CORRECTIONS = 30
# Past MOST_MOVES with no position seen twice, this many more stand for the cycle.
UNCLOSED_CYCLE_MOVES = 8


@dataclass(frozen=True)
class Regime:
    """A smooth stand-in for the controls: none steps, and some regulators hold without steps."""

    positions: Floats  # a column
    holding: Mask  # per regulator
    place_in_band: Floats  # a column: from −½ at a regulator's bottom to ½ at its top


@dataclass(frozen=True)
class Conduct:
    """How the controls behave in one settling."""

    rules: Rules
    stepping: Mask  # the rows of the positions that move by their own rules
    # The controls that hold a voltage, given the positions and y of the first power flow.
    hold: Callable[[Floats, Complexes], Hold] | None
    place_in_band: Floats
    within_pu: float

    @classmethod
    def under(
        cls,
        rules: Rules,
        regime: Regime | None,
        voltage_slopes: Callable[[Floats, Complexes], Floats],
        within_pu: float,
    ) -> "Conduct":
        """Return the conduct under a regime or, with none, the controls' own."""
        controls = rules.controls
        holding = regime.holding if regime else np.zeros(len(controls.regulators), dtype=bool)

        def hold(positions: Floats, y: Complexes) -> Hold:
            return Hold.of(rules, voltage_slopes(positions, y), holding)

        return cls(
            rules,
            np.full(len(controls.start), regime is None),
            hold if holding.any() or controls.compensators else None,
            regime.place_in_band if regime else np.zeros((1, 1)),
            within_pu,
        )


@dataclass(frozen=True)
class Visit(Generic[Latent]):
    """A power flow of some of the samples."""

    columns: Indices
    positions: Floats
    solution: Iterate[Latent]
    # The samples that must be judged here: at rest, diverged, or in a cycle that they never leave.
    final: Mask
    hunting: Mask  # positions × samples: what moves in such a cycle
    hold: Hold | None


def settle(
    conduct: Conduct,
    solve: Callable[[Indices, Floats, Complexes], Iterate[Latent]],
    positions: Floats,
    y: Complexes,
    sensors: slice,
) -> Iterator[Visit[Latent]]:
    """Yield each flow that is final for some sample. `solve` takes (columns, positions, y)."""
    count = positions.shape[1]
    columns, hold = np.arange(count), None
    corrections, moves = np.zeros(count, dtype=int), np.zeros(count, dtype=int)
    # A position is told from the others by a projection on numbers with no rational ratio.
    fingerprint = np.sqrt(np.arange(len(positions)) + np.pi) * conduct.stepping
    seen = np.empty((0, count))
    while len(columns):
        solution = solve(columns, positions, y)
        sensed, moved = np.nan_to_num(solution.y[sensors]), positions
        if conduct.hold and solution.converged.any():
            hold = hold or conduct.hold(positions, solution.y)
            place = of_samples(conduct.place_in_band, columns)
            moved = hold.moved(positions, sensed, place, conduct.within_pu)
        correcting = (moved != positions).any(axis=0) & (corrections[columns] < MOST_CORRECTIONS)
        correcting &= solution.converged
        stepped = positions
        if conduct.stepping.any():
            stepped = conduct.rules.moved(positions, sensed, conduct.stepping)
        # A position that is only passed through needs no exact power flow.
        stepping = (stepped != positions).any(axis=0) & solution.close & ~correcting
        corrections[columns] = (corrections[columns] + 1) * correcting
        moves[columns] += stepping
        here = np.where(stepping, fingerprint @ positions, np.nan)
        repeats = (abs(seen[:, columns] - here) < 1e-9).sum(axis=0)
        seen = np.vstack([seen, np.full(count, np.nan)])
        seen[-1, columns] = here
        cycling = stepping & ((repeats > 0) | (moves[columns] > MOST_MOVES))
        final = cycling | ~(stepping | correcting)
        if final.any():
            yield Visit(columns, positions, solution, final, cycling & (stepped != positions), hold)
        closed = (repeats > 1) | (moves[columns] > MOST_MOVES + UNCLOSED_CYCLE_MOVES)
        going = correcting | (stepping & ~closed)
        positions = np.where(correcting, moved, stepped)[:, going]
        columns, y = columns[going], solution.y[:, going]
