"""A sparse LU solve that is quicker than SuperLU's, most of all for many right-hand sides.

SuperLU walks its factors once for each right-hand side. SciPy's kernel for Y += A·X goes row by
row, with the right-hand sides in its innermost loop. Given one array as X and Y, and a strictly
lower A, that is a forward substitution, and about ten times as quick. Every factorisation checks
this against SuperLU, since the kernel is not public.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse._sparsetools import csr_matvec, csr_matvecs
from scipy.sparse.linalg import splu

from app.grid.arrays import Array, Sparse


def _add_product(matrix: Sparse, values: Array, into: Array) -> None:
    parts = matrix.indptr, matrix.indices, matrix.data
    if values.shape[1] == 1:
        csr_matvec(*matrix.shape, *parts, values.ravel(), into.ravel())
    else:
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
        expected = factors.solve(inputs @ np.ones((inputs.shape[1], 1), dtype=matrix.dtype))
        for columns in (1, 2):
            trial = expand @ found.solve(np.ones((inputs.shape[1], columns)))
            if abs(trial - expected).max() > 1e-6 * abs(expected).max():
                raise ArithmeticError("The substitution disagrees with SuperLU")
        return found

    def solve(self, values: Array) -> Array:
        work: Any = np.ascontiguousarray(self.inputs @ values, dtype=self.lower.dtype)
        _add_product(self.lower, work, work)
        work = work[::-1].copy()
        _add_product(self.upper, work, work)
        return work  # type: ignore[no-any-return]
