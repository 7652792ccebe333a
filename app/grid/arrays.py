"""The array types that the engine passes around."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
# SciPy ships no types for its sparse arrays.
Sparse: TypeAlias = Any

Array = TypeVar("Array", bound=NDArray[Any])


def of_samples(values: Array, columns: Indices | slice) -> Array:
    """Take some columns of an array that has one per sample, or one for all."""
    return values if values.shape[1] == 1 else columns_of(values, columns)


def columns_of(values: Array, columns: Indices | slice) -> Array:
    """Index the columns. The result may be a view, and its rows are contiguous where it is not."""
    if isinstance(columns, slice) or not values.flags.c_contiguous:
        return values[:, columns]  # type: ignore[return-value]
    return values.take(columns, axis=1)  # type: ignore[return-value]


def as_run(columns: Indices) -> Indices | slice:
    """Return a slice for columns that follow each other, which is much quicker to index with."""
    if len(columns) and (np.diff(columns) == 1).all():
        return slice(int(columns[0]), int(columns[-1]) + 1)
    return columns


def entries_of(matrix: Sparse) -> tuple[Indices, Indices, NDArray[Any]]:
    """Return a compressed matrix's rows, columns and values, without building another matrix."""
    outer = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    rows, columns = (outer, matrix.indices) if matrix.format == "csr" else (matrix.indices, outer)
    return rows, columns, matrix.data
