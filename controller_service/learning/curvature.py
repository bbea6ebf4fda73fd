"""The bend of a nonlinear plant around its operating point.

Probing moves the plant far enough for the bend to shift a linear fit. Taking it out first leaves the plant's
slope at the operating point, which is what the gain needs, and a prediction error that is noise alone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from controller_service.learning.samples import Samples, regress, with_constant
from controller_service.support.arrays import Array

_SAMPLES_PER_TERM = 15
_BY_CHANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Curvature:
    """The second-order part of x⁺: entry i is zᵀ forms[i] z, for z = [x; u; v] in deviations."""

    forms: Array

    def of(self, z: Array) -> Array:
        """A row per row of z."""
        return np.asarray(np.einsum("ikp,kp->ki", z @ self.forms, z))


class Straightened(Samples):
    """Samples whose x_next has been corrected, and which still know which of them were consecutive."""

    def __init__(self, original: Samples, correction: Array) -> None:
        super().__init__(original.x, original.u, original.v, original.x_next - correction)
        self._original, self._correction = original, correction

    def about(self, point: Array) -> Self:
        return type(self)(self._original.about(point), self._correction)

    def rows_with_past(self, depth: int) -> NDArray[np.intp]:
        return self._original.rows_with_past(depth)


def straightened(samples: Samples, curvature: Curvature | None) -> Samples:
    """The samples that a plant without the bend would have given."""
    return Straightened(samples, curvature.of(samples.z)) if curvature else samples


def fit_curvature(samples: Samples) -> Curvature | None:
    """Quadratic terms in the directions that moved most, for the states that need them; None if none does."""
    z, count = samples.z, len(samples)
    spread = z.std(axis=0).clip(min=1e-300)
    _, sizes, directions = np.linalg.svd((z - z.mean(axis=0)) / spread, full_matrices=False)
    affordable = int((np.sqrt(1 + 8 * count / _SAMPLES_PER_TERM) - 1) / 2)
    axes = (directions[sizes > 0.05 * sizes[0]] / spread)[: min(affordable, 10)]
    i, j = np.triu_indices(len(axes))
    if not len(i):
        return None
    along, linear = z @ axes.T, with_constant(z)
    terms = along[:, i] * along[:, j]
    both = np.hstack([terms, samples.x_next])
    terms_left, errors = np.split(both - linear @ regress(linear, both), [len(i)], axis=1)
    weights = regress(terms_left, errors)
    explained = ((terms_left @ weights) ** 2).sum(axis=0)
    noise = (errors**2).sum(axis=0) - explained + count * (1e-7 * spread[: errors.shape[1]]) ** 2
    bent = explained > chdtri(len(i), _BY_CHANCE) * noise / (count - linear.shape[1] - len(i))
    if not bent.any():
        return None
    forms = np.zeros((len(bent), len(axes), len(axes)))
    forms[:, i, j] = (weights * bent).T
    return Curvature(axes.T @ forms @ axes)
