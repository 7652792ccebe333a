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

_Array = TypeVar("_Array", bound=NDArray[Any])


def of_samples(values: _Array, columns: Indices | slice) -> _Array:
    """Take some columns of an array that has one per sample, or one for all."""
    return values if values.shape[1] == 1 else values[:, columns]  # type: ignore[return-value]
