"""Array types and the checks that refuse a bad matrix by name."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller_service.support.errors import InputError

Array: TypeAlias = NDArray[np.float64]
Weight: TypeAlias = list[float] | list[list[float]]
"""A diagonal, or a whole matrix."""

_SYMMETRY_TOLERANCE = 1e-8
# Files round their entries, which can push a zero eigenvalue slightly below zero.
_SEMIDEFINITE_TOLERANCE = 1e-5


def _finite(name: str, value: ArrayLike, form: str) -> Array:
    try:
        array = np.array(value)
        if array.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {form}") from None
    if not np.isfinite(array).all():
        place = [int(i) + 1 for i in np.argwhere(~np.isfinite(array))[0]]
        raise InputError(f"{name} holds a value that is not finite (NaN or infinity) at {place}")
    return array.astype(np.float64)


def as_vector(name: str, value: ArrayLike, length: int | None = None) -> Array:
    """A finite vector, of the given length if one is given."""
    array = _finite(name, value, "a list of numbers")
    if array.ndim != 1 or (length is not None and len(array) != length):
        wanted = "a list of numbers" if length is None else f"a list of {length} numbers"
        raise InputError(f"{name} must be {wanted}, but has shape {array.shape}")
    return array


def as_matrix(name: str, value: ArrayLike, rows: int | None = None, columns: int | None = None) -> Array:
    """A finite matrix that is not empty, with the given dimensions where they are given."""
    form = "a matrix: a list of equally long rows of numbers"
    array = _finite(name, value, form)
    if array.ndim != 2 or array.size == 0:
        raise InputError(f"{name} must be {form}, but has shape {array.shape}")
    wanted = (rows or array.shape[0], columns or array.shape[1])
    if array.shape != wanted:
        raise InputError(f"{name} must have shape {wanted}, but has shape {array.shape}")
    return array


def as_weight(name: str, value: ArrayLike, size: int | None = None, *, definite: bool) -> Array:
    """A symmetric positive definite or semidefinite matrix, judged independently of the signals' units."""
    array = as_matrix(name, value, size, size)
    if array.shape[0] != array.shape[1]:
        raise InputError(f"{name} must be square, but has shape {array.shape}")
    scale = np.sqrt(np.abs(np.diag(array)))
    scale[scale == 0] = 1.0
    unitless = array / np.outer(scale, scale)
    if np.abs(unitless - unitless.T).max() > _SYMMETRY_TOLERANCE:
        raise InputError(f"{name} is not symmetric")
    lowest = np.linalg.eigvalsh(unitless)[0]
    if definite and lowest <= 1e-12:
        raise InputError(f"{name} is not positive definite")
    if lowest < -_SEMIDEFINITE_TOLERANCE:
        raise InputError(f"{name} is not positive semidefinite")
    return symmetric(array)


def weight_matrix(name: str, weight: Weight, size: int) -> Array:
    """A weight as a matrix, whether it was given whole or as a diagonal."""
    if weight and isinstance(weight[0], list):
        return as_matrix(name, weight, size, size)
    return np.diag(as_vector(name, weight, size))


def symmetric(matrix: Array) -> Array:
    """The symmetric part."""
    return (matrix + matrix.T) / 2
