"""A sparse LU solve for many right-hand sides at once.

SuperLU walks its factors once for each right-hand side. SciPy's kernel for Y += A·X goes row by
row, with the right-hand sides in its innermost loop. Given one array as X and Y, and a strictly
lower A, that is a forward substitution, and about ten times as quick. Every factorisation checks
this against SuperLU, since the kernel is not public.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse._sparsetools import csr_matvecs
from scipy.sparse.linalg import splu

from app.grid.arrays import Floats, Sparse


def _add_product(matrix: Sparse, values: Floats, into: Floats) -> None:
    parts = matrix.indptr, matrix.indices, matrix.data
    csr_matvecs(*matrix.shape, values.shape[1], *parts, values.ravel(), into.ravel())


@dataclass(frozen=True)
class Substitution:
    """Solves matrix @ x = inputs @ values. The answer is w, and x = expand @ w."""

    inputs: Sparse
    lower: Sparse
    upper: Sparse  # with its rows and columns reversed, so that it is lower too
    expand: Sparse

    @classmethod
    def of(cls, matrix: Sparse, inputs: Sparse) -> "Substitution":
        factors, size = splu(matrix.tocsc(), diag_pivot_thresh=1.0), matrix.shape[0]
        pivots = factors.U.diagonal()
        # L·U = L·U₁·diag(pivots) where U₁ has a unit diagonal, and the pivots go into `expand`.
        upper = sp.triu(factors.U @ sp.diags_array(1 / pivots), 1, format="csr")
        expand = sp.csr_array(
            (1 / pivots[factors.perm_c], size - 1 - factors.perm_c, np.arange(size + 1))
        )
        found = cls(
            inputs.tocsr()[np.argsort(factors.perm_r)],
            -sp.tril(factors.L, -1, format="csr"),
            -upper[::-1, ::-1],
            expand,
        )
        trial = np.ones((inputs.shape[1], 1))
        expected = factors.solve(inputs @ trial)
        if abs(expand @ found.solve(trial) - expected).max() > 1e-6 * abs(expected).max():
            raise ArithmeticError("The substitution disagrees with SuperLU")
        return found

    def solve(self, values: Floats) -> Floats:
        work: Floats = np.ascontiguousarray(self.inputs @ values)
        _add_product(self.lower, work, work)
        work = work[::-1].copy()
        _add_product(self.upper, work, work)
        return work
