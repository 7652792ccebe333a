"""Vectors that are affine in a program's variables, and the constraints on them.

An expression is a list of terms in NumPy arrays, so an operation costs a few microseconds.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from app.grid.arrays import Floats, Indices, Mask, Sparse, entries_of

Operand: TypeAlias = "Affine | Floats | float"
_NO_INDICES = np.zeros(0, dtype=int)


# Never changed, but not frozen: that would take a third of a small operation's time.
@dataclass(eq=False)
class Affine:
    """Entry r is constant[r] + Σ weight·variable[column], over the terms whose row is r.

    Arithmetic is entry by entry, and a single entry goes with a vector of any size.
    """

    rows: Indices
    columns: Indices
    weights: Floats
    constant: Floats

    # So that NumPy leaves `array + expression` to this class.
    __array_ufunc__ = None

    @classmethod
    def of(cls, value: Operand) -> "Affine":
        if isinstance(value, Affine):
            return value
        return cls(_NO_INDICES, _NO_INDICES, np.zeros(0), np.array(value, dtype=float, ndmin=1))

    @property
    def size(self) -> int:
        return len(self.constant)

    @cached_property
    def _term_counts(self) -> Indices:
        return np.bincount(self.rows, minlength=self.size)

    @cached_property
    def _by_row(self) -> Indices:
        return self.rows.argsort(kind="stable")

    @property
    def varies(self) -> Mask:
        return self._term_counts > 0

    def __add__(self, operand: Operand) -> "Affine":
        if not isinstance(operand, Affine) and self.size != 1:
            return Affine(self.rows, self.columns, self.weights, self.constant + operand)
        one, other = self, Affine.of(operand)
        constant = one.constant + other.constant
        one, other = one._repeated(len(constant)), other._repeated(len(constant))
        return Affine(
            np.concatenate([one.rows, other.rows]),
            np.concatenate([one.columns, other.columns]),
            np.concatenate([one.weights, other.weights]),
            constant,
        )

    def __mul__(self, factor: Floats | float) -> "Affine":
        per_term = factor[self.rows] if isinstance(factor, np.ndarray) else factor
        return Affine(self.rows, self.columns, per_term * self.weights, factor * self.constant)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Affine":
        return Affine(self.rows, self.columns, -self.weights, -self.constant)

    def __sub__(self, operand: Operand) -> "Affine":
        return self + -operand

    def __rsub__(self, operand: Operand) -> "Affine":
        return -self + operand

    def __ge__(self, operand: Operand) -> "Constraint":
        return Constraint("nonnegative", self - operand)

    def __le__(self, operand: Operand) -> "Constraint":
        return Constraint("nonnegative", operand - self)

    def equals(self, operand: Operand) -> "Constraint":
        return Constraint("zero", self - operand)

    def __getitem__(self, entries: Mask | Indices | slice) -> "Affine":
        if isinstance(entries, np.ndarray) and entries.dtype == bool:
            kept, place = entries[self.rows], entries.cumsum() - 1
            terms = place[self.rows[kept]], self.columns[kept], self.weights[kept]
            return Affine(*terms, self.constant[entries])
        picks = np.arange(self.size)[entries]
        at, owners = self._terms_of(picks)
        return Affine(owners, self.columns[at], self.weights[at], self.constant[picks])

    def _repeated(self, size: int) -> "Affine":
        return self if self.size == size else self[np.zeros(size, dtype=int)]

    def _terms_of(self, picks: Indices) -> tuple[Indices, Indices]:
        """Return the terms of these entries, and the place in `picks` that each belongs to."""
        counts = self._term_counts[picks]
        owners = np.arange(len(picks)).repeat(counts)
        ahead = self._term_counts.cumsum()[picks] - counts.cumsum()
        return self._by_row[np.arange(len(owners)) + ahead[owners]], owners

    def summed_into(self, groups: Indices, size: int) -> "Affine":
        """Return the vector whose entry g is the sum of the entries in group g."""
        constant = np.bincount(groups, self.constant, size).astype(float, copy=False)
        return Affine(groups[self.rows], self.columns, self.weights, constant)

    def sum(self) -> "Affine":
        return self.summed_into(np.zeros(self.size, dtype=int), 1)

    def mapped(self, matrix: Sparse) -> "Affine":
        """Return matrix @ self."""
        rows, columns, values = entries_of(matrix.tocsr())
        terms: Affine = self[columns] * values
        return terms.summed_into(rows, matrix.shape[0])

    def matrix(self, width: int) -> Sparse:
        """Return the M with which this is M @ variables + constant."""
        starts = np.append(0, np.cumsum(self._term_counts))
        parts = self.weights[self._by_row], self.columns[self._by_row], starts
        matrix = sp.csr_array(parts, shape=(self.size, width))
        matrix.sum_duplicates()
        return matrix

    def at(self, variables: Floats) -> Floats:
        terms = self.weights * variables[self.columns]
        return self.constant + np.bincount(self.rows, terms, self.size)


def stack(*parts: Operand) -> Affine:
    """Return the vectors end to end."""
    vectors = [Affine.of(part) for part in parts or [np.zeros(0)]]
    starts = accumulate((vector.size for vector in vectors), initial=0)
    return Affine(
        np.concatenate([v.rows + start for v, start in zip(vectors, starts, strict=False)]),
        np.concatenate([vector.columns for vector in vectors]),
        np.concatenate([vector.weights for vector in vectors]),
        np.concatenate([vector.constant for vector in vectors]),
    )


@dataclass(frozen=True, eq=False)
class Constraint:
    """The expression lies in a cone. Second-order cones take `cone_size` entries each, in turn."""

    cone: Literal["zero", "nonnegative", "second_order"]
    expression: Affine
    cone_size: int = 1


def hypot_within(bound: Operand, *parts: Operand) -> Constraint:
    """√(Σ part²) ≤ bound, entry by entry."""
    stacked, cone_size = stack(bound, *parts), 1 + len(parts)
    part, entry = np.divmod(np.arange(stacked.size), max(stacked.size // cone_size, 1))
    in_turn = stacked.summed_into(entry * cone_size + part, stacked.size)
    return Constraint("second_order", in_turn, cone_size)


def norm_within(bound: Operand, vector: Affine) -> Constraint:
    """‖vector‖₂ ≤ bound."""
    return Constraint("second_order", stack(bound, vector), 1 + vector.size)
